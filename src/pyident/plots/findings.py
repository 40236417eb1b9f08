"""The analyses behind a report. Each gives its result, or the reason why there is none."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np

from pyident.analyses.profiling.by_parts import loose_experiments, profile_by_parts
from pyident.analyses.profiling.profile import Profile, profile
from pyident.analyses.profiling.region import Region
from pyident.analyses.reliability import Reliability, reliability
from pyident.errors import PyidentError
from pyident.execution.resources import Resources
from pyident.fitting.result import Fit, names_of, solution_of
from pyident.fitting.verdict import Verdict
from pyident.plots import regions
from pyident.problem import objective_of

Found = TypeVar("Found")

# A walk is stopped only between its rounds of refits, each of about this many evaluations.
_EVALUATIONS_PER_ROUND = 10
_MOST_PAIRS = 4
# Exact regions are an extra, with this share of the limit. One takes about as long as 50 profiles
# of all the parameters do. That is a round number.
_SHARE_OF_REGIONS, _PROFILES_PER_REGION = 0.15, 50
HEADLINES = {
    Verdict.RELIABLE: ("good", "a minimum that passes every check"),
    Verdict.POOR_FIT: ("bad", "the residuals contradict the model or its noise"),
    Verdict.CURVED: ("doubt", "the standard errors do not hold"),
    Verdict.INACCURATE: ("bad", "the integration is too coarse for these estimates"),
    Verdict.NOT_SMOOTH: ("doubt", "do not use the standard errors"),
    Verdict.UNIDENTIFIABLE: ("bad", "the data cannot determine every parameter"),
    Verdict.NOT_CONVERGED: ("bad", "do not use these estimates"),
}


@dataclass(frozen=True)
class Missing:
    reason: str


def attempt(make: Callable[[], Found]) -> Found | Missing:
    """One part that fails must not cost the reader the others."""
    try:
        return make()
    except PyidentError as error:
        return Missing(str(error))
    except Exception as error:
        return Missing(f"It failed unexpectedly ({type(error).__name__}: {error}).")


class Findings:
    """The costly analyses share a time limit, in their order of importance."""

    def __init__(self, fit: Fit, level: float, time_limit: float, workers: int | None) -> None:
        self.fit, self.level, self._workers = fit, level, Resources(workers).threads
        self._too_long = (
            f"It takes more than its share of the report's time limit, {time_limit:g} s. "
            "Raise time_limit."
        )
        began = time.monotonic()
        self._end = began + time_limit
        objective_of(fit.problem).evaluate(solution_of(fit).theta, sensitivities=True, values=True)
        self._evaluation = time.monotonic() - began
        self.test = attempt(self._reliability)
        self.explanation = attempt(lambda: self.tested().explanation)
        began = time.monotonic()
        by_parts = attempt(self._profile_by_parts)
        full = attempt(self._profile)
        self.is_by_parts = isinstance(full, Missing) and isinstance(by_parts, Profile)
        self.profile = by_parts if by_parts and self.is_by_parts else full
        self._profiling = time.monotonic() - began
        self._end = min(self._end, time.monotonic() + _SHARE_OF_REGIONS * time_limit)
        self.pairs = regions.telling_pairs(fit, _MOST_PAIRS)
        self.exact, self.exact_failure = self._exact_regions()

    def _watch(self, share: float, least: float = 0.0) -> Callable[..., None]:
        """A progress callback that stops its analysis after a share of the time that is left."""
        now = time.monotonic()
        end = now + share * (self._end - now)
        if now + least >= end:
            raise PyidentError(self._too_long)

        def check(done: int, total: int) -> None:
            if done < total and time.monotonic() > end:
                raise PyidentError(self._too_long)

        return check

    def _round(self, walks: int) -> float:
        return walks * _EVALUATIONS_PER_ROUND * self._evaluation / self._workers

    def _reliability(self) -> Reliability:
        watch = self._watch(1.0)
        return reliability(self.fit, level=self.level, workers=self._workers, progress=watch)

    def tested(self) -> Reliability:
        if isinstance(self.test, Missing):
            raise PyidentError(f"The reliability test is missing. {self.test.reason}")
        return self.test

    def _require_minimum(self) -> None:
        if not self.fit.converged:
            raise PyidentError("This needs a minimum, and the fit has not converged.")

    def _profile_by_parts(self) -> Profile | None:
        """A quick stand-in, in case the full profiles take too long."""
        if self._end == math.inf or not (self.fit.converged and loose_experiments(self.fit)):
            return None
        return profile_by_parts(self.fit, self.level, Resources(self._workers, self._watch(1.0)))

    def _profile(self) -> Profile:
        self._require_minimum()
        watch = self._watch(1.0, self._round(2 * len(self.fit.estimates)))
        return profile(self.fit, level=self.level, workers=self._workers, progress=watch)

    def _exact_regions(self) -> tuple[dict[regions.Pair, Region], str]:
        """As many as there is time for, and any other reason why the rest are lacking."""

        def one(pair: regions.Pair) -> Region:
            self._require_minimum()
            watch = self._watch(1.0, _PROFILES_PER_REGION * self._profiling)
            return regions.exact_region(self.fit, pair, self.level, self._workers, watch)

        found: dict[regions.Pair, Region] = {}
        for pair in self.pairs:
            result = attempt(partial(one, pair))
            if isinstance(result, Missing):
                return found, "" if result.reason == self._too_long else result.reason
            found[pair] = result
        return found, ""

    def undetermined(self) -> dict[str, str]:
        """Each parameter that the data cannot determine, and how that shows."""
        fit, reasons = self.fit, {}
        for name, status in zip(names_of(fit), fit.parameter_status, strict=True):
            signs = []
            if status == "no effect":
                signs.append("the observations do not depend on it")
            elif status == "compensated":
                signs.append("other parameters can undo any change in it")
            elif fit.stderr[name] > abs(fit.estimates[name]):
                where = "" if fit.converged else " at this point, which is not a minimum"
                signs.append(f"its standard error exceeds its estimate{where}")
            if status.startswith("at "):
                signs.append(f"it ended at its {status.removeprefix('at ')}")
            elif isinstance(self.profile, Profile) and status == "estimated":
                ends = self.profile.outcomes.loc[name]
                for side in ends.index[np.isin(ends, ["open", "at_bound"])]:
                    if ends[side] == "open":
                        signs.append(f"the data give it no {side} limit")
                    else:
                        signs.append(f"its {side} limit is its bound, not one from the data")
            if signs:
                reasons[name] = "; ".join(signs)
        return reasons
