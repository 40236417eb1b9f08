"""Choosing which parameters to estimate: rank, choose, fit, and again at the new point."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import pandas as pd

from pyident._core import FitJobs
from pyident.analyses.identifiability.analysis import (
    THRESHOLD,
    Identifiability,
    check_budget,
    check_threshold,
    identifiability,
)
from pyident.analyses.identifiability.columns import Columns
from pyident.analyses.identifiability.searches import (
    BUDGET,
    describe_gamma,
    largest_subset,
    not_proven,
)
from pyident.analyses.identifiability.sensitivities import Point, given_spreads
from pyident.checks import number, whole
from pyident.display import Result, Section, as_notes, sections_of
from pyident.errors import ModelError, PyidentError, listing
from pyident.execution.progress import Progress
from pyident.execution.resources import Resources
from pyident.fitting.jobs import methods_called, run_fits
from pyident.fitting.result import Fit, names_of, solution_of
from pyident.fitting.single import as_fit, fit
from pyident.problem import Problem, ingredients_of, objective_of

_OUTCOMES = {
    "stable": "The choice is stable",
    "cycle": "NOT STABLE: the choice goes round in a cycle",
    "max_rounds": "NOT STABLE: the choice was still changing at the limit of rounds",
}


@dataclass(frozen=True, eq=False)
class Round:
    """`gamma` is that of the subset where it was chosen, and `gamma_after` at its estimates."""

    ranking: tuple[str, ...]
    parameters: tuple[str, ...]
    gamma: float
    proven: bool
    fit: Fit
    gamma_after: float


@dataclass(frozen=True, eq=False, repr=False)
class Selection(Result):
    """The chosen `parameters`, their `fit`, and the `identifiability` of all candidates there.

    `fixed` are the other candidates, which keep their starts. `status` is "stable", "cycle" or
    "max_rounds". `rounds` shows the way there.
    """

    parameters: tuple[str, ...]
    fixed: tuple[str, ...]
    fit: Fit
    identifiability: Identifiability
    status: str
    rounds: tuple[Round, ...]
    notes: tuple[str, ...]

    def to_frame(self) -> pd.DataFrame:
        """A row for each round."""
        rows = [
            {
                "size": len(each.parameters),
                "gamma": each.gamma,
                "gamma_after": each.gamma_after,
                "wrss": each.fit.wrss,
                "converged": each.fit.converged,
                "fixed": ", ".join(name for name in each.ranking if name not in each.parameters),
            }
            for each in self.rounds
        ]
        return pd.DataFrame(rows, pd.RangeIndex(1, len(rows) + 1, name="round"))

    def _sections(self) -> list[Section]:
        gamma = self.identifiability.collinearity(self.parameters)
        return [
            f"{_OUTCOMES[self.status]}. Estimated: {listing(self.parameters, 30)}, with "
            f"{describe_gamma(gamma)}. Fixed: {listing(self.fixed, 30) or 'none'}.",
            self.to_frame(),
            as_notes(self.notes),
            *sections_of(self.fit),
        ]


def select(
    problem: Problem,
    *,
    parameters: Iterable[str] | None = None,
    spread: Mapping[str, float] | None = None,
    scale: Mapping[str, float] | None = None,
    threshold: float = THRESHOLD,
    min_importance: float = 0.01,
    max_rounds: int = 10,
    budget: int = BUDGET,
    method: str | Sequence[str] = "auto",
    starts: int = 1,
    seed: int = 0,
    workers: int | None = None,
    progress: Progress = None,
) -> Selection:
    """Choose an identifiable subset and fit it, until the choice at the estimates is the same.

    A round takes the largest subset with γ below `threshold`, and among equals the last round's,
    or else the one highest in the ranking. A parameter needs `min_importance` times the largest
    msqr. The candidates are `parameters`, by default all, the fixed ones too; every other parameter
    of the model keeps its start. The other options are those of `identifiability` and `fit`.
    """
    setup = ingredients_of(problem).setup
    if not 0 <= number(min_importance, "min_importance") <= 1:
        raise PyidentError(f"min_importance is a share from 0 to 1, not {min_importance}.")
    threshold, budget = check_threshold(threshold), check_budget(budget)
    max_rounds, point = whole(max_rounds, "max_rounds"), Point.of(problem, parameters)
    groups = {
        name: setup.labels_of(name)
        for name, parameter in setup.parameters.items()
        if set(setup.labels_of(name)) & set(point.names) and len(set(parameter.bounds)) > 1
    }
    if not groups:
        raise PyidentError("Every candidate has equal bounds. Widen those that may be estimated.")
    candidates = [label for labels in groups.values() for label in labels]
    stated = given_spreads(candidates, spread)
    analyse = partial(identifiability, parameters=candidates, scale=scale, threshold=threshold)
    refit = partial(
        fit, method=method, starts=starts, seed=seed, workers=workers, progress=progress
    )

    analyses = [analyse(problem, spread=stated)]
    rounds: list[Round] = []
    while True:
        earlier = [each.parameters for each in rounds]
        current = earlier[-1] if earlier else ()
        chosen, proven = _choose(analyses[-1], groups, current, min_importance, budget)
        if chosen in earlier or len(rounds) == max_rounds:
            break
        fitted = refit(_with_only(problem, [n for n in groups if groups[n][0] in chosen]))
        if rounds:
            fitted = _or_from(rounds[-1].fit, fitted, workers)
        # An estimate that nears 0 is no better known for that, so a default spread never shrinks.
        grown = {
            name: max(abs(fitted.estimates[name]), analyses[0].spread[name])
            for name in chosen
            if point.setup.estimated[name].spread is None
        }
        analyses.append(analyse(fitted, spread=grown | stated))
        before, after = (each.collinearity(chosen) for each in analyses[-2:])
        rounds.append(Round(tuple(analyses[-2].ranking), chosen, before, proven, fitted, after))

    status = "stable" if chosen == earlier[-1] else "cycle" if chosen in earlier else "max_rounds"
    contenders = range(earlier.index(chosen) if chosen in earlier else 0, len(rounds))
    final = min(contenders, key=lambda k: _merit(rounds[k], threshold))
    kept = rounds[final]
    notes = [] if status == "stable" else [f"The answer is that of round {final + 1}."]
    if not kept.proven:
        notes.append(not_proven(budget))
    if kept.gamma_after >= threshold:
        notes.append("At its estimates, this subset is above the threshold.")
    if freed := [name for name in kept.parameters if name not in setup.estimated]:
        notes.append(f"Fixed in the problem, but estimated here: {listing(freed)}.")
    fixed = tuple(name for name in candidates if name not in kept.parameters)
    if fixed:
        notes.append(
            "The estimates are conditional on the fixed values: see identifiability.bias()."
        )
    return Selection(
        kept.parameters, fixed, kept.fit, analyses[final + 1], status, tuple(rounds), tuple(notes)
    )


def _choose(
    analysis: Identifiability,
    groups: Mapping[str, list[str]],
    current: tuple[str, ...],
    min_importance: float,
    budget: int,
) -> tuple[tuple[str, ...], bool]:
    """A `per_experiment` parameter is taken in all experiments, or in none."""
    msqr, matrix = analysis.importance["msqr"], analysis.sensitivities
    if not msqr.max():
        raise PyidentError("No candidate has any effect on the outputs. Try other starting values.")
    sizes = pd.Series({n: (msqr[labels] ** 2).sum() ** 0.5 for n, labels in groups.items()})
    ranked = list(sizes.sort_values(ascending=False, kind="stable").index)
    ranked = [name for name in ranked if sizes[name] >= min_importance * sizes.max()]
    columns = Columns.of(matrix.to_numpy(), matrix.columns, analysis.tolerance)
    important = {label for name in ranked for label in groups[name]}
    still_important = current and important >= set(current)
    holds = still_important and analysis.collinearity(current) < analysis.threshold
    while ranked:
        order = [label for name in ranked for label in groups[name]]
        chosen, proven = largest_subset(columns.named(order), analysis.threshold, budget)
        split = [name for name in ranked if len({label in chosen for label in groups[name]}) > 1]
        if not split and holds and len(current) >= len(chosen):
            return current, proven
        if not split:
            return tuple(name for name in columns.names if name in chosen), proven
        ranked.remove(split[-1])
    raise PyidentError("No candidate has an effect in every experiment. Drop per_experiment.")


def _with_only(problem: Problem, chosen: list[str]) -> Problem:
    """Parameters of the noise alone stay as they are."""
    used = ingredients_of(problem).setup.equations.free
    return problem.replace(
        parameters={
            name: replace(parameter, fixed=name not in chosen) if name in used else parameter
            for name, parameter in problem.parameters.items()
        }
    )


def _or_from(previous: Fit, fitted: Fit, workers: int | None) -> Fit:
    """The better of a fit and one that starts from the previous round's estimates."""
    objective = objective_of(fitted.problem)
    shared = previous.estimates[previous.estimates.index.isin(names_of(fitted))]
    start = objective.setup.theta(dict(zip(shared.index, shared, strict=True)))
    with suppress(ModelError):
        job = FitJobs(starts=start, methods=methods_called(fitted.method))
        found = run_fits(objective.core, job._replace(matrices=True), Resources(workers))
        other = as_fit(fitted.problem, fitted.method, job, found, "")
        return min(fitted, other, key=lambda each: (not each.converged, solution_of(each).cost))
    return fitted


def _merit(each: Round, threshold: float) -> tuple[bool, float, float]:
    """Lower is better: converged, then identifiable at its estimates, then closest to the data."""
    excess = max(each.gamma_after, threshold)
    return not each.fit.converged, excess, solution_of(each.fit).cost
