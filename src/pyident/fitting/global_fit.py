"""Runs a global search within its limits, and finishes the best of its ends."""

import itertools
import math
import time
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pyident._core import FitJobs, FitResults, Method
from pyident.errors import PyidentError
from pyident.execution.checkpoint import Checkpoint, Merge, Shard, within
from pyident.execution.engines import AnyExecutor
from pyident.execution.progress import reporting
from pyident.execution.resources import Resources
from pyident.fitting.chunks import spread_fits
from pyident.fitting.global_search import FIELDS, GlobalSearch
from pyident.fitting.jobs import run_fits
from pyident.fitting.multistart import demote_steep_ends, distinct_minima, winner
from pyident.lowering.objective import Objective
from pyident.status import FIRST_FAILURE

# Of the time limit. The rest is for the last fit.
_SEARCHING = 0.85
# Ends that may tie with the best are finished too: so many, if they are this close to a minimum,
# with this many evaluations for each parameter. These are choices.
_RIVALS, _RIVALS_OFFSET, _RIVALS_BUDGET = 32, 0.1, 4


@dataclass(frozen=True)
class Plan:
    seed: int
    most: float  # searches
    seconds: float
    resources: Resources
    executor: AnyExecutor | None
    checkpoint: Checkpoint | None


def search_globally(
    objective: Objective, last: FitJobs, plan: Plan
) -> tuple[FitJobs, FitResults, dict[str, Any]]:
    """The `last` job with its start, its results, and the fields that tell a Fit of the search.

    If every search fails, that job keeps its own start, so that an error can show where it fails.
    """
    if isinstance(plan.checkpoint, Shard | Merge):
        raise PyidentError(
            "Each round of a global search follows from the one before, so it has no shards. Use "
            "--dask or --mpi, or give every parameter a start and --starts a number."
        )
    begun, search = time.monotonic(), GlobalSearch(objective, plan.seed)
    quiet = Resources(plan.resources.workers, False)

    def left(share: float) -> float:
        return share * plan.seconds - (time.monotonic() - begun)

    def run(number: int, jobs: FitJobs) -> FitResults:
        folder = within(plan.checkpoint, f"round-{number:04}")
        jobs = jobs._replace(max_evaluations=last.max_evaluations, seconds=left(_SEARCHING))
        where: dict[str, Any] = {"executor": plan.executor, "checkpoint": folder}
        identity = {"seed": plan.seed}
        return spread_fits(
            objective, jobs, quiet, "Search", **where, identity=identity, needed=FIELDS
        )

    with reporting(plan.resources.progress, 100, "Searching") as report:
        for number in itertools.count():
            search.advance(partial(run, number), plan.most - search.count)
            done = search.share_done if math.isinf(plan.most) else search.count / plan.most
            if done >= 1 or left(_SEARCHING) <= 0:
                break
            if report:
                report(int(100 * max(done, (time.monotonic() - begun) / plan.seconds)))

    ends, chosen = search.ends, None
    demote_steep_ends(objective, ends)
    summary: dict[str, Any] = {"starts": search.count, "timed_out": done < 1}
    summary |= {"independent_starts": search.lines, "reached_by": search.witnesses}
    if (ends.status < FIRST_FAILURE).any():
        chosen = _choose(objective, search, last, quiet, left(1) / 2)
        last = last._replace(starts=ends.theta[chosen].copy())
    found = run_fits(objective.core, last._replace(seconds=left(1)), quiet)
    if chosen is not None and found.status[0] < FIRST_FAILURE:
        _put(ends, [chosen], found)
        summary["minima"] = distinct_minima(ends, list(objective.setup.estimated), chosen)
    found.evaluations[0], found.failures[0] = ends.evaluations.sum(), ends.failures.sum()
    return last, found, summary


def _choose(
    objective: Objective, search: GlobalSearch, last: FitJobs, resources: Resources, seconds: float
) -> int:
    """A parameter without a start is taken to have been started at its typical size."""
    ends, given = search.ends, objective.setup.given_starts
    typical = objective.sized_model.space.typical
    start = np.where(np.isnan(given), typical, given)
    rivals = np.flatnonzero(search.at_best & (ends.offset < _RIVALS_OFFSET))
    rivals = rivals[np.isfinite(ends.variance[rivals]).all(axis=1)]
    if len(rivals) > 1:
        distances = (((ends.theta[rivals] - start) / typical) ** 2).sum(1)
        rivals = rivals[np.argsort(distances)[:_RIVALS]]
        limit = min(_RIVALS_BUDGET * (len(start) + 1), last.max_evaluations or math.inf)
        jobs = FitJobs(count=len(rivals), starts=ends.theta[rivals], methods=[Method.lm])
        jobs = jobs._replace(max_evaluations=limit, seconds=seconds)
        _put(ends, rivals, run_fits(objective.core, jobs, resources))
    return winner(ends, start)


def _put(ends: FitResults, jobs: Any, found: FitResults) -> None:
    for name in FIELDS:
        array, counts = getattr(ends, name), name in ("evaluations", "failures")
        array[jobs] = getattr(found, name) + (array[jobs] if counts else 0)
