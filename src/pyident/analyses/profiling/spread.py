"""Walks as work to be run in chunks, which travel and are stored as plain arrays."""

from collections.abc import Mapping, Sequence

import numpy as np

from pyident.analyses.profiling.refits import Baseline, Path, Sample
from pyident.analyses.profiling.trail import End, Walk
from pyident.analyses.profiling.walk import run_walks
from pyident.arrays import Columns
from pyident.execution.checkpoint import Checkpoint
from pyident.execution.driver import run_in_chunks
from pyident.execution.engines import AnyExecutor
from pyident.execution.fingerprint import describe
from pyident.execution.resources import Resources
from pyident.execution.work import Estimate, Work

_ENDS = tuple(End)
# The fields of a sample that matter once its walk has ended.
_STORED = ("position", "value", "theta", "excess", "converged", "roles")


def spread_walks(
    baseline: Baseline,
    paths: Sequence[Path],
    resources: Resources,
    executor: AnyExecutor | None,
    checkpoint: Checkpoint | None,
    identity: Mapping[str, object],
) -> list[Walk]:
    """What `run_walks` gives. `identity` is whatever, beyond the baseline, decides the paths."""
    if not paths or (executor is None and checkpoint is None):
        return run_walks(baseline, paths, resources)
    work = Work(
        "Profiling",
        len(paths),
        _compute,
        baseline,
        lambda span: paths[span.start : span.stop],
        lambda: {**describe(baseline.objective), **identity},
        baseline.objective.model.thread_safe,
        Estimate(baseline.solution.theta, baseline.solution.stderr),
    )
    found = run_in_chunks(work, resources, executor, checkpoint)
    return [_walk_of(found, job) for job in range(len(paths))]


def _compute(baseline: Baseline, paths: Sequence[Path], resources: Resources) -> Columns:
    """Each field of the samples is [walk][sample]. After a walk's own samples comes its `last`."""
    walks = run_walks(baseline, paths, resources)
    found = {
        "end": np.array([_ENDS.index(walk.end) for walk in walks]),
        "end_value": np.array([walk.value for walk in walks], dtype=float),
        "samples": np.array([len(walk.samples) for walk in walks]),
        "has_last": np.array([walk.last is not None for walk in walks]),
    }
    origin, width = baseline.origin, int(found["samples"].max()) + 1
    rows = [walk.samples + [walk.last or origin] * (width - len(walk.samples)) for walk in walks]
    for name in _STORED:
        values = [[getattr(sample, name) for sample in row] for row in rows]
        found[name] = np.array(values, dtype=np.asarray(getattr(origin, name)).dtype)
    return found


def _walk_of(found: Columns, job: int) -> Walk:
    def sample(k: int) -> Sample:
        values = (found[name][job, k] for name in _STORED)
        return Sample(*(value if value.ndim else value.item() for value in values))

    count = int(found["samples"][job])
    return Walk(
        _ENDS[found["end"][job]],
        float(found["end_value"][job]),
        [sample(k) for k in range(count)],
        sample(count) if found["has_last"][job] else None,
    )
