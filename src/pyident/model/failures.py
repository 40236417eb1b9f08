"""Why a model cannot be computed at a point: the line at fault, and the values there."""

from collections.abc import Mapping

import numpy as np

from pyident._core import Failure
from pyident.arrays import Floats
from pyident.black_box.calls import box_of
from pyident.compiler.enclosures import fractional_powers
from pyident.errors import ModelError, listing
from pyident.language import graph as g
from pyident.language.derivatives import partials, tangents
from pyident.language.statements import Equation
from pyident.lowering.objective import Objective
from pyident.lowering.schedule import Schedule
from pyident.specification.observables import Observable
from pyident.specification.options import COUNTS, value_of
from pyident.status import STATUSES, Status

# A share of the time so far. An integrator gets far closer than that to a zero before it fails.
_ABOUT_NOW = 1e-3


def explain_failure(objective: Objective, theta: Floats, when: str) -> ModelError:
    """The error for a point at which the objective, or else its Jacobian, cannot be computed."""
    found = objective.evaluate(theta, values=True)
    in_derivative = not found.status[0]
    if in_derivative:
        found = objective.evaluate(theta, values=True, sensitivities=True)
    status, failure = STATUSES[found.status[0]], found.failures[0]
    setup, runs = objective.setup, objective.runs
    values = _values_at(objective, theta, failure)

    place = ""
    if failure.row >= 0:
        place = f" at {setup.table.place(int(runs.rows[failure.row]))}"
    elif setup.experiment is not None:
        place = f" in experiment '{runs.labels[failure.experiment]}'"
    if setup.equations.states:
        place += f" at t = {max(values['t'], 0) + setup.t0:.6g}"
    cause, advice = _find_cause(objective, status, failure, values, in_derivative), status.advice
    if failure.row < 0 and (emptied := _find_emptied_root(objective, values)):
        cause = f"{emptied} takes a root or a fractional power of something that reaches 0 there."
        advice = (
            "That has no slope at 0 and no value below. Round it off, as x / sqrt(abs(x) + small) "
            "does for sqrt(x). Where x only comes to rest at 0, sqrt(max(x, 0)) may be enough."
        )
    parameters = _describe(dict(zip(setup.estimated, theta, strict=True)))
    return ModelError(
        f"The model fails with {when}{place}. {cause} The parameters are {parameters}. " + advice
    )


def _describe(values: Mapping[str, float]) -> str:
    return listing([f"{name} = {value:.6g}" for name, value in values.items()], 20) or "none"


def _values_at(objective: Objective, theta: Floats, failure: Failure) -> dict[str, float]:
    """The value of every free name and state where the failure was."""
    setup, runs = objective.setup, objective.runs
    layout, system = objective.layout, objective.system
    states, time, e = failure.states, failure.time, failure.experiment
    entries = dict(zip(setup.estimated, theta, strict=True))
    values = {"pi": np.pi, **setup.constants}
    for name, parameter in setup.parameters.items():
        values[name] = entries.get(
            name, entries.get(f"{name}[{runs.labels[e]}]", value_of(parameter))
        )
    values |= zip(system.conditions, layout.conditions[e], strict=True)
    if failure.row >= 0:
        time = layout.time[failure.row]
        values |= zip(system.covariates, layout.covariates[:, failure.row], strict=True)
        if setup.equations.states:
            row = runs.rows[failure.row]
            there = np.where(np.arange(len(setup.table)) == row, 1.0, np.nan)
            only_states = [Observable(x, g.symbol(x), there, there) for x in setup.equations.states]
            found = Objective(setup, only_states).evaluate(theta, values=True)
            states = found.values[0, :, 0, row].tolist()
    for name, series in Schedule(runs).series.items():
        values[name] = float(series[e].at(np.array([time]))[0])
    return values | dict(zip(setup.equations.states, states, strict=False)) | {"t": time}


def _find_emptied_root(objective: Objective, values: dict[str, float]) -> Equation | None:
    """The line with a fractional power whose base, at its present rate, is about to be or was 0."""
    equations = objective.setup.equations
    if box_of(equations) or values["t"] <= 0:
        return None
    flow = {"t": {"t": g.ONE}} | {x: {"t": rate} for x, rate in equations.rhs.items()}
    moving = [*equations.states, *(e.name for e in equations.lines if e.kind == "definition")]
    in_rates = fractional_powers(list(equations.rhs.values()), equations.states)
    for equation in equations.lines:
        for power in fractional_powers([equation.right], moving):
            whole, base = g.substitute([power, power.args[0]], equations.values)
            if whole not in in_rates:
                continue
            level, rate = g.compute([base, tangents([base], flow)[0].get("t", g.ZERO)], values)
            if level < 0 or level < abs(rate) * _ABOUT_NOW * values["t"]:
                return equation
    return None


