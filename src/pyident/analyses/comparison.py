"""Several models for the same data, side by side."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from pyident._core import Distribution
from pyident.analyses.reliability import reliability
from pyident.display import Result, Section
from pyident.errors import PyidentError, listing
from pyident.fitting.result import Fit, linearisation_of, noise_of, parameter_count, solution_of
from pyident.fitting.solution import tail_probability
from pyident.fitting.verdict import Verdict
from pyident.problem import objective_of

_NESTED = {Distribution.poisson: Distribution.negative_binomial}


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Result):
    """`table` has a row for each fit, and `tests` one for each fit against the next smaller one.

    A test holds only if the smaller model is a special case of the larger, which is for the user
    to know. It is the extra-sum-of-squares F test; or, where the noise is known or estimated as
    parameters, the likelihood-ratio test, with F = χ²/df.
    """

    table: pd.DataFrame
    tests: pd.DataFrame

    def to_frame(self) -> pd.DataFrame:
        """Each fit, with its test against the next smaller one."""
        return self.table.join(self.tests.set_index("full")[["F", "p"]])

    def _sections(self) -> list[Section]:
        doubtful = self.table.index[self.table["verdict"] != Verdict.RELIABLE.value]
        sections: list[Section] = [f"{len(self.table)} fits to the same data.", self.table]
        if len(self.tests):
            sections += ["Tests, which hold if the models are nested:", self.tests]
        if len(doubtful):
            sections.append(
                f"Note: the estimates of {listing(doubtful)} are not reliable. That is a reason to "
                "reject a structure, however well it fits."
            )
        return sections


def compare(*fits: Fit, **named: Fit) -> Comparison:
    """AIC, AICc, BIC, the verdicts, and F tests. Keywords name the fits: `compare(simple=a)`."""
    by_name = {f"fit {k}": fit for k, fit in enumerate(fits, start=1)} | named
    if len(by_name) < 2:
        raise PyidentError("compare() needs at least two fits.")
    for fit in by_name.values():
        solution_of(fit)  # which refuses anything else
    first, *others = by_name
    for name in others:
        if not _same_observations(by_name[first], by_name[name]):
            raise PyidentError(
                f"{first} and {name} are fits to different data, so they cannot be compared. "
                "Fit every model to the same observations."
            )
    table = pd.DataFrame(list(map(_summary, by_name.values())), list(by_name))
    order = sorted(by_name, key=lambda name: parameter_count(by_name[name]))
    rows = [
        (reduced, full, *test)
        for reduced, full in pairwise(order)
        if (test := _test(by_name[reduced], by_name[full]))
    ]
    return Comparison(table, pd.DataFrame(rows, columns=["reduced", "full", "df", "dof", "F", "p"]))


def _same_observations(a: Fit, b: Fit) -> bool:
    """The same values, in any order and under any names, at the same times and predictors."""
    objectives = [objective_of(fit.problem) for fit in (a, b)]
    tables = [objective.setup.table for objective in objectives]
    used = [
        {o.setup.column(name) for name in o.setup.equations.free} | {o.runs.time_column}
        for o in objectives
    ]
    shared = sorted(c for c in used[0] & used[1] if c and all(t.is_numeric(c) for t in tables))
    records = []
    for fit, objective, table in zip((a, b), objectives, tables, strict=True):
        linear = linearisation_of(fit)
        observed = objective.observed[linear.output, linear.row]
        columns = np.array(
            [observed, linear.censoring, *(table.numbers(c)[linear.row] for c in shared)]
        )
        records.append(columns[:, np.lexsort(columns)])
    return np.array_equal(records[0], records[1], equal_nan=True)


def _summary(fit: Fit) -> dict[str, object]:
    k, aic = parameter_count(fit), fit.aic
    spare = fit.observations - k - 1
    return {
        "parameters": len(fit.estimates),
        "dof": fit.dof,
        "wrss": fit.wrss,
        "loglik": fit.loglik,
        "aic": aic,
        "aicc": aic + 2 * k * (k + 1) / spare if spare > 0 else math.nan,
        "bic": fit.bic,
        "verdict": reliability(fit).verdict.value,
    }


def _test(reduced: Fit, full: Fit) -> tuple[int, float, float, float] | None:
    """None where the two differ in more than their models: in weights, scales, priors or loss."""
    df = parameter_count(full) - parameter_count(reduced)
    noises = [noise_of(fit) for fit in (reduced, full)]
    known = noises[1].known
    if df == 0 or any(n.robust or n.priors or n.known != known for n in noises):
        return None
    linear = [linearisation_of(fit) for fit in (reduced, full)]
    # Poisson's is the negative binomial distribution with an infinite size.
    kinds = [sorted(_NESTED.get(o.distribution, o.distribution) for o in n.outputs) for n in noises]
    if kinds[0] != kinds[1]:
        return None
    same_sd = any(n.by_terms for n in noises) or np.allclose(
        np.sort(linear[0].sd), np.sort(linear[1].sd), rtol=1e-12, atol=0
    )
    if not same_sd or linear[0].is_log.sum() != linear[1].is_log.sum():
        return None
    dof: float = math.inf
    size = 2 * (full.loglik - reduced.loglik)
    if not known:
        # With fixed weights this is (E_reduced - E_full)/s².
        dof = full.observations - len(full.estimates)
        ratio = reduced.wrss / full.wrss if full.wrss else math.inf
        size = dof * (math.expm1(size / full.observations) if noises[1].model_sd else ratio - 1)
    p = tail_probability(max(size, 0), df, dof, known)
    return df, dof, size / df, float(p)
