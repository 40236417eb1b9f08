"""The data as the flat arrays of the core's `Table`."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from pyident._core import Table
from pyident.arrays import Floats, Integers
from pyident.compiler.system import System
from pyident.language import graph as g
from pyident.language.parser import DATE
from pyident.lowering.assembly import sampled, starts_from_steady_state
from pyident.lowering.compiled_model import CompiledModel
from pyident.lowering.input_noise import NoisyInputs
from pyident.lowering.row_times import LAST, SPAN, date_in_runs, earlier_times, refuse_early_changes
from pyident.lowering.runs import Runs
from pyident.lowering.schedule import Schedule
from pyident.specification.observables import Observable

# The arrays by what their last index counts, or for experiments their first.
_BY_ROW = ("time", "covariates", "observed", "sd", "limits", "input_sd")
_BY_EXPERIMENT = ("conditions", "from_steady_state", "steady_group", "action_range")
_BY_ACTION = ("action_time", "action_target", "action_value")


def make_layout(
    runs: Runs, observables: Sequence[Observable], model: CompiledModel, noisy: NoisyInputs | None
) -> Table:
    """It has no bindings yet. Without `noisy`, the inputs are exact at these rows."""
    setup, rows, system = runs.setup, runs.rows, model.system
    schedule = Schedule(runs)
    observed = np.array([observable.observed[rows] for observable in observables])

    def covariate(name: str) -> Floats:
        if name == "t#noisy":
            return runs.time
        if name.startswith((SPAN, LAST)):
            return earlier_times(runs, name)
        for source in setup.inputs:
            if name == sampled(source):
                return schedule.input_at_rows(source)
        users = [
            name in g.names_in([observable.node, observable.model_sd]) for observable in observables
        ]
        return runs.covariate(setup.column(name) or name, ~np.isnan(observed[users]).all(axis=0))

    def condition(name: str) -> Floats:
        if name in setup.constants or name.endswith("(0)"):
            return np.full(len(runs), setup.constants.get(name, 0.0))
        if name.startswith(DATE):
            return date_in_runs(runs, name)
        return runs.condition(setup.column(name) or name)

    for observable in observables if system.lookbacks else ():
        refuse_early_changes(runs, observable)
    covariates = np.reshape([covariate(name) for name in system.covariates], (-1, len(rows)))
    conditions = np.reshape([condition(name) for name in system.conditions], (-1, len(runs))).T
    action_range, actions = schedule.actions(model.code.slots)
    # An infinite observation is how the core learns that a data set is bad.
    observed[:, runs.in_bad_set] = np.inf
    input_sd = np.zeros((len(model.noise.inputs), len(rows)))
    if noisy and noisy.symbols:
        input_sd[:] = [noisy.sd(symbol, runs) for symbol in noisy.symbols]
    none = np.tile([[-np.inf], [np.inf]], len(rows)) if model.noise.censored else None
    limits = [
        none if o.limits is None else o.limits[:, rows] for o in observables if none is not None
    ]
    steady = _from_steady_state(system, conditions, bool(setup.equations.steady))
    return Table(
        time=runs.time,
        source_row=rows,
        covariates=covariates,
        observed=observed,
        sd=np.array([observable.sd[rows] for observable in observables]),
        limits=np.reshape(limits, (-1, len(rows))),
        input_sd=input_sd,
        first_experiment=runs.first_experiment,
        first_row=runs.first_row,
        conditions=conditions,
        from_steady_state=steady,
        steady_group=_steady_groups(runs, model, conditions, action_range) * steady,
        action_range=action_range,
        action_time=actions[:, 0],
        action_target=actions[:, 1].astype(np.int64),
        action_value=actions[:, 2],
    )


def with_pin(
    table: Table, probe: Runs, observables: Sequence[Observable], model: CompiledModel
) -> Table:
    """Add the one row of `probe` as an experiment, in which the last observable can be pinned."""
    asked = [Observable(o.name, o.node, np.full(1, np.nan), np.ones(1)) for o in observables[:-1]]
    asked.append(Observable.everywhere(observables[-1].name, observables[-1].node, 1))
    extra, rows = make_layout(probe, asked, model, None), len(table.time)
    extra.observed[:] = np.nan
    extra.action_range += len(table.action_time)
    return table._replace(
        **{
            name: np.concatenate([getattr(table, name), getattr(extra, name)], -(name in _BY_ROW))
            for name in (*_BY_ROW, *_BY_EXPERIMENT, *_BY_ACTION)
        },
        first_experiment=[0, len(table.first_row)],
        first_row=np.append(table.first_row, rows + 1),
        pin_output=len(observables) - 1,
        pin_row=rows,
        source_row=np.append(table.source_row, 0),
    )


def cut(table: Table, sets: range) -> Table:
    """Some of the data sets, counted from 0.

    Cutting the user's table would not do: how a cell is read, and the order of the experiments,
    depend on the other rows.
    """
    first_experiment = table.first_experiment[sets.start : sets.stop + 1]
    # The core takes no empty table, so sets without any rows bring a neighbour's along.
    first = min(first_experiment[0], len(table.first_row) - 2)
    runs = slice(first, max(first_experiment[-1], first + 1))
    first_row = table.first_row[runs.start : runs.stop + 1]

    # Experiments with the same doses and inputs share one block of actions.
    begins, ends = table.action_range[runs].T
    _, distinct, which = np.unique(begins + 1j * ends, return_index=True, return_inverse=True)
    lengths = (ends - begins)[distinct]
    new_ends = np.cumsum(lengths)
    actions = np.repeat(ends[distinct] - new_ends, lengths) + np.arange(new_ends[-1])
    return table._replace(
        **{name: getattr(table, name)[..., first_row[0] : first_row[-1]] for name in _BY_ROW},
        **{name: getattr(table, name)[actions] for name in _BY_ACTION},
        conditions=table.conditions[runs],
        from_steady_state=table.from_steady_state[runs],
        steady_group=table.steady_group[runs],
        action_range=np.column_stack([new_ends - lengths, new_ends])[which],
        first_experiment=first_experiment - first,
        first_row=first_row - first_row[0],
        source_row=(),  # fits do not need it
        bindings=bindings[runs] if len(bindings := table.bindings) > 1 else bindings,
    )


def _from_steady_state(system: System, conditions: Floats, possible: bool) -> NDArray[np.bool_]:
    tests = g.names_in(node for node in g.in_order(system.starts) if node.op in ("gt", "eq"))
    deciding = [name in tests for name in system.conditions]
    if not possible or not any(deciding):
        return np.full(len(conditions), possible)
    names = np.array(system.conditions)[deciding]
    distinct, which = np.unique(conditions[:, deciding], axis=0, return_inverse=True)
    answers = [
        starts_from_steady_state(system, dict(zip(names, map(g.const, row), strict=True)))
        for row in distinct
    ]
    return np.array(answers)[which.ravel()]


def _steady_groups(
    runs: Runs, model: CompiledModel, conditions: Floats, actions: Integers
) -> Integers:
    """Experiments share a steady start if they agree in all that the model reads before time 0."""
    setup, equations = runs.setup, runs.setup.equations
    alone = np.zeros(len(runs), dtype=np.int64)
    if not equations.steady or len(runs) == 1 or model.noise.inputs:
        return alone
    nodes = [*equations.rhs.values(), *equations.starts.values()]
    nodes += [node for event in equations.events for node in event.nodes]
    used = g.names_in(g.substitute(nodes, {"t": g.const(-1e-300)}))
    if any(p.per_experiment and name in used for name, p in setup.parameters.items()):
        return alone
    inputs = actions * any(name in used for name in setup.inputs)
    read = np.column_stack([conditions[:, np.isin(model.system.conditions, used)], inputs])
    _, group, size = np.unique(read, axis=0, return_inverse=True, return_counts=True)
    return np.where(size[group.ravel()] > 1, 1 + group.ravel(), alone)
