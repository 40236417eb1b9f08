"""A compiled model together with its data."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pyident import _core
from pyident.arrays import Floats
from pyident.caching import cached_property
from pyident.language import graph as g
from pyident.lowering.bindings import make_bindings
from pyident.lowering.compiled_model import CompiledModel, compile_model
from pyident.lowering.entries import entries
from pyident.lowering.input_noise import NoisyInputs
from pyident.lowering.layout import make_layout, with_pin
from pyident.lowering.probed_sizes import sizes_from_probes
from pyident.lowering.runs import Runs
from pyident.lowering.typical_sizes import magnitude, sizes_from_graph, typical_size
from pyident.specification.observables import CostOptions, Observable
from pyident.specification.setup import SimulationSetup


class Objective:
    """Immutable. It pickles as its ingredients, and is compiled again where it arrives.

    With `by`, each group of that column is a data set of its own. `probe` is a setup with a table
    of one row, at which the last observable can be pinned. `magnitudes` are those of the outputs,
    where the observables only stand in for other data.
    """

    def __init__(
        self,
        setup: SimulationSetup,
        observables: Sequence[Observable],
        cost_options: CostOptions = CostOptions(),  # noqa: B008 (it is frozen)
        by: str | None = None,
        probe: SimulationSetup | None = None,
        magnitudes: Sequence[float] | None = None,
    ) -> None:
        self.setup, self.observables, self.cost_options = setup, tuple(observables), cost_options
        self.by, self.probe, self._magnitudes = by, probe, magnitudes
        noisy = NoisyInputs(setup, cost_options.input_noise)
        self.model = model = compile_model(setup, observables, cost_options, noisy)
        self.system, self.noise = model.system, model.noise

        timed = bool(self.system.rhs or setup.inputs or noisy.replacements)
        timed |= "t" in g.names_in([*self.system.starts, *self.system.outputs])
        timed |= self.noise.correlated
        timed |= bool(setup.equations.dates)
        self.observed: Floats = np.array([each.observed for each in observables])
        needed = np.asarray(~np.isnan(self.observed).all(axis=0))
        self.runs = Runs(setup, needed, timed=timed, by=by)
        self.layout, labels = make_layout(self.runs, observables, model, noisy), self.runs.labels
        if probe is not None:
            runs = Runs(probe, np.ones(1, dtype=bool), timed=timed)
            self.layout = with_pin(self.layout, runs, observables, model)
            labels = np.concatenate([labels, runs.labels])
        self.layout.bindings = make_bindings(setup, model, labels, self.layout.conditions)
        self._core_for_values = model.with_data(self.layout)
        self._sized: CompiledModel | None = None
        self._sized_core: _core.Problem | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        options = self.cost_options, self.by, self.probe, self._magnitudes
        return Objective, (self.setup, self.observables, *options)

    @property
    def sized_model(self) -> CompiledModel:
        """With the typical sizes. They wait until they are needed, since a black box is called."""
        self._sized = self._sized or self.model.with_sizes(self.typical_sizes(), self._entries())
        return self._sized

    @property
    def core(self) -> _core.Problem:
        self._sized_core = self._sized_core or self.sized_model.with_data(self.layout)
        return self._sized_core

    def _entries(self) -> list[_core.Entry]:
        setup = self.setup
        found = entries(self.system, self.noise, setup.free)
        return [found.get(n, _core.Entry.nonlinear) for n in setup.parameter_names] if found else []

    def typical_sizes(self, *, by_spacing: bool = False) -> list[float]:
        """Of each entry of θ, if the model changes over the data's span, or else their spacing."""
        setup, table = self.setup, self.layout
        if by_spacing:
            table = table._replace(time=table.time / len(np.unique(table.time)))
        if by_spacing and not self.system.rhs:
            counts = np.array([len(np.unique(column)) for column in table.covariates])
            table = table._replace(covariates=table.covariates / counts[:, None])
        observed = self._magnitudes or list(map(magnitude, self.observed))
        free = setup.free
        started = [name for name in free if setup.parameters[name].start is not None]
        sizes = sizes_from_graph(self.model, table, free, started, observed)
        # Of a product of two unknowns, the data tell the one only if the other is given a size.
        while lacking := [name for name in free if name not in sizes and name not in started]:
            started += lacking[: (len(lacking) + 3) // 4]
            sizes = sizes_from_graph(self.model, table, free, started, observed) | sizes
        if self.model.box:
            called = {n: setup.parameters[n] for n in free if n in setup.equations.free}
            sizes |= sizes_from_probes(self._predict, called, observed)
        typical = {name: typical_size(setup.parameters[name], sizes.get(name, 0)) for name in free}
        return [typical[name] for name in setup.parameter_names]

    def _predict(self, changes: Mapping[str, float]) -> Floats:
        """[row][output]. A probe may go where no search would, so an error only rejects it."""
        try:
            theta = self.setup.theta(
                {n: self.model.values[n] for n in self.setup.parameters} | {**changes}
            )
            values = self.evaluate(theta, values=True).values[0, :, 0].T
        except Exception:
            return np.full(self.observed.T.shape, np.nan)
        return np.exp(values, out=values, where=[each.log for each in self.observables])

    @property
    def estimates_noise(self) -> bool:
        """Whether the size of the noise is among the parameters."""
        used = g.names_in(node for each in self.observables for node in each.noise_nodes)
        own = self.setup.parameters.keys() - self.setup.equations.free.keys()
        return any(name in used and not self.setup.parameters[name].fixed for name in own)

    @cached_property
    def of_model(self) -> NDArray[np.bool_]:
        """Which entries of θ the model reads, and not only its noise."""
        layers, setup = len(self.system.outputs) // len(self.observables), self.setup
        used = g.names_in([*self.system.dynamics, *self.system.outputs[::layers]])
        return np.array([name in used for name in setup.parameter_names], bool)

    @cached_property
    def may_have_kinks(self) -> bool:
        """Whether any comparison can change its outcome as the parameters change."""
        if self.model.box:
            return True
        system = self.system
        nodes = g.in_order([*system.dynamics, *system.outputs])
        tests = [*system.roots, *(node for node in nodes if node.op in ("gt", "floor"))]
        tests += [event.delay for event in system.events]
        return not {*system.states, *system.parameters}.isdisjoint(g.names_in(tests))

    def evaluate(
        self,
        points: ArrayLike,
        *,
        sensitivities: bool = False,
        values: bool = False,
        tight: bool = False,
        independent: bool = False,
        adjoint: bool = False,
        workers: int = 1,
        progress: Callable[[int], None] | None = None,
    ) -> _core.PointResults:
        """`points` is one θ or a row for each. `tight` integrates 100 times more accurately.

        `independent` integrates in another way, as a check: see objective/point.hpp. `adjoint`
        takes that method for the gradient even where it is the slower: see run/points.hpp.
        """
        jobs = _core.PointJobs(
            points=np.atleast_2d(points),
            sensitivities=sensitivities,
            source_rows=len(self.setup.table) if values else 0,
            tight=tight,
            independent=independent,
            adjoint=adjoint,
        )
        core = self.core if sensitivities else self._core_for_values
        return _core.evaluate(core, jobs, workers, progress)

    def linearise(
        self, theta: Floats, *, sensitivities: bool = True, planned: bool = False
    ) -> _core.Linearisation:
        return _core.Linearisation(self.core, theta, sensitivities, planned)
