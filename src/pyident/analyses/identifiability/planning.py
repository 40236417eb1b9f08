"""What to measure next: a locally optimal design, with the standard errors to expect."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, get_args

import numpy as np
import pandas as pd

from pyident._core import Scope
from pyident.analyses.identifiability.analysis import check_budget
from pyident.analyses.identifiability.columns import Columns
from pyident.analyses.identifiability.exchange import Criterion, ExchangeSearch, decorrelated
from pyident.analyses.identifiability.measurements import check_output, has_values
from pyident.analyses.identifiability.searches import not_proven
from pyident.analyses.identifiability.sensitivities import Derivatives, Point
from pyident.checks import check_choice, whole
from pyident.display import Result, Section, as_notes
from pyident.errors import PyidentError, listing
from pyident.fitting.result import Fit
from pyident.problem import Problem, ingredients_of, objective_of
from pyident.specification.coercion import as_mapping, as_options
from pyident.specification.options import Noise

_AIMS = {
    "D": "the smallest confidence region (D)",
    "E": "the shortest longest axis of the confidence region (E)",
    "A": "the smallest sum of variances (A)",
    "gamma": "the lowest gamma",
}
# A guard against a mistyped n: each pass of exchanges costs n factorisations of n rows.
_MOST_MEASUREMENTS = 10_000


@dataclass(frozen=True, eq=False, repr=False)
class Design(Result):
    """`measurements` has a row for each chosen one: its time or predictors, and its `output`.

    A replicate is a repeated row. `candidates` has the same columns, and the `count` taken of each.
    `stderr` has the columns `before` and `after`, and `gamma` those two entries; what is not
    determined is infinite. The design is `proven` best if every other one was tried.
    """

    measurements: pd.DataFrame
    candidates: pd.DataFrame
    criterion: str
    values: pd.Series
    stderr: pd.DataFrame
    gamma: pd.Series
    proven: bool
    notes: tuple[str, ...]

    def to_frame(self) -> pd.DataFrame:
        return self.measurements.copy()

    def _sections(self) -> list[Section]:
        chosen = self.candidates[self.candidates["count"] > 0].reset_index(drop=True)
        return [
            f"{len(self.measurements)} measurements from {len(self.candidates):,} candidates, for "
            f"{_AIMS[self.criterion]}:",
            chosen,
            "The standard errors to expect, if the parameters have these values:",
            pd.concat([self.values, self.stderr], axis=1),
            f"Gamma is {self.gamma['before']:.4g} before and {self.gamma['after']:.4g} after.",
            as_notes(self.notes),
        ]


def design(
    problem: Problem | Fit,
    candidates: Any,
    n: int,
    *,
    criterion: Criterion = "D",
    parameters: Iterable[str] | None = None,
    noise: Mapping[str, Noise] | None = None,
    spread: Mapping[str, float] | None = None,
    augment: bool = True,
    replicates: bool = True,
    budget: int = 10_000_000,
    seed: int = 0,
) -> Design:
    """Choose `n` measurements, at a fit's estimates or a problem's starts.

    `candidates` are times or values of the predictor, a table of times and conditions, or either of
    these for each output. A table may name each row's `output`; otherwise a row offers every
    observed one. `criterion` is "D", "E", "A" or "gamma"; E and A count each parameter in units of
    its spread. `parameters` are those to determine, by default the ones not fixed. `noise` gives
    that of new measurements, by output. With `augment`, they add to the values already measured.
    Without `replicates`, a candidate is taken once at most. `budget` limits the designs examined.
    """
    check_choice(criterion, "criterion", get_args(Criterion))
    n, budget, seed = whole(n, "n"), check_budget(budget), whole(seed, "seed", 0)
    if n > _MOST_MEASUREMENTS:
        raise PyidentError(
            f"n is above the limit, {_MOST_MEASUREMENTS:,}. Repeat a smaller design."
        )
    point = _point_of(problem, parameters)
    spreads, notes = point.spreads(spread, needed=criterion in ("A", "E"))
    offered = _offered(point, candidates, noise)
    # A second reading at one time would repeat the error of the first.
    replicates = replicates and offered.correlation is None
    if not replicates and n > len(offered.labels):
        raise PyidentError(
            f"n is {n}, but there are only {len(offered.labels)} candidates. Allow replicates."
        )
    rows = offered.whitened * ~point.silent(offered, spreads)
    measured = rows[:0]
    if augment and has_values(ingredients_of(point.problem).observables):
        own = point.at_own_rows()
        measured = own.whitened * ~point.silent(own, spreads) / point.sigma
    priors = point.prior_rows()
    base = measured if criterion == "gamma" else np.vstack([measured, priors])

    def columns(*parts: np.ndarray) -> Columns:
        return Columns.of(np.vstack(parts), point.names, point.tolerance)

    # E, A and γ cannot rank singular designs, whereas D still finds the one of the highest rank.
    possible = columns(base, rows)
    if criterion != "D" and min(possible.rank(), columns(base).rank() + n) < len(point.names):
        notes.append(f"Every design is singular, so D takes the place of {criterion}.")
        criterion = "D"
    units = spreads.to_numpy()
    search = ExchangeSearch(base * units, rows * units, n, replicates, budget, offered.correlation)
    chosen, proven = search.run(criterion, seed)

    stages = {
        "before": [measured],
        "after": [measured, decorrelated(rows, offered.correlation, chosen)],
    }
    errors = {stage: columns(*parts, priors).stderr for stage, parts in stages.items()}
    stderr = pd.DataFrame(errors, point.names)
    if search.exhausted:
        notes.append(not_proven(budget, "designs"))
    elif not proven:
        notes.append(
            "Not proven best: there are too many designs, so they were searched by exchange."
        )
    if undetermined := listing(stderr.index[np.isinf(stderr["after"])]):
        cure = "Raise n." if possible.rank() == len(point.names) else "Offer other candidates."
        notes.append(f"Still not determined: {undetermined}. {cure}")
    if objective_of(point.problem).noise.robust:
        notes.append("The standard errors are those of least squares, not of the robust loss.")
    return Design(
        offered.labels.iloc[chosen].reset_index(drop=True),
        offered.labels.assign(count=np.bincount(chosen, minlength=len(rows))),
        criterion,
        point.theta[point.names],
        stderr,
        pd.Series({stage: columns(*parts).gamma for stage, parts in stages.items()}, name="gamma"),
        proven,
        (*notes, *point.noise_note),
    )


def _point_of(source: Problem | Fit, parameters: Iterable[str] | None) -> Point:
    point = Point.of(source, parameters)
    if parameters is not None:
        return point
    free = [name for name in point.names if name in ingredients_of(point.problem).setup.estimated]
    if not free:
        raise PyidentError("Every parameter is fixed. Name those to determine with parameters=.")
    return Point.of(source, free)


def _offered(point: Point, candidates: Any, noise: object) -> Derivatives:
    """The candidates, whitened by the true size of their noise."""
    if candidates is None:
        raise PyidentError("candidates is None. Give times, or a table of times and conditions.")
    given = {
        name: as_options(Noise, value, f"noise of '{name}'")
        for name, value in as_mapping(noise, "noise").items()
    }
    for name, each in given.items():
        check_output(point.setup, name)
        adds = each.estimate or each.correlation or each.distribution == "negative_binomial"
        if adds or each.relative_to == "fitted" or isinstance(each.sd, str):
            raise PyidentError(f"The noise of '{name}' must be given in numbers: sd or relative.")
    cure = "Give it as noise={output: Noise(sd=...)}."
    model = objective_of(point.problem).noise
    found = point.at_plan(
        candidates, {**point.problem.noise, **given}, cure, apart=model.correlated
    )
    scopes = {each.scope for each in model.inputs}
    shared = scopes - {Scope.row} or (scopes and found.labels["output"].nunique() > 1)
    if shared and not model.diagonal:
        raise PyidentError(
            "Measurements that share a noisy input are correlated, and design takes them as "
            "independent. To accept that, use problem.replace(input_covariance='diagonal')."
        )
    absolute = found.labels["output"].isin([name for name in given if given[name].known])
    sigma = np.where(absolute, 1, point.sigma)
    return found._replace(whitened=found.whitened / sigma[:, None], signal=found.signal / sigma)
