"""A setup, its observables and its cost options, compiled and handed to the core."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pyident import _core
from pyident.arrays import Floats
from pyident.black_box.calls import box_of, callable_system
from pyident.compiler.kernels import CompiledSystem, compile_system
from pyident.language import graph as g
from pyident.language.graph import ZERO
from pyident.lowering.assembly import assemble
from pyident.lowering.bindings import make_bindings
from pyident.lowering.input_noise import NoisyInputs, Scope
from pyident.lowering.layout import make_layout
from pyident.lowering.runs import Runs
from pyident.specification.observables import CostOptions, Observable
from pyident.specification.setup import SimulationSetup

# In the order of the core's enumerations.
_INTEGRATORS = ("auto", "explicit", "cvodes")
_SCALES = ("linear", "log", "logit")
_LOSSES = ("squares", "huber", "soft_l1")


class Failure(NamedTuple):
    """Where an evaluation failed. `row` is a position in the layout, or -1."""

    experiment: int
    row: int
    output: int
    time: float
    states: list[float]


@dataclass(frozen=True, eq=False)
class Evaluations:
    """The objective at some points. The first axis of each array is the point."""

    status: NDArray[np.uint8]
    cost: Floats  # infinite where it failed
    wrss: Floats
    gradient: Floats | None
    # [point][output][layer][value, then its derivative by each θ][row of the table], NaN where
    # nothing is observed. The layers are those of NoiseModel in model/problem.hpp.
    values: Floats
    failures: list[Failure]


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
        self.noisy = NoisyInputs(setup, cost_options.input_noise)
        self.system = system = assemble(setup, observables, self.noisy)
        self.compiled = self._compile()
        self.model_sd = any(observable.model_sd is not ZERO for observable in observables)

        timed = bool(system.rhs or setup.inputs or self.noisy.replacements)
        timed |= "t" in g.names_in([*system.starts, *system.outputs])
        needed = np.asarray(
            ~np.isnan([observable.observed for observable in observables]).all(axis=0)
        )
        self.runs = Runs(setup, needed, timed=timed, by=by)
        self.layout = make_layout(self.runs, observables, system, self.compiled)
        self.input_sizes = [self._describe_input(symbol) for symbol in self.noisy.symbols]
        if probe is not None:
            asked = [
                Observable(c.name, c.node, np.full(1, np.nan), np.ones(1)) for c in observables[:-1]
            ]
            asked.append(Observable.everywhere(observables[-1].name, observables[-1].node, 1))
            runs = Runs(probe, np.ones(1, dtype=bool), timed=timed)
            extra = make_layout(runs, asked, system, self.compiled)
            self.layout = self.layout.with_pin(extra, len(observables) - 1)
        self.core = self._make_core()

    def __reduce__(self) -> tuple[Any, ...]:
        return Objective, (self.setup, self.observables, self.cost_options, self.by, self.probe)

    @property
    def is_sum_of_squares(self) -> bool:
        """Whether the cost is plain E, with s² taken from it. See objective/whitening.hpp."""
        given = self.cost_options
        return not (given.known or self.model_sd or given.priors or given.loss != "squares")

    @property
    def estimates_noise(self) -> bool:
        """Whether the size of the noise is among the parameters."""
        used = g.names_in(observable.model_sd for observable in self.observables)
        own = self.setup.parameters.keys() - self.setup.equations.free.keys()
        return any(name in used and not self.setup.parameters[name].fixed for name in own)

    @cached_property
    def may_have_kinks(self) -> bool:
        """Whether any comparison can change its outcome as the parameters change."""
        if box_of(self.setup.equations):
            return True
        system = self.system
        nodes = g.in_order([*system.starts, *system.rhs, *system.outputs])
        tests = [*system.roots, *(node for node in nodes if node.op == "gt")]
        return not {*system.states, *system.parameters}.isdisjoint(g.names_in(tests))

    def threads(self, wanted: int) -> int:
        """A black box stays on the caller's thread, unless it is known to be safe on others."""
        box = box_of(self.setup.equations)
        return wanted if box is None or box.thread_safe else 1

    def evaluate(
        self,
        points: ArrayLike,
        *,
        sensitivities: bool = False,
        values: bool = False,
        tight: bool = False,
        workers: int = 1,
        progress: Callable[[int], None] | None = None,
    ) -> Evaluations:
        """`points` is one θ or a row for each. `tight` integrates 100 times more accurately."""
        workers = self.threads(workers)
        found = _core.evaluate(
            self.core, np.atleast_2d(points), sensitivities, values, tight, workers, progress
        )
        by_table_row = np.empty(0)
        if values:
            rows = self.runs.rows
            by_table_row = np.full((*found["values"].shape[:-1], len(self.setup.table)), np.nan)
            by_table_row[..., rows] = found["values"][..., : len(rows)]
        return Evaluations(
            found["status"],
            found["cost"],
            found["wrss"],
            found.get("gradient"),
            by_table_row,
            [Failure(*failure) for failure in found["failures"]],
        )

    def input_values(self, symbol: str) -> Floats:
        """A noisy input at each row of the runs."""
        if self.noisy.scopes[symbol] == Scope.ROW:
            values = self.layout.covariates[self.system.covariates.index(symbol)]
            return np.asarray(values[: len(self.runs.rows)])
        values = self.layout.conditions[:, self.system.conditions.index(symbol)]
        return np.asarray(values[self.runs.experiment_of_row])

    def _describe_input(self, symbol: str) -> tuple[Scope, int, Floats, float]:
        scope = self.noisy.scopes[symbol]
        names = self.system.covariates if scope == Scope.ROW else self.system.conditions
        sizes = self.noisy.sizes(symbol, self.runs)
        return scope, names.index(symbol), *sizes

    def _compile(self) -> CompiledSystem:
        setup = self.setup
        free = tuple(name for name, parameter in setup.parameters.items() if not parameter.fixed)
        return compile_system(self.system, None if setup.solver.method == "cvodes" else free)

    def _make_core(self) -> _core.Problem:
        setup, cost_options, solver = self.setup, self.cost_options, self.setup.solver
        estimated = setup.estimated.values()
        values = {name: p.start for name, p in setup.parameters.items()} | dict(setup.constants)
        noise = {
            "relative": [observable.relative for observable in self.observables],
            "power": [observable.power for observable in self.observables],
            "log": [observable.log for observable in self.observables],
            "known": cost_options.known,
            "model_sd": self.model_sd,
            "inputs": self.input_sizes,
            "diagonal": cost_options.input_covariance == "diagonal",
            "loss": _LOSSES.index(cost_options.loss),
            "cutoff": cost_options.cutoff,
            "consistency": _consistency(cost_options),
            "priors": [
                (j, *p.prior, p.prior_scale == "log")
                for j, p in enumerate(estimated)
                if p.prior and cost_options.priors
            ],
        }
        lower, upper = setup.bounds
        return _core.Problem(
            system=callable_system(self.system, self.compiled, setup.equations),
            integrator=_INTEGRATORS.index(solver.method),
            rtol=solver.rtol,
            atol=solver.atol or 0.0,
            max_steps=solver.max_steps,
            layout=self.layout,
            noise=noise,
            slots=[values.get(name, 0.0) for name in self.compiled.slots],
            bindings=make_bindings(setup, self.system, self.layout, self.compiled.in_lanes),
            lower=lower,
            upper=upper,
            scales=[_SCALES.index(parameter.scale) for parameter in estimated],
        )


def _consistency(cost_options: CostOptions) -> float:
    """The mean of z·ρ'(z) - ρ(z) for standard Gaussian z."""
    if cost_options.loss == "squares":
        return 1.0
    z, step = np.linspace(-10, 10, 20001, retstep=True)
    c = cost_options.cutoff
    if cost_options.loss == "huber":
        chi = np.minimum(z * z, c * c)
    else:
        chi = 2 * c * c * (1 - 1 / np.sqrt(1 + (z / c) ** 2))
    return float(chi @ np.exp(-z * z / 2) * step / math.sqrt(2 * math.pi))
