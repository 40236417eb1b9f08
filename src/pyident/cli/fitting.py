"""The commands that estimate parameters."""

from typing import Annotated

from typer import Option

import pyident
from pyident.cli import options as o
from pyident.cli.messages import exit_unless
from pyident.cli.output import Output, attributes, labelled
from pyident.cli.placement import Placement
from pyident.cli.source import Source


def fit(
    *,
    source: Source,
    method: o.Method = None,
    starts: o.Starts = None,
    time_limit: o.SearchTime = None,
    seed: o.Seed = None,
    max_evaluations: o.MaxEvaluations = None,
    output: Output,
    placement: Placement,
) -> None:
    """Estimate the parameters, and give the verdict."""
    from pyident.fitting.result import derived_dates, scaled_intervals

    search = o.given(method=method, starts=o.starts_of(starts), seed=seed)
    search |= o.given(time_limit=time_limit, max_evaluations=max_evaluations)
    with placement.entered() as where:
        output.check(source)
        found = pyident.fit(source.problem, **search, **where)
    progress = False if placement.progress is False else None
    check = pyident.reliability(found, workers=placement.workers, progress=progress)
    output.show(
        found,
        table=lambda: labelled(found.to_frame()),
        content=lambda: {
            **attributes(found, "estimates stderr wrss converged"),
            **attributes(check, "verdict explanation offset ratio threshold checks"),
            **attributes(found, "status dof observations sigma loglik aic bic evaluations"),
            "intervals": found.confint(),
            "scaled_intervals": scaled_intervals(found),
            "derived": found.derived,
            "derived_dates": derived_dates(found),
            **attributes(found, "correlation parameter_status minima notes"),
        },
        text=lambda: f"{found}\n\n{check}",
    )
    exit_unless(found.converged)


def batch(
    *,
    source: Source,
    by: Annotated[
        str | None,
        Option(
            metavar="COLUMN", help="What names the data sets: by default, wells or experiments."
        ),
    ] = None,
    assess: Annotated[bool, Option("--assess", help="Add each fit's verdict.")] = False,
    method: o.Method = None,
    max_evaluations: o.MaxEvaluations = None,
    output: Output,
    placement: Placement,
) -> None:
    """Fit each group of the data's rows separately."""
    search = o.given(method=method, max_evaluations=max_evaluations)
    with placement.entered() as where:
        output.check(source)
        found = pyident.fit_many(source.ungrouped_problem, by, assess=assess, **search, **where)
    output.show(
        found,
        table=lambda: labelled(found.to_frame(), found.status.index.name),
        content=lambda: attributes(
            found, "estimates stderr wrss dof converged status verdict derived notes"
        ),
    )
    exit_unless(found.converged.any())


def select(
    *,
    source: Source,
    parameter: o.Parameters = None,
    threshold: o.Threshold = None,
    min_importance: Annotated[
        float | None, Option(metavar="SHARE", help="Of the most important parameter's.")
    ] = None,
    max_rounds: Annotated[int | None, Option(metavar="N", help="Of choosing and fitting.")] = None,
    method: o.Method = None,
    starts: o.Starts = None,
    seed: o.Seed = None,
    workers: o.Workers = None,
    output: Output,
) -> None:
    """Choose the parameters that the data can determine, and fit those."""
    output.check(source)
    choice = o.given(
        parameters=parameter,
        threshold=threshold,
        min_importance=min_importance,
        max_rounds=max_rounds,
    )
    search = o.given(method=method, starts=o.starts_of(starts), seed=seed, workers=workers)
    found = pyident.select(source.problem, **choice, **search)
    output.show(
        found,
        table=lambda: labelled(found.fit.to_frame()),
        content=lambda: {
            **attributes(found, "parameters fixed status notes"),
            **attributes(found.fit, "estimates stderr converged derived"),
            "collinearity": found.identifiability.collinearity(found.parameters),
            "rounds": found.to_frame(),
        },
    )
    exit_unless(found.fit.converged)
