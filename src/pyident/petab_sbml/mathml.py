"""libSBML's formulas as trees, with the model's function definitions written out."""

import math
from collections.abc import Mapping
from typing import Any

from pyident.errors import ModelError
from pyident.petab_sbml.expressions import TIME, Tree
from pyident.petab_sbml.sources import library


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
        if self._chain_of(node):
            return self._read_chain(node, place, bound)
        args = [self.read(child, place, bound) for child in _children(node)]
        if kind == sbml.AST_FUNCTION:
            return self._call(node.getName(), args, place)
        return (self._operators.get(kind) or node.getName(), *args)

    def _chain_of(self, node: Any) -> str:
        """The operator that joins the terms of a sum or the factors of a product."""
        operator, count = self._operators.get(node.getType()), node.getNumChildren()
        if operator == "minus" and count == 2:
            return "plus"
        return operator if operator in ("plus", "times") and count > 1 else ""

    def _read_chain(self, node: Any, place: str, bound: Mapping[str, Tree]) -> Tree:
        """A long sum or product is nested to the left, too deep for recursion."""
        operator = self._chain_of(node)
        backwards: list[Tree] = []
        while self._chain_of(node) == operator:
            subtracts = node.getType() == self._sbml.AST_MINUS
            node, *others = _children(node)
            trees = [self.read(other, place, bound) for other in reversed(others)]
            backwards += [("minus", tree) if subtracts else tree for tree in trees]
        return (operator, self.read(node, place, bound), *reversed(backwards))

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


def _children(node: Any) -> list[Any]:
    return [node.getChild(k) for k in range(node.getNumChildren())]
