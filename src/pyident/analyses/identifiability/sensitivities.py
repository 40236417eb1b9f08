"""The derivatives of a problem's outputs at one point, for fixed parameters too."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyident.analyses.identifiability.columns import column_lengths, positions_in
from pyident.analyses.identifiability.measurements import (
    Measurements,
    own_measurements,
    planned_measurements,
)
from pyident.arrays import Floats
from pyident.checks import positive
from pyident.errors import DataError, ModelError, PyidentError, listing
from pyident.fitting.result import Fit
from pyident.lowering.objective import Objective
from pyident.model.failures import explain_failure
from pyident.problem import Problem, arguments_of, ingredients_of, objective_of
from pyident.specification.coercion import as_mapping
from pyident.specification.observables import with_shared_limits
from pyident.specification.options import Noise, Parameter
from pyident.specification.setup import SimulationSetup

# An effect below this share of the outputs is what is left of terms that cancel.
_ROUND_OFF = 16 * np.finfo(float).eps
# Their correlation is a dense matrix, which at this size takes 32 MB and a second.
_MOST_CORRELATED = 2000


class Derivatives(NamedTuple):
    """A row for each measurement, and a column for each parameter."""

    labels: pd.DataFrame
    plain: Floats  # ∂y/∂θ
    whitened: Floats  # by the noise as it is stated
    signal: Floats  # y in sds
    # Between the rows, if that was asked for. `whitened` is then only divided by each row's sd.
    correlation: Floats | None = None


@dataclass(frozen=True, eq=False)
class Point:
    """A problem at its starts or at a fit's estimates. `names` are the entries to examine."""

    problem: Problem
    fit: Fit | None
    setup: SimulationSetup  # with those entries set free
    names: list[str]

    @classmethod
    def of(cls, source: Problem | Fit, parameters: Iterable[str] | None) -> "Point":
        """By default, every parameter of the model. Those of the noise alone move no output."""
        fit = source if isinstance(source, Fit) else None
        problem = source.problem if isinstance(source, Fit) else source
        setup = ingredients_of(problem).setup
        owners = {
            label: name
            for name in setup.parameters
            if name in setup.equations.free
            for label in setup.labels_of(name)
        }
        if not owners:
            raise PyidentError("The model has no parameters. Turn some constants into parameters.")
        names = list(owners)
        if parameters is not None:
            names = [names[j] for j in positions_in(names, parameters)]
        return cls(problem, fit, set_free(setup, {owners[label] for label in names}), names)

    @property
    def theta(self) -> pd.Series:
        theta = pd.Series(self.setup.start, list(self.setup.estimated), name="value")
        if self.fit is not None:
            theta.update(self.fit.estimates)
        else:
            theta[self._unfitted_factors] = 1.0
        return theta

    @property
    def _unfitted(self) -> list[str]:
        """The parameters that the noise has added, if they have only a search's start."""
        given = arguments_of(self.problem)["parameters"]
        return [name for name in self.setup.parameters if name not in given and self.fit is None]

    @property
    def _unfitted_factors(self) -> list[str]:
        return [f"sd_{y}" for y in self.setup.scaled_outputs if f"sd_{y}" in self._unfitted]

    @property
    def tolerance(self) -> float:
        return objective_of(self.problem).core.rank_tolerance

    @property
    def sigma(self) -> float:
        """The factor on the stated sds: 1, unless a fit has measured it."""
        return self.fit.sigma if self.fit is not None and self.fit.sigma > 0 else 1.0

    @property
    def noise_note(self) -> list[str]:
        notes = []
        sized = objective_of(self.problem).noise.known or (self.fit and self.fit.sigma > 0)
        if self._unfitted_factors or not sized:
            notes.append(
                "No fit gives the size of the noise, so standard errors take its sds as stated."
            )
        guessed = [name for name in self._unfitted if name not in self._unfitted_factors]
        if values := listing(f"{name} = {self.theta[name]:.3g}" for name in guessed):
            notes.append(
                f"No fit gives the noise, so standard errors rest on a guess: {values}. Use a "
                "fit, or give the values among the parameters."
            )
        return notes

    def spreads(self, given: object, *, needed: bool = True) -> tuple[pd.Series, list[str]]:
        """Δθ of each entry, and notes on those at 0. One that is not `needed` may be 1."""
        parameters = self.setup.estimated
        stated = {name: parameters[name].spread for name in self.names}
        stated |= given_spreads(self.names, given)
        spreads, notes = {}, []
        for name, value in self.theta[self.names].items():
            spreads[name] = stated[str(name)] or abs(value)
            if spreads[name]:
                continue
            lower, upper = parameters[str(name)].bounds
            start = abs(parameters[str(name)].start or 0)
            if start or 0 < upper - lower < math.inf:
                spreads[name] = start or (upper - lower) / 4
                origin = "the size of its start" if start else "a quarter of its range"
                notes.append(f"'{name}' is 0, so its spread is {origin}, {spreads[name]:g}.")
            elif needed:
                raise PyidentError(
                    f"'{name}' is 0, so its value cannot serve as its spread. Say how far it might "
                    f"be off, with Parameter(0, spread=...) or spread={{'{name}': ...}}."
                )
        return pd.Series(spreads, name="spread").replace(0.0, 1.0), notes if needed else []

    def prior_rows(self) -> Floats:
        """What the priors add to the whitened derivatives."""
        objective = objective_of(self.problem)
        estimated = list(objective.setup.estimated)
        rows = objective.noise.prior_rows(self.theta[estimated].to_numpy())[:, 1:]
        own = pd.DataFrame(rows, columns=estimated).reindex(columns=self.names, fill_value=0.0)
        return own.to_numpy()[own.to_numpy().any(axis=1)]

    def at_own_rows(self) -> Derivatives:
        return self._differentiate(
            [own_measurements(self.setup, ingredients_of(self.problem).observables)]
        )

    def at_plan(
        self, plan: Any, noise: Mapping[str, Noise], cure: str, *, apart: bool = False
    ) -> Derivatives:
        """`apart` keeps the rows of correlated noise apart, to be chosen among."""
        _, observables, cost_options = ingredients_of(self.problem)
        own = [each for each in observables if each.name in noise]
        noise = {**noise, **{each.name: with_shared_limits(noise[each.name], each) for each in own}}
        parts = planned_measurements(
            self.setup, noise, cost_options.input_noise.values(), plan, cure
        )
        return self._differentiate(parts, apart)

    def silent(self, found: Derivatives, spread: pd.Series) -> np.ndarray:
        """Which entries have no effect above round-off."""
        step = np.maximum(self.theta[self.names].abs().to_numpy(), spread.to_numpy())
        noise = _ROUND_OFF * np.abs(found.signal)[:, None]
        return np.asarray((np.abs(found.whitened) * step <= noise).all(axis=0))

    def _differentiate(self, parts: Iterable[Measurements], apart: bool = False) -> Derivatives:
        from scipy.linalg import block_diag

        found = [self._differentiate_part(part, apart) for part in parts]
        labels, plain, whitened, signal, blocks = zip(*found, strict=True)
        arrays = map(np.concatenate, (plain, whitened, signal))
        joined = Derivatives(pd.concat(labels, ignore_index=True), *arrays)
        return joined._replace(correlation=block_diag(*blocks)) if apart else joined

    def _differentiate_part(self, part: Measurements, apart: bool) -> Derivatives:
        theta = self.theta
        objective = Objective(
            part.setup, part.observables, ingredients_of(self.problem).cost_options
        )
        linear = objective.linearise(theta.to_numpy(), planned=part.planned)
        jacobian = linear.jacobian[:, theta.index.get_indexer(pd.Index(self.names))]
        if not np.isfinite(column_lengths(np.c_[linear.fitted, jacobian])).all():
            error = explain_failure(objective, theta.to_numpy(), "these values")
            if np.isfinite(linear.fitted).all():
                raise ModelError(f"{error} To leave a parameter out, name the rest in parameters=.")
            raise error
        values = linear.fitted.copy()
        values[linear.is_log] = np.exp(values[linear.is_log])
        labels = part.rows.iloc[linear.row].reset_index(drop=True)
        labels["output"] = np.array([each.name for each in part.observables])[linear.output]
        if (exact := ~(linear.sd > 0) & jacobian.any(axis=1)).any():
            place = ", ".join(f"{n} = {v}" for n, v in labels[exact].iloc[0].items())
            raise DataError(
                f"The noise has no size at {place}, where the model gives {values[exact][0]:g}. "
                "Give Noise(sd=..., relative=...), or leave that measurement out."
            )
        plain = jacobian * np.where(linear.is_log, values, 1)[:, None]
        signal = np.where(linear.is_log, 1, values) / np.where(linear.sd > 0, linear.sd, np.inf)
        if not apart:
            return Derivatives(labels, plain, linear.whiten(jacobian), signal)
        if len(values) > _MOST_CORRELATED:
            raise PyidentError(
                f"With correlated noise, offer at most {_MOST_CORRELATED:,} candidates."
            )
        # A measurement that could tell nothing, as one far below its limit, has no weight.
        whitening = linear.whiten(np.eye(len(values)))
        root = np.linalg.inv(whitening + np.diag(1e-100 * ~whitening.any(axis=0)))
        sizes = column_lengths(root.T)[:, None]
        return Derivatives(
            labels, plain, jacobian / sizes, signal, (root / sizes) @ (root / sizes).T
        )


def given_spreads(names: list[str], given: object) -> dict[str, float]:
    return {
        names[j]: positive(value, f"The spread of '{name}'")
        for name, value in as_mapping(given, "spread").items()
        for j in positions_in(names, name)
    }


def set_free(setup: SimulationSetup, names: Iterable[str]) -> SimulationSetup:
    """The setup with these parameters in θ. A fixed one brings no prior."""

    def free(parameter: Parameter) -> Parameter:
        if parameter.bounds[0] == parameter.bounds[1]:
            parameter = replace(parameter, lower=None, upper=None, scale="linear")
        return replace(
            parameter, fixed=False, prior=None, prior_distribution="normal", prior_power=0.0
        )

    freed = {name: free(setup.parameters[name]) for name in names if setup.parameters[name].fixed}
    return replace(setup, parameters={**setup.parameters, **freed})


def noise_only_note(problem: Problem) -> list[str]:
    used = ingredients_of(problem).setup.equations.free
    names = [name for name in problem.parameters if name not in used]
    return [f"Left out, as parameters of the noise alone: {listing(names)}."] if names else []
