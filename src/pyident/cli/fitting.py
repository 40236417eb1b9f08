"""The commands that estimate parameters."""

import pyident
from pyident.cli import options as o
from pyident.cli.messages import Exit


def fit(
    file: o.File,
    data: o.Data = None,
    method: o.Method = None,
    starts: o.Starts = None,
    max_evaluations: o.MaxEvaluations = None,
    seed: o.Seed = None,
    json: o.Json = False,
    workers: o.Workers = None,
    progress: o.Progress = None,
) -> None:
    """Estimate the parameters, and give the verdict on the estimate."""
    from pyident.cli.output import to_json

    search = o.given(method=method, starts=starts, max_evaluations=max_evaluations, seed=seed)
    found = pyident.fit(o.open_problem(file, data), **search, workers=workers, progress=progress)
    check = pyident.reliability(found, workers=workers)
    if json:
        names = ("estimates", "stderr", "wrss", "dof", "sigma", "converged", "status")
        print(to_json({name: getattr(found, name) for name in names} | {"verdict": check.verdict}))
    else:
        print(found, check, sep="\n\n")
    if not found.converged:
        raise SystemExit(int(Exit.NOT_CONVERGED))
