"""The operators of MathML, which PEtab's formulas share, in terms of the expression graph.

A formula's symbols are its ids and its numbers. Every operator takes and gives numbers, with 1 and
0 for truth.
"""

import math
import re
import sys
from collections.abc import Callable, Container
from functools import partial, reduce
from itertools import pairwise

from pyident.errors import ModelError
from pyident.language import graph as g
from pyident.language.graph import ONE, ZERO, Node
from pyident.language.parser import CALLS, COMPARISONS
from pyident.language.writing import write_expression, write_number

# No id can be spelled like these.
TIME = "<time>"
RATE_OF = "<rate of>"  # before an id
_UNSUPPORTED = "the function "

# Pieces beyond this many are split in halves, to stay within the parser's limit on nesting.
_MOST_NESTED_PIECES = 16


def number(value: float) -> Node:
    """A symbol, as a constant would be folded: the text keeps `2 / 3`, and the id in `0 * k`."""
    return g.symbol(write_number(value))


def operation(name: str, *args: Node) -> Node:
    """One that is not supported is refused only by `as_text`: the model may never need it."""
    counts, build = _OPERATORS.get(name, ((), g.symbol))
    if len(args) not in counts:
        return g.symbol(f"{_UNSUPPORTED}'{name}' with {len(args)} argument(s)")
    return build(*args)


def as_text(formula: Node, name_of: Callable[[str], str], place: str) -> str:
    """`name_of` gives the name or number that stands for an id. `place` opens an error message."""

    def text_of(name: str) -> str:
        if name.startswith(_UNSUPPORTED):
            raise ModelError(
                f"{place} uses {name}, which is not supported. Write it with arithmetic, "
                "piecewise and the elementary functions."
            )
        return name if name[0] in "-(0123456789" else name_of(name)

    return write_expression(formula, text_of)


def as_condition(formula: Node, name_of: Callable[[str], str], place: str) -> str:
    text = as_text(_and(formula), name_of, place)
    return text[len("where(") : -len(", 1, 0)")] if text.startswith("where(") else f"{text} > 0"


def _condition(x: Node) -> Node:
    if x.op == "where" and x.args[1:] == (ONE, ZERO):
        return x.args[0]
    # An inequality can be a switch during a run, which `!= 0` cannot.
    return g.apply("gt", g.absolute(x), ZERO)


def _logical(connect: Callable[..., Node]) -> Callable[..., Node]:
    return lambda *args: g.where(connect(*map(_condition, args)), ONE, ZERO)


_TRUE, _FALSE = g.apply("gt", number(1), number(0)), g.apply("gt", number(0), number(1))
_not = _logical(g.negation)
_and = _logical(lambda *conditions: reduce(g.mul, conditions or [_TRUE]))
_or = _logical(lambda *conditions: reduce(g.either, conditions or [_FALSE]))


def _xor(*args: Node) -> Node:
    return reduce(lambda a, b: _and(_or(a, b), _not(_and(a, b))), args or [_or()])


def _relation(sign: str, *args: Node) -> Node:
    return g.where(reduce(g.mul, (COMPARISONS[sign](a, b) for a, b in pairwise(args))), ONE, ZERO)


def _piecewise(*args: Node) -> Node:
    """Each value before its condition, and perhaps a last value for all other cases."""
    if len(args) > 2 * _MOST_NESTED_PIECES + 1:
        half = len(args) // 4 * 2
        first, rest = _piecewise(*args[: half - 1]), _piecewise(*args[half:])
        return _piecewise(first, _or(*args[1:half:2]), rest)
    if len(args) < 2:
        return args[0] if args else g.const(math.nan)
    return g.where(_condition(args[1]), args[0], _piecewise(*args[2:]))


def _root(*args: Node) -> Node:
    degree, x = (number(2), *args)[-2:]
    if degree is number(2):
        return g.apply("sqrt", x)
    if re.fullmatch(r"-?\d*[13579]", degree.name):
        return g.mul(g.sign(x), g.apply("pow", g.absolute(x), g.div(ONE, degree)))
    return g.apply("pow", x, g.div(ONE, degree))


def _log(*args: Node) -> Node:
    base, x = (number(10), *args)[-2:]
    return CALLS["log10"][1](x) if base is number(10) else g.div(*map(CALLS["ln"][1], (x, base)))


def _reciprocal_of(function: str, x: Node) -> Node:
    return g.div(ONE, g.apply(function, x))


def _of_reciprocal(function: str, x: Node) -> Node:
    return g.apply(function, g.div(ONE, x))


def _quotient(a: Node, b: Node) -> Node:
    """Rounded towards 0."""
    ratio = g.div(a, b)
    return g.where(g.apply("gt", ZERO, ratio), g.apply("ceil", ratio), g.apply("floor", ratio))


def _rate_of(x: Node) -> Node:
    is_id = x.op == "symbol" and x.name[0] not in "<-(0123456789"
    return g.symbol(RATE_OF + x.name if is_id else f"{_UNSUPPORTED}'rateOf' of more than an id")


def _at_least(count: int) -> range:
    return range(count, sys.maxsize)


_RELATIONS = {"lt": "<", "leq": "<=", "gt": ">", "geq": ">=", "eq": "==", "neq": "!="}
_RECIPROCALS = {"sec": "cos", "csc": "sin", "cot": "tan"}
_RECIPROCALS |= {f"{name}h": f"{other}h" for name, other in _RECIPROCALS.items()}

# Each operator's numbers of arguments, and how to build it.
_OPERATORS: dict[str, tuple[Container[int], Callable[..., Node]]] = {
    **{name: ([1], f) for name, (count, f) in CALLS.items() if count == 1 and name != "steady"},
    **{name: ([1], partial(_reciprocal_of, f)) for name, f in _RECIPROCALS.items()},
    **{f"arc{name}": ([1], partial(_of_reciprocal, f"a{f}")) for name, f in _RECIPROCALS.items()},
    **{name: (_at_least(2), partial(_relation, sign)) for name, sign in _RELATIONS.items()},
    "plus": (_at_least(0), lambda *terms: reduce(g.add, terms or [number(0)])),
    "minus": ([1, 2], lambda a, b=None: g.neg(a) if b is None else g.sub(a, b)),
    "times": (_at_least(0), lambda *factors: reduce(g.mul, factors or [number(1)])),
    "divide": ([2], g.div),
    "power": ([2], partial(g.apply, "pow")),
    "root": ([1, 2], _root),
    "log": ([1, 2], _log),
    "sign": ([1], g.sign),
    # These are only ever written as text.
    "ceiling": ([1], partial(g.apply, "ceil")),
    "factorial": ([1], partial(g.apply, "factorial")),
    "quotient": ([2], _quotient),
    "rem": ([2], lambda a, b: g.sub(a, g.mul(b, _quotient(a, b)))),
    "rateOf": ([1], _rate_of),
    "min": (_at_least(1), CALLS["min"][1]),
    "max": (_at_least(1), CALLS["max"][1]),
    "piecewise": (_at_least(1), _piecewise),
    "not": ([1], _not),
    "and": (_at_least(0), _and),
    "or": (_at_least(0), _or),
    "xor": (_at_least(0), _xor),
    "implies": ([2], lambda a, b: _or(_not(a), b)),
    "true": ([0], _and),
    "false": ([0], _or),
}
