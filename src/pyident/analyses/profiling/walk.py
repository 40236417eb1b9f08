"""Walks away from the estimate, refitting at each step, until the cost has risen to a threshold.

A refit below the threshold proves that its value is inside, even if it has not converged. One
above it proves nothing: it may have stopped short, or be on a poorer branch. So a point outside is
tried again as the walk comes nearer, and an end counts only once a refit there has converged and
other starts have found nothing lower.

A walk is a generator that asks for refits. `run_walks` advances many in step, so that the core
gets the refits of each round as one batch for its lanes and threads.
"""

import math
from collections.abc import Generator, Sequence

import numpy as np

from pyident._core import Role
from pyident.analyses.profiling import starts
from pyident.analyses.profiling.refits import (
    LARGEST,
    LOST_AT,
    Baseline,
    Effort,
    Path,
    Question,
    Sample,
    refit,
)
from pyident.analyses.profiling.trail import LEVEL, LOWER, End, Trail, Walk
from pyident.execution.progress import reporting
from pyident.execution.resources import Resources

_MOST_STEPS = 400
_TAU_TOLERANCE = 2e-6
# A bracket has closed on a jump when it is this share of the way there. Before the walk gives up
# at a failure, it goes closer.
_CLOSED, _CLOSEST = 1e-6, 1e-10
# A pin is this many times as precise as the step that it makes. Any stiffness gives points on the
# profile, since the value reached is what counts.
_PIN_STIFFNESS = 12.0
# A parameter that runs off is held this many decades from its estimate, which leaves half the
# digits of 1 - exp(-k).
_HELD_AT = (5, 7)

Refitting = Generator[Question, Sample, Sample]


def run_walks(baseline: Baseline, paths: Sequence[Path], resources: Resources) -> list[Walk]:
    """A walk's result does not depend on which others run beside it."""
    walkers = [_Walker(baseline, path).run() for path in paths]
    walks: dict[int, Walk] = {}
    answers: dict[int, Sample | None] = dict.fromkeys(range(len(paths)))
    quiet = Resources(resources.threads)
    with reporting(resources.progress, len(paths), "Profiling") as report:
        while True:
            asked = {}
            for k, answer in answers.items():
                try:
                    asked[k] = next(walkers[k]) if answer is None else walkers[k].send(answer)
                except StopIteration as stop:
                    walks[k] = stop.value
            if not asked:
                return [walks[k] for k in range(len(paths))]
            found = refit(baseline, [(paths[k], asked[k]) for k in asked], quiet)
            answers = dict(zip(asked, found, strict=True))
            if report:
                report(len(walks))


