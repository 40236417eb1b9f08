"""Writes graphs as model text, which the parser reads back to the same values."""

import math
from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

from pyident.language import graph as g
from pyident.language.graph import Node

_SUM, _PRODUCT, _POWER, _ATOM = range(4)
# Each operator's sign, how tightly it binds, and how tightly each operand must.
_OPERATORS = {
    "add": (" + ", _SUM, _SUM, _PRODUCT),
    "sub": (" - ", _SUM, _SUM, _PRODUCT),
    "mul": (" * ", _PRODUCT, _PRODUCT, _POWER),
    "div": (" / ", _PRODUCT, _PRODUCT, _POWER),
    "pow": ("^", _POWER, _ATOM, _ATOM),
}
_COMPARISONS = {"gt": ">", "eq": "=="}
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
