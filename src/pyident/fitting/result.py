"""The result of one fit."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import compress
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pyident._core import Linearisation, NoiseModel, Role
from pyident.caching import cached_property
from pyident.display import Result, Section, as_dated, as_notes, figure
from pyident.errors import PyidentError, hint_at, listing
from pyident.fitting.solution import (
    DeferredSolution,
    Solution,
    index_of,
    intervals,
    region_size,
    tail_probability,
)
from pyident.problem import (
    Problem,
    estimated_names,
    ingredients_of,
    objective_of,
    why_outdated,
)
from pyident.specification.options import value_of
from pyident.status import STATUSES, Status

if TYPE_CHECKING:
    from pyident.fitting.named_quantities import Named

_ROLE_NAMES = {
    Role.free: "estimated",
    Role.at_lower: "at lower bound",
    Role.at_upper: "at upper bound",
    Role.no_effect: "no effect",
    Role.compensated: "compensated",
}
_LARGEST_PRINTED_CORRELATION = 12
# Of the whitened observations' length: far above the error of an integration at any default.
_SAME_RESIDUALS = 1e-4


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Result):
    """An estimate, with its uncertainty in the linear approximation.

    The vectors and matrices hold the parameters that are not fixed. An unknown value is NaN, and
    `parameter_status` and `notes` give the reason.
    """

    problem: Problem
    method: tuple[str, ...]  # empty where nothing was searched
    _solution: Solution
    # After several starts: a row for each distinct end point, the best first.
    minima: pd.DataFrame | None = None
    starts: int = 1
    seed: int = 0
    max_evaluations: int | None = None
    # Whether `problem` has a lower rtol than the one that was given, which proved too coarse.
    tightened: bool = False
    # After a global search: how many of its starts were independent, how many of those led to this
    # minimum, and whether the time limit ended it.
    independent_starts: int = 0
    reached_by: int = 0
    timed_out: bool = False

    @property
    def estimates(self) -> pd.Series:
        return pd.Series(self._solution.theta.copy(), self._index, name="estimate", copy=False)

    @property
    def values(self) -> dict[str, float]:
        """The estimates, the fixed parameters and the constants, as `Model.simulate` takes them."""
        fixed = {name: value_of(p) for name, p in self.problem.parameters.items() if p.fixed}
        estimates = dict(zip(names_of(self), self._solution.theta.tolist(), strict=True))
        return estimates | fixed | dict(self.problem.constants)

    @property
    def stderr(self) -> pd.Series:
        return pd.Series(self._solution.stderr, self._index, name="stderr")

    @property
    def covariance(self) -> pd.DataFrame:
        return pd.DataFrame(self._solution.covariance, self._index, self._index, copy=True)

    @property
    def correlation(self) -> pd.DataFrame:
        stderr = self._solution.stderr
        with np.errstate(invalid="ignore"):
            return self.covariance.div(np.outer(stderr, stderr))

    @property
    def parameter_status(self) -> pd.Series:
        """Estimated, at a bound, without effect, or compensated by other parameters."""
        roles = [_ROLE_NAMES[Role(role)] for role in self._solution.roles]
        return pd.Series(roles, self._index, name="status")

    @property
    def wrss(self) -> float:
        """E, the sum of the squared whitened residuals."""
        return self._solution.wrss

    @property
    def observations(self) -> int:
        return self._solution.observations

    @property
    def dof(self) -> int:
        """The observations less the estimated parameters that are not on a bound."""
        return self._solution.dof

    @property
    def sigma(self) -> float:
        """s, the factor on the stated sds that the residuals call for; 1 if the noise is known."""
        return self._solution.sigma

    @property
    def status(self) -> Status:
        return STATUSES[self._solution.status]

    @property
    def converged(self) -> bool:
        return self.status == Status.CONVERGED

    @property
    def evaluations(self) -> int:
        """How often the model was computed."""
        return self._solution.evaluations

    @property
    def failed_evaluations(self) -> int:
        """How many trial points were rejected because the model failed there."""
        return self._solution.failures

    @property
    def loglik(self) -> float:
        """The log-likelihood, without priors. A robust loss has none: NaN."""
        if isinstance(self._solution, DeferredSolution):
            return self._solution.loglik
        return self._linearisation.log_likelihood()

    @property
    def aic(self) -> float:
        return 2 * parameter_count(self) - 2 * self.loglik

    @property
    def bic(self) -> float:
        return math.log(self.observations) * parameter_count(self) - 2 * self.loglik

    @property
    def notes(self) -> tuple[str, ...]:
        """Whatever should be known before the numbers are used."""
        from pyident.fitting.notes import notes_on

        return (why,) if (why := why_outdated(self.problem)) else tuple(notes_on(self))

    @property
    def derived(self) -> pd.DataFrame:
        """The quantities that the problem names: `value`, `se` and the 95% interval, ± t·se."""
        return self._named.table.copy()

    def confint(self, level: float = 0.95, *, log: Iterable[str] = ()) -> pd.DataFrame:
        """Intervals of ± t·stderr. For the parameters in `log`, they are symmetric in log θ."""
        theta = self._solution.theta
        half = t_quantile_of(self, level) * self._solution.stderr
        lower, upper = theta - half, theta + half
        for j in positions_of(self, log):
            if theta[j] <= 0:
                raise PyidentError(f"'{names_of(self)[j]}' is not above zero, so it has no log.")
            with np.errstate(over="ignore"):
                lower[j], upper[j] = theta[j] * np.exp(np.array([-1, 1]) * half[j] / theta[j])
        return intervals(lower, upper, self._index)

    def to_frame(self) -> pd.DataFrame:
        """Each estimate with its standard error, the t test against zero, and its 95% interval."""
        t = self.estimates / self.stderr
        p = tail_probability(t.to_numpy() ** 2, 1, self.dof, _is_noise_known(self))
        frame = pd.DataFrame({"estimate": self.estimates, "stderr": self.stderr, "t": t, "p": p})
        return frame.join(self.confint()).assign(status=self.parameter_status)

    @property
    def _index(self) -> pd.Index:
        return index_of(names_of(self))

    @cached_property
    def _named(self) -> "Named":
        from pyident.fitting.named_quantities import named_quantities

        return named_quantities(self)

    @cached_property
    def _linearisation(self) -> Linearisation:
        return objective_of(self.problem).linearise(self._solution.theta)

    def _sections(self) -> list[Section]:
        table = self.to_frame()
        table[["lower", "upper"]] = scaled_intervals(self)
        table["t"], table["p"] = table["t"].map("{:.2f}".format), table["p"].map("{:.2g}".format)
        if (table["status"] == _ROLE_NAMES[Role.free]).all():
            del table["status"]
        ends = {"lower": "lower 95%", "upper": "upper 95%"}
        sections: list[Section] = [
            headline_of(self),
            table.rename(columns=ends),
            note_on_scales(self),
        ]
        if self.problem.derived:
            named = self._named
            sections += [
                "Derived quantities, by the delta method:",
                named.table.rename(columns=ends),
                "\n".join(as_dated(name, *dates) for name, dates in named.dates.items()),
            ]
        sections.append(goodness_of(self))
        determined = self.stderr.dropna().index
        if 1 < len(determined) <= _LARGEST_PRINTED_CORRELATION:
            correlation = self.correlation.loc[determined, determined].map("{:.3f}".format)
            triangle = correlation.where(np.tri(len(determined), k=-1, dtype=bool), "")
            sections += ["Correlation of the estimates:", triangle.iloc[1:, :-1]]
        if self.minima is not None:
            sections += [
                f"Where the {self.minima['count'].sum()} starts ended:",
                self.minima.head(8),
            ]
        return [*sections, as_notes(self.notes)]


def solution_of(fit: Fit) -> Solution:
    if not isinstance(fit, Fit):
        raise PyidentError(
            f"This needs a Fit, from fit() or evaluate(), not a {type(fit).__name__}."
        )
    return fit._solution


def linearisation_of(fit: Fit) -> Linearisation:
    return fit._linearisation


def derived_dates(fit: Fit) -> pd.DataFrame:
    """The rows of `derived` that are times among dates, as dates."""
    return pd.DataFrame.from_dict(fit._named.dates, "index", columns=["value", "lower", "upper"])


def names_of(fit: Fit) -> list[str]:
    return estimated_names(fit.problem)


def having(fit: Fit, *roles: Role) -> tuple[str, ...]:
    """The names of the parameters that have one of these roles."""
    return tuple(compress(names_of(fit), np.isin(fit._solution.roles, roles)))


def noise_of(fit: Fit) -> NoiseModel:
    return objective_of(fit.problem).noise


def _is_noise_known(fit: Fit) -> bool:
    return fit.sigma == 1 if why_outdated(fit.problem) else noise_of(fit).known


def t_quantile_of(fit: Fit, level: float) -> float:
    """The half-width of an interval in standard errors."""
    return math.sqrt(region_size_of(fit, level, 1))


def region_size_of(fit: Fit, level: float, p: int) -> float:
    """The rise of the cost, in units of s², at the edge of a region in p parameters."""
    return float(region_size(level, p, fit.dof, _is_noise_known(fit)))


def scaled_intervals(fit: Fit, level: float = 0.95) -> pd.DataFrame:
    """± t·stderr on the scale of each parameter's search, so within what that scale allows."""
    from scipy.special import expit, logit

    theta, half = fit._solution.theta, t_quantile_of(fit, level) * fit._solution.stderr
    ends = np.outer(half, [-1, 1])
    with np.errstate(all="ignore"):
        for j, parameter in enumerate(ingredients_of(fit.problem).setup.estimated.values()):
            if parameter.scale == "log":
                ends[j] = theta[j] * np.exp(ends[j] / theta[j])
            elif parameter.scale == "logit":
                lower, width = parameter.bounds[0], np.ptp(parameter.bounds)
                share = (theta[j] - lower) / width
                ends[j] = lower + width * expit(
                    logit(share) + ends[j] / width / share / (1 - share)
                )
            else:
                ends[j] += theta[j]
    return intervals(ends[:, 0], ends[:, 1], fit._index)


