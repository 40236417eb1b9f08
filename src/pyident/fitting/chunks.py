"""Fits as work to be run in chunks."""

import time
from collections.abc import Mapping
from typing import Any

import numpy as np

from pyident._core import FitJobs, FitResults, Table
from pyident.arrays import Columns
from pyident.execution.checkpoint import Checkpoint
from pyident.execution.driver import run_in_chunks
from pyident.execution.engines import AnyExecutor
from pyident.execution.fingerprint import describe, describe_settings
from pyident.execution.resources import Resources
from pyident.execution.work import Estimate, Work
from pyident.fitting.jobs import run_fits
from pyident.lowering.compiled_model import CompiledModel
from pyident.lowering.layout import cut
from pyident.lowering.objective import Objective

# A chunk's own fields of FitJobs, and its own data sets if they are not shared.
_Part = tuple[dict[str, Any], Table | None]
_Shared = tuple[CompiledModel, Table | None, FitJobs, tuple[str, ...]]
_FOR_EACH_JOB = "starts", "held", "pins", "sets", "redrawn", "to_beat"
# A checkpoint has each field of FitResults under its own name, or under this one.
_STORED_AS = {"cost_per_variance": "unit"}


def spread_fits(
    objective: Objective,
    jobs: FitJobs,
    resources: Resources,
    label: str = "Fitting",
    *,
    executor: AnyExecutor | None,
    checkpoint: Checkpoint | None,
    identity: Mapping[str, object] | None = None,
    estimate: Estimate | None = None,
    needed: tuple[str, ...] = FitResults._fields,
) -> FitResults:
    """What `run_fits` gives, bit for bit. Only the `needed` fields travel and are stored.

    `identity` is whatever, beyond the objective, decides the starts and the resampling.
    """
    if executor is None and checkpoint is None:
        return run_fits(objective.core, jobs, resources, label)
    own = {name: getattr(jobs, name) for name in _FOR_EACH_JOB}
    own = {n: a for n, a in own.items() if a.ndim == 2 - (n == "sets") and len(a) == jobs.count}
    common = jobs._replace(observations=[], **dict.fromkeys(own, ()))
    is_cut = executor is not None and "sets" in own
    deadline = time.monotonic() + jobs.seconds

    def part(span: range) -> _Part:
        chosen = slice(span.start, span.stop)
        changes: dict[str, Any] = {name: array[chosen] for name, array in own.items()}
        changes["observations"] = [array[chosen] for array in jobs.observations]
        changes |= {"count": len(span), "first_index": jobs.first_index + span.start}
        changes["seconds"] = deadline - time.monotonic()
        if not is_cut:
            return changes, None
        sets = range(changes["sets"].min(), changes["sets"].max() + 1)
        return changes | {"sets": changes["sets"] - sets.start}, cut(objective.layout, sets)

    def describe_all() -> dict[str, object]:
        return {**describe(objective), **(identity or {}), **describe_settings(jobs)}

    shared = objective.sized_model, None if is_cut else objective.layout, common, needed
    work = Work(
        label,
        jobs.count,
        _compute,
        shared,
        part,
        describe_all,
        objective.model.thread_safe,
        estimate,
        deadline,
    )
    found = run_in_chunks(work, resources, executor, checkpoint)
    return FitResults(
        **{name: found.get(_STORED_AS.get(name, name), np.empty(0)) for name in needed}
    )


def _compute(shared: _Shared, part: _Part, resources: Resources) -> Columns:
    (model, whole, jobs, needed), (changes, own) = shared, part
    table = own or whole
    assert table
    found = run_fits(model.with_data(table), jobs._replace(**changes), resources)
    return {_STORED_AS.get(n, n): array for n in needed if len(array := getattr(found, n))}
