"""A model's equations, checked, put in order, and written out in states and free names."""

import math
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from graphlib import CycleError, TopologicalSorter
from typing import Any

from pyident.caching import cached_property
from pyident.errors import ModelError
from pyident.language import graph as g
from pyident.language.derivatives import derivative
from pyident.language.events import Event, map_events
from pyident.language.graph import TIME, ZERO, Node
from pyident.language.parser import DATE, parse_expression
from pyident.language.statements import DOSE_PROPERTIES, Equation, Statements, parse_model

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
    events: tuple[Event, ...] = field(default=(), kw_only=True)
    # By property and state: ("lag", "depot").
    dosing: Mapping[tuple[str, str], Node] = field(default_factory=dict, kw_only=True)
    # The doses' own expressions, by their text.
    in_doses: Mapping[str, Node] = field(default_factory=dict, kw_only=True)

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (self.text, tuple(self.in_doses))

    def with_dose_expressions(self, texts: Iterable[str]) -> "Equations":
        """Their names are then the model's names too."""
        lines, found = [], {}
        for text in dict.fromkeys(texts):
            place = f"A dose's '{text}'"
            lines.append(Equation("part", "", parse_expression(text, place), 0, place))
            found[text] = self.expression(text, place)
            _refuse_changes([(lines[-1], found[text])])
        return replace(self, lines=(*self.lines, *lines), in_doses=found) if found else self

    @cached_property
    def _undefined(self) -> dict[str, Equation]:
        found: dict[str, Equation] = {}
        defined = {"t", "pi", *(equation.name for equation in self.lines)}
        for equation in sorted(self.lines, key=lambda equation: equation.line or math.inf):
            for name in g.names_in([equation.right]):
                if name not in defined:
                    found.setdefault(name, equation)
        return found

    @cached_property
    def free(self) -> Mapping[str, Equation]:
        """The names that the model uses but does not define, each with its first equation."""
        return {name: line for name, line in self._undefined.items() if not name.startswith(DATE)}

    @cached_property
    def dates(self) -> Mapping[str, Equation]:
        """Likewise the symbols of its dates."""
        return {name: line for name, line in self._undefined.items() if name.startswith(DATE)}

    @cached_property
    def simulated(self) -> Mapping[str, Node]:
        """The values, and then the free names that `report` lines ask for."""
        asked = (line.right for line in self.lines if line.kind == "report")
        return {**self.values, **{node.name: node for node in asked if node.name in self.free}}

    @cached_property
    def dynamic(self) -> frozenset[str]:
        """The names on which the states depend."""
        parts = self.rhs, self.starts, self.dosing, self.in_doses
        nodes = [node for part in parts for node in part.values()]
        return frozenset(g.names_in([*nodes, *(n for event in self.events for n in event.nodes)]))

    def expression(self, text: str, place: str) -> Node:
        """Read an expression that may use the model's names."""
        node = parse_expression(text, place)
        if g.nodes_of("steady", [node]):
            raise ModelError(f"{place}: steady() belongs in an initial value, 'X(0) = steady(1)'.")
        return g.substitute([node], {"pi": g.const(math.pi), **self.values})[0]


def _restore(text: str, in_doses: Sequence[str]) -> Equations:
    return read_equations(text).with_dose_expressions(in_doses)


@lru_cache(maxsize=64)
def read_equations(text: str) -> Equations:
    statements = parse_model(text)
    kinds = _by_kind(statements.equations)
    definitions, starts = kinds["definition"], kinds["start"]
    rhs = _rates(statements, starts)
    _check_states(definitions, rhs, starts)
    dosing = {(kind, x): line for kind in DOSE_PROPERTIES for x, line in kinds[kind].items()}
    for (_, name), equation in dosing.items():
        if name not in rhs:
            raise ModelError(f"{equation}: '{name}' is not a state. Name one that gets doses.")

    known = {"pi": g.const(math.pi)} | {name: g.symbol(name) for name in rhs}
    order = _in_dependency_order(
        definitions, {name: g.names_in([e.right]) for name, e in definitions.items()}
    )
    for name in order:
        known[name] = g.substitute([definitions[name].right], known)[0]
    shown = [name for name in definitions if not LOCAL_NAME.fullmatch(name)]
    values = {name: known[name] for name in (*rhs, *shown)}
    reports = [e for e in statements.equations if e.kind == "report"]
    parts = [e for e in statements.equations if e.kind == "part"]
    lines = [*starts.values(), *rhs.values(), *dosing.values(), *parts]
    written = dict(zip(lines, g.substitute([e.right for e in lines], known), strict=True))
    _refuse_changes(written.items())
    moving = ["t", *(name for name, equation in rhs.items() if written[equation] is not ZERO)]
    _refuse_instants({e: written[e] for e in rhs.values()}, moving)
    conditions = {e: _with_instants(written[e], moving) for _, e in statements.events}
    _refuse_instants(conditions, moving)
    events = map_events([e for e, _ in statements.events], lambda n: g.substitute(n, known))
    return Equations(
        text=text,
        lines=(*(definitions[name] for name in order), *lines, *reports),
        states=tuple(rhs),
        values=values,
        rhs={name: written[equation] for name, equation in rhs.items()},
        starts=_resolve_starts({name: starts[name] for name in rhs}, known),
        steady=tuple(name for name in rhs if g.nodes_of("steady", [starts[name].right])),
        events=tuple(
            replace(event, condition=condition)
            for event, condition in zip(events, conditions.values(), strict=True)
        ),
        dosing={key: written[equation] for key, equation in dosing.items()},
    )


