"""A compiled model together with its data."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pyident import _core
from pyident.arrays import Floats
from pyident.language import graph as g
from pyident.lowering.bindings import make_bindings
from pyident.lowering.compiled_model import compile_model
from pyident.lowering.input_noise import NoisyInputs
from pyident.lowering.layout import make_layout, with_pin
from pyident.lowering.runs import Runs
from pyident.specification.observables import CostOptions, Observable
from pyident.specification.setup import SimulationSetup


class Objective:
    """Immutable. It pickles as its ingredients, and is compiled again where it arrives.

    With `by`, each group of that column is a data set of its own. `probe` is a setup with a table
    of one row, at which the last observable can be pinned.
    """

    def __init__(
        self,
        setup: SimulationSetup,
        observables: Sequence[Observable],
        cost_options: CostOptions = CostOptions(),  # noqa: B008 (it is frozen)
        by: str | None = None,
        probe: SimulationSetup | None = None,
    ) -> None:
        self.setup, self.observables, self.cost_options = setup, tuple(observables), cost_options
        self.by, self.probe = by, probe
        noisy = NoisyInputs(setup, cost_options.input_noise)
        self.model = model = compile_model(setup, observables, cost_options, noisy)
        self.system, self.noise = model.system, model.noise

        timed = bool(self.system.rhs or setup.inputs or noisy.replacements)
        timed |= "t" in g.names_in([*self.system.starts, *self.system.outputs])
        self.observed: Floats = np.array([each.observed for each in observables])
        needed = np.asarray(~np.isnan(self.observed).all(axis=0))
        self.runs = Runs(setup, needed, timed=timed, by=by)
        self.layout, labels = make_layout(self.runs, observables, model, noisy), self.runs.labels
        if probe is not None:
            runs = Runs(probe, np.ones(1, dtype=bool), timed=timed)
            self.layout = with_pin(self.layout, runs, observables, model)
            labels = np.concatenate([labels, runs.labels])
        self.layout.bindings = make_bindings(setup, model, labels, self.layout.conditions)
        self.core = model.with_data(self.layout)

    def __reduce__(self) -> tuple[Any, ...]:
        return Objective, (self.setup, self.observables, self.cost_options, self.by, self.probe)

    @property
    def estimates_noise(self) -> bool:
        """Whether the size of the noise is among the parameters."""
        used = g.names_in(observable.model_sd for observable in self.observables)
        own = self.setup.parameters.keys() - self.setup.equations.free.keys()
        return any(name in used and not self.setup.parameters[name].fixed for name in own)

    @cached_property
    def may_have_kinks(self) -> bool:
        """Whether any comparison can change its outcome as the parameters change."""
        if self.model.box:
            return True
        system = self.system
        nodes = g.in_order([*system.starts, *system.rhs, *system.outputs])
        tests = [*system.roots, *(node for node in nodes if node.op == "gt")]
        return not {*system.states, *system.parameters}.isdisjoint(g.names_in(tests))

    def evaluate(
        self,
        points: ArrayLike,
        *,
        sensitivities: bool = False,
        values: bool = False,
        tight: bool = False,
        independent: bool = False,
        workers: int = 1,
        progress: Callable[[int], None] | None = None,
    ) -> _core.PointResults:
        """`points` is one θ or a row for each. `tight` integrates 100 times more accurately.

        `independent` integrates in another way, as a check: see objective/point.hpp.
        """
        jobs = _core.PointJobs(
            points=np.atleast_2d(points),
            sensitivities=sensitivities,
            source_rows=len(self.setup.table) if values else 0,
            tight=tight,
            independent=independent,
        )
        return _core.evaluate(self.core, jobs, workers, progress)

    def linearise(
        self, theta: Floats, *, sensitivities: bool = True, planned: bool = False
    ) -> _core.Linearisation:
        return _core.Linearisation(self.core, theta, sensitivities, planned)
