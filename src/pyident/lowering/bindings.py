"""Which entries of θ each experiment reads, and which sensitivities it must carry."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from numpy.typing import NDArray

from pyident._core import Binding
from pyident.arrays import Floats
from pyident.errors import DataError, listing
from pyident.language import graph as g
from pyident.language.graph import Node
from pyident.lowering.compiled_model import CompiledModel
from pyident.specification.setup import SimulationSetup

# Finding the parameters that each experiment leaves unused takes a pass over the graph for each.
_MOST_EXPERIMENTS_TO_SPECIALISE = 500


def make_bindings(
    setup: SimulationSetup, model: CompiledModel, labels: NDArray[Any], conditions: Floats
) -> list[Binding]:
    system = model.system
    dynamics, position = system.dynamics, {name: j for j, name in enumerate(setup.estimated)}
    shared = g.names_in(dynamics), g.names_in(system.outputs)
    # Lanes share their columns, so only large models skip the parameters that they do not use.
    specialise = (
        bool(system.states and system.conditions)
        and not model.code.in_lanes
        and len(labels) <= _MOST_EXPERIMENTS_TO_SPECIALISE
    )
    if not specialise and not any(p.per_experiment for p in setup.parameters.values()):
        return [_bind(setup, position, None, *shared)]

    def used(experiment: int, nodes: Sequence[Node]) -> list[str]:
        values = map(g.const, conditions[experiment])
        return g.names_in(g.substitute(nodes, dict(zip(system.conditions, values, strict=True))))

    return [
        _bind(setup, position, label, used(e, dynamics) if specialise else shared[0], shared[1])
        for e, label in enumerate(labels)
    ]


def _bind(
    setup: SimulationSetup,
    position: Mapping[str, int],
    label: Any,
    dynamic: Collection[str],
    read: Collection[str],
) -> Binding:
    theta = {}
    for name, parameter in setup.parameters.items():
        if parameter.fixed:
            continue
        entry = f"{name}[{label}]" if parameter.per_experiment else name
        if entry not in position:
            raise DataError(
                f"'{name}' has an estimate for each of the experiments "
                f"{listing(setup.experiments)}, but none for '{label}'. Use one of those."
            )
        theta[name] = position[entry]
    moving = [name for name in theta if name in dynamic]
    others = [name for name in theta if name in read and name not in dynamic]
    # In a derived quantity, `k` and `k[2]` may be one entry of θ, which has one column.
    columns = list(dict.fromkeys(theta[name] for name in (*moving, *others)))
    column_of = {name: 1 + columns.index(theta[name]) for name in (*moving, *others)}
    return Binding(
        theta_of_parameter=[theta.get(name, -1) for name in setup.parameters],
        column_of_parameter=[column_of.get(name, 0) for name in setup.parameters],
        theta_of_column=columns,
        dynamic=len({theta[name] for name in moving}),
    )