class _Walker:
    def __init__(self, baseline: Baseline, path: Path) -> None:
        self.baseline, self.path, self.trail = baseline, path, Trail(baseline, path)
        self.is_alone = bool(path.held.all())  # nothing is refitted
        self.width = math.inf  # of the pin

    def run(self) -> Generator[Question, Sample, Walk]:
        path, trail = self.path, self.trail
        older = newer = path.origin
        approaches = 0  # steps towards the sample outside since it was last tried
        stuck: list[Sample] = []  # the latest refits, if their pins could not pull any further
        for _ in range(_MOST_STEPS):
            if walk := trail.without_crossing():
                return walk
            last, outside = trail.last, trail.outside
            closed = bool(stuck) and trail.is_near(last.value + trail.sign * trail.step, _CLOSED)
            if outside:
                closed |= trail.is_near(outside.value, _CLOSED if outside.converged else _CLOSEST)
            elif closed:
                return trail.confirmed(End.AT_BOUND, last, any(each.converged for each in stuck))

            target = math.nan if stuck or closed else trail.by_secant(older, newer)
            if by_secant := not math.isnan(target):
                sample = yield from self._refit(target, newer, older)
            else:
                if outside and (closed or approaches >= 2):
                    target, approaches, trail.outside = outside.value, 0, None
                else:
                    target = trail.next_value(is_stuck=bool(stuck))
                sample = yield from self._refit(target)
            older, newer = newer, sample

            # Before it counts as an end, or as the reason for one, look for a lower branch.
            falls_short = not by_secant and trail.falls_short(sample, target)
            is_inside, crosses_zero = sample.tau < path.threshold, last.value * target < 0
            is_end = abs(sample.tau - path.threshold) < _TAU_TOLERANCE
            is_end |= closed and (falls_short or not is_inside)
            if is_end or (crosses_zero and not is_inside) or (falls_short and not stuck):
                rival = yield from self._challenge(sample)
                falls_short &= trail.falls_short(rival, target)
                if rival.tau < path.threshold - LOWER and not falls_short:
                    trail.change_branch(rival)
                elif closed and outside:
                    return self._at_jump(sample, rival, outside)
                elif is_end:
                    repeats = rival.tau < path.threshold + LEVEL
                    return trail.confirmed(End.FOUND, rival, rival.converged and repeats)
                older = newer = sample = rival

            if crosses_zero:
                trail.keeps_sign = last.value * sample.value > 0
                trail.is_barred = trail.keeps_sign or not sample.tau < path.threshold
                if trail.keeps_sign:
                    continue  # the pin may have pulled it down to round-off
            stuck = [*stuck, sample] if falls_short else []
            approaches = approaches + 1 if trail.take(sample, target) else 0
            if stuck:
                trail.step = max(abs(trail.last.value - last.value), abs(target - last.value) / 100)
            elif trail.last is sample and not by_secant:
                trail.adapt_step(abs(target - last.value))
        return trail.given_up()

    def _at_jump(self, *beyond: Sample) -> Walk:
        """A jump of τ is an end if neither round-off nor the integration explains it."""
        trail = self.trail
        end = next(sample for sample in reversed(trail.inside) if sample.resolved)
        sure = any(sample.converged for sample in beyond) and trail.is_near(end.value, 10 * _CLOSED)
        return trail.confirmed(End.FOUND, end, sure and self.baseline.is_accurate(end.theta))

    def _refit(
        self, target: float, near: Sample | None = None, far: Sample | None = None
    ) -> Refitting:
        """Continue the trail; or the line through two samples, with the pin as it was for them."""
        path, last, position = self.path, self.trail.last, target
        if near is None:
            near, far = last, self.trail.inside[-2] if len(self.trail.inside) > 1 else None
            if path.lags:
                distance = abs(target - last.value)
                if target * last.value > 0:
                    distance = min(distance, abs(target))
                self.width = max(distance / _PIN_STIFFNESS, 1 / LARGEST**2)
        else:
            position += near.position - near.value
        guesses = starts.along(path, near, far, target)
        sample = yield Question(position, guesses, near.theta, self.width)
        if self.is_alone:
            return sample
        if sample.converged and sample.tau < last.tau + 2 * self.trail.rise:
            return (yield from self._settle(sample))
        again = np.array([last.theta] if math.isnan(sample.excess) else [sample.theta, last.theta])
        second = yield Question(position, again, last.theta, self.width, Effort.UTMOST)
        return (yield from self._settle(sample if math.isnan(second.excess) else second))

    def _challenge(self, sample: Sample) -> Refitting:
        """The best refit from many starts, at the sample's position."""
        baseline, path = self.baseline, self.path
        if self.is_alone or (sample.converged and starts.is_as_expected(baseline, path, sample)):
            return sample
        theta = self.trail.last.theta if math.isnan(sample.excess) else sample.theta
        others, position, width = starts.scattered(baseline, theta), sample.position, self.width
        # From afar, no search gets along a very stiff pin. A softer one must aim further out.
        reach = min(abs(position - path.origin.value), abs(position)) / 20
        if softens := path.lags and width * _PIN_STIFFNESS < reach:
            position, width = position + self.trail.sign * reach, reach / _PIN_STIFFNESS
        best = yield Question(position, others, theta, width, Effort.BRIEF)
        if softens or not (best.converged or math.isnan(best.excess)):
            both = np.array([theta] if math.isnan(best.excess) else [theta, best.theta])
            best = yield Question(sample.position, both, theta, self.width, Effort.UTMOST)
        best = yield from self._settle(best)
        is_lower = sample.converged and best.tau < sample.tau - LOWER
        if is_lower and baseline.leads_to_a_copy(best.theta, path.threshold):
            best = sample
        return best._replace(converged=best.converged and baseline.is_accurate(best.theta))

    def _settle(self, sample: Sample) -> Refitting:
        """A refit whose minimum lies at a parameter's 0 or infinity ends in round-off.

        It has converged all the same if holding that parameter at two distances gives one answer.
        """
        baseline, path = self.baseline, self.path
        if math.isnan(sample.excess) or (sample.converged and not sample.has_shrunk):
            return sample
        grown = starts.decades(baseline, path, sample.theta)
        index = grown.argmin() if grown.min() < -_HELD_AT[0] else grown.argmax()
        is_lost = grown[index] < -LOST_AT and sample.roles[index] in (Role.free, Role.compensated)
        if abs(grown[index]) < _HELD_AT[0] or (sample.converged and not is_lost):
            return sample
        held, both = path.held | (np.arange(len(grown)) == index), []
        for distance in _HELD_AT:
            start = starts.partway(sample.theta, grown, distance / abs(grown[index]))
            both.append(
                (yield Question(sample.position, start, sample.theta, self.width, held=held))
            )
        (near, far), last = both, self.trail.last
        # Where the trail itself has gone further, the held refits may only share a plateau.
        is_behind = starts.decades(baseline, path, last.theta)[index] < -_HELD_AT[1] - 0.5
        leaps = (is_behind or not is_lost) and far.tau > max(last.tau, sample.tau) + LEVEL
        leaps |= sample.converged and far.tau > sample.tau + LEVEL
        if leaps or not (far.converged and abs(near.tau - far.tau) < LEVEL):
            return sample
        if abs(near.value - far.value) <= LEVEL * min(
            abs(far.value - path.origin.value), abs(far.value)
        ):
            return far
        # It is the pin that drives the parameter on, and τ has stopped rising.
        return sample._replace(excess=math.nan, converged=False) if is_lost else sample
