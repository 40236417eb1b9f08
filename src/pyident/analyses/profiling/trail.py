"""What a walk knows so far, where it should go next, and whether it has ended."""

import math
from dataclasses import dataclass, field
from enum import StrEnum

import numpy as np

from pyident.analyses.profiling import starts
from pyident.analyses.profiling.refits import LARGEST, LOST_AT, Baseline, Path, Sample

_STEPS_TO_THRESHOLD = 4
# From one step to the next: the growth of its length, and on a log scale that of its logarithm.
_GROWTH, _LOG_GROWTH = 3.0, 1.5
_LARGEST_RATIO = 1e6
# An end is open if τ is level this many times the path's size away.
_FARTHEST = 1e7
# τ is level if it changes by less than this over a long stretch.
LEVEL = 2e-3
# A refit is lower than another if its τ is by this much, which is above the error of either.
LOWER = 1e-4


class End(StrEnum):
    FOUND = "found"
    OPEN = "open"
    AT_BOUND = "at_bound"
    FAILED = "failed"


@dataclass
class Walk:
    end: End = End.FAILED
    value: float = math.nan
    samples: list[Sample] = field(default_factory=list)  # outwards, without the origin
    last: Sample | None = None  # at the end, where there is one


class Trail:
    def __init__(self, baseline: Baseline, path: Path) -> None:
        self.baseline, self.path = baseline, path
        self.sign = math.copysign(1, path.step)
        self.rise = path.threshold / _STEPS_TO_THRESHOLD  # of τ, in one step
        self.step = abs(path.step) * self.rise
        self._start_size = abs(path.start) if abs(path.start) > 0 else math.inf
        self.inside = [path.origin]  # the samples below the threshold, outwards
        self.outside: Sample | None = None  # the nearest one that is not
        self.is_barred = False  # the latest step across zero did not end inside
        self.keeps_sign = False  # nor could its pin even get there

    @property
    def last(self) -> Sample:
        return self.inside[-1]

    def adapt_step(self, length: float) -> None:
        """After a step of this length, which the trail has taken."""
        self.step = length * self._growth(_GROWTH)

    def falls_short(self, sample: Sample, target: float) -> bool:
        """Whether the pin got less than half of the way, although the cost allowed more."""
        way = abs(target - self.last.value)
        return sample.tau < self.path.threshold and 2 * self.sign * (target - sample.value) > way

    def take(self, sample: Sample, target: float) -> bool:
        """Narrow the bracket with a sample, and say whether it is inside."""
        last, outside = self.last, self.outside
        advances = self.is_past(sample.value, last.value)
        if not sample.tau < self.path.threshold:
            if not advances or (self.path.lags and not sample.converged):
                sample = sample._replace(value=target, converged=False)
            if outside is None or self.is_past(outside.value, sample.value):
                self.outside = sample
            return False
        if advances:
            self.inside.append(sample)
            if outside is not None and not self.is_past(outside.value, sample.value):
                self.outside = None
        return True

    def change_branch(self, lower: Sample) -> None:
        """Forget what the poorer branch said of the way ahead, and of the last stretch."""
        inside, self.outside = self.inside, None
        while len(inside) > 1 and (
            inside[-1].tau > lower.tau or not self.is_past(lower.value, inside[-1].value)
        ):
            inside.pop()

    # Where to go next.

    def next_value(self, *, is_stuck: bool) -> float:
        """A pin that could not pull any further tries a shorter step, not half the bracket."""
        outside = self.outside
        if outside and not is_stuck:
            return self._between(outside)
        target = self._ahead(is_stuck)
        return self._between(outside) if outside and self.is_past(target, outside.value) else target

    def _ahead(self, is_stuck: bool) -> float:
        """A step for τ to rise evenly. Far out and near zero, it is taken on a log scale."""
        path, value = self.path, self.last.value
        before = self.inside[max(len(self.inside) - 2, 0)].value
        origin, target = path.origin.value, value + self.sign * self.step
        if not is_stuck and abs(value - origin) >= 2 * abs(before - origin) > 100 * abs(path.step):
            target = origin + (value - origin) * self._ratio((value - origin) / (before - origin))

        # Many decades may lie before zero or an open bound, and a pole on it.
        limit = self._limit()
        if self.is_past(target, limit + (value - limit) / 10):
            is_barred = self.is_barred or (limit == path.bound and path.bound_is_open)
            if not is_barred and self._has_settled(limit):
                target = -10 * value
            else:
                ratio = self._ratio((before - limit) / (value - limit))
                target = limit + (value - limit) / max(ratio, 10)
        return path.bound if self.is_past(target, path.bound) else target

    def _between(self, outside: Sample) -> float:
        """The middle of the bracket, on a log scale if it spans decades."""
        near, far, origin = self.last.value, outside.value, self.path.origin.value
        if near * far <= 0 and near:
            if abs(far) > 1.5 * abs(near) and not self.keeps_sign:
                return -near
            return near / min(max(abs(origin / near), 10), 1e3)
        for centre in (0, origin):
            a, b = near - centre or self.rise * self.path.step, far - centre
            if a * b > 0 and not 0.1 < a / b < 10:
                middle = centre + a * math.sqrt(b / a)
                if self.is_past(middle, near) and self.is_past(far, middle):
                    return middle
        return (near + far) / 2

    def by_secant(self, older: Sample, newer: Sample) -> float:
        """Where τ reaches the threshold. NaN outside the bracket, or if that gains little."""
        last, outside, threshold = self.last, self.outside, self.path.threshold
        before, now = older.tau - threshold, newer.tau - threshold
        fresh = older is last and newer is outside and now < 2 * self.rise
        if not ((outside or last).converged and (fresh or abs(now) < 0.6 * abs(before))):
            return math.nan
        slope = (newer.value - older.value) / (now - before)
        guess = newer.value - slope * now
        # A third sample on the way gives the bend too, which saves a refit.
        if earlier := [
            each for each in self.inside[-3:] if each is not older and each is not newer
        ]:
            first = earlier[-1].tau - threshold
            if first < min(before, now):
                bend = (slope - (older.value - earlier[-1].value) / (before - first)) / (
                    now - first
                )
                guess += bend * now * before if abs(bend * before) < abs(slope) / 4 else 0
        far = outside.value if outside else last.value + 1.5 * self.sign * self.step
        within = self.is_past(guess, last.value) and self.is_past(far, guess)
        one_scale = not last.value or 0.05 < far / last.value < 20
        return (
            guess if within and one_scale and not self.is_past(far, self.path.bound) else math.nan
        )

    def _growth(self, most: float) -> float:
        rise = self.last.tau - self.inside[max(len(self.inside) - 2, 0)].tau
        return self.rise / max(abs(rise), self.rise / most)

    def _ratio(self, previous: float) -> float:
        """Where τ has only begun to rise, it may go on in proportion to the ratio."""
        ratio, tau = min(abs(previous), LARGEST) ** self._growth(_LOG_GROWTH), self.last.tau
        most = max(self.rise / tau, 10) if 0 < tau < self.rise else math.inf
        return float(min(ratio, most, _LARGEST_RATIO))

    def is_past(self, value: float, other: float) -> bool:
        return self.sign * (value - other) > 0

    def is_near(self, value: float, share: float) -> bool:
        last = self.last.value
        way = max(abs(last - self.path.origin.value), share * abs(self.path.step))
        return abs(value - last) <= max(share * min(way, abs(last) or way), 4 * math.ulp(last))

    def _limit(self) -> float:
        """Zero or an open bound, whichever comes next; or NaN."""
        path = self.path
        if self.is_past(0, self.last.value) and not self.is_past(0, path.bound):
            return 0.0
        return path.bound if path.bound_is_open else math.nan

    def _has_settled(self, limit: float) -> bool:
        """Whether τ nears its value at the limit as a smooth function would."""
        if len(self.inside) < 3:
            return False
        gaps = [abs(sample.value - limit) for sample in self.inside[-3:]]
        if not gaps[0] > 5 * gaps[1] > 25 * gaps[2]:
            return False
        first, second, third = (sample.tau for sample in self.inside[-3:])
        if third < self.rise / 10 and gaps[2] > self._start_size / 10:
            return False  # still on the plateau that the fit ran off to
        return abs(third - second) <= max(0.3 * abs(second - first), LOWER)

    # The ends.

    def without_crossing(self) -> Walk | None:
        """The end, if the trail has come as far as it can or need."""
        path, last, limit = self.path, self.last, self._limit()
        if (value := last.value) == path.bound:
            return self._ended(End.AT_BOUND, value)
        if not last.in_range:
            return self.given_up()
        # An estimate on a plateau may be any distance from where τ begins to rise.
        depth = _FARTHEST**2 if last.tau < self.rise / 10 else _FARTHEST
        if not math.isnan(limit):
            gap = abs(value - limit)
            way = min(abs(path.origin.value - limit), abs(path.step), self._start_size)
            if gap * depth < way and gap < 1 / LARGEST:
                return self._ended(End.AT_BOUND, limit)
            is_level = gap * depth < way and _change(self.inside, limit, 1e3) < LEVEL
            if (is_level or gap < 16 * math.ulp(limit)) and (self.is_barred or limit == path.bound):
                return self._ended(End.AT_BOUND, limit)
        elif math.isnan(path.bound):
            far = abs(value - path.origin.value) > path.size * (
                depth if (self.outside or last).converged else _FARTHEST
            )
            if abs(value) * _LARGEST_RATIO**4 > LARGEST or (
                far and _change(self.inside, limit, 1e3) < LEVEL
            ):
                return self._ended(End.OPEN, self.sign * math.inf)
        return None

    def confirmed(self, outcome: End, end: Sample, sure: bool) -> Walk:
        """`end` is at the threshold, at a jump of τ across it, or as far as a pin can pull."""
        if not sure:
            return self.given_up()
        inside = self.inside
        while len(inside) > 1 and (
            inside[-1].tau > self.path.threshold - self.rise / 9
            or not self.is_past(end.value, inside[-1].value)
        ):
            inside.pop()
        if end is not self.path.origin:
            inside.append(end)
        return self._ended(outcome, end.value)

    def given_up(self) -> Walk:
        """Where the refits became unsure, τ may have been levelling off short of the threshold."""
        path, inside, limit = self.path, self.inside.copy(), self._limit()
        while len(inside) > 2:
            # The last stretch: a factor of 2, or a third of the way where that spans decades.
            origin, value = path.origin.value, inside[-1].value
            way = (
                (value - origin) / path.step / 1e3
                if math.isnan(limit)
                else (origin - limit) / (value - limit)
            )
            factor = max(math.cbrt(way), 2)
            last = _change(inside, limit, factor)
            before = _change(inside, limit, factor**2) - last
            # If its rises go on shrinking like the last two, twice their sum must not get there.
            shrinks = last < 0.6 * before < math.inf
            rest = last**2 / (before - last) if shrinks else math.inf
            if last < LEVEL or inside[-1].tau + 2 * rest < path.threshold:
                edge = path.bound if math.isnan(limit) else limit
                if math.isnan(edge):
                    return Walk(End.OPEN, self.sign * math.inf, inside[1:], inside[-1])
                return Walk(End.AT_BOUND, edge, inside[1:], inside[-1])
            dropped = inside.pop()
            grown = starts.decades(self.baseline, path, dropped.theta)
            is_sure = dropped.converged and np.abs(grown).max() < LOST_AT
            if is_sure and self.baseline.is_accurate(dropped.theta):
                break
        return Walk(samples=self.inside[1:])

    def _ended(self, end: End, value: float) -> Walk:
        return Walk(end, value, self.inside[1:], self.last)


def _change(inside: list[Sample], limit: float, factor: float) -> float:
    """Of τ, since the trail was `factor` times further from a limit or nearer its origin."""
    values = np.array([sample.value for sample in inside])
    with np.errstate(divide="ignore"):
        along = np.log(np.abs(values - (values[0] if math.isnan(limit) else limit)))
    along *= 1 if math.isnan(limit) else -1
    taus, known = np.array([sample.tau for sample in inside]), np.isfinite(along)
    if not known.any():
        return math.inf
    earlier = np.interp(along[-1] - math.log(factor), along[known], taus[known], left=math.inf)
    return float(abs(taus[-1] - earlier))
