"""The report: one HTML file that needs no other."""

import base64
import os
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
from markupsafe import Markup

from pyident.analyses.identifiability.analysis import identifiability
from pyident.analyses.profiling.profile import Profile
from pyident.analyses.reliability import Reliability
from pyident.analyses.residuals import residuals
from pyident.atomic import atomic_write
from pyident.checks import number
from pyident.data import Table
from pyident.display import Section, as_html, percent, sections_of
from pyident.errors import PyidentError, listing
from pyident.fitting.result import Fit, note_on_weights, solution_of
from pyident.fitting.solution import check_level
from pyident.fitting.verdict import Verdict
from pyident.plots import diagnostics, fits, profiles, regions, subsets
from pyident.plots.canvas import Picture, as_png, styled
from pyident.plots.findings import Findings, Missing, attempt
from pyident.plots.settings import settings_of, tables_of
from pyident.problem import ingredients_of

# Images have more pixels than their width on the page, to stay sharp on a dense screen.
_DPI, _SCREEN_DPI = 130, 100
# A larger table is left out, to keep the page small. A round size, not measured.
_MOST_CELLS = 20_000
_HEADLINES = {
    Verdict.RELIABLE: ("good", "a minimum that passes every check"),
    Verdict.POOR_FIT: ("bad", "the residuals contradict the model or its noise"),
    Verdict.CURVED: ("doubt", "the standard errors do not hold"),
    Verdict.INACCURATE: ("bad", "the integration is too coarse for these estimates"),
    Verdict.NOT_SMOOTH: ("doubt", "do not use the standard errors"),
    Verdict.UNIDENTIFIABLE: ("bad", "the data cannot determine every parameter"),
    Verdict.NOT_CONVERGED: ("bad", "do not use these estimates"),
}


@dataclass(frozen=True)
class Image:
    png: str
    description: str
    width: int


Block = Markup | Image | Missing


def report(
    fit: Fit,
    path: str | os.PathLike[str],
    *,
    title: str | None = None,
    level: float = 0.95,
    time_limit: float = 60.0,
    workers: int | None = None,
) -> Path:
    """Write one HTML file: the verdict, the estimates, pictures, and how to repeat the fit.

    The Hessian, the profiles and the exact regions share about `time_limit` seconds. Where a part
    cannot be computed, or not in that time, the page gives the reason in its place.
    """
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
        found = Findings(fit, level, time_limit, workers)
        page = template.render(
            title=title or f"Fit to {listing(fit.problem.outputs, 4)}",
            source=ingredients_of(fit.problem).setup.table.source,
            date=datetime.now().astimezone().strftime("%Y-%m-%d %H:%M %Z"),
            verdict=_verdict(found),
            chapters=_chapters(found),
            model=str(fit.problem.model),
            settings={name: _html(table) for name, table in settings_of(fit).items()},
            tables={name: attempt(partial(_data, t)) for name, t in tables_of(fit).items()},
        )
        file.write(page.encode("utf-8", "replace"))
    return Path(path)


def _html(section: Section) -> Markup:
    return Markup(as_html(section, most_rows=None))


def _data(table: Table) -> Markup:
    if len(table) * len(table.columns) > _MOST_CELLS:
        raise PyidentError(f"It is too large to include. Keep {table.source} with this report.")
    return _html(table.to_frame().astype(object).fillna("").map(str).rename_axis(columns="row"))


def _verdict(found: Findings) -> dict[str, Any]:
    fit, test, undetermined = found.fit, found.test, found.undetermined()
    name, (tone, headline) = "not tested", ("doubt", "nothing vouches for these estimates")
    if isinstance(test, Reliability):
        name, (tone, headline) = test.verdict.replace("_", " "), _HEADLINES[test.verdict]
    advice, notes = found.explanation, list(fit.notes)
    if isinstance(found.profile, Profile) and found.profile.better is not None:
        tone, headline = "bad", "but there is a better minimum, so fit again"
        notes.insert(0, found.profile.notes[0])
    elif tone == "doubt" and not fit.converged:
        tone, headline = _HEADLINES[Verdict.NOT_CONVERGED]
    elif tone == "good" and any(note_on_weights(fit)):
        tone, headline = "doubt", "a minimum, but the weights bias the estimates"
    elif tone == "good" and undetermined:
        tone, headline = "doubt", "a local minimum, but some parameters are poorly determined"
    elif tone == "good" and not (isinstance(advice, str) and found.tested().curvature.symmetric_ok):
        tone, headline = "doubt", "a local minimum, but use the profile intervals"
    return {
        "name": name,
        "tone": tone,
        "headline": headline,
        "advice": (advice.reason if isinstance(advice, Missing) else advice).splitlines(),
        "undetermined": undetermined,
        "notes": notes,
    }


