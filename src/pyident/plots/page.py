"""The report: one HTML file that needs no other."""

import os
from collections.abc import Callable, Iterator
from datetime import datetime
from functools import partial
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from pyident.analyses.identifiability.analysis import identifiability, judgement_of
from pyident.analyses.profiling.profile import Profile
from pyident.analyses.reliability import Reliability, details_of, has_quick_curvature
from pyident.analyses.residuals import residuals
from pyident.atomic import atomic_write
from pyident.checks import number
from pyident.data import Table
from pyident.display import date_texts, figure, percent, sections_of
from pyident.errors import PyidentError, listing
from pyident.fitting.batch import Batch
from pyident.fitting.doubts import doubts_on_intervals, note_on_weights
from pyident.fitting.named_quantities import named_quantities
from pyident.fitting.result import (
    Fit,
    goodness_of,
    headline_of,
    noise_of,
    note_on_scales,
    scaled_intervals,
    solution_of,
)
from pyident.fitting.solution import check_level
from pyident.fitting.verdict import Verdict, has_radii
from pyident.plots import diagnostics, fits, profiles, regions, subsets
from pyident.plots.batch_page import batch_parts
from pyident.plots.blocks import BESIDE_ESTIMATES, Block, collected, html, picture
from pyident.plots.canvas import MOST_PANELS, PHONE
from pyident.plots.checks import checks_of
from pyident.plots.findings import HEADLINES, Findings, Missing, attempt
from pyident.plots.rounding import interval, rounded, with_error
from pyident.plots.scales import unit_of
from pyident.plots.settings import settings_of, tables_of
from pyident.problem import ingredients_of

# A larger table is left out, to keep the page small. A round size, not measured.
_MOST_CELLS = 20_000
# Profiles and sensitivities that get a panel each.
_MOST_DRAWN = 12
_FIRST_SCREEN = ("Estimates", "Data and model")


def report(
    fit: Fit | Batch,
    path: str | os.PathLike[str],
    *,
    title: str | None = None,
    level: float = 0.95,
    time_limit: float = 60.0,
    workers: int | None = None,
) -> Path:
    """Write one HTML file: the verdict, the estimates, pictures, and how to repeat the fit.

    That of a batch has the verdict, the estimates and the curve of each data set.

    The Hessian, the profiles and the exact regions share about `time_limit` seconds. Where a part
    cannot be computed, or not in that time, the page gives the reason in its place.
    """
    if not isinstance(fit, Batch):
        solution_of(fit)
    level = check_level(level)
    if number(time_limit, "time_limit", finite=False) < 0:
        raise PyidentError(f"time_limit must be a number of seconds, not {time_limit}.")
    if not isinstance(path, str | os.PathLike):
        raise PyidentError(f"path must name a file, such as 'report.html', not {path!r}.")
    template = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    ).from_string(files(__package__).joinpath("page.html").read_text("utf-8"))
    # The file is opened first, so that a bad path is refused before the long work.
    with atomic_write(path) as file:
        if isinstance(fit, Batch):
            verdict, chapters = batch_parts(fit, level, time_limit, workers)
        else:
            found = Findings(fit, level, time_limit, workers)
            verdict, chapters = _verdict(found), _chapters(found)
        page = template.render(
            title=title
            or f"Fit{'s' * isinstance(fit, Batch)} to {listing(fit.problem.outputs, 4)}",
            source=ingredients_of(fit.problem).setup.table.source,
            date=datetime.now().astimezone().strftime("%Y-%m-%d %H:%M %Z"),
            verdict=verdict,
            first={name: chapters.pop(name) for name in _FIRST_SCREEN},
            chapters=chapters,
            model=str(fit.problem.model),
            settings={name: html(table) for name, table in settings_of(fit).items()},
            tables={name: attempt(partial(_data, t)) for name, t in tables_of(fit).items()},
        )
        file.write(page.encode("utf-8", "replace"))
    return Path(path)


def _data(table: Table) -> Block:
    if len(table) * len(table.columns) > _MOST_CELLS:
        return html(
            f"It is too large to include. Keep {table.source} with this report, and the options "
            "with which it was read."
        )
    cells = table.to_frame().astype(object).fillna("")
    texts = cells.map(lambda v: str(v).removesuffix(".0") if isinstance(v, float) else str(v))
    headers = {name: f"{name} ({unit})" for name, unit in table.units.items() if unit}
    return html(texts.rename(columns=headers).rename_axis("row"))


