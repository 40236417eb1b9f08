"""Noise on predictors, conditions, constants and initial states."""

from collections.abc import Mapping

import numpy as np

from pyident._core import NoisyInput, Scope
from pyident.arrays import Floats
from pyident.compiler.system import System
from pyident.errors import PyidentError, suggestion
from pyident.language import graph as g
from pyident.language.graph import ZERO, Node
from pyident.lowering.runs import Runs
from pyident.specification.observables import stated_sd
from pyident.specification.options import Noise
from pyident.specification.setup import SimulationSetup


class NoisyInputs:
    """Gives each noisy input a symbol, by which the outputs are differentiated.

    The symbol of an initial state 'X(0)' is its error in units of its sd, with the value 0.
    """

    def __init__(self, setup: SimulationSetup, noise: Mapping[str, Noise]) -> None:
        self._setup = setup
        self.noise: dict[str, Noise] = {}
        self.scopes: dict[str, Scope] = {}
        self.replacements: dict[str, Node] = {}
        for name, each in noise.items():
            if (
                each.log
                or each.estimate
                or each.distribution != "normal"
                or each.correlation
                or each.limits
                or each.relative_to != "observed"
                or each.weights in ("direct", "inverse")
            ):
                raise PyidentError(f"The noise on '{name}' takes only sd, relative or a weight.")
            symbol, scope = self._classify(name.replace(" ", ""))
            self.scopes[symbol], self.noise[symbol] = scope, each

    @property
    def symbols(self) -> list[str]:
        return list(self.scopes)

    @property
    def conditions(self) -> list[str]:
        return [name for name, scope in self.scopes.items() if scope != Scope.row]

    def start(self, state: str, node: Node) -> Node:
        if (noise := self.noise.get(f"{state}(0)")) is None:
            return node
        if noise.weights is not None or state in self._setup.equations.steady:
            raise PyidentError(
                f"The noise on '{state}(0)' needs an sd, and a start without steady()."
            )
        sd = g.const(0 if noise.relative else 1)
        if noise.sd is not None:
            sd = g.symbol(noise.sd) if isinstance(noise.sd, str) else g.const(noise.sd)
            self._setup.require_names(g.names_in([sd]), f"The sd of '{state}(0)'")
        sd = g.add(sd, g.mul(g.const(noise.relative), g.absolute(node)))
        return g.add(node, g.mul(sd, g.symbol(f"{state}(0)")))

    def lowered(self, symbol: str, system: System) -> NoisyInput:
        scope = self.scopes[symbol]
        names = system.covariates if scope == Scope.row else system.conditions
        relative = 0.0 if symbol.endswith("(0)") else self.noise[symbol].relative
        return NoisyInput(scope=scope, index=names.index(symbol), relative=relative)

    def sd(self, symbol: str, runs: Runs) -> Floats:
        """At each row of `runs`, without the part that is relative to the input's value."""
        if symbol.endswith("(0)"):
            return np.ones(len(runs.rows))
        noise, needed = self.noise[symbol], np.zeros(len(self._setup.table), dtype=bool)
        needed[runs.rows] = runs.needed
        sd, model_sd = stated_sd(self._setup, symbol, noise, needed)
        if model_sd is not ZERO:
            raise PyidentError(f"The sd of the input '{symbol}' must be a number or a column.")
        sd = sd[runs.rows]
        if self.scopes[symbol] != Scope.row:
            per_run = np.fmax.reduceat(sd, runs.first_row[:-1])
            shared = (
                np.nanmax(sd)
                if self.scopes[symbol] == Scope.all
                else per_run[runs.experiment_of_row]
            )
            runs.refuse(
                runs.needed & (sd != shared),
                None,
                lambda _: f"'{symbol}' is one reading, so its sd cannot change from row to row.",
            )
            sd = np.broadcast_to(shared, sd.shape)
        return np.nan_to_num(sd)

    def _classify(self, name: str) -> tuple[str, Scope]:
        setup, equations = self._setup, self._setup.equations
        if name.removesuffix("(0)") in equations.states:
            return f"{name.removesuffix('(0)')}(0)", Scope.experiment
        if name in setup.constants and name in equations.free:
            return name, Scope.all
        if name in equations.free and (column := setup.column(name)):
            one_reading = name in equations.dynamic or self._is_constant_in_runs(column)
            return name, Scope.experiment if one_reading else Scope.row
        timed = "t" in g.names_in(equations.values.values())
        if timed and not equations.states and name in ("t", setup.time_column(setup.table)):
            self.replacements["t"] = g.symbol("t#noisy")
            return "t#noisy", Scope.row
        known = [*(n for n in equations.free if n not in setup.parameters), *equations.states]
        raise PyidentError(
            f"input_noise names '{name}', but it takes only a column or a constant that the model "
            f"uses, or an initial state as 'X(0)'.{suggestion(name, known)}"
        )

    def _is_constant_in_runs(self, column: str) -> bool:
        setup = self._setup
        return setup.experiment is not None and setup.is_constant_within(column, setup.experiment)
