"""Puts a setup and its observables together into one system for the compiler."""

from collections.abc import Sequence
from dataclasses import replace

from pyident.black_box.calls import with_calls_as_states
from pyident.compiler.system import System, with_curved_times_resolved, with_gains, with_switches
from pyident.language import graph as g
from pyident.language.equations import BEFORE_START, Equations
from pyident.language.graph import TIME, ZERO, Node
from pyident.lowering.input_noise import NoisyInputs
from pyident.lowering.schedule import infusions, input_expressions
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
    segments, rates = input_expressions(setup), infusions(setup)
    rhs = [g.add(f, rates.get(x, ZERO)) for x, f in equations.rhs.items()]
    rhs = g.substitute(_held_while_settling(equations, rhs), segments)
    starts = g.substitute([noisy.start(x, node) for x, node in equations.starts.items()], segments)

    layers = noise_layers(observables)
    outputs = []
    for observable in observables:
        outputs.append(g.apply("log", observable.node) if observable.log else observable.node)
        outputs += [*observable.noise_nodes, ZERO, ZERO][:layers]
    at_rows = {name: g.symbol(sampled(name)) for name in setup.inputs}
    outputs = g.substitute(outputs, at_rows | noisy.replacements)

    given = {"t", *equations.states, *setup.parameters, *setup.constants}
    scheduled = [n for n in g.names_in([*segments.values(), *rates.values()]) if n != "t"]
    from_data = [n for n in g.names_in([*starts, *rhs]) if n not in given and n not in scheduled]
    conditions = tuple(dict.fromkeys([*from_data, *noisy.conditions]))
    system = System(
        parameters=tuple(setup.parameters),
        constants=tuple(name for name in setup.constants if name not in conditions),
        conditions=conditions,
        scheduled=tuple(scheduled),
        covariates=tuple(n for n in g.names_in(outputs) if n not in given and n not in conditions),
        states=equations.states,
        starts=tuple(starts),
        rhs=tuple(rhs),
        outputs=tuple(outputs),
    )
    system = with_calls_as_states(system, equations, noisy.symbols)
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
        used = g.names_in([equations.rhs[state]])
        settling += [name for name in used if name in equations.rhs and name not in settling]
    return [
        rate if state in settling else g.where(BEFORE_START, ZERO, rate)
        for state, rate in zip(equations.states, rhs, strict=True)
    ]


def starts_from_steady_state(system: System, conditions: dict[str, Node]) -> bool:
    """Whether, under these conditions, any start uses a steady value."""
    return any(map(system.has_states, g.substitute(system.starts, {TIME.name: ZERO, **conditions})))