def _verdict(found: Findings) -> dict[str, Any]:
    fit, test, undetermined = found.fit, found.test, found.undetermined()
    name, (tone, headline) = "not tested", ("doubt", "nothing vouches for these estimates")
    if isinstance(test, Reliability):
        name, (tone, headline) = test.verdict.replace("_", " "), HEADLINES[test.verdict]
    advice, notes = found.explanation, list(fit.notes)
    if isinstance(found.profile, Profile) and found.profile.better is not None:
        tone, headline = "bad", "but there is a better minimum, so fit again"
        notes.insert(0, found.profile.notes[0])
    elif tone == "doubt" and not fit.converged:
        tone, headline = HEADLINES[Verdict.NOT_CONVERGED]
    elif tone == "good" and any(note_on_weights(fit)):
        tone, headline = "doubt", "a minimum, but the weights bias the estimates"
    elif tone == "good" and undetermined:
        tone, headline = "doubt", "a local minimum, but some parameters are poorly determined"
    elif tone == "good" and any(doubts_on_intervals(fit, found.level)):
        tone, headline = "doubt", "a minimum, but read the note on its intervals"
    elif tone == "good" and not (
        isinstance(advice, str)
        and has_quick_curvature(fit)
        and found.tested().curvature.symmetric_ok
    ):
        tone, headline = "doubt", "a local minimum, but use the profile intervals"
    advice = advice.reason if isinstance(advice, Missing) else advice
    return {
        "name": name,
        "tone": tone,
        "headline": headline,
        "advice": advice.splitlines(),
        "checks": checks_of(test) if isinstance(test, Reliability) else [],
        "undetermined": undetermined,
        "notes": [note for note in notes if note not in advice],
    }


def _chapters(found: Findings) -> dict[str, list[Block]]:
    fit = found.fit
    makers: dict[str, Callable[[Findings], Iterator[Block]]] = {
        "Estimates": _estimates,
        "Data and model": _fitted,
        "Estimates with more digits": _more_digits,
        "Residuals": _residuals,
        "Profiles": _profiles,
        "Confidence regions": _regions,
        "Sensitivities": _sensitivities,
        "Identifiability": _identifiability,
        "Reliability test": _test,
    }
    if fit.minima is not None:
        makers["Starts"] = _starts
    return {title: collected(make(found)) for title, make in makers.items()}


def _estimates(found: Findings) -> Iterator[Block]:
    fit, level = found.fit, percent(found.level)
    ends, how = scaled_intervals(fit, found.level), f"of ± t·stderr. {note_on_scales(fit)}"
    if isinstance(found.profile, Profile):
        ends, how = found.profile.intervals, "from the profiles."
        how += f" {found.profile.notes[-1]}" if found.is_by_parts else ""
    tables = list(_rounded_tables(fit, pd.concat([fit.estimates, fit.stderr, ends], axis=1), level))
    caption = f"Estimates ± their standard errors, and {level} intervals {how}"
    if fit.problem.derived:
        named = named_quantities(fit, found.level)
        table = _rounded(named.table, "derived", level)
        for name, dates in named.dates.items():
            date, first, last = date_texts(*dates)
            table.loc[name] = [date, first if first == last else f"{first} to\n{last}"]
        tables.insert(1, table)
        caption += " Those of derived quantities are ± t·se."
    if fixed := [name for name, p in fit.problem.parameters.items() if p.fixed]:
        caption += f" Held fixed: {listing(f'{n} = {figure(fit.values[n])}' for n in fixed)}."
    setup = ingredients_of(fit.problem).setup
    if unit := unit_of(setup, setup.own_time):
        caption += f" The unit of time is {unit}."
    yield from map(html, tables)
    yield html(caption)


def _more_digits(found: Findings) -> Iterator[Block]:
    fit = found.fit
    table = pd.concat([fit.estimates, fit.stderr, scaled_intervals(fit, found.level)], axis=1)
    if isinstance(found.profile, Profile):
        table = table.join(found.profile.intervals.add_prefix("profile "))
    if (fit.parameter_status != "estimated").any():
        table["status"] = fit.parameter_status
    yield html(headline_of(fit))
    yield html(table)
    yield html(
        f"Lower and upper are the ends of the {percent(found.level)} interval of ± t·stderr. "
        + note_on_scales(fit)
    )
    yield html(goodness_of(fit))


def _rounded(table: pd.DataFrame, heading: str, level: str) -> pd.DataFrame:
    """From the columns value, se, lower and upper."""
    rows = [[with_error(v, se), interval(low, high, se)] for v, se, low, high in table.to_numpy()]
    return pd.DataFrame(rows, table.index, [heading, f"{level} interval"])


