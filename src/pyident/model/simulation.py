"""The model's values at the rows of a table, or an error that says why there are none."""

from collections.abc import Mapping

import numpy as np

from pyident.arrays import Floats
from pyident.language.graph import Node
from pyident.lowering.objective import Objective
from pyident.model.failures import explain_failure
from pyident.specification.observables import Observable
from pyident.specification.setup import SimulationSetup


def objective_of_values(setup: SimulationSetup, nodes: Mapping[str, Node]) -> Objective:
    """An objective that computes each named expression at every row."""
    rows = len(setup.table)
    return Objective(
        setup, [Observable.everywhere(name, node, rows) for name, node in nodes.items()]
    )


def simulate(objective: Objective, theta: Floats, *, sensitivities: bool = False) -> Floats:
    """[output][value, then its derivative by each θ][row]. A single value may be NaN."""
    found = objective.evaluate(theta, sensitivities=sensitivities, values=True)
    if found.status[0] and found.failures[0].row < 0:
        raise explain_failure(objective, theta, "these values")
    return np.asarray(found.values[0])