def note_on_scales(fit: Fit) -> str:
    estimated = {name: p for name, p in fit.problem.parameters.items() if not p.fixed}
    count = len(estimated)
    return " ".join(
        f"Intervals on a {scale} scale: {'all' if 1 < len(own) == count else listing(own)}."
        for scale in ("log", "logit")
        if (own := [name for name, p in estimated.items() if p.scale == scale])
    )


def has_wrss(fit: Fit, wrss: float) -> bool:
    """Whether the fit's problem has these residuals at its estimates, up to numerical error."""
    objective, theta = objective_of(fit.problem), fit._solution.theta
    now = objective.evaluate(theta).wrss[0]
    if objective.noise.has_kinks:  # whose rows in a search are not its residuals
        now = np.sum(objective.linearise(theta, sensitivities=False).residuals ** 2)
    gap = abs(np.sqrt(now) - np.sqrt(wrss))
    if gap <= _SAME_RESIDUALS * np.sqrt(wrss):
        return True
    linear = objective.linearise(theta, sensitivities=False)
    size = np.linalg.norm(linear.observed / linear.sd) if linear.has_values else 0
    return bool(gap <= _SAME_RESIDUALS * size)


def parameter_count(fit: Fit) -> int:
    """For information criteria: σ counts too, where it comes from the residuals."""
    return len(fit._solution.theta) + (not noise_of(fit).known)


