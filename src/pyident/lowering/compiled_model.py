"""All of an objective but its data."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

from pyident import _core
from pyident.black_box.calls import BlackBox, box_of, callable_system
from pyident.caching import cached_property
from pyident.compiler.kernels import CompiledSystem, compile_system
from pyident.compiler.system import System
from pyident.lowering.assembly import assemble, noise_layers
from pyident.lowering.input_noise import NoisyInputs
from pyident.specification.observables import CostOptions, Observable
from pyident.specification.options import value_of
from pyident.specification.setup import SimulationSetup


@dataclass(frozen=True, eq=False)
class CompiledModel:
    """It pickles without its machine code, and is compiled again where it arrives."""

    system: System
    box: BlackBox | None
    in_lanes: tuple[str, ...] | None  # the free parameters, unless no integrator has lanes
    values: dict[str, float]  # of the parameters and constants
    solver: _core.SolverOptions
    noise: _core.NoiseModel
    space: _core.Space

    def __reduce__(self) -> tuple[Any, ...]:
        return CompiledModel, tuple(getattr(self, field.name) for field in fields(self))

    @cached_property
    def code(self) -> CompiledSystem:
        return compile_system(self.system, self.in_lanes)

    @property
    def thread_safe(self) -> bool:
        return self.box is None or self.box.thread_safe

    def with_sizes(self, typical: list[float], entry: list[_core.Entry]) -> "CompiledModel":
        sized = replace(self, space=self.space._replace(typical=typical, entry=entry))
        vars(sized)["code"] = self.code
        return sized

    def with_data(self, table: _core.Table) -> _core.Problem:
        """The result only borrows the machine code and the black box, so keep this alive."""
        system = callable_system(self.system, self.code, self.box)
        slots = [self.values.get(name, 0.0) for name in self.code.slots]
        return _core.Problem(system, self.solver, table, self.noise, slots, self.space)


def compile_model(
    setup: SimulationSetup, observables: Sequence[Observable], cost: CostOptions, noisy: NoisyInputs
) -> CompiledModel:
    system, solver = assemble(setup, observables, noisy), setup.solver
    parameters, estimated = setup.parameters, setup.estimated.values()
    lower, upper = setup.bounds.tolist()
    return CompiledModel(
        system,
        box_of(setup.equations),
        None
        if solver.method == "cvodes"
        else tuple(n for n, p in parameters.items() if not p.fixed),
        {name: value_of(p) for name, p in parameters.items()} | dict(setup.constants),
        _core.SolverOptions(
            method=_core.Integrator[solver.method],
            rtol=solver.rtol,
            atol=solver.atol or 0.0,
            max_steps=solver.max_steps,
        ),
        _core.NoiseModel(
            outputs=[
                _core.OutputNoise(
                    distribution=_core.Distribution[o.distribution],
                    log=o.log,
                    power=o.power,
                    relative=o.relative,
                    scaled=o.scaled,
                    correlated=bool(o.correlation),
                    censored=o.limits is not None,
                )
                for o in observables
            ],
            known=cost.known,
            model_sd=noise_layers(observables) > 0,
            inputs=[noisy.lowered(symbol, system) for symbol in noisy.symbols],
            diagonal=cost.input_covariance == "diagonal",
            loss=_core.Loss[cost.loss],
            cutoff=cost.cutoff,
            priors=[
                _core.Prior(
                    theta=j,
                    mean=p.prior[0],
                    sd=p.prior[1],
                    log=p.prior_scale == "log",
                    distribution=_core.Distribution[
                        p.prior_distribution.replace("cauchy", "normal")
                    ],
                    cauchy=p.prior_distribution == "cauchy",
                    power=p.prior_power,
                )
                for j, p in enumerate(estimated)
                if p.prior and cost.priors
            ],
        ),
        _core.Space(
            lower=lower,
            upper=upper,
            scale=[_core.Scale[p.scale] for p in estimated],
            typical=[abs(value_of(p)) or 1.0 for p in estimated],  # until there are data to tell
        ),
    )
