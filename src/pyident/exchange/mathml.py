"""libSBML's formulas as trees, with the model's function definitions written out."""

import math
from collections.abc import Mapping
from typing import Any

from pyident.errors import ModelError
from pyident.exchange.expressions import TIME, Tree
from pyident.exchange.sources import library


class MathReader:
    def __init__(self, model: Any) -> None:
        self._sbml = sbml = library("libsbml")
        self._functions = {each.getId(): each for each in model.getListOfFunctionDefinitions()}
        self._calling: list[str] = []
        self._leaves: dict[int, Tree] = {
            sbml.AST_NAME_TIME: TIME,
            sbml.AST_CONSTANT_E: math.e,
            sbml.AST_CONSTANT_PI: math.pi,
            sbml.AST_CONSTANT_TRUE: ("true",),
            sbml.AST_CONSTANT_FALSE: ("false",),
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

    def read(self, node: Any, place: str, bound: Mapping[str, Tree]) -> Tree:
        """`bound` holds the ids that have a local meaning."""
        if node is None:
            raise ModelError(f"{place} has no formula. Give it one, or remove it.")
        sbml, kind = self._sbml, node.getType()
        if kind == sbml.AST_NAME:
            name: str = node.getName()
            return bound.get(name, name)
        if kind in self._leaves:
            return self._leaves[kind]
        if node.isNumber() or kind == sbml.AST_NAME_AVOGADRO:
            return float(node.getValue())
        args = [self.read(child, place, bound) for child in self._operands(node)]
        if kind == sbml.AST_FUNCTION:
            return self._call(node.getName(), args, place)
        return (self._operators.get(kind) or node.getName(), *args)

    def _operands(self, node: Any) -> list[Any]:
        """libSBML nests a long sum or product to the left, too deep for recursion."""
        kind, backwards = node.getType(), [node]
        chains = kind in (self._sbml.AST_PLUS, self._sbml.AST_TIMES)
        while True:
            first = backwards.pop()
            backwards += [first.getChild(k) for k in reversed(range(first.getNumChildren()))]
            if not (chains and backwards and backwards[-1].getType() == kind):
                return backwards[::-1]

    def _call(self, name: str, args: list[Tree], place: str) -> Tree:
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
