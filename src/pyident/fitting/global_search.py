"""The search for the best minimum, in rounds of scouts (optimise/scout.hpp).

Half of each round starts afresh. The others start from a leader, the best end of one line of
descent, with a few of its parameters drawn anew. Lines never mix, so each that arrives at the best
cost is an independent witness of it.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pyident._core import FitJobs, FitResults, Scouting
from pyident.arrays import Floats
from pyident.fitting.multistart import SAME, quantiles_of_starts, variances
from pyident.lowering.entries import compared_ranges
from pyident.lowering.objective import Objective
from pyident.status import FIRST_FAILURE

# These are round choices. With fresh starts alone, NIST's ENSO and sums of peaks take 35% to 80%
# more evaluations to their minima.
_FIRST_ROUND, _FRESH = 16, 0.5
# So many lines are followed. With one, overlapping peaks take a quarter more evaluations.
_LEADERS = 6
# Up to this share of the searched parameters is drawn anew.
_MOST_REDRAWN = 0.3
# See `share_done`. The patience is in searches for each parameter.
_WITNESSES, _PATIENCE, _WITHOUT_WITNESSES = 5, 16, 8
# For a data set of a batch: the most for each parameter that has to be searched.
_DESCENTS = 24

FIELDS = (
    *("theta", "variance", "roles", "status", "cost", "wrss", "cost_per_variance", "offset"),
    *("evaluations", "failures"),
)


def scouting(objective: Objective, seed: int, descents: int = 1) -> Scouting:
    ranges, setup = compared_ranges(objective.system, objective.layout), objective.setup
    own = np.reshape([ranges.get(name, (math.nan,) * 2) for name in setup.parameter_names], (-1, 2))
    typical = objective.sized_model.space.typical
    finest = typical if objective.model.box else objective.typical_sizes(by_spacing=True)
    return Scouting(
        descents=descents,
        seed=seed % 2**64,
        given=setup.given_starts.tolist(),
        quicker=np.divide(finest, typical).tolist(),
        least=own[:, 0].tolist(),
        greatest=own[:, 1].tolist(),
    )


def finding_starts(jobs: FitJobs, objective: Objective) -> FitJobs:
    """Each job first looks for values of the parameters that have no start."""
    redrawn = np.isin(list(objective.setup.estimated), objective.setup.unstarted)
    descents = _DESCENTS * max(int(np.sum(redrawn & _searched(objective))), 1)
    return jobs._replace(scouting=scouting(objective, 0, descents), redrawn=redrawn)


def _searched(objective: Objective) -> NDArray[np.bool_]:
    """The parameters that cannot be solved for."""
    space = objective.sized_model.space
    return ~np.isin(np.arange(len(space.typical)), np.flatnonzero(space.entry))


class GlobalSearch:
    def __init__(self, objective: Objective, seed: int) -> None:
        self._objective, self._scouting = objective, scouting(objective, seed)
        self._searched = _searched(objective)
        self._random = np.random.default_rng(seed)
        none: dict[str, Any] = dict.fromkeys(FIELDS, np.empty(0))
        self.ends = FitResults(**none)
        self._leaders: list[int] = []  # of each line
        self._found_at = 0  # the number of searches when the best cost was first reached

    @property
    def count(self) -> int:
        return len(self.ends.cost)

    @property
    def lines(self) -> int:
        return len(self._leaders)

    @property
    def witnesses(self) -> int:
        """A search that was allowed only one evaluation has drawn no start of its own."""
        counts = self.at_best & (self.ends.evaluations > 1)
        return int(counts[self._leaders].sum())

    @property
    def at_best(self) -> NDArray[np.bool_]:
        costs = self._costs
        return np.asarray(np.isfinite(costs) & (costs <= costs.min() + self._same[costs.argmin()]))

    @property
    def share_done(self) -> float:
        """It goes on for as long again as the best cost took, and then for a while."""
        patience = _PATIENCE * len(self._scouting.given)
        patience *= 1 if self.witnesses >= _WITNESSES else _WITHOUT_WITNESSES
        return self.count / (2 * self._found_at + patience + 1)

    def advance(self, run: Callable[[FitJobs], FitResults], most: float = math.inf) -> None:
        """One round. Rounds grow, so that a long search can keep many workers busy."""
        size = int(min(max(_FIRST_ROUND, self.count // 8), most))
        jobs, parents = self._plan(size)
        first, before = self.count, self._costs.min(initial=math.inf)
        found = run(jobs)
        parts = (self.ends, found) if first else (found,)
        self.ends = FitResults(
            **{n: np.concatenate([getattr(p, n) for p in parts]) for n in FIELDS}
        )
        costs = self._costs
        for job, line in enumerate(parents, start=first):
            if line is None:
                self._leaders.append(job)
            elif costs[job] < costs[self._leaders[line]]:
                self._leaders[line] = job
        if costs.min() < before - self._same[costs.argmin()]:
            self._found_at = first

    @property
    def _costs(self) -> Floats:
        return np.where(self.ends.status < FIRST_FAILURE, self.ends.cost, math.inf)

    @property
    def _same(self) -> Floats:
        return SAME * np.nan_to_num(variances(self.ends))

    def _plan(self, size: int) -> tuple[FitJobs, list[int | None]]:
        """The jobs, and the line that each goes on from."""
        setup, costs, random = self._objective.setup, self._costs[self._leaders], self._random
        lines = np.argsort(costs, kind="stable")[: min(_LEADERS, np.isfinite(costs).sum())].tolist()
        starts = np.tile(setup.stand_in, (size, 1))
        redrawn = np.ones(starts.shape, bool)
        to_beat = np.full(size, costs[lines[-1]] if lines else math.inf)
        for j, parameter in enumerate(setup.estimated.values()):
            if parameter.starts:
                shares = random.uniform(0.001, 0.999, size)
                starts[:, j], redrawn[:, j] = quantiles_of_starts(parameter, shares), False
        if not self.count:
            starts[0] = np.where(np.isnan(self._scouting.given), starts[0], self._scouting.given)
            redrawn[0] &= np.isnan(self._scouting.given)
        parents: list[int | None] = [None] * size
        for job in range(round(size * _FRESH), size) if lines else ():
            parents[job] = line = lines[int(len(lines) * random.random())]
            starts[job], to_beat[job] = self.ends.theta[self._leaders[line]], costs[line]
            redrawn[job] = self._choose_parameters()
        jobs = FitJobs(
            count=size,
            starts=starts,
            scouting=self._scouting,
            redrawn=redrawn,
            to_beat=to_beat[:, None],
            first_index=self.count,
        )
        return jobs, parents

    def _choose_parameters(self) -> NDArray[np.bool_]:
        """A few of the searched ones, if there are any."""
        searched = self._searched
        count = self._random.integers(1, max(2, round(_MOST_REDRAWN * searched.sum())) + 1)
        keys = self._random.random(len(searched)) + ~searched
        return np.asarray((keys.argsort().argsort() < count) & (searched | ~searched.any()))
