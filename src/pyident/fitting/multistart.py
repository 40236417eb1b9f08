"""Where a multistart begins, and the distinct points at which it ends."""

import math

import numpy as np
import pandas as pd

from pyident import _core
from pyident._core import FitResults
from pyident.arrays import Floats
from pyident.lowering.objective import Objective
from pyident.specification.options import Parameter, value_of
from pyident.status import CONVERGED, FIRST_FAILURE, STATUSES

# Without bounds, the starts lie within this factor of the given one.
_REACH = 10.0
# Two minima are one if they differ by less than this many standard errors.
_SAME_PLACE = 0.1
# The difference in cost, in units of s², that goes with it. Closer costs are a tie.
TIE = _SAME_PLACE**2
# The same for a rough end of the global search. The data do not tell closer costs apart.
SAME = 1.0
# What `minima` calls such an end, if no minimum is like it.
DROPPED = "dropped"


def space_filling_starts(objective: Objective, count: int, seed: int) -> Floats:
    """The given start, then a Latin hypercube."""
    setup, typical = objective.setup, objective.sized_model.space.typical
    random = np.random.default_rng(seed)
    points = np.tile(setup.start, (count, 1))
    for j, parameter in enumerate(setup.estimated.values()):
        shares = (random.permutation(count - 1) + random.uniform(0.01, 0.99, count - 1)) / (
            count - 1
        )
        points[1:, j] = np.clip(_spread_out(parameter, typical[j], shares), *parameter.bounds)
    return points


def quantiles_of_starts(parameter: Parameter, shares: Floats) -> Floats:
    """Of the part of its `starts` distribution that is within the bounds."""
    from scipy import stats

    assert parameter.starts
    (kind, a, b), bounds = parameter.starts, np.array(parameter.bounds)
    if is_log := kind.startswith("log_"):
        with np.errstate(divide="ignore"):
            bounds = np.log(np.maximum(bounds, 0))
        a, b = np.log([a, b]) if kind == "log_uniform" else (a, b)
    shape = kind.removeprefix("log_")
    width = {"uniform": b - a, "normal": b, "laplace": b / math.sqrt(2)}[shape]
    distribution = getattr(stats, shape.removesuffix("al"))(a, width)
    low, high = distribution.cdf(bounds)
    found: Floats = np.clip(distribution.ppf(low + (high - low) * shares), *bounds)
    return np.exp(found) if is_log else found


def _spread_out(parameter: Parameter, typical: float, shares: Floats) -> Floats:
    if parameter.starts:
        return quantiles_of_starts(parameter, shares)
    (lower, upper), start = parameter.bounds, value_of(parameter)
    if parameter.scale == "log":
        low = lower if lower > 0 else start / _REACH
        high = upper if upper < math.inf else start * _REACH
        return np.asarray(low * (high / low) ** shares)
    if math.isinf(upper - lower):
        # Around the start: by factors of its distance from its one bound, or else from zero.
        origin = next(filter(math.isfinite, (lower, upper)), 0.0)
        if parameter.spread is None and start != origin:
            return np.asarray(origin + (start - origin) * _REACH ** (2 * shares - 1))
        width = 2 * (parameter.spread or typical)
        lower, upper = max(lower, start - width), min(upper, start + width)
    return lower + (upper - lower) * shares


def demote_steep_ends(objective: Objective, ends: FitResults) -> None:
    """With noisy inputs, a steep enough curve has a small E however far it is from the data.

    The likelihood shows that. An end at which it is far lower gets that loss as its excess cost.
    """
    usable = np.flatnonzero(ends.status < FIRST_FAILURE)
    if not objective.noise.inputs or not len(usable):
        return
    logs = [
        objective.linearise(ends.theta[k], sensitivities=False).log_likelihood() for k in usable
    ]
    deviance = np.nan_to_num(-2 * np.array(logs), nan=1e100, posinf=1e100, neginf=-1e100)
    best, excess = usable[deviance.argmin()], deviance - deviance.min()
    far = excess > 10 + np.count_nonzero(~np.isnan(objective.observed)) / 2
    steep = far & (ends.cost[usable] < ends.cost[usable[~far]].min())
    ends.cost[usable[steep]] = ends.cost[best] + excess[steep] * variances(ends)[best]


def winner(ends: FitResults, start: Floats) -> int:
    """The lowest end; or, of those that tie with it, the one nearest to the user's start."""
    lowest = np.nanargmin(ends.cost)
    tied = np.flatnonzero(ends.cost - ends.cost[lowest] <= TIE * variances(ends)[lowest])
    sizes = np.where(start != 0, np.abs(start), np.abs(ends.theta[tied]).max(axis=0))
    with np.errstate(invalid="ignore", over="ignore"):
        distances = np.nansum(((ends.theta[tied] - start) / sizes) ** 2, axis=1)
    return int(tied[np.lexsort((distances, ends.status[tied] != CONVERGED))[0]])


def variances(ends: FitResults) -> Floats:
    """The rise of the cost at one standard error, or its round-off where the data is exact."""
    costs = np.abs(ends.cost[~np.isnan(ends.cost)])
    return np.asarray(
        np.fmax(ends.cost_per_variance, 1e-12 * np.median(costs if len(costs) else 0))
    )


def distinct_minima(ends: FitResults, names: list[str], chosen: int) -> pd.DataFrame:
    """A row for each minimum and one for each kind of unfinished search, the chosen one first.

    `excess` is the rise of the cost above the best, in units of s². Along a valley that the data
    leave flat, all points count as one minimum.
    """
    status, theta, cost = ends.status, ends.theta, ends.cost
    rough = status == _core.Status.not_searched
    order = np.lexsort((cost, rough, np.arange(len(cost)) != chosen))
    tolerance = _SAME_PLACE * np.sqrt(ends.variance) + 1e-6 * np.abs(theta)
    variance = variances(ends)
    first: list[int] = []
    counts: list[int] = []
    for job in order:
        same = status[first] == status[job]
        if status[job] == CONVERGED:
            same &= np.abs(cost[job] - cost[first]) <= TIE * variance[first]
            apart = np.abs(theta[first] - theta[job]) > np.maximum(tolerance[first], tolerance[job])
            same &= ~apart.any(axis=1)
        elif rough[job] and first:
            same = np.abs(cost[job] - cost[first]) <= SAME * variance[first]
            with np.errstate(all="ignore"):
                way = np.nansum(((theta[first] - theta[job]) / tolerance[first]) ** 2, axis=1)
            same &= way == way[same].min(initial=np.inf)
        if same.any():
            counts[int(same.argmax())] += 1
        else:
            first.append(job)
            counts.append(1)
    ranks = np.lexsort((cost[first], np.array(first) != chosen))
    first, counts, best = [first[k] for k in ranks], [counts[k] for k in ranks], first[0]
    summary = {
        "count": counts,
        "status": [DROPPED if rough[job] else STATUSES[status[job]].value for job in first],
        "wrss": ends.wrss[first],
        "excess": np.maximum(cost[first] - cost[best], 0) / (variance[best] or 1.0),
    }
    # A parameter that is called like a column of the summary gets a prime.
    columns = [f"{name}'" if name in summary else name for name in names]
    return pd.DataFrame(summary).join(pd.DataFrame(theta[first], columns=columns))


def values_at(minima: pd.DataFrame) -> pd.DataFrame:
    """The parameters' columns, in the order of θ."""
    return minima.drop(columns=["count", "status", "wrss", "excess"])
