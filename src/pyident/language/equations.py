"""A model's equations, checked, put in order, and written out in states and free names."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from graphlib import CycleError, TopologicalSorter
from typing import Any

from pyident.errors import ModelError
from pyident.language import graph as g
from pyident.language.graph import TIME, ZERO, Node
from pyident.language.parser import Equation, parse_expression, parse_model

# A round limit: a dense Jacobian of this order takes 32 MB.
MAX_STATES = 2_000

# A definition with such a name is only a step on the way: it is neither observed nor simulated.
LOCAL_NAME = re.compile(r"__[0-9]+")

# True only while the steady state is sought, when the model's clock stands just before 0.
BEFORE_START = g.apply("gt", ZERO, TIME)


@dataclass(frozen=True, eq=False)
class Equations:
    text: str
    lines: tuple[Equation, ...]  # definitions after those that they use, then the others
    states: tuple[str, ...]
    values: Mapping[str, Node]  # the states, then the definitions, in the order of the text
    rhs: Mapping[str, Node]
    # A state's symbol in a start stands for its steady value.
    starts: Mapping[str, Node]
    steady: tuple[str, ...]

    def __reduce__(self) -> tuple[Any, ...]:
        return read_equations, (self.text,)

    @cached_property
    def free(self) -> Mapping[str, Equation]:
        """The names that the model uses but does not define, each with its first equation."""
        found: dict[str, Equation] = {}
        defined = {"t", "pi", *(equation.name for equation in self.lines)}
        for equation in sorted(self.lines, key=lambda equation: equation.line):
            for name in g.names_in([equation.right]):
                if name not in defined:
                    found.setdefault(name, equation)
        return found

    @cached_property
    def dynamic(self) -> frozenset[str]:
        """The names on which the states depend."""
        return frozenset(g.names_in([*self.rhs.values(), *self.starts.values()]))

    def expression(self, text: str, place: str) -> Node:
        """Read an expression that may use the model's names."""
        node = parse_expression(text, place)
        if _steady_calls(node):
            raise ModelError(f"{place}: steady() belongs in an initial value, 'X(0) = steady(1)'.")
        return g.substitute([node], {"pi": g.const(math.pi), **self.values})[0]


@lru_cache(maxsize=64)
def read_equations(text: str) -> Equations:
    equations = parse_model(text)
    definitions, rhs, starts = _by_kind(equations)
    _check_states(definitions, rhs, starts)

    known = {"pi": g.const(math.pi)} | {name: g.symbol(name) for name in rhs}
    order = _in_dependency_order(
        definitions, {name: g.names_in([e.right]) for name, e in definitions.items()}
    )
    for name in order:
        known[name] = g.substitute([definitions[name].right], known)[0]
    shown = [name for name in definitions if not LOCAL_NAME.fullmatch(name)]
    values = {name: known[name] for name in (*rhs, *shown)}
    written_out = g.substitute([e.right for e in rhs.values()], known)
    _refuse_instants(rhs, written_out)
    return Equations(
        text=text,
        lines=(*(definitions[name] for name in order), *starts.values(), *rhs.values()),
        states=tuple(rhs),
        values=values,
        rhs=dict(zip(rhs, written_out, strict=True)),
        starts=_resolve_starts({name: starts[name] for name in rhs}, known),
        steady=tuple(name for name in rhs if _steady_calls(starts[name].right)),
    )


def _by_kind(equations: Iterable[Equation]) -> tuple[dict[str, Equation], ...]:
    kinds: dict[str, dict[str, Equation]] = {"definition": {}, "rhs": {}, "start": {}}
    for equation in equations:
        if equation.name == "t":
            raise ModelError(f"{equation}: 't' is the time. Choose another name.")
        first = kinds[equation.kind].setdefault(equation.name, equation)
        if first is not equation:
            raise ModelError(f"{equation}: line {first.line} gives this already. Remove one.")
        if len(_steady_calls(equation.right)) > (equation.kind == "start"):
            raise ModelError(
                f"{equation}: steady() belongs in an initial value, once: 'X(0) = steady(1)'."
            )
    return tuple(kinds.values())


def _check_states(
    definitions: Mapping[str, Equation],
    rhs: Mapping[str, Equation],
    starts: Mapping[str, Equation],
) -> None:
    if len(rhs) > MAX_STATES:
        raise ModelError(f"The model has {len(rhs):,} states. The limit is {MAX_STATES:,}.")
    for name, equation in starts.items():
        if name not in rhs:
            raise ModelError(f"{equation}: '{name}' is not a state. Add 'd{name}/dt = ...'.")
    for name, equation in rhs.items():
        if name in definitions:
            raise ModelError(
                f"{definitions[name]}: '{name}' is a state (line {equation.line}). "
                f"For its initial value write '{name}(0) = ...'."
            )
        if name not in starts:
            raise ModelError(f"{equation}: '{name}' has no initial value. Add '{name}(0) = ...'.")


def _refuse_instants(rhs: Mapping[str, Equation], written_out: list[Node]) -> None:
    if not any(node.op == "eq" for node in g.in_order(written_out)):
        return
    for equation, rate in zip(rhs.values(), written_out, strict=True):
        compared = g.names_in(node for node in g.in_order([rate]) if node.op == "eq")
        if not {"t", *rhs}.isdisjoint(compared):
            raise ModelError(
                f"{equation}: an equality with the time or a state holds only for an instant, so "
                "it would have no effect. Use < or >, or a dose."
            )


def _in_dependency_order(
    equations: Mapping[str, Equation], uses: Mapping[str, Iterable[str]]
) -> list[str]:
    needs = {name: [used for used in uses[name] if used in equations] for name in equations}
    try:
        return list(TopologicalSorter(needs).static_order())
    except CycleError as error:
        cycle = error.args[1][::-1]
        raise ModelError(
            f"{equations[cycle[0]]}: '{cycle[0]}' depends on itself, in the cycle "
            f"{' → '.join(cycle)}. Solve for it by hand, or make one of them a state."
        ) from None


def _steady_calls(node: Node) -> list[Node]:
    return [each for each in g.in_order([node]) if each.op == "steady"]


def _resolve_starts(starts: Mapping[str, Equation], known: Mapping[str, Node]) -> dict[str, Node]:
    """Within a start, another state's name means that state's start."""
    rights = g.substitute([equation.right for equation in starts.values()], known)
    written = dict(zip(starts, rights, strict=True))
    resolved: dict[str, Node] = {}
    for name in _in_dependency_order(starts, {n: g.names_in([r]) for n, r in written.items()}):
        node = g.substitute([written[name]], resolved)[0]
        for call in _steady_calls(node):
            swap = {call: g.symbol(name)}
            node = g.where(BEFORE_START, call.args[0], g.replace([node], swap)[0])
        resolved[name] = node
    return {name: resolved[name] for name in starts}
