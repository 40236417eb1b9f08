"""A model as the core sees it, still in symbols, and the transforms that prepare it.

Names that pyident makes up contain a character that no identifier can.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import chain

from pyident.errors import PyidentError
from pyident.language import graph as g
from pyident.language.derivatives import derivative, tangents
from pyident.language.equations import BEFORE_START
from pyident.language.events import Event
from pyident.language.graph import ONE, TIME, ZERO, Node

# As in specification/options.py: at its default, such a field is in no checkpoint's digest.
_LATER = {"later": True}


@dataclass(frozen=True)
class System:
    """Equal systems share their machine code."""

    parameters: tuple[str, ...]
    constants: tuple[str, ...]
    conditions: tuple[str, ...]  # constant within an experiment
    scheduled: tuple[str, ...]  # set at given times: input segments and infusion rates
    covariates: tuple[str, ...]  # a value for each row; only outputs use them

    states: tuple[str, ...]
    starts: tuple[Node, ...]
    rhs: tuple[Node, ...]
    outputs: tuple[Node, ...]

    # The symbol `side(k)` is 1 while roots[k] > 0. resets[k] are the states just after a crossing.
    roots: tuple[Node, ...] = ()
    resets: tuple[tuple[Node, ...], ...] = ()
    # For each k among these, `side(k)` is floor(roots[k]) instead.
    floors: tuple[int, ...] = field(default=(), metadata=_LATER)
    events: tuple[Event, ...] = field(default=(), metadata=_LATER)
    # (covariate, source, target): outputs read, as `target`, the state `source` at that time.
    lookbacks: tuple[tuple[str, str, str], ...] = field(default=(), metadata=_LATER)

    @property
    def sides(self) -> tuple[str, ...]:
        return tuple(_side(k).name for k in range(len(self.roots)))

    @property
    def dynamics(self) -> list[Node]:
        """Every expression that decides the states."""
        jumps = chain(*self.resets, *(event.nodes for event in self.events))
        return [*self.starts, *self.rhs, *self.roots, *jumps]

    def is_timed(self, root: Node) -> bool:
        """Whether a root is linear in time and free of moving states."""
        return not self.has_moving_states(root) and "t" not in g.names_in([derivative(root, "t")])

    def has_moving_states(self, node: Node) -> bool:
        """Not counting those that only events change."""
        rates = dict(zip(self.states, self.rhs, strict=False)) if self.events else {}
        return any(x in self.states and rates.get(x) is not ZERO for x in g.names_in([node]))

    def has_states(self, node: Node) -> bool:
        return not set(self.states).isdisjoint(g.names_in([node]))


def _side(k: int) -> Node:
    return g.symbol(f"side#{k}")


@lru_cache(maxsize=64)
def with_switches(system: System) -> System:
    """Turn each comparison and floor that can change during a run into a switch, inner first."""
    found = {(root, k in system.floors): k for k, root in enumerate(system.roots)}
    roots, floors = list(system.roots), list(system.floors)
    moving = {g.symbol(name) for name in ("t", *system.states, *system.scheduled, *system.sides)}

    def to_switch(node: Node) -> Node:
        if not moving.isdisjoint(node.args):
            if node.op in ("gt", "floor"):
                is_floor = node.op == "floor"
                root = node.args[0] if is_floor else g.sub(*node.args)
                if (k := found.setdefault((root, is_floor), len(roots))) == len(roots):
                    roots.append(root)
                    floors.extend([k] * is_floor)
                node = _side(k)
            moving.add(node)
        return node

    nodes = g.rebuild([*system.rhs, *(event.condition for event in system.events)], to_switch)
    rhs, conditions = nodes[: len(system.rhs)], nodes[len(system.rhs) :]
    unchanged = tuple(map(g.symbol, system.states))
    added = (unchanged,) * (len(roots) - len(system.roots)) if system.resets else ()
    return replace(
        system,
        rhs=tuple(rhs),
        roots=tuple(roots),
        floors=tuple(floors),
        resets=system.resets + added,
        events=tuple(
            replace(e, condition=c) for e, c in zip(system.events, conditions, strict=True)
        ),
    )


def with_curved_times_resolved(system: System) -> System:
    """Make sure that no step passes over a root such as sin(t) or (t - 5)² - 1e-6.

    Nothing limits the step while the rhs ignore such a root. So an extra state follows it, and
    an extra switch stops at its turning points.
    """
    curved = [r for r in system.roots if not system.has_moving_states(r) and not system.is_timed(r)]
    if not curved:
        return system
    rates = [derivative(root, "t") for root in curved]
    return with_switches(
        replace(
            system,
            states=(*system.states, *(f"root#{k}" for k in range(len(curved)))),
            starts=system.starts + (ZERO,) * len(curved),
            rhs=(*system.rhs, *(g.where(BEFORE_START, ZERO, rate) for rate in rates)),
            roots=(*system.roots, *(rate for rate in rates if rate not in system.roots)),
        )
    )


def with_gains(system: System, inputs: Sequence[str]) -> System:
    """Follow each output with its derivatives G by the named inputs.

    The sensitivities of the states to the inputs become states themselves, so that the core's
    own sensitivities give ∂G/∂θ exactly.
    """
    in_dynamics = g.names_in(system.dynamics)
    dynamic = [name for name in inputs if name in in_dynamics]
    seeds = {name: {name: ONE} for name in inputs}
    seeds |= {x: {name: g.symbol(f"d{x}/d{name}") for name in dynamic} for x in system.states}

    def extended(nodes: Sequence[Node]) -> tuple[Node, ...]:
        found = tangents(nodes, seeds)
        return (*nodes, *(each.get(name, ZERO) for name in dynamic for each in found))

    def with_its_gains(event: Event) -> Event:
        timing = [event.delay, *_roots_under(system, event.condition)]
        if dynamic and any(tangents(timing, seeds)):
            raise PyidentError(
                "input_noise cannot be carried through an event or a dose whose time depends on "
                "the states or on a noisy input. Make the noisy value a parameter with a prior."
            )
        targets = extended([g.symbol(name) for name in event.targets])
        return replace(event, targets=tuple(x.name for x in targets), values=extended(event.values))

    states = extended([g.symbol(name) for name in system.states])
    jumps = [_jump(system, k, dynamic, seeds) for k in range(len(system.roots))]
    outputs = zip(system.outputs, tangents(system.outputs, seeds), strict=True)
    return replace(
        system,
        states=tuple(state.name for state in states),
        starts=extended(system.starts),
        rhs=extended(system.rhs),
        outputs=tuple(
            node for y, gains in outputs for node in (y, *(gains.get(n, ZERO) for n in inputs))
        ),
        resets=tuple(tuple(map(g.add, states, jump)) for jump in jumps if dynamic),
        events=tuple(map(with_its_gains, system.events)),
        lookbacks=system.lookbacks
        + tuple(
            (time, seeds[source][name].name, seeds[target][name].name)
            for time, source, target in system.lookbacks
            for name in dynamic
        ),
    )


def _roots_under(system: System, condition: Node) -> list[Node]:
    roots, nodes = dict(zip(system.sides, system.roots, strict=True)), [condition]
    for node in nodes:
        nodes += [roots.pop(name) for name in g.names_in([node]) if name in roots]
    return nodes[1:]


def _jump(
    system: System, k: int, inputs: Sequence[str], seeds: dict[str, dict[str, Node]]
) -> list[Node]:
    """At a crossing the states stay, and their sensitivities jump by (f⁻ - f⁺)·τ'."""
    flow = {x: {"t": f} for x, f in zip(system.states, system.rhs, strict=True)}
    rate = tangents([system.roots[k]], flow | {TIME.name: {"t": ONE}})[0].get("t", ZERO)
    shift = tangents([system.roots[k]], seeds)[0]
    side = _side(k)
    beyond = g.add(side, g.sign(rate)) if k in system.floors else g.sub(ONE, side)
    after = g.replace(system.rhs, {side: beyond})
    jump = [ZERO] * len(system.states)
    for name in inputs:
        delay = g.where(g.apply("eq", rate, ZERO), ZERO, g.neg(g.div(shift.get(name, ZERO), rate)))
        changes = map(g.sub, system.rhs, after)
        jump += [g.apply("strong_mul", change, delay) for change in changes]
    return jump
