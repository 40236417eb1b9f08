"""Exact derivatives of a graph, as a graph, so that they can be taken again.

Products are strong where a factor may be infinite: 0·∞ is 0. That gives the right limits for
`x^n` and `1/(1 + (K/x)^n)` at x = 0, and for a logistic curve whose `exp` overflows.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence

from pyident.errors import ModelError
from pyident.language import graph as g
from pyident.language.graph import ONE, TWO, ZERO, Node

# A round limit, not a measured one: a model is refused before its graph fills the memory.
MAX_DERIVATIVES = 1_000_000


def _square(x: Node) -> Node:
    return g.mul(x, x)


def _reciprocal_sqrt(x: Node) -> Node:
    return g.div(ONE, g.apply("sqrt", x))


def _erf_derivative(x: Node) -> Node:
    return g.mul(g.const(2 / math.sqrt(math.pi)), g.apply("exp", g.neg(_square(x))))


# The derivative of y = f(x), from x and y.
_DERIVATIVES: dict[str, Callable[[Node, Node], Node]] = {
    "exp": lambda x, y: y,
    "expm1": lambda x, y: g.apply("exp", x),
    "log": lambda x, y: g.div(ONE, x),
    "log1p": lambda x, y: g.div(ONE, g.add(ONE, x)),
    "sqrt": lambda x, y: g.div(g.const(0.5), y),
    "sin": lambda x, y: g.apply("cos", x),
    "cos": lambda x, y: g.neg(g.apply("sin", x)),
    "tan": lambda x, y: g.add(ONE, _square(y)),
    "asin": lambda x, y: _reciprocal_sqrt(g.sub(ONE, _square(x))),
    "acos": lambda x, y: g.neg(_reciprocal_sqrt(g.sub(ONE, _square(x)))),
    "atan": lambda x, y: g.div(ONE, g.add(ONE, _square(x))),
    "sinh": lambda x, y: g.apply("cosh", x),
    "cosh": lambda x, y: g.apply("sinh", x),
    "tanh": lambda x, y: g.div(ONE, _square(g.apply("cosh", x))),
    "asinh": lambda x, y: _reciprocal_sqrt(g.add(_square(x), ONE)),
    "acosh": lambda x, y: _reciprocal_sqrt(g.sub(_square(x), ONE)),
    "atanh": lambda x, y: g.div(ONE, g.sub(ONE, _square(x))),
    "erf": lambda x, y: _erf_derivative(x),
    "erfc": lambda x, y: g.neg(_erf_derivative(x)),
}


def tangents(
    roots: Sequence[Node], seeds: Mapping[str, Mapping[str, Node]], *, strong_from: int = g.RATIONAL
) -> list[Mapping[str, Node]]:
    """Forward mode in several directions at once.

    `seeds[name][direction]` is the derivative of a symbol. Each root gets its nonzero derivatives
    by direction. Products are strong within nodes of kind `strong_from` and above.
    """
    found: dict[Node, Mapping[str, Node]] = {}
    order = g.in_order(roots)
    _check_size(order, seeds)
    for node in order:
        if not node.args or node.op in g.STEPS:
            found[node] = seeds.get(node.name, {})
            continue
        inner = [found[arg] for arg in node.args]
        found[node] = own = {}
        for direction in dict.fromkeys(key for each in inner for key in each):
            changes = [each.get(direction, ZERO) for each in inner]
            if (change := _chain(node, changes, node.kind >= strong_from)) is not ZERO:
                own[direction] = change
    return [found[root] for root in roots]


def partials(
    roots: Sequence[Node], names: Iterable[str], *, strong_from: int = g.RATIONAL
) -> list[Mapping[str, Node]]:
    """For each root, its nonzero partial derivatives by the named symbols."""
    return tangents(roots, {name: {name: ONE} for name in names}, strong_from=strong_from)


def derivative(root: Node, name: str) -> Node:
    return partials([root], [name])[0].get(name, ZERO)


def _check_size(order: list[Node], seeds: Mapping[str, Mapping[str, Node]]) -> None:
    """Count the derivatives of all nodes before any is made, with a bit for each direction."""
    bits: dict[str, int] = {}
    reached: dict[Node, int] = {}
    for node in order:
        mask = 0
        for direction in seeds.get(node.name, ()):
            mask |= 1 << bits.setdefault(direction, len(bits))
        for arg in () if node.op in g.STEPS else node.args:
            mask |= reached[arg]
        reached[node] = mask
    if (count := sum(mask.bit_count() for mask in reached.values())) > MAX_DERIVATIVES:
        raise ModelError(
            f"The model needs {count:,} derivatives of its operations, and the limit is "
            f"{MAX_DERIVATIVES:,}. Fix some parameters, or write long chains as sums."
        )


def _chain(node: Node, changes: list[Node], strong: bool) -> Node:
    def times(a: Node, b: Node) -> Node:
        return g.apply("strong_mul" if strong and "const" not in (a.op, b.op) else "mul", a, b)

    a, b = node.args[0], node.args[-1]
    da, db = changes[0], changes[-1]
    match node.op:
        case "add" | "sub" | "neg":
            return g.apply(node.op, *changes)
        case "mul" | "strong_mul":
            return g.add(times(da, b), times(a, db))
        case "div":
            return times(g.sub(da, times(node, db)), g.div(ONE, b))
        case "change":
            return g.apply("change", da, b)
        case "where":
            return g.where(a, changes[1], db)
        case "pow":
            by_base = times(b, a if b is TWO else g.apply("pow", a, g.sub(b, ONE)))
            return g.add(times(by_base, da), times(times(node, g.apply("log", a)), db))
    return times(_DERIVATIVES[node.op](a, node), da)