def _by_kind(equations: Iterable[Equation]) -> Mapping[str, dict[str, Equation]]:
    kinds: dict[str, dict[str, Equation]] = defaultdict(dict)
    for equation in equations:
        if equation.name == "t":
            raise ModelError(f"{equation}: 't' is the time. Choose another name.")
        first = kinds[equation.kind].setdefault(equation.name, equation)
        if first is not equation and equation.kind not in ("flow", "part", "report"):
            raise ModelError(f"{equation}: line {first.line} gives this already. Remove one.")
        if len(g.nodes_of("steady", [equation.right])) > (equation.kind == "start"):
            raise ModelError(
                f"{equation}: steady() belongs in an initial value, once: 'X(0) = steady(1)'."
            )
    return kinds


def _rates(statements: Statements, starts: Mapping[str, Equation]) -> dict[str, Equation]:
    """A state's rate is the sum of its d/dt line and its reactions, or 0 if only events set it."""
    terms: dict[str, list[Equation]] = defaultdict(list)
    for equation in statements.equations:
        if equation.kind in ("rhs", "flow"):
            terms[equation.name].append(equation)
    rates = {
        name: replace(lines[0], kind="rhs", right=g.total([line.right for line in lines]))
        if len(lines) > 1 or lines[0].kind == "flow"
        else lines[0]
        for name, lines in terms.items()
    }
    for event, line in statements.events:
        for name in event.targets:
            if name not in rates and name not in starts:
                raise ModelError(
                    f"{line}: an event can only set a state, and '{name}' is none. To make it "
                    f"one, give it '{name}(0) = ...' and no definition."
                )
            rates.setdefault(name, replace(line, kind="rhs", name=name, right=ZERO))
    return rates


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


def _instants(roots: Iterable[Node], moving: Collection[str]) -> list[Node]:
    """The equalities with something that changes continuously."""
    order = g.in_order(roots)
    if not any(node.op == "eq" for node in order):
        return []
    continuous = set(map(g.symbol, moving))
    for node in order:
        if node.op not in g.STEPS and not continuous.isdisjoint(node.args):
            continuous.add(node)
    return [node for node in order if node.op == "eq" and not continuous.isdisjoint(node.args)]


def _with_instants(condition: Node, moving: Collection[str]) -> Node:
    """An event can happen at t == 5, which is t >= 5 and t <= 5."""
    swaps = {}
    for node in _instants([condition], moving):
        a, b = node.args
        difference = g.sub(a, b)
        used = {*g.names_in([difference])} - {"t"} | {*g.names_in([derivative(difference, "t")])}
        if used.isdisjoint(moving):
            swaps[node] = g.mul(g.negation(g.apply("gt", a, b)), g.negation(g.apply("gt", b, a)))
    return g.replace([condition], swaps)[0] if swaps else condition


def _refuse_instants(written_out: Mapping[Equation, Node], moving: Collection[str]) -> None:
    if _instants(written_out.values(), moving):
        equation = next(e for e, node in written_out.items() if _instants([node], moving))
        raise ModelError(
            f"{equation}: an equality with the time or a state holds only for an instant, so "
            "it would have no effect. Use < or >, or a dose."
        )


def _refuse_changes(written_out: Collection[tuple[Equation, Node]]) -> None:
    if g.nodes_of("change", (node for _, node in written_out)):
        equation = next(e for e, node in written_out if g.nodes_of("change", [node]))
        raise ModelError(
            f"{equation}: the states cannot depend on change(), which is only for outputs. Use "
            "the rate itself."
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


def _resolve_starts(starts: Mapping[str, Equation], known: Mapping[str, Node]) -> dict[str, Node]:
    """Within a start, another state's name means that state's start."""
    rights = g.substitute([equation.right for equation in starts.values()], known)
    written = dict(zip(starts, rights, strict=True))
    resolved: dict[str, Node] = {}
    for name in _in_dependency_order(starts, {n: g.names_in([r]) for n, r in written.items()}):
        node = g.substitute([written[name]], resolved)[0]
        for call in g.nodes_of("steady", [node]):
            swap = {call: g.symbol(name)}
            node = g.where(BEFORE_START, call.args[0], g.replace([node], swap)[0])
        resolved[name] = node
    return {name: resolved[name] for name in starts}
