"""Graphs that tell the integrators what the values of the rates alone cannot.

They are derived from a system and are no part of it, so they leave its fingerprint alone.
"""

import math
from collections.abc import Container, Sequence
from functools import reduce

from pyident.language import graph as g
from pyident.language.graph import ONE, TIME, ZERO, Node

UNTIL = g.symbol("t#until")
_Interval = tuple[Node, Node]
_SUMS = ("add", "sub")


def forcing_enclosures(
    rhs: Sequence[Node], states: Sequence[str], parameters: Sequence[str]
) -> list[Node]:
    """The lower and upper bound, from `t` to `UNTIL`, of each term that is curved in time.

    This is interval arithmetic (Moore 1966), with the states held still. A term is 0 while it is
    switched off.
    """
    found: dict[Node, _Interval] = {TIME: (TIME, UNTIL)}
    curved: list[Node] = []
    for node in g.in_order(rhs):
        moves = [arg in found for arg in node.args]
        if not any(moves) or node.op in g.STEPS:
            continue
        found[node] = _enclose(node, [found.get(arg, (arg, arg)) for arg in node.args])
        product = node.op in ("mul", "strong_mul") and all(moves)
        if product or node.op in (*g.FUNCTIONS, "pow") or (node.op == "div" and moves[1]):
            curved.append(node)
    in_use = _in_use(rhs, found, states, parameters) if curved else {}
    return [
        g.where(g.apply("eq", in_use.get(node, ONE), ZERO), ZERO, bound)
        for node in curved
        for bound in found[node]
    ]


def _in_use(
    rhs: Sequence[Node], timed: Container[Node], states: Sequence[str], parameters: Sequence[str]
) -> dict[Node, Node]:
    """For each timed node, something that is 0 if, until the next stop, no rate depends on it.

    That is so behind a `where` on its other side, and behind a factor of 0, unless a parameter
    makes it 0: the sensitivity to an amplitude still sees the pulse.
    """
    order = g.in_order(rhs)
    moving = {TIME, *map(g.symbol, states)}
    varied = {*moving, *map(g.symbol, parameters)}
    for node in order:
        for found in (moving, varied):
            if not found.isdisjoint(node.args):
                found.add(node)
    in_use = dict.fromkeys(rhs, ONE)
    for node in reversed(order):
        for k, arg in enumerate(node.args if node in in_use else ()):
            if arg not in timed:
                continue
            through, other = in_use[node], node.args[0 if k else -1]
            if node.op == "where" and k and other not in moving:
                through = g.mul(through, other if k == 1 else g.negation(other))
            elif node.op in ("mul", "strong_mul") and other not in varied:
                through = g.mul(through, g.negation(g.apply("eq", other, ZERO)))
            before = in_use.get(arg, ZERO)
            in_use[arg] = ONE if ONE in (before, through) else g.add(before, through)
    return in_use


def _hull(values: Sequence[Node]) -> _Interval:
    distinct = list(dict.fromkeys(values))
    return reduce(g.smaller, distinct), reduce(g.larger, distinct)


def _enclose(node: Node, args: list[_Interval]) -> _Interval:
    op, a, b = node.op, args[0], args[-1]
    nearest_zero = g.larger(a[0], g.smaller(a[1], ZERO))
    match op:
        case "add":
            return g.add(a[0], b[0]), g.add(a[1], b[1])
        case "sub":
            return g.sub(a[0], b[1]), g.sub(a[1], b[0])
        case "where":
            return g.where(a[0], args[1][0], b[0]), g.where(a[0], args[1][1], b[1])
        case "mul" | "strong_mul" if a == b:
            return _hull([g.mul(x, x) for x in (*a, nearest_zero)])
        case "mul" | "strong_mul":
            return _hull([g.apply("strong_mul", x, y) for x in a for y in b])
        case "div":
            inverse = [g.div(ONE, y) for y in b]
            if b[0] is not b[1]:
                pole = g.mul(g.apply("gt", ZERO, b[0]), g.apply("gt", b[1], ZERO))
                ends = g.const(-math.inf), g.const(math.inf)
                inverse = [g.where(pole, *pair) for pair in zip(ends, inverse, strict=True)]
            return _hull([g.apply("strong_mul", x, y) for x in a for y in inverse])
        case "pow" | "cap":
            return _hull([g.apply(op, x, y) for x in (*a, nearest_zero) for y in b])
        case "cosh":
            return _hull([g.apply(op, x) for x in (*a, nearest_zero)])
        case "sin" | "cos":
            # A curve whose second derivative is at most 1 stays within width²/8 of its chord.
            width = g.sub(a[1], a[0])
            sag = g.mul(g.mul(width, width), g.const(1 / 8))
            low, high = _hull([g.apply(op, x) for x in a])
            return g.larger(g.sub(low, sag), g.neg(ONE)), g.smaller(g.add(high, sag), ONE)
    return _hull([g.apply(op, x) for x in a])  # the others are monotone


