"""Where a multistart begins, and the distinct points at which it ends."""

import math

import numpy as np
import pandas as pd

from pyident._core import FitResults
from pyident.arrays import Floats
from pyident.specification.options import Parameter
from pyident.specification.setup import SimulationSetup
from pyident.status import CONVERGED, STATUSES

# Without bounds, the starts lie within this factor of the given one.
_REACH = 10.0
# Two minima are one if they differ by less than this many standard errors.
_SAME = 0.1


def space_filling_starts(setup: SimulationSetup, count: int, seed: int) -> Floats:
    """The given start, then a Latin hypercube."""
    random = np.random.default_rng(seed)
    points = np.tile(setup.start, (count, 1))
    for j, parameter in enumerate(setup.estimated.values()):
        shares = (random.permutation(count - 1) + random.uniform(0.01, 0.99, count - 1)) / (
            count - 1
        )
        points[1:, j] = np.clip(_spread_out(parameter, shares), *parameter.bounds)
    return points


def _spread_out(parameter: Parameter, shares: Floats) -> Floats:
    (lower, upper), start = parameter.bounds, parameter.start
    if parameter.scale == "log":
        low = lower if lower > 0 else start / _REACH
        high = upper if upper < math.inf else start * _REACH
        return np.asarray(low * (high / low) ** shares)
    if math.isinf(upper - lower):
        # Around the start: by factors of its distance from its one bound, or else from zero.
        origin = next(filter(math.isfinite, (lower, upper)), 0.0)
        if parameter.spread is None and start != origin:
            return np.asarray(origin + (start - origin) * _REACH ** (2 * shares - 1))
        width = 2 * (parameter.spread or 1.0)
        lower, upper = max(lower, start - width), min(upper, start + width)
    return lower + (upper - lower) * shares


def distinct_minima(ends: FitResults, names: list[str]) -> pd.DataFrame:
    """A row for each minimum and one for each kind of unfinished search, the best first.

    `excess` is the rise of the cost above the best, in units of s². Along a valley that the data
    leave flat, all points count as one minimum.
    """
    status, theta, cost = ends.status, ends.theta, ends.cost
    order = np.argsort(cost, kind="stable")
    tolerance = _SAME * np.sqrt(ends.variance) + 1e-6 * np.abs(theta)
    variance = np.fmax(ends.cost_per_variance, 1e-12 * np.nanmax(np.abs(cost)))
    first: list[int] = []
    counts: list[int] = []
    for job in order:
        same = status[first] == status[job]
        if status[job] == CONVERGED:
            same &= cost[job] - cost[first] <= _SAME**2 * variance[first]
            apart = np.abs(theta[first] - theta[job]) > np.maximum(tolerance[first], tolerance[job])
            same &= ~apart.any(axis=1)
        if same.any():
            counts[int(same.argmax())] += 1
        else:
            first.append(job)
            counts.append(1)
    best = first[0]
    summary = {
        "count": counts,
        "status": [STATUSES[code].value for code in status[first]],
        "wrss": ends.wrss[first],
        "excess": (cost[first] - cost[best]) / (variance[best] or 1.0),
    }
    # A parameter that is called like a column of the summary gets a prime.
    columns = [f"{name}'" if name in summary else name for name in names]
    return pd.DataFrame(summary).join(pd.DataFrame(theta[first], columns=columns))
