"""Some of a table's data sets, cut from its finished layout.

Cutting the table itself would not do: how a cell is read, and the order of the experiments, depend
on the other rows.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyident.compiler.system import System
from pyident.lowering.layout import Layout
from pyident.lowering.objective import Objective
from pyident.specification.observables import CostOptions, Observable
from pyident.specification.setup import SimulationSetup


@dataclass(frozen=True, eq=False)
class Blueprint:
    """An objective without its data."""

    setup: SimulationSetup
    observables: tuple[Observable, ...]
    cost_options: CostOptions
    system: System
    model_sd: bool

    @classmethod
    def of(cls, whole: Objective) -> "Blueprint":
        setup, nothing = whole.setup, np.empty(0)
        return cls(
            replace(setup, table=setup.table.take([]), experiments=(), inputs={}, doses=()),
            tuple(
                replace(observable, observed=nothing, sd=nothing)
                for observable in whole.observables
            ),
            whole.cost_options,
            whole.system,
            whole.model_sd,
        )


class Portion(Objective):
    """An objective that can do nothing but be fitted."""

    def __init__(self, blueprint: Blueprint, layout: Layout, input_sizes: list[Any]) -> None:
        vars(self).update(vars(blueprint), layout=layout, input_sizes=input_sizes)
        self.compiled = self._compile()
        self.core = self._make_core()


def can_be_cut(whole: Objective) -> bool:
    """Outside the lanes, which sensitivities a run carries depends on how many runs there are."""
    specialised = whole.system.states and whole.system.conditions and not whole.compiled.in_lanes
    return whole.by is not None and not specialised


def cut(whole: Objective, sets: range) -> tuple[Layout, list[Any]]:
    """The layout and the input sizes of a `Portion`, in which the sets count from 0."""
    layout = whole.layout
    first_experiment = layout.first_experiment[sets.start : sets.stop + 1]
    # The core takes no empty table, so sets without any rows bring a neighbour's along.
    first = min(first_experiment[0], len(layout.labels) - 1)
    runs = slice(first, max(first_experiment[-1], first + 1))
    first_row = layout.first_row[runs.start : runs.stop + 1]
    rows = slice(first_row[0], first_row[-1])

    # Experiments with the same doses and inputs share one block of actions.
    begins, ends = layout.action_range[runs].T
    _, distinct, which = np.unique(begins + 1j * ends, return_index=True, return_inverse=True)
    lengths = (ends - begins)[distinct]
    new_ends = np.cumsum(lengths)
    actions = np.repeat(ends[distinct] - new_ends, lengths) + np.arange(new_ends[-1])
    portion = replace(
        layout,
        time=layout.time[rows],
        covariates=layout.covariates[:, rows],
        observed=layout.observed[:, rows],
        sd=layout.sd[:, rows],
        first_experiment=first_experiment - first,
        first_row=first_row - first_row[0],
        labels=np.zeros(len(begins), dtype=bool),  # only per_experiment parameters read them
        conditions=layout.conditions[runs],
        from_steady_state=layout.from_steady_state[runs],
        action_range=np.column_stack([new_ends - lengths, new_ends])[which],
        action_time=layout.action_time[actions],
        action_target=layout.action_target[actions],
        action_value=layout.action_value[actions],
    )
    return portion, [(scope, k, sd[rows], relative) for scope, k, sd, relative in whole.input_sizes]
