"""What the report of a batch holds."""

import time
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from pyident.analyses.profiling.profile import profile
from pyident.display import percent
from pyident.errors import PyidentError, listing
from pyident.fitting.batch import Batch, fit_at
from pyident.fitting.many import with_verdicts
from pyident.fitting.verdict import Verdict
from pyident.plots import batch_grid, samples
from pyident.plots.blocks import BESIDE_ESTIMATES, Block, collected, html, picture
from pyident.plots.findings import HEADLINES, Missing
from pyident.plots.rounding import interval, rounded, with_error
from pyident.status import Status

# The table of a larger batch is cut short, to keep the page small. A round size, not measured.
_MOST_ROWS = 2000


def batch_parts(
    batch: Batch, level: float, time_limit: float, workers: int | None
) -> tuple[dict[str, Any], dict[str, list[Block]]]:
    """The verdict, and the chapters."""
    end = time.monotonic() + time_limit
    batch = with_verdicts(batch, workers)
    chapters = {
        "Estimates": _summary(batch),
        "Data and model": _grid(batch),
        "Each data set": _each(batch),
        "Profile intervals": _intervals(batch, level, end, workers),
        "Spread of the estimates": _spread(batch),
    }
    return _verdict(batch), {title: collected(parts) for title, parts in chapters.items()}


def _verdict(batch: Batch) -> dict[str, Any]:
    outcomes = pd.Series(batch_grid.outcomes_of(batch), batch.status.index)
    advice, good = [], int((outcomes == Verdict.RELIABLE.value).sum())
    for outcome, count in outcomes.value_counts().drop("reliable", errors="ignore").items():
        word = str(outcome).replace(" ", "_")
        meaning = (
            f"{HEADLINES[Verdict(word)][1]}." if word in list(Verdict) else Status(word).advice
        )
        labels = listing(outcomes.index[outcomes == outcome], 24)
        advice.append(f"{count:,} {outcome} ({labels}): {meaning}")
    return {
        "name": f"{good:,} of {len(batch):,} reliable",
        "tone": "good" if good == len(batch) else "doubt" if 2 * good >= len(batch) else "bad",
        "headline": "look at the others before using them" if advice else "each passes every check",
        "advice": advice,
        "checks": [],
        "undetermined": {},
        "notes": list(batch.notes),
    }


def _values(batch: Batch) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The estimates and the derived quantities, and their standard errors."""
    names = [name for name in batch.derived if f"{name}_se" in batch.derived]
    errors = batch.derived[[f"{name}_se" for name in names]].set_axis(names, axis=1)
    return batch.estimates.join(batch.derived[names]), batch.stderr.join(errors)


def _summary(batch: Batch) -> Iterator[Block]:
    good = [outcome == "reliable" for outcome in batch_grid.outcomes_of(batch)]
    chosen, kind = (good, "reliable") if any(good) else (batch.converged.to_numpy(), "converged")
    values, errors = (table[chosen] for table in _values(batch))
    rows = {}
    for name, column in values.dropna(axis=1, how="all").items():
        own = errors[str(name)].to_numpy()
        ends = (rounded(column.iloc[k], own[k]) for k in (column.argmin(), column.argmax()))
        se = errors[str(name)].median()
        rows[name] = [rounded(column.median(), se), " to ".join(ends), rounded(se, se)]
    yield html(pd.DataFrame.from_dict(rows, "index", columns=["median", "range", "median se"]))
    yield html(f"Over the {len(values):,} {kind} fits.")


def _grid(batch: Batch) -> Iterator[Block]:
    yield from picture(lambda: batch_grid.curves(batch), BESIDE_ESTIMATES)


def _each(batch: Batch) -> Iterator[Block]:
    values, errors = (table.head(_MOST_ROWS) for table in _values(batch))
    cells = {name: list(map(with_error, values[name], errors[name])) for name in values}
    # A fit lacks only those parameters that the noise of other sets needs.
    lacking = batch.estimates.isna().to_numpy() & batch.converged.to_numpy()[:, None]
    for row, column in np.argwhere(lacking[:_MOST_ROWS]):
        cells[values.columns[column]][row] = ""
    for name, dates in batch.derived.head(_MOST_ROWS).select_dtypes("datetime").items():
        cells[name] = dates.dt.strftime("%Y-%m-%d %H:%M").fillna("unknown").tolist()
    table = pd.DataFrame(cells, values.index).assign(
        verdict=batch_grid.outcomes_of(batch)[:_MOST_ROWS]
    )
    yield html("Each estimate with its standard error. One that has none is not determined.")
    yield html(table.rename_axis(index=None))
    if len(batch) > _MOST_ROWS:
        yield Missing(f"The data sets after the first {_MOST_ROWS:,}. Use to_frame() for all.")


def _intervals(batch: Batch, level: float, end: float, workers: int | None) -> Iterator[Block]:
    """Only for fits that the data determine: the walks of the others are long and say little."""
    rows, notes = {}, list[Block]()
    outcomes = batch_grid.outcomes_of(batch)
    wanted = [k for k, word in enumerate(outcomes) if word in ("reliable", "poor fit", "curved")]
    for k in wanted[:_MOST_ROWS]:
        if time.monotonic() > end:
            notes.append(Missing("The other data sets need more time. Raise time_limit."))
            break
        with suppress(PyidentError):
            fit = fit_at(batch, k)
            found = profile(fit, level=level, workers=workers, progress=False)
            ends = found.intervals.join(fit.stderr)
            rows[batch.status.index[k]] = {n: interval(*row) for n, row in ends.iterrows()}
            if found.better is not None:
                notes.append(html(f"{batch.status.index[k]}: {found.notes[0]}"))
    yield html(
        f"At {percent(level)}, for each fit that ended at a minimum which the data determine."
    )
    yield html(pd.DataFrame.from_dict(rows, "index").fillna(""))
    yield from notes


def _spread(batch: Batch) -> Iterator[Block]:
    yield from picture(lambda: samples.batch(batch))
