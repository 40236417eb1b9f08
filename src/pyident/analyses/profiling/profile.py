"""Profile-t curves, traces and intervals (Bates and Watts 1988, chapter 6)."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from pyident._core import FitJobs, Method
from pyident.analyses.profiling.paths import baseline_for_walks, baseline_of, parameter_paths
from pyident.analyses.profiling.refits import Sample
from pyident.analyses.profiling.spread import spread_walks
from pyident.analyses.profiling.trail import End, Walk
from pyident.display import Result, Section, as_notes, figure, percent
from pyident.errors import listing
from pyident.execution.checkpoint import Checkpoint
from pyident.execution.engines import AnyExecutor
from pyident.execution.progress import Progress
from pyident.execution.resources import Resources
from pyident.fitting.jobs import run_fits
from pyident.fitting.result import Fit, names_of, positions_of, t_quantile_of
from pyident.fitting.small_samples import note_on_coverage
from pyident.fitting.solution import ON_BOUND, check_level, index_of, intervals
from pyident.status import CONVERGED

# A point is a better minimum if its cost is lower by this much, in units of s².
_CLEARLY_BETTER = 1e-3


@dataclass(frozen=True, eq=False, repr=False)
class Profile(Result):
    """`outcomes` says of each end whether it is found, open, at_bound or failed.

    An open end is ±inf, and a failed one NaN. `curves[name]` has the parameter's `value`, `tau`,
    whether the refit `converged`, and which others were `on_bound`; `traces[name]` has all the
    parameters at the same points. `better` is a lower point met on the way, if any.
    """

    fit: Fit
    level: float
    intervals: pd.DataFrame
    outcomes: pd.DataFrame
    curves: dict[str, pd.DataFrame]
    traces: dict[str, pd.DataFrame]
    better: pd.Series | None
    notes: tuple[str, ...]

    def to_frame(self) -> pd.DataFrame:
        estimates = self.fit.estimates[self.intervals.index]
        return pd.concat([estimates, self.intervals, self.outcomes.add_suffix(" end")], axis=1)

    def _sections(self) -> list[Section]:
        notes = as_notes(self.notes)
        return [f"Profile intervals at {percent(self.level)}.", self.to_frame(), notes]


def profile(
    fit: Fit,
    parameters: Iterable[str] | None = None,
    *,
    level: float = 0.95,
    workers: int | None = None,
    progress: Progress = None,
    executor: AnyExecutor | None = None,
    checkpoint: Checkpoint | None = None,
) -> Profile:
    """Move each parameter away from its estimate while the others are refitted.

    τ is the signed root of the cost's rise in units of s², and the interval is |τ| ≤ t.
    `executor` and `checkpoint` are as in `fit_many`; a job is one side of one parameter.
    """
    resources, level = Resources(workers, progress), check_level(level)
    baseline = baseline_for_walks(fit, resources)
    chosen = positions_of(fit, names_of(fit) if parameters is None else parameters)
    threshold = t_quantile_of(fit, level)
    paths = [path for j in chosen for path in parameter_paths(baseline, j, threshold)]
    identity = {"choice of parameters": chosen, "level": level}
    walks = spread_walks(baseline, paths, resources, executor, checkpoint, identity)
    return collect(fit, level, chosen, [path.origin for path in paths[::2]], walks)


def collect(
    fit: Fit, level: float, chosen: list[int], origins: list[Sample], walks: list[Walk]
) -> Profile:
    names = names_of(fit)
    index, spans, traces = index_of(names[j] for j in chosen), {}, {}
    rows: list[tuple[float, float, bool, str]] = []
    notes = [] if fit.converged else ["The fit has not converged, so these are not intervals."]
    notes += note_on_coverage(fit, level)
    for name, origin, down, up in zip(index, origins, walks[::2], walks[1::2], strict=True):
        samples = [*down.samples[::-1], origin, *up.samples]
        spans[name] = slice(len(rows), len(rows) + len(samples))
        rows += [
            (
                s.value,
                math.copysign(s.tau, s.value - origin.value),
                s.converged,
                listing(_on_bound(s, names, name)),
            )
            for s in samples
        ]
        traces[name] = pd.DataFrame(np.array([s.theta for s in samples]), None, index_of(names))
        for side, walk in (("lower", down), ("upper", up)):
            notes += _describe_end(f"The {side} end of {name}", walk, names, name)

    # pandas cuts a table faster than it makes one.
    table = pd.DataFrame(rows, columns=index_of(["value", "tau", "converged", "on_bound"]))
    curves = {name: table.iloc[span].reset_index(drop=True) for name, span in spans.items()}

    better = better_minimum(fit, walks)
    if better is not None:
        place = listing(f"{name} = {figure(value)}" for name, value in better.items())
        notes.insert(
            0,
            f"A better minimum was met on the way, near {place}. These intervals belong to the "
            "poorer one: fit again from `better`.",
        )
    ends = np.reshape([walk.value for walk in walks], (-1, 2))
    outcomes = np.reshape([walk.end.value for walk in walks], (-1, 2))
    return Profile(
        fit,
        level,
        intervals(ends[:, 0], ends[:, 1], index),
        intervals(outcomes[:, 0], outcomes[:, 1], index),
        curves,
        traces,
        better,
        tuple(notes),
    )


def better_minimum(fit: Fit, walks: Sequence[Walk]) -> pd.Series | None:
    samples = [sample for walk in walks for sample in walk.samples]
    # Where τ falls there is another minimum, and the steps may have passed over its bottom.
    dips = [
        later.theta
        for walk in walks
        for earlier, later in pairwise(walk.samples)
        if later.excess < earlier.excess - _CLEARLY_BETTER
    ]
    if dips:
        baseline = baseline_of(fit)
        jobs = FitJobs(count=len(dips), starts=np.array(dips), methods=[Method.lm])
        found = run_fits(baseline.objective.core, jobs, Resources(1, False))
        ends = zip(found.theta, baseline.excess(found.cost), found.status, strict=True)
        samples += [
            baseline.origin._replace(theta=theta, excess=excess)
            for theta, excess, status in ends
            if status == CONVERGED
        ]
    lowest = min(samples, key=lambda sample: sample.excess, default=None)
    if lowest is None or lowest.excess > -_CLEARLY_BETTER:
        return None
    return pd.Series(lowest.theta, names_of(fit), name="better")


def notes_on_minimum(fit: Fit, walks: Sequence[Walk]) -> list[str]:
    """For results that have no `better` of their own."""
    notes = [] if fit.converged else ["The fit has not converged."]
    if better_minimum(fit, walks) is not None:
        notes.append("A better minimum was met on the way. See profile().")
    return notes


def _on_bound(sample: Sample, names: list[str], own: str) -> list[str]:
    roles = sample.roles.tolist()
    return [n for n, role in zip(names, roles, strict=True) if role in ON_BOUND and n != own]


def _describe_end(what: str, walk: Walk, names: list[str], own: str) -> list[str]:
    if walk.end == End.FAILED:
        return [f"{what} is unknown: the model or the refits failed before it was reached."]
    if walk.end == End.FOUND and walk.last and (bound := _on_bound(walk.last, names, own)):
        return [f"{what} may be due to the bound of {listing(bound)}, not to the data."]
    return []
