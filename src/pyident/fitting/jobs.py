"""Fits as the core takes them: many at once, as arrays in and arrays out."""

from collections.abc import Sequence

from pyident import _core
from pyident._core import FitJobs, FitResults, Method
from pyident.checks import check_choice, whole
from pyident.errors import PyidentError
from pyident.execution.progress import reporting
from pyident.execution.resources import Resources

# A round limit. An estimate takes about 25 bytes with its copies, and so do a job's other results
# three times over: in all, 25 GB.
_MOST_ESTIMATES, _OTHER_RESULTS = 10**9, 3


def method_names(method: str | Sequence[str]) -> tuple[str, ...]:
    names = tuple(method) if isinstance(method, list | tuple) else (method,)
    if not names:
        raise PyidentError("method is empty. To skip the search, use evaluate().")
    for name in names:
        check_choice(name, "method", Method.__members__)
    return tuple(map(str, names))


def methods_called(names: Sequence[str]) -> list[Method]:
    return [Method[name] for name in names]


def evaluation_limit(max_evaluations: int | None) -> int:
    return 0 if max_evaluations is None else whole(max_evaluations, "max_evaluations")


def check_size(jobs: int, parameters: int, what: str) -> None:
    if jobs > (most := _MOST_ESTIMATES // (parameters + _OTHER_RESULTS)):
        raise PyidentError(
            f"{what} is {jobs:,}, but the results of more than {most:,} fits would not fit in "
            "memory. Ask for fewer; for more, repeat the call with other seeds."
        )


def run_fits(
    problem: _core.Problem, jobs: FitJobs, resources: Resources, label: str = "Fitting"
) -> FitResults:
    # One search is one step of a bar.
    if jobs.count == 1 and not jobs.hessian_tolerance and resources.progress is None:
        return _core.fit(problem, jobs, resources.threads, None)
    with reporting(resources.progress, jobs.count, label) as report:
        return _core.fit(problem, jobs, resources.threads, report)
