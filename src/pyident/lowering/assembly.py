"""Puts a setup and its observables together into one system for the compiler."""

from collections.abc import Sequence
from dataclasses import replace

from pyident.black_box.calls import with_calls_as_states
from pyident.compiler.system import System, with_curved_times_resolved, with_gains, with_switches
from pyident.language import graph as g
from pyident.language.equations import BEFORE_START, Equations
from pyident.language.events import map_events
from pyident.language.graph import TIME, ZERO, Node
from pyident.language.parser import DATE
from pyident.lowering.doses import Dosing
from pyident.lowering.input_noise import NoisyInputs
from pyident.lowering.row_times import with_lookbacks, without_changes
from pyident.lowering.schedule import input_expressions
from pyident.specification.observables import Observable
from pyident.specification.setup import SimulationSetup


def sampled(name: str) -> str:
    """The covariate that holds an input at the times of the rows."""
    return f"{name}#sampled"


def noise_layers(observables: Sequence[Observable]) -> int:
    """How many values follow each output, as NoiseModel in model/noise.hpp describes them."""
    if any(observable.correlation for observable in observables):
        return 3
    return int(any(observable.model_sd is not ZERO for observable in observables))


def assemble(
    setup: SimulationSetup, observables: Sequence[Observable], noisy: NoisyInputs
) -> System:
    equations = setup.equations
    segments, dosing = input_expressions(setup), Dosing(setup)
    pumps = tuple(rate.name for rate in dosing.state_rates.values())
    rhs = [
        g.add(g.add(f, dosing.slot_rates.get(x, ZERO)), dosing.state_rates.get(x, ZERO))
        for x, f in equations.rhs.items()
    ]
    rhs = g.substitute(_held_while_settling(equations, rhs), segments)
    events = map_events([*dosing.events, *equations.events], lambda n: g.substitute(n, segments))
    starts = g.substitute([noisy.start(x, node) for x, node in equations.starts.items()], segments)

    layers = noise_layers(observables)
    outputs = []
    for observable in observables:
        outputs.append(g.apply("log", observable.node) if observable.log else observable.node)
        outputs += [*observable.noise_nodes, ZERO, ZERO][:layers]
    names = [each.name for each in observables for _ in range(1 + layers)]
    outputs = without_changes(setup, outputs, names)
    at_rows = {name: g.symbol(sampled(name)) for name in setup.inputs}
    outputs = g.substitute(outputs, at_rows | noisy.replacements)

    given = {"t", *equations.states, *pumps, *setup.parameters, *setup.constants}
    scheduled = [n for n in g.names_in([*segments.values(), *dosing.slots]) if n != "t"]
    dynamic = g.names_in([*starts, *rhs, *(node for event in events for node in event.nodes)])
    from_data = [n for n in dynamic if n not in given and n not in scheduled]
    dates = [name for name in g.names_in(outputs) if name.startswith(DATE)]
    conditions = tuple(dict.fromkeys([*from_data, *noisy.conditions, *dates]))
    system = System(
        parameters=tuple(setup.parameters),
        constants=tuple(name for name in setup.constants if name not in conditions),
        conditions=conditions,
        scheduled=tuple(scheduled),
        covariates=tuple(n for n in g.names_in(outputs) if n not in given and n not in conditions),
        states=equations.states + pumps,
        starts=tuple(starts) + (ZERO,) * len(pumps),
        rhs=tuple(rhs) + (ZERO,) * len(pumps),
        outputs=tuple(outputs),
        events=events,
    )
    system = with_calls_as_states(with_lookbacks(system), equations, noisy.symbols)
    system = with_curved_times_resolved(with_switches(system))
    if not noisy.symbols:
        return system
    unused = [n for n in noisy.symbols if n not in (*conditions, *system.covariates)]
    system = replace(system, covariates=(*system.covariates, *unused))
    return with_switches(with_gains(system, noisy.symbols))


def _held_while_settling(equations: Equations, rhs: list[Node]) -> list[Node]:
    """A state on which no steady state depends, such as a running total, need not settle."""
    if not equations.steady:
        return rhs
    settling = list(equations.steady)
    for state in settling:
        jumps = [n for event in equations.events if state in event.targets for n in event.nodes]
        used = g.names_in([equations.rhs[state], *jumps])
        settling += [name for name in used if name in equations.rhs and name not in settling]
    return [
        rate if state in settling else g.where(BEFORE_START, ZERO, rate)
        for state, rate in zip(equations.states, rhs, strict=True)
    ]


def starts_from_steady_state(system: System, conditions: dict[str, Node]) -> bool:
    """Whether, under these conditions, any start uses a steady value."""
    return any(map(system.has_states, g.substitute(system.starts, {TIME.name: ZERO, **conditions})))