def positions_of(fit: Fit, names: Iterable[str]) -> list[int]:
    """The places of parameters in θ. One that is `per_experiment` stands for all of its own."""
    known, names = names_of(fit), [names] if isinstance(names, str) else list(names)
    if not set(names) <= set(known):
        setup = ingredients_of(fit.problem).setup
        names = [e for n in names for e in (setup.labels_of(n) if n in setup.parameters else [n])]
    for name in names:
        if name not in known:
            hint = hint_at(str(name), known)
            raise PyidentError(f"'{name}' is not one of the estimated parameters.{hint}")
    return [known.index(name) for name in names]


def headline_of(fit: Fit) -> str:
    setup = ingredients_of(fit.problem).setup
    what = f"{fit.observations} observations of {listing(fit.problem.outputs)}"
    if noise_of(fit).censored:
        censoring = fit._linearisation.censoring
        sides = {"below": censoring < 0, "above": censoring > 0}
        counts = listing(f"{own.sum()} {side} a limit" for side, own in sides.items() if own.any())
        what += f" (censored: {counts or 'none'})"
    if len(setup.experiments) > 1:
        what += f" in {len(setup.experiments)} experiments"
    if not fit.method:
        return f"Given values against {what}: {'' if fit.converged else 'not '}a minimum."
    outcome = "converged" if fit.converged else f"NOT CONVERGED ({fit.status})"
    return f"Fit to {what}: {outcome} after {fit.evaluations} evaluations."


def goodness_of(fit: Fit) -> str:
    model = noise_of(fit)
    noise = f"The noise variance is estimated from the residuals: sigma = {figure(fit.sigma)}."
    if model.known:
        noise = "The noise is taken as known, so the standard errors are not rescaled."
        if objective_of(fit.problem).estimates_noise:
            noise = "The noise is estimated with the parameters, by maximum likelihood."
    kinds = (
        f"{name} is {'AR(1)' if each.correlation else each.distribution.replace('_', ' ')}"
        for name, each in fit.problem.noise.items()
        if each.correlation or each.distribution != "normal"
    )
    if kind := listing(kinds):
        noise = f"The noise of {kind}. The fit is by maximum likelihood."
    lines = [f"Weighted sum of squares {figure(fit.wrss)} on {fit.dof} degrees of freedom.", noise]
    if not model.robust:
        lines.append(f"Log-likelihood {figure(fit.loglik)}, AIC {figure(fit.aic)}.")
    else:
        lines.append(f"The loss is {model.loss.name}, with sandwich standard errors.")
    return "\n".join(lines)
