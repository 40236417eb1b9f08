"""libSBML's formulas as graphs, with the model's function definitions written out."""

import math
from collections.abc import Mapping
from typing import Any

from pyident.errors import ModelError
from pyident.language import graph as g
from pyident.language.graph import Node
from pyident.petab_sbml.operators import TIME, number, operation
from pyident.petab_sbml.sources import library


class MathReader:
    def __init__(self, model: Any) -> None:
        self._sbml = sbml = library("libsbml")
        self._functions = {each.getId(): each for each in model.getListOfFunctionDefinitions()}
        self._calling: list[str] = []
        self._leaves: dict[int, Node] = {
            sbml.AST_NAME_TIME: g.symbol(TIME),
            sbml.AST_CONSTANT_E: number(math.e),
            sbml.AST_CONSTANT_PI: number(math.pi),
            sbml.AST_CONSTANT_TRUE: operation("true"),
            sbml.AST_CONSTANT_FALSE: operation("false"),
        }
        # The others are known by their names. A file may label delay and rateOf as it likes.
        self._operators = {
            sbml.AST_PLUS: "plus",
            sbml.AST_MINUS: "minus",
            sbml.AST_TIMES: "times",
            sbml.AST_DIVIDE: "divide",
            sbml.AST_POWER: "power",
            sbml.AST_FUNCTION_DELAY: "delay",
            sbml.AST_FUNCTION_RATE_OF: "rateOf",
        }

    def read(self, node: Any, place: str, bound: Mapping[str, Node]) -> Node:
        """`bound` holds the ids that have a local meaning."""
        if node is None:
            raise ModelError(f"{place} has no formula. Give it one, or remove it.")
        # A long sum or product is nested to the left, too deep for recursion.
        parents = []
        while node.getNumChildren():
            parents.append(node)
            node = node.getChild(0)
        result = self._leaf(node, bound) or self._apply(node, [], place)
        for parent in reversed(parents):
            others = map(parent.getChild, range(1, parent.getNumChildren()))
            args = [result, *(self.read(child, place, bound) for child in others)]
            result = self._apply(parent, args, place)
        return result

    def _leaf(self, node: Any, bound: Mapping[str, Node]) -> Node | None:
        kind = node.getType()
        if kind == self._sbml.AST_NAME:
            return bound.get(node.getName()) or g.symbol(node.getName())
        if node.isNumber() or kind == self._sbml.AST_NAME_AVOGADRO:
            return number(node.getValue())
        return self._leaves.get(kind)

    def _apply(self, node: Any, args: list[Node], place: str) -> Node:
        if node.getType() == self._sbml.AST_FUNCTION:
            return self._call(node.getName(), args, place)
        return operation(self._operators.get(node.getType()) or node.getName(), *args)

    def _call(self, name: str, args: list[Node], place: str) -> Node:
        function = self._functions.get(name)
        if function is None or function.getNumArguments() != len(args):
            raise ModelError(
                f"{place} calls '{name}' with {len(args)} argument(s), but the model defines no "
                "such function. Correct the call, or add the definition."
            )
        if name in self._calling:
            raise ModelError(f"{place}: the function '{name}' calls itself. Write it out.")
        bound = {function.getArgument(k).getName(): arg for k, arg in enumerate(args)}
        self._calling.append(name)
        body = self.read(function.getBody(), f"{place}, through the function '{name}',", bound)
        self._calling.pop()
        return body