def _chapters(found: Findings) -> dict[str, list[Block]]:
    fit = found.fit
    makers: dict[str, Callable[[Findings], Iterator[Block]]] = {
        "Estimates": _estimates,
        "Data and model": lambda _: _picture(lambda: fits.data(fit, level=found.level)),
        "Residuals": _residuals,
        "Profiles": _profiles,
        "Confidence regions": _regions,
        "Sensitivities": lambda _: _picture(lambda: fits.sensitivities(fit)),
        "Identifiability": _identifiability,
        "Reliability test": _test,
    }
    if fit.minima is not None:
        makers["Starts"] = _starts
    chapters: dict[str, list[Block]] = {}
    for title, make in makers.items():
        blocks = chapters[title] = []
        # What a chapter gave before it failed stays in it.
        if outcome := attempt(partial(blocks.extend, make(found))):
            blocks.append(outcome)
    return chapters


def _picture(draw: Callable[[], Picture]) -> Iterator[Block]:
    with styled(), warnings.catch_warnings():
        # The tables show such a name in the browser's fonts.
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure = draw()
        png = base64.b64encode(as_png(figure, _DPI)).decode()
    yield Image(png, str(figure.get_label()), round(_SCREEN_DPI * figure.get_figwidth()))


def _estimates(found: Findings) -> Iterator[Block]:
    fit, level = found.fit, percent(found.level)
    headline, *rest = sections_of(fit)
    goodness, *rest = rest[1:] if len(fit.estimates) else rest
    table = pd.concat([fit.estimates, fit.stderr, fit.confint(found.level)], axis=1)
    caption = f"Lower and upper are the ends of the symmetric {level} interval, ± t·stderr."
    if isinstance(found.profile, Profile):
        table = table.join(found.profile.intervals.add_prefix("profile "))
        caption += " Where the profile interval differs from it, use the profile interval."
    if table.isna().any(axis=None):
        caption += " NaN is unknown."
    if (fit.parameter_status != "estimated").any():
        table["status"] = fit.parameter_status
    yield from map(_html, (headline, table, caption, goodness))
    if rest and isinstance(rest[0], str) and rest[0].startswith("Correlation"):
        yield from map(_html, rest[:2])


def _residuals(found: Findings) -> Iterator[Block]:
    result = residuals(found.fit, level=found.level)
    yield from _picture(lambda: diagnostics.residuals(result))
    yield from map(_html, sections_of(result))


def _profiles(found: Findings) -> Iterator[Block]:
    if isinstance(result := found.profile, Missing):
        yield result
        return
    yield _html(
        "Each parameter is moved while the others are refitted, and τ measures how much worse the "
        "fit gets. The interval ends where τ crosses a dashed line. Where the profile is straight, "
        "the symmetric interval holds."
    )
    yield from _picture(lambda: profiles.overview(result))
    yield from map(_html, result.notes)


def _regions(found: Findings) -> Iterator[Block]:
    (names, remark), test = regions.in_matrix(found.fit, None), found.tested()
    yield _html(
        "The exact region holds the values that agree with the data. The Fisher and Hessian "
        "ellipses approximate it. A long, thin, slanted region means that two parameters "
        "compensate each other."
    )
    yield from _picture(lambda: regions.matrix(test, names, found.exact, remark))
    if found.exact_lacking:
        yield Missing(found.exact_lacking)


def _identifiability(found: Findings) -> Iterator[Block]:
    result = identifiability(found.fit)
    yield _html(
        "Importance says how much each parameter moves the outputs, and γ how nearly the changes "
        "of several cancel. The threshold on γ is a rule of thumb that ignores the amount of "
        "noise: precise data can give narrow intervals above it."
    )
    yield from _picture(lambda: subsets.overview(result))
    yield from map(_html, sections_of(result)[2:])


def _test(found: Findings) -> Iterator[Block]:
    test = found.tested()
    if not isinstance(found.explanation, Missing):
        # The verdict and its explanation head the page already.
        yield from map(_html, sections_of(test)[2:])
    yield from _picture(lambda: diagnostics.step_search(test))


def _starts(found: Findings) -> Iterator[Block]:
    yield from _picture(lambda: fits.minima(found.fit))
    if found.fit.minima is not None:
        yield _html(found.fit.minima.head(10))
