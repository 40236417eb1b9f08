"""Fits as work to be run in chunks."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pyident.execution.checkpoint import Checkpoint
from pyident.execution.driver import run_in_chunks
from pyident.execution.engines import AnyExecutor
from pyident.execution.fingerprint import describe
from pyident.execution.resources import Resources
from pyident.execution.work import Work
from pyident.fitting.jobs import FitJobs, Outcomes, run_fits
from pyident.lowering.objective import Objective
from pyident.lowering.portions import Blueprint, Portion, can_be_cut, cut

# A chunk's own fields of FitJobs, and the data for a Blueprint.
_Part = tuple[dict[str, Any], tuple[Any, ...]]


def spread_fits(
    objective: Objective,
    jobs: FitJobs,
    resources: Resources,
    label: str = "Fitting",
    *,
    executor: AnyExecutor | None,
    checkpoint: Checkpoint | None,
    identity: Mapping[str, object] | None = None,
    needed: tuple[str, ...] = (),
) -> Outcomes:
    """What `run_fits` gives, bit for bit.

    `identity` is whatever, beyond the objective, decides the starts and the resampling. With
    `needed`, only those outcomes travel and are stored.
    """
    if executor is None and checkpoint is None:
        return run_fits(objective, jobs, resources, label)
    own = [name for name in ("starts", "held", "pins", "sets") if _has_rows(jobs, name)]
    common = replace(jobs, observations=(), **dict.fromkeys(own))  # type: ignore[arg-type]
    in_portions = executor is not None and "sets" in own and can_be_cut(objective)

    def part(span: range) -> _Part:
        chosen = slice(span.start, span.stop)
        changes: dict[str, Any] = {name: getattr(jobs, name)[chosen] for name in own}
        changes["observations"] = tuple(array[chosen] for array in jobs.observations)
        changes |= {"count": len(span), "first_index": jobs.first_index + span.start}
        if not in_portions:
            return changes, ()
        sets = range(changes["sets"].min(), changes["sets"].max() + 1)
        return changes | {"sets": changes["sets"] - sets.start}, cut(objective, sets)

    def describe_all() -> dict[str, object]:
        # The last digits of computed starts and noise may differ from one CPU to the next.
        settings = replace(common, count=0, starts=np.empty(0), resampling=None)
        return {
            **describe(objective),
            **(identity or {}),
            "observations": jobs.observations,
            "settings": settings,
        }

    shared = Blueprint.of(objective) if in_portions else objective, common, needed
    work = Work(label, jobs.count, _compute, shared, part, describe_all, objective.threads(2) > 1)
    return run_in_chunks(work, resources, executor, checkpoint)


def _has_rows(jobs: FitJobs, name: str) -> bool:
    """Whether a field has a row for each job."""
    array = getattr(jobs, name)
    return np.ndim(array) == (1 if name == "sets" else 2) and len(array) == jobs.count


def _compute(
    shared: tuple[Objective | Blueprint, FitJobs, tuple[str, ...]],
    part: _Part,
    resources: Resources,
) -> Outcomes:
    (source, jobs, needed), (changes, data) = shared, part
    objective = Portion(source, *data) if isinstance(source, Blueprint) else source
    found = run_fits(objective, replace(jobs, **changes), resources)
    return {name: found[name] for name in needed or found}