def _rounded_tables(fit: Fit, table: pd.DataFrame, level: str) -> Iterator[pd.DataFrame]:
    """Parameters that each experiment has for itself stand side by side, with their intervals."""
    setup = ingredients_of(fit.problem).setup
    own = [name for name, p in setup.parameters.items() if p.per_experiment and not p.fixed]
    own = own if len(table) > _MOST_DRAWN and len(own) <= 3 else []
    shared = table.drop([label for name in own for label in setup.labels_of(name)])
    if len(shared):
        yield _rounded(shared, "estimate", level)
    if own:
        columns = {
            f"{name} ({level} interval)": [
                f"{rounded(value, se)} ({interval(low, high, se)})"
                for value, se, low, high in table.loc[setup.labels_of(name)].to_numpy()
            ]
            for name in own
        }
        yield pd.DataFrame(columns, list(setup.experiments))


def _fitted(found: Findings) -> Iterator[Block]:
    yield from picture(lambda: fits.data(found.fit, level=found.level), BESIDE_ESTIMATES)


def _sensitivities(found: Findings) -> Iterator[Block]:
    setup = ingredients_of(found.fit.problem).setup
    own = [n for n, p in setup.parameters.items() if not p.fixed and n in setup.equations.free]
    names = [label for name in own for label in setup.labels_of(name)]
    if len(names) > MOST_PANELS:
        names = [setup.labels_of(name)[0] for name in own[:MOST_PANELS]]
        yield html(f"For {len(names)} of the {len(setup.estimated)} estimates.")
    yield from picture(lambda: fits.sensitivities(found.fit, parameters=names or None))


def _residuals(found: Findings) -> Iterator[Block]:
    result = residuals(found.fit, level=found.level)
    yield from picture(lambda: diagnostics.residuals(result))
    yield from map(html, sections_of(result))


def _profiles(found: Findings) -> Iterator[Block]:
    if isinstance(result := found.profile, Missing):
        yield result
        return
    yield html(
        "Each parameter is moved while the others are refitted, and τ measures how much worse the "
        "fit gets. The interval ends where τ crosses a dashed line. Where the profile is straight, "
        "the symmetric interval holds."
    )
    names = list(result.curves)
    if len(names) > MOST_PANELS:
        gaps = (result.intervals - found.fit.confint(found.level)).abs().fillna(np.inf).sum(axis=1)
        bent = (gaps / found.fit.stderr).fillna(np.inf).nlargest(_MOST_DRAWN).index
        names = [name for name in names if name in bent]
        yield html(f"These are the {len(names)} that are least straight.")
    yield from picture(lambda: profiles.overview(result, parameters=names))
    yield from map(html, result.notes)


def _regions(found: Findings) -> Iterator[Block]:
    regions.in_matrix(found.fit, None)
    test = found.tested()
    yield html(
        "An ellipse approximates the exact region, which holds the values that agree with the "
        "data. It is joint for all the parameters, so it is wider than their intervals. A long, "
        "thin, slanted region means that two parameters compensate each other."
    )
    # Without its exact region, an ellipse says little more than its correlation does.
    drawn = list(found.exact) or found.pairs[:1]
    yield from picture(lambda: regions.some_pairs(test, drawn, found.exact))
    correlation = found.fit.correlation
    rows = {f"{a} and {b}": rounded(correlation[a][b], 0.01) for a, b in found.pairs}
    yield html(pd.Series(rows).rename_axis("most correlated").to_frame("correlation"))
    if len(found.exact) < len(found.pairs):
        yield html(
            "An exact region takes thousands of refits, so it is drawn only where there is time "
            f"to spare. region() computes one. {found.exact_failure}"
        )


def _identifiability(found: Findings) -> Iterator[Block]:
    result = identifiability(found.fit)
    yield html(
        "Importance says how much each parameter moves the outputs, and γ how nearly the changes "
        "of several cancel. The threshold on γ is a rule of thumb that ignores the amount of "
        "noise: precise data can give narrow intervals above it."
    )
    yield from picture(lambda: subsets.importance(result), PHONE)
    yield from picture(lambda: subsets.collinearity(result), PHONE)
    yield from map(html, judgement_of(result))


def _test(found: Findings) -> Iterator[Block]:
    test = found.tested()
    yield from map(html, details_of(test))
    if has_radii(noise_of(found.fit)) or len(test.steps) > 1:
        yield from picture(lambda: diagnostics.step_search(test))


def _starts(found: Findings) -> Iterator[Block]:
    yield from picture(lambda: fits.minima(found.fit))
    if found.fit.minima is not None:
        yield html(found.fit.minima.head(10))