def gross_rates(rhs: Sequence[Node]) -> list[Node]:
    """What each rate would be if none of its terms cancelled. Its round-off is ε times that.

    This is a running error bound (Higham 2002, section 3.3) that counts only the sums.
    """
    gross: dict[Node, Node] = {}

    def size(node: Node) -> Node:
        return g.apply("fabs", node)

    for node in g.in_order(rhs):
        if node.op not in _SUMS and gross.keys().isdisjoint(node.args):
            continue
        a, b = node.args[0], node.args[-1]
        first, last = gross.get(a, size(a)), gross.get(b, size(b))
        if node.op in _SUMS:
            gross[node] = g.add(first, last)
        elif node.op == "neg":
            gross[node] = first
        elif node.op == "where":
            gross[node] = g.where(a, gross.get(node.args[1], size(node.args[1])), last)
        elif node.op in ("mul", "strong_mul"):
            gross[node] = g.total(
                [g.mul(gross[x], size(y)) for x, y in ((a, b), (b, a)) if x in gross]
            )
        elif node.op == "div" and a in gross:
            gross[node] = g.div(first, size(b))
        elif node.op == "pow" and a in gross and b.value >= 1:
            gross[node] = g.mul(first, size(g.apply("pow", a, g.sub(b, ONE))))
    return [gross.get(rate, size(rate)) for rate in rhs]


def layer_markers(rhs: Sequence[Node], roots: Sequence[Node], states: Sequence[str]) -> list[Node]:
    """What is 0 in any thin layer of the states, as K + S is in v·S/(K + S).

    A polynomial has no such layer. These are the states, and the sums of them, that are within a
    denominator, a function or a switch's root. What is linear in the states is not taken apart.
    """
    order = g.in_order([*rhs, *roots])
    linear = set(map(g.symbol, states))
    moving = set(linear)
    for node in order:
        if not (own := [arg for arg in node.args if arg in moving]):
            continue
        moving.add(node)
        scales = node.op in ("mul", "div") and len(own) == 1 and not _divides_by(node, own[0])
        if linear.issuperset(own) and (scales or node.op in (*_SUMS, "neg")):
            linear.add(node)
    within = {arg for root in roots if root not in linear for arg in root.args}
    markers = []
    for node in reversed(order):
        if node not in moving:
            continue
        if node in within and (node in linear or node.op in _SUMS):
            # The sign of 1 + K/S changes twice within the layer, but that of S + K only once.
            below = [a.args[1] for a in node.args if a.op == "div" and a.args[1] in moving]
            markers.append(reduce(g.mul, below, node))
        if node in linear:
            continue
        is_function = node.op in g.FUNCTIONS and node.op not in ("sin", "cos")
        if node in within or is_function or (node.op == "pow" and not node.args[1].value > 0):
            within.update(node.args)
        within.update(arg for arg in node.args if _divides_by(node, arg))
    return markers


def _divides_by(node: Node, arg: Node) -> bool:
    return node.op == "div" and arg is node.args[1]


def fractional_powers(nodes: Sequence[Node], states: Sequence[str]) -> list[Node]:
    """The roots and powers of states whose derivative may be infinite where their base is 0."""
    moving = set(map(g.symbol, states))
    found = []
    for node in g.in_order(nodes):
        if moving.isdisjoint(node.args):
            continue
        moving.add(node)
        exponent = node.args[-1].value  # NaN unless it is a number
        fractional = node.op == "pow" and not (exponent >= 1 or exponent <= 0)
        if node.args[0] in moving and (fractional or node.op == "sqrt"):
            found.append(node)
    return found
