"""The data as flat arrays, in the form of `Table` in model/problem.hpp."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pyident.arrays import Floats, Integers
from pyident.compiler.kernels import CompiledSystem
from pyident.compiler.system import System
from pyident.language import graph as g
from pyident.lowering.assembly import sampled, starts_from_steady_state
from pyident.lowering.runs import Runs
from pyident.lowering.schedule import Schedule
from pyident.specification.observables import Observable


@dataclass(frozen=True, eq=False)
class Layout:
    time: Floats
    covariates: Floats
    observed: Floats
    sd: Floats
    first_experiment: Integers
    first_row: Integers
    labels: NDArray[Any]
    conditions: Floats
    from_steady_state: NDArray[np.bool_]
    action_range: Integers
    action_time: Floats
    action_target: Integers
    action_value: Floats
    pin: tuple[int, int] = (-1, -1)

    def with_pin(self, probe: "Layout", output: int) -> "Layout":
        """Add the single row of `probe` as an experiment, in which one output can be pinned."""
        rows = len(self.time)
        probe = replace(
            probe,
            observed=np.full_like(probe.observed, np.nan),
            first_row=probe.first_row[1:] + rows,
            action_range=probe.action_range + len(self.action_time),
        )
        by_row = ("covariates", "observed", "sd")
        joined = {
            name: np.concatenate([mine, getattr(probe, name)], axis=int(name in by_row))
            for name, mine in vars(self).items()
            if name not in ("first_experiment", "pin")
        }
        sets = np.array([0, len(self.labels) + 1])
        return Layout(**joined, first_experiment=sets, pin=(output, rows))


def make_layout(
    runs: Runs, observables: Sequence[Observable], system: System, compiled: CompiledSystem
) -> Layout:
    setup, rows = runs.setup, runs.rows
    schedule = Schedule(runs)
    observed = np.array([observable.observed[rows] for observable in observables])

    def covariate(name: str) -> Floats:
        if name == "t#noisy":
            return runs.time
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
        return runs.condition(setup.column(name) or name)

    covariates = np.reshape([covariate(name) for name in system.covariates], (-1, len(rows)))
    conditions = np.reshape([condition(name) for name in system.conditions], (-1, len(runs))).T
    action_range, actions = schedule.actions(compiled.slots)
    # An infinite observation is how the core learns that a data set is bad.
    observed[:, runs.in_bad_set] = np.inf
    return Layout(
        time=runs.time,
        covariates=covariates,
        observed=observed,
        sd=np.array([observable.sd[rows] for observable in observables]),
        first_experiment=runs.first_experiment,
        first_row=runs.first_row,
        labels=runs.labels,
        conditions=conditions,
        from_steady_state=_from_steady_state(system, conditions, bool(setup.equations.steady)),
        action_range=action_range,
        action_time=actions[:, 0],
        action_target=actions[:, 1].astype(np.int64),
        action_value=actions[:, 2],
    )


def _from_steady_state(system: System, conditions: Floats, possible: bool) -> NDArray[np.bool_]:
    tests = [node for node in g.in_order(system.starts) if node.op in ("gt", "eq")]
    deciding = np.isin(system.conditions, g.names_in(tests))
    if not possible or not deciding.any():
        return np.full(len(conditions), possible)
    names = np.array(system.conditions)[deciding]
    distinct, which = np.unique(conditions[:, deciding], axis=0, return_inverse=True)
    answers = [
        starts_from_steady_state(system, dict(zip(names, map(g.const, row), strict=True)))
        for row in distinct
    ]
    return np.array(answers)[which.ravel()]
