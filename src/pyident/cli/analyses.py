"""The commands that examine a fit, or a plan of measurements."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

import pyident
from pyident.cli import options as o
from pyident.cli.messages import exit_unless
from pyident.cli.output import Output, attributes, labelled, write_csv
from pyident.cli.placement import Placement
from pyident.cli.source import Source, read_at
from pyident.errors import PyidentError

if TYPE_CHECKING:
    from pyident import Batch, Fit


def profile(
    *,
    source: Source,
    parameter: o.Parameters = None,
    level: o.Level = None,
    starts: o.Starts = None,
    seed: o.Seed = None,
    output: Output,
    placement: Placement,
) -> None:
    """Give profile intervals, which need not be symmetric."""
    with placement.entered() as where:
        output.check(source)
        fit = source.fit(starts, seed=seed, **placement.for_first_fit(where, starts))
        found = pyident.profile(fit, **o.given(parameters=parameter, level=level), **where)
    output.show(
        found,
        table=lambda: labelled(found.to_frame()),
        content=lambda: {
            **attributes(fit, "estimates converged"),
            **attributes(found, "level intervals outcomes better notes"),
            "curves": {name: curve.to_dict("list") for name, curve in found.curves.items()},
        },
    )
    exit_unless(fit.converged)


def monte_carlo(
    *,
    source: Source,
    n: Annotated[int | None, Option("-n", "--n", metavar="N", help="How many refits.")] = None,
    method: Annotated[
        str | None, Option(metavar="NAME", help="parametric, bootstrap or jackknife.")
    ] = None,
    level: o.Level = None,
    starts: o.Starts = None,
    seed: o.Seed = None,
    samples: Annotated[
        Path | None, Option(metavar="PATH", help="Write each converged refit as a row of CSV.")
    ] = None,
    output: Output,
    placement: Placement,
) -> None:
    """Refit perturbed data, to see how the estimates spread."""
    with placement.entered() as where:
        output.check(source, samples)
        fit = source.fit(starts, seed=seed, **placement.for_first_fit(where, starts))
        plan = o.given(n=n, method=method, level=level, seed=seed)
        found = pyident.monte_carlo(fit, **plan, **where)
    if samples:
        write_csv(labelled(found.samples, "refit"), samples)
    output.show(
        found,
        table=lambda: labelled(found.to_frame()),
        content=lambda: {
            **attributes(fit, "estimates converged"),
            **attributes(found, "stderr bias intervals level method seed failed"),
            "n": len(found.status),
        },
    )
    exit_unless(fit.converged and len(found.samples))


def identify(
    *,
    source: Source,
    fitted: o.Fitted = False,
    at: o.At = None,
    parameter: o.Parameters = None,
    threshold: o.Threshold = None,
    size: Annotated[
        int | None, Option(metavar="N", help="Also find the best subset of this size.")
    ] = None,
    output: Output,
) -> None:
    """Say which parameters the data can determine."""
    output.check(source)
    fit = source.fit() if fitted else source.saved_fit
    options = o.given(parameters=parameter, at=read_at(at), threshold=threshold)
    found = pyident.identifiability(fit or source.problem, **options)
    best = None if size is None else found.best(size)
    output.show(
        found,
        table=lambda: labelled(found.importance),
        content=lambda: {
            **attributes(found, "importance ranking threshold notes"),
            "collinearity": found.collinearity(),
            "best": None if best is None else attributes(best, "parameters gamma proven"),
        },
        text=lambda: str(found) if best is None else f"{found}\n\nThe best {size}:\n{best}",
    )
    exit_unless(fit is None or fit.converged)


def report(
    *,
    source: Source,
    output: Annotated[
        Path | None,
        Option("-o", "--output", metavar="PATH", help="By default, FILE's name with .html."),
    ] = None,
    by: Annotated[
        str | None, Option(metavar="COLUMN", help="Report a batch, with a fit for each group.")
    ] = None,
    title: Annotated[str | None, Option(metavar="TEXT", help="The heading of the page.")] = None,
    level: o.Level = None,
    starts: o.Starts = None,
    seed: o.Seed = None,
    time_limit: Annotated[
        float | None, Option(metavar="SECONDS", help="For the Hessian, profiles and regions.")
    ] = None,
    workers: o.Workers = None,
) -> None:
    """Write one HTML file with the verdict, estimates and pictures."""
    path = output or source.file.parent / f"{source.file.stem}.html"
    source.check_writable(path)
    fit: Fit | Batch
    if source.saved_batch is not None:
        fit = source.saved_batch
    elif by or (source.saved_fit is None and source.is_wide):
        if starts is not None:
            raise PyidentError("The fits of a batch have one start each. Leave out --starts.")
        fit = pyident.fit_many(source.problem, by, assess=True, workers=workers)
    else:
        fit = source.fit(starts, seed=seed, workers=workers)
    options = o.given(title=title, level=level, time_limit=time_limit, workers=workers)
    pyident.report(fit, path, **options)
    print(f"Wrote {path}.")
    exit_unless(fit.converged if isinstance(fit, pyident.Fit) else fit.converged.any())
