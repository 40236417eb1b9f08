"""The observations of a problem as one vector, with the model and its Jacobian at one θ."""

import math
from functools import cached_property

import numpy as np
import pandas as pd

from pyident.arrays import Floats, Integers
from pyident.lowering.input_noise import Scope
from pyident.lowering.objective import Objective


class Linearisation:
    """Observations come output by output. Those with log noise are on the log scale."""

    def __init__(self, objective: Objective, theta: Floats) -> None:
        self._objective = objective
        observables = objective.observables
        table = np.array([observable.observed for observable in observables])
        self.output, self.row = np.nonzero(~np.isnan(table))
        self.is_log = np.array([observable.log for observable in observables])[self.output]
        self.observed: Floats = self.select(table)
        self.observed[self.is_log] = np.log(self.observed[self.is_log])

        layers = objective.evaluate(theta, sensitivities=True, values=True).values[0]
        self._layers = self.select(layers)
        self.fitted: Floats = self._layers[:, 0, 0]
        self.jacobian: Floats = self._layers[:, 0, 1:]
        self.sd: Floats = self.select(np.array([c.sd_of(c.observed) for c in observables]))
        if objective.model_sd:
            self.sd += self._layers[:, 1, 0]
        self.model_sd = self._layers[:, 1, 0] if objective.model_sd else np.zeros(len(self.sd))

    def select(self, by_output_and_row: Floats) -> Floats:
        """From [output]...[row] to [observation]..."""
        return by_output_and_row[self.output, ..., self.row]

    def spread_out(self, values: Floats) -> Floats:
        """From [observation] to [output][row of the layout]."""
        table = np.full(
            (len(self._objective.observables), len(self._objective.setup.table)), np.nan
        )
        table[self.output, self.row] = values
        return table[:, self._objective.runs.rows]

    @cached_property
    def position(self) -> Integers:
        """Each observation's row in the layout."""
        rows = self._objective.runs.rows
        positions = np.zeros(len(self._objective.setup.table), dtype=np.int64)
        positions[rows] = np.arange(len(rows))
        return positions[self.row]

    @property
    def experiment(self) -> Integers:
        return self._objective.runs.experiment_of_row[self.position]

    def whiten(self, values: Floats) -> Floats:
        """L⁻¹·values, with LLᵀ the covariance of the residuals up to s²."""
        result = (values.T / self.sd).T
        for members, factor in self._blocks:
            flat = result[members].reshape(len(members), -1)
            result[members] = np.linalg.solve(factor, flat).reshape(result[members].shape)
        return result

    @property
    def residuals(self) -> Floats:
        return self.whiten(self.observed - self.fitted)

    def log_likelihood(self, known: bool) -> float:
        """Gaussian, for the observations in their own units; s² = E/N unless the noise is known."""
        n, wrss = len(self.sd), float(self.residuals @ self.residuals)
        volume = np.log(self.sd).sum() + self.observed[self.is_log].sum()
        volume += sum(np.log(np.diag(factor)).sum() for _, factor in self._blocks)
        if not known and wrss == 0:
            return math.inf
        misfit = wrss if known else n * (1 + math.log(wrss / n))
        return float(-(n * math.log(2 * math.pi) + misfit) / 2 - volume)

    @cached_property
    def _blocks(self) -> list[tuple[Integers, Floats]]:
        """For each group that shares noisy inputs, the Cholesky factor of its I + AAᵀ."""
        objective = self._objective
        if not objective.input_sizes:
            return []
        owners = {
            Scope.ROW: self.row,
            Scope.EXPERIMENT: self.experiment,
            Scope.ALL: np.zeros_like(self.row),
        }
        gains = []
        for k, (scope, _, sd, relative) in enumerate(objective.input_sizes):
            size = (sd + relative * np.abs(objective.input_values(objective.noisy.symbols[k])))[
                self.position
            ]
            gain = np.where(size > 0, self._layers[:, 1 + k, 0], 0) * size / self.sd
            gains.append((owners[scope], gain))
        groups = owners[max(objective.noisy.scopes.values())]
        if objective.cost_options.input_covariance == "diagonal":
            groups = np.arange(len(groups))
        blocks: list[tuple[Integers, Floats]] = []
        for members in map(np.asarray, pd.Series(groups).groupby(groups).indices.values()):
            covariance = np.eye(len(members))
            for owner, gain in gains:
                shared = np.equal.outer(owner[members], owner[members])
                covariance += shared * np.outer(gain[members], gain[members])
            blocks.append((members, np.asarray(np.linalg.cholesky(covariance))))
        return blocks
