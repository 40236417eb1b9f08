"""Writes graphs as model text, which the parser reads back to the same values."""

import math
from collections import Counter
from collections.abc import Callable, Mapping
from typing import NamedTuple

from pyident.language import graph as g
from pyident.language.graph import ONE, Node
from pyident.language.parser import CALLS

_OR, _AND, _COMPARISON, _SUM, _PRODUCT, _POWER, _ATOM = range(7)
# Each operator's sign, how tightly it binds, and how tightly each operand must.
_OPERATORS = {
    "add": (" + ", _SUM, _SUM, _PRODUCT),
    "sub": (" - ", _SUM, _SUM, _PRODUCT),
    "mul": (" * ", _PRODUCT, _PRODUCT, _POWER),
    "div": (" / ", _PRODUCT, _PRODUCT, _POWER),
    "pow": ("^", _POWER, _ATOM, _ATOM),
}
_COMPARISONS = {"gt": ">", "eq": "=="}
_NEGATED = {">": "<=", "==": "!="}
_MIRRORED = {">": "<", "<=": ">="}
# A longer expression gets a name, which also keeps the nesting within the parser's limit.
_LONGEST = 90
# A shorter one is easier to read where it stands.
_SHORTEST_SHARED = 12


class _Text(NamedTuple):
    text: str
    binds: int = _ATOM

    def within(self, binds: int) -> str:
        return self.text if self.binds >= binds else f"({self.text})"


def write_model(equations: Mapping[str, Node]) -> str:
    """From each left side to its graph, in which the first argument of `where` is a comparison."""
    order = g.in_order(equations.values())
    uses = Counter([*(arg for node in order for arg in node.args), *equations.values()])
    lines: list[str] = []
    written: dict[Node, _Text] = {}
    for node in order:
        text = _write(node, written)
        longest = _SHORTEST_SHARED if uses[node] > 1 else _LONGEST
        if node.args and node.op not in _COMPARISONS and len(text.text) > longest:
            name = f"__{len(lines) + 1}"
            lines.append(f"{name} = {text.text}")
            text = _Text(name)
        written[node] = text
    return "\n".join([*lines, *(f"{left} = {written[n].text}" for left, n in equations.items())])


def write_expression(root: Node, name_of: Callable[[str], str] = str) -> str:
    """One right-hand side, as a person would write it. `name_of` gives each symbol's text."""
    order = g.in_order([root])
    uses = Counter(arg for node in order for arg in node.args)
    written: dict[Node, _Text] = {}
    conditions: dict[Node, _Text] = {}
    for node in order:
        if node.op == "symbol":
            name = name_of(node.name)
            written[node] = _Text(name, _PRODUCT if name.startswith("-") else _ATOM)
            continue
        if condition := _condition(node, written, conditions):
            conditions[node] = condition
        written[node] = _shorthand(node, written, conditions) or _write(node, written)
        # To keep every partial sum would take memory quadratic in the number of terms.
        if node.op in ("add", "sub") and node.args[0].args and uses[node.args[0]] == 1:
            del written[node.args[0]]
    return written[root].text


def write_number(value: float) -> str:
    """Exactly, and in brackets if it takes an operator to write it."""
    return _number(value).within(_PRODUCT if math.isfinite(value) else _ATOM)


def _shorthand(
    node: Node, written: Mapping[Node, _Text], conditions: Mapping[Node, _Text]
) -> _Text | None:
    """The functions that the parser writes out in other operations, and signs without brackets."""
    if node.op == "neg":
        return _Text(f"-{written[node.args[0]].within(_PRODUCT)}", _PRODUCT)
    if node.op == "add" and (term := written[node.args[1]].within(_PRODUCT)).startswith("-"):
        return _Text(f"{written[node.args[0]].text} - {term[1:]}", _SUM)
    calls: dict[str, tuple[Node, ...]] = {}
    if node.op == "div" and node.args[0].op == "log":
        calls = dict.fromkeys(("log10", "log2"), node.args[0].args)
    elif node.op == "where":
        calls = {"abs": node.args[2:]} | dict.fromkeys(("min", "max"), node.args[:0:-1])
    for name, args in calls.items():
        if CALLS[name][1](*args) is node:
            return _Text(f"{name}({', '.join(written[arg].text for arg in args)})")
    if node.op == "where" and node.args[0] in conditions:
        a, b = (written[arg].text for arg in node.args[1:])
        return _Text(f"where({conditions[node.args[0]].text}, {a}, {b})")
    return None


def _condition(
    node: Node, written: Mapping[Node, _Text], conditions: Mapping[Node, _Text]
) -> _Text | None:
    """A comparison, or comparisons that are joined, as the first argument of `where`."""
    negated = node.op == "sub" and node.args[0] is ONE
    inner = node.args[1] if negated else node
    if inner.op in _COMPARISONS:
        (a, b), sign = inner.args, _COMPARISONS[inner.op]
        sign = _NEGATED[sign] if negated else sign
        if sign in _MIRRORED and not a.args and written[a].text[0] in "-0123456789":
            a, b, sign = b, a, _MIRRORED[sign]
        return _Text(f"{written[a].text} {sign} {written[b].text}", _COMPARISON)
    if not negated:
        if node.op != "mul" or not all(arg in conditions for arg in node.args):
            return None
        left, right = (conditions[arg] for arg in node.args)
        return _Text(f"{left.within(_AND)} and {right.within(_COMPARISON)}", _AND)
    if inner not in conditions:
        return None
    if inner.op == "mul" and all(arg.op == "sub" for arg in inner.args):
        left, right = (conditions[arg.args[1]] for arg in inner.args)
        return _Text(f"{left.text} or {right.within(_AND)}", _OR)
    return _Text(f"not ({conditions[inner].text})", _COMPARISON)


def _write(node: Node, written: Mapping[Node, _Text]) -> _Text:
    if not node.args:
        return _Text(node.name) if node.op == "symbol" else _number(node.value)
    args = [written[arg] for arg in node.args]
    if node.op in _OPERATORS:
        sign, binds, left, right = _OPERATORS[node.op]
        return _Text(f"{args[0].within(left)}{sign}{args[1].within(right)}", binds)
    if node.op == "neg":
        return _Text(f"-{args[0].within(_POWER)}", _PRODUCT)
    if node.op in _COMPARISONS:
        return _Text(f"where({_comparison(node, written)}, 1, 0)")
    texts = [arg.text for arg in args]
    if node.op == "where" and node.args[0].op in _COMPARISONS:
        texts[0] = _comparison(node.args[0], written)
    elif node.op == "where":
        texts[0] = f"{texts[0]} == 1"
    return _Text(f"{node.op}({', '.join(texts)})")


def _comparison(node: Node, written: Mapping[Node, _Text]) -> str:
    return f" {_COMPARISONS[node.op]} ".join(written[arg].text for arg in node.args)


def _number(value: float) -> _Text:
    if not math.isfinite(value):
        return _Text("0 / 0" if math.isnan(value) else "1 / 0" if value > 0 else "-1 / 0", _PRODUCT)
    return _Text(repr(value).removesuffix(".0"), _PRODUCT if value < 0 else _ATOM)