def _find_bad_jump(objective: Objective, values: dict[str, float]) -> tuple[Equation, str] | None:
    """A part of an event or a dose that has no value, or is a time that runs backwards."""
    setup = objective.setup
    equations = setup.equations
    earliest = {event.delay: 0.0 for event in equations.events}
    for dose in setup.doses:
        for part, least in ((dose.time, setup.t0), (dose.duration, 0.0)):
            if node := equations.in_doses.get(str(part)):
                earliest[node] = least
    for line in equations.lines:
        used = g.names_in([line.right])
        if line.kind in ("definition", "rhs", "start", "report") or set(used) - values.keys():
            continue
        value = g.compute([line.right], values)[0]
        if used and not np.isfinite(value):
            return line, "is not finite"
        least = earliest.get(g.substitute([line.right], equations.values)[0], -np.inf)
        if value < (0 if line.kind in ("lag", "duration") else least):
            return line, "goes back in time"
    return None


def _find_cause(
    objective: Objective,
    status: Status,
    failure: Failure,
    values: dict[str, float],
    in_derivative: bool,
) -> str:
    equations = objective.setup.equations
    if box := box_of(equations):
        if status == Status.BAD_NOISE:
            return f"The sd of '{objective.observables[failure.output].name}' is not above zero."
        log = failure.row >= 0 and objective.observables[failure.output].log
        where = "on either side of one parameter" if in_derivative else "here"
        return f"{box.label} gives no finite {'value above zero' if log else 'value'} {where}."
    definitions = [e for e in equations.lines if e.kind == "definition"]
    for equation in definitions:
        values[equation.name] = g.compute([equation.right], values)[0]

    def blame(equation: Equation, what: str) -> str:
        used = {n: values[n] for n in g.names_in([equation.right]) if n in values and n != "pi"}
        return f"{equation} {what}" + (f", with {_describe(used)}." if used else ".")

    if failure.row >= 0:
        observable = objective.observables[failure.output]
        value = g.compute([observable.node], values)[0]
        if cause := _fault_of_noise(observable, status, value):
            return cause
        suspects = [e for e in definitions if e.name == observable.name]
    else:
        at_start = values["t"] <= 0 and not np.isfinite(failure.states).all()
        if status == Status.NOT_FINITE and (fault := _find_bad_jump(objective, values)):
            return blame(*fault)
        suspects = [e for e in equations.lines if e.kind == ("start" if at_start else "rhs")]
        if in_derivative and values["t"] <= 0:
            suspects = [e for e in equations.lines if e.kind in ("rhs", "start")]

    def is_bad(equation: Equation) -> bool:
        right = g.rebuild([equation.right], lambda n: n.args[0] if n.op == "steady" else n)
        if in_derivative:
            written_out = g.substitute(right, equations.values)
            right = list(partials(written_out, objective.setup.free)[0].values())
        return not np.isfinite(g.compute(right, values)).all()

    if culprit := next(filter(is_bad, suspects), None):
        # Go back to the first definition that is at fault itself.
        for equation in reversed(definitions):
            if equation.name in g.names_in([culprit.right]) and is_bad(equation):
                culprit = equation
        return blame(culprit, "has no finite derivative" if in_derivative else "is not finite")
    if failure.row >= 0:
        return (
            f"'{observable.name}' is {value:.6g}: it, or its sensitivity, is too large to square."
        )
    rhs = [e for e in equations.lines if e.kind == "rhs"]
    with np.errstate(all="ignore"):
        rates = np.abs(g.compute([e.right for e in rhs], values))
        fastest = int(np.nan_to_num(rates / np.abs([values[e.name] for e in rhs])).argmax())
    return blame(rhs[fastest], "changes its state fastest")


def _fault_of_noise(observable: Observable, status: Status, value: float) -> str:
    """Empty if the model's value is one that the noise can take."""
    name = observable.name
    if status != Status.BAD_NOISE:
        if observable.log and value <= 0:
            return f"'{name}' is {value:.6g}, but noise on a log scale needs it above zero."
        return ""
    if observable.distribution in COUNTS:
        return f"'{name}' is {value:.6g}, which cannot give the count that was made."
    if observable.correlation and observable.correlation[1] is g.ZERO:
        return f"'{name}' has an sd of zero, or replicates without a nugget."
    return f"The sd of '{name}' is not above zero, with the model at {value:.6g}."
