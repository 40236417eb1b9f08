"""Fits as the core takes them: many at once, as arrays in and arrays out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pyident import _core
from pyident.arrays import Floats, Integers
from pyident.checks import check_choice, whole
from pyident.errors import PyidentError
from pyident.execution.progress import reporting
from pyident.execution.resources import Resources
from pyident.lowering.objective import Objective

# In the order of optimise/fitter.hpp.
METHODS = ("auto", "lm", "simplex", "plain_simplex", "bfgs")

# The fields of FitResults in run/fits.hpp, by name, each with a row for each job.
Outcomes = dict[str, NDArray[Any]]


@dataclass(frozen=True, eq=False)
class FitJobs:
    """As in run/fits.hpp. An array has one row for all jobs, or a row for each."""

    count: int
    starts: Floats
    methods: tuple[int, ...] = ()  # none: only examine the starts
    max_evaluations: int = 0
    held: NDArray[np.bool_] | None = None
    pins: Floats | None = None
    sets: Integers | None = None
    observations: tuple[Floats, ...] = ()
    resampling: Mapping[str, Any] | None = None
    first_index: int = 0
    hessian_tolerance: float = 0.0  # above zero: assess each fit
    matrices: bool = False


def method_names(method: str | Sequence[str]) -> tuple[str, ...]:
    names = tuple(method) if isinstance(method, list | tuple) else (method,)
    if not names:
        raise PyidentError("method is empty. To skip the search, use evaluate().")
    for name in names:
        check_choice(name, "method", METHODS)
    return tuple(map(str, names))


def method_codes(names: Sequence[str]) -> tuple[int, ...]:
    return tuple(map(METHODS.index, names))


def evaluation_limit(max_evaluations: int | None) -> int:
    return 0 if max_evaluations is None else whole(max_evaluations, "max_evaluations")


def run_fits(
    objective: Objective, jobs: FitJobs, resources: Resources, label: str = "Fitting"
) -> Outcomes:
    # One search is one step of a bar, and only a Hessian has many points to share among threads.
    if jobs.count == 1 and not jobs.hessian_tolerance and resources == Resources(None, None):
        return _core.fit(objective.core, jobs, 1, None)
    with reporting(resources.progress, jobs.count, label) as report:
        return _core.fit(objective.core, jobs, objective.threads(resources.threads), report)
