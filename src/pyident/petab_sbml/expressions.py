"""The mathematics of SBML and PEtab as plain trees, and those trees as model text."""

import math
from collections.abc import Callable
from enum import IntEnum
from functools import reduce
from itertools import pairwise
from typing import Any, NamedTuple, TypeAlias

from pyident.errors import ModelError
from pyident.language.parser import CALLS

# A number, an id, or (operator, *arguments). The operators have their names in MathML.
Tree: TypeAlias = float | str | tuple[Any, ...]

# No id can be spelled like this.
TIME = "<time>"

_RELATIONS = {"lt": "<", "leq": "<=", "gt": ">", "geq": ">=", "eq": "==", "neq": "!="}
_RECIPROCALS = {
    "sec": "cos",
    "csc": "sin",
    "cot": "tan",
    "sech": "cosh",
    "csch": "sinh",
    "coth": "tanh",
}
_FUNCTIONS = {name for name, (count, _) in CALLS.items() if count == 1} - {"log", "steady"}
# Pieces beyond this many are split in halves, to stay within the parser's limit on nesting.
_MOST_NESTED_PIECES = 16


class _Binds(IntEnum):
    CONDITION, SUM, PRODUCT, POWER, ATOM = range(5)


class _Term(NamedTuple):
    text: str
    binds: _Binds


def literal(value: float) -> str:
    """A number as model text, exactly."""
    if math.isfinite(value):
        return repr(float(value)).removesuffix(".0")
    return "(0 / 0)" if math.isnan(value) else f"({'-' * (value < 0)}1 / 0)"


def as_text(tree: Tree, name_of: Callable[[str], str], place: str) -> str:
    """`name_of` gives the name or number that stands for an id. `place` opens an error message."""
    return _Renderer(name_of, place).number(tree, _Binds.SUM)


def _rewritten(operator: str, args: list[Tree]) -> Tree | None:
    """An operator that the model language lacks, in terms of those that it has."""
    match operator, args:
        case "plus" | "times", []:
            return float(operator == "times")
        case "plus" | "times" | "min" | "max" | "piecewise", [x]:
            return x
        case ("true" | "and", []):
            return ("lt", 0.0, 1.0)
        case ("false" | "or" | "xor", []):
            return ("lt", 1.0, 0.0)
        case "xor", _:
            return reduce(lambda a, b: ("and", ("or", a, b), ("not", ("and", a, b))), args)
        case "implies", [a, b]:
            return ("or", ("not", a), b)
        case ("root", [x]) | ("root", [2, x]):
            return ("sqrt", x)
        case "root", [float(degree), x] if degree % 2 == 1:
            return ("times", ("sign", x), ("power", ("abs", x), 1 / degree))
        case "root", [degree, x]:
            return ("power", x, ("divide", 1.0, degree))
        case ("log", [x]) | ("log", [10, x]):
            return ("log10", x)
        case "log", [base, x]:
            return ("divide", ("ln", x), ("ln", base))
        case "sign", [x]:
            return ("piecewise", 1.0, ("gt", x, 0.0), -1.0, ("lt", x, 0.0), 0.0)
        case _, [x] if operator in _RECIPROCALS:
            return ("divide", 1.0, (_RECIPROCALS[operator], x))
        case _, [x] if operator.startswith("arc") and operator[3:] in _RECIPROCALS:
            return (f"arc{_RECIPROCALS[operator[3:]]}", ("divide", 1.0, x))
        case "piecewise", _ if len(args) > 2 * _MOST_NESTED_PIECES + 1:
            half = len(args) // 4 * 2
            first, rest = ("piecewise", *args[: half - 1]), ("piecewise", *args[half:])
            return ("piecewise", first, ("or", *args[1:half:2]), rest)
    return None


class _Renderer:
    def __init__(self, name_of: Callable[[str], str], place: str) -> None:
        self.name_of, self.place = name_of, place

    def number(self, tree: Tree, binds: _Binds = _Binds.SUM) -> str:
        term = self.term(tree)
        if term.binds == _Binds.CONDITION:
            return f"where({term.text}, 1, 0)"
        return term.text if term.binds >= binds else f"({term.text})"

    def condition(self, tree: Tree) -> str:
        term = self.term(tree)
        # An inequality can be a switch during a run, which `!= 0` cannot.
        return term.text if term.binds == _Binds.CONDITION else f"abs({term.text}) > 0"

    def term(self, tree: Tree) -> _Term:
        if not isinstance(tree, tuple):
            text = self.name_of(tree) if isinstance(tree, str) else literal(tree)
            return _Term(text, _Binds.PRODUCT if text.startswith("-") else _Binds.ATOM)
        operator, *args = tree
        if (plainer := _rewritten(operator, args)) is not None:
            return self.term(plainer)
        if test := self.test(operator, args):
            return _Term(test, _Binds.CONDITION)
        return self.arithmetic(operator, args)

    def test(self, operator: str, args: list[Tree]) -> str:
        if operator in ("and", "or"):
            return f" {operator} ".join(f"({self.condition(arg)})" for arg in args)
        if operator == "not" and len(args) == 1:
            return f"not ({self.condition(args[0])})"
        if operator in _RELATIONS:
            pairs = pairwise(self.number(arg) for arg in args)
            return " and ".join(f"{a} {_RELATIONS[operator]} {b}" for a, b in pairs)
        return ""

    def arithmetic(self, operator: str, args: list[Tree]) -> _Term:
        number = self.number
        match operator, args:
            case "plus", [first, *rest]:
                terms = [number(arg, _Binds.PRODUCT) for arg in rest]
                signed = [f"- {x[1:]}" if x.startswith("-") else f"+ {x}" for x in terms]
                return _Term(" ".join([number(first), *signed]), _Binds.SUM)
            case "minus", [x]:
                return _Term(f"-{number(x, _Binds.PRODUCT)}", _Binds.PRODUCT)
            case "minus", [a, b]:
                return _Term(f"{number(a)} - {number(b, _Binds.PRODUCT)}", _Binds.SUM)
            case "times", [first, *rest]:
                factors = [number(first, _Binds.PRODUCT), *(number(x, _Binds.POWER) for x in rest)]
                return _Term(" * ".join(factors), _Binds.PRODUCT)
            case "divide", [a, b]:
                text = f"{number(a, _Binds.PRODUCT)} / {number(b, _Binds.POWER)}"
                return _Term(text, _Binds.PRODUCT)
            case "power", [a, b]:
                return _Term(f"{number(a, _Binds.ATOM)}^{number(b, _Binds.ATOM)}", _Binds.POWER)
            case "piecewise", [value, when, *rest]:
                otherwise = number(("piecewise", *rest) if rest else math.nan)
                text = f"where({self.condition(when)}, {number(value)}, {otherwise})"
                return _Term(text, _Binds.ATOM)
        if (operator in _FUNCTIONS and len(args) == 1) or (operator in ("min", "max") and args):
            return _Term(f"{operator}({', '.join(map(number, args))})", _Binds.ATOM)
        raise ModelError(
            f"{self.place} uses the function '{operator}' with {len(args)} argument(s), which is "
            "not supported. Write it with arithmetic, piecewise and the elementary functions."
        )
