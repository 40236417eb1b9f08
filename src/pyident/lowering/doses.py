"""Doses, as the core's actions and events.

A dose that is all numbers is an action. Any other triggers events, which add their values after a
delay. Doses that differ only in their numbers share those events, and put them in slots.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from pyident.arrays import Floats
from pyident.errors import DataError, PyidentError, hint_at, listing
from pyident.language import graph as g
from pyident.language.events import Event
from pyident.language.graph import ONE, ZERO, Node
from pyident.lowering.runs import Runs
from pyident.specification.calendar import is_date
from pyident.specification.options import Dose
from pyident.specification.setup import SimulationSetup

_AMOUNT, _DURATION = g.symbol("dose#amount"), g.symbol("dose#duration")
# A round limit on the repeats of one dose. Each takes the integrator a restart.
_MOST_REPEATS = 100_000


class _Kind(NamedTuple):
    state: str
    amount: Node
    delay: Node
    duration: Node


class Dosing:
    def __init__(self, setup: SimulationSetup) -> None:
        self._setup = setup
        self._kinds = list(map(self._kind_of, setup.doses))
        # They come first among the events of the system.
        self.events: list[Event] = []
        self._events_of: dict[_Kind, range] = {}
        for kind in filter(None, dict.fromkeys(self._kinds)):
            first = len(self.events)
            self.events += _as_events(kind)
            self._events_of[kind] = range(first, len(self.events))

        pairs = zip(setup.doses, self._kinds, strict=True)
        # The rate of infusion into a state has a part in a slot, and a part that is itself a state.
        self.slot_rates = {
            d.state: g.symbol(f"{d.state}#infusion") for d, kind in pairs if d.duration and not kind
        }
        self.state_rates = {
            kind.state: _infused(kind.state)
            for kind in self._events_of
            if kind.duration is not ZERO
        }
        self.slots = [*self.slot_rates.values(), *((_AMOUNT, _DURATION) if self.events else ())]

    def _kind_of(self, dose: Dose) -> _Kind | None:
        equations, t0 = self._setup.equations, g.const(self._setup.t0)
        amount, time, duration = (
            equations.in_doses.get(part) if isinstance(part, str) else None
            for part in (dose.amount, dose.time, dose.duration)
        )
        lag, share, usual = (
            equations.dosing.get((name, dose.state))
            for name in ("lag", "bioavailability", "duration")
        )
        if not (amount or time or duration or lag or share or usual):
            return None
        if time:
            # A dose's time is on the data's scale, while the model counts its dates from t0.
            dates = {name: g.add(g.symbol(name), t0) for name in equations.dates}
            time = g.sub(g.substitute([time], dates)[0], t0)
        if not duration and dose.duration:
            duration = g.where(g.apply("gt", _DURATION, ZERO), _DURATION, usual or ZERO)
        return _Kind(
            dose.state,
            g.mul(g.mul(_AMOUNT, amount or ONE), share or ONE),
            g.add(time or ZERO, lag or ZERO),
            duration or usual or ZERO,
        )

    def read(self, runs: Runs) -> list[Floats]:
        """For each experiment, rows of (dose, time, amount, duration, interval, count)."""
        setup = self._setup

        def numbers(
            value: float | str | None, neutral: float, runs_of: slice | list[int]
        ) -> Floats:
            if is_date(value):
                date, what = np.array(value, "datetime64[us]"), f"The time of a dose, {value},"
                return np.array([runs.times_of(date, e, what) for e in experiments[runs_of]])
            if not isinstance(value, str) or value in setup.equations.in_doses:
                return np.array(neutral if isinstance(value, str | None) else value)
            return runs.condition(setup.columns.get(value, value))[runs_of]

        # None stands for every experiment, or for every data set.
        members: dict[tuple[str | None, str | None], list[int]] = {}
        sets = _sets_of_doses(runs)
        for e, (label, group) in enumerate(
            zip(runs.labels.astype(str), runs.sets.astype(str), strict=True)
        ):
            for key in ((label, None), (None, group), (label, group)):
                members.setdefault(key, []).append(e)
        experiments, blocks = np.arange(len(runs)), [np.empty((0, 7))]
        for k, dose in enumerate(setup.doses):
            whose = None if dose.experiment is None else str(dose.experiment), sets[k]
            own = slice(None) if whose == (None, None) else members.get(whose, [])
            parts = dose.time, dose.amount, dose.duration, dose.interval, dose.count
            neutrals = setup.t0, 1, 0, 0, np.inf if dose.interval else 1
            columns = [numbers(*pair, own) for pair in zip(parts, neutrals, strict=True)]
            blocks.append(np.column_stack(np.broadcast_arrays(experiments[own], k, *columns)))
        rows = np.concatenate(blocks)
        rows = rows[np.argsort(rows[:, 0], kind="stable")]
        self._check_and_count(rows, runs)
        return np.split(rows[:, 1:], np.searchsorted(rows[:, 0], experiments[1:]))

    def _check_and_count(self, rows: Floats, runs: Runs) -> None:
        """Doses without a count go on to the end of their run."""
        t0, run = self._setup.t0, rows[:, 0].astype(int)
        dose, time, _, duration, interval, count = rows[:, 1:].T

        def refuse(bad: np.ndarray, why: str) -> None:
            if bad.any():
                raise PyidentError(f"Dose {dose[bad].min() + 1:.0f} {why}")

        refuse(
            (time < t0) | (duration < 0),
            f"comes before the start, t0 = {t0:g}, or has a negative duration. "
            "Correct it, or set t0.",
        )
        if (endless := np.isinf(count)).any():
            settles = np.logical_or.reduceat(np.isinf(runs.time) & runs.needed, runs.first_row[:-1])
            refuse(
                endless & settles[run] & (interval > 0),
                "is repeated for ever, so there is no steady state to sample. Give it a count.",
            )
            span = np.maximum(runs.ends[run] + t0 - time, 0)
            spans = np.divide(span, interval, out=np.zeros(len(span)), where=interval > 0)
            count[endless] = (np.round(spans) + 1)[endless]
        refuse(
            (count % 1 != 0) | (count < 0) | (interval < 0) | ((interval == 0) & (count > 1)),
            "needs a whole number as its count, and an interval above 0. Correct its columns.",
        )
        refuse(
            count > _MOST_REPEATS,
            f"is repeated more often than the limit, {_MOST_REPEATS:,}. Check the unit of its "
            "interval, or write it as a rate.",
        )

    def actions(self, doses: Floats, slots: Mapping[str, int]) -> Floats:
        """Rows of (time, target, value), for one experiment's part of `read`."""
        states, rows = self._setup.equations.states, list[tuple[float, float, float]]()
        infusions: dict[str, list[tuple[float, float, float]]] = {x: [] for x in self.slot_rates}
        for k, first, amount, duration, interval, count in doses.tolist():
            state, kind = self._setup.doses[int(k)].state, self._kinds[int(k)]
            for repeat in range(int(count) if amount else 0):
                # Rounded, so that the third of every 0.1 meets a sample at 0.3.
                time = float(f"{first + repeat * interval:.15g}") if repeat else first
                time -= self._setup.t0
                if kind:
                    rows += [(time, slots[_AMOUNT.name], amount)]
                    rows += [(time, slots[_DURATION.name], duration)]
                    rows += [(time, len(slots) + e, 0) for e in self._events_of[kind]]
                elif duration:
                    infusions[state].append((time, time + duration, amount / duration))
                else:
                    rows.append((time, -1 - states.index(state), amount))
        for state, spans in infusions.items():
            begin, end, rates = np.reshape(spans, (-1, 3)).T
            slot = slots[self.slot_rates[state].name]
            for now in np.unique([begin, end]):
                rows.append((now, slot, rates[(begin <= now) & (now < end)].sum()))
        return np.reshape(rows, (-1, 3))


def _sets_of_doses(runs: Runs) -> list[str | None]:
    """The data set that gets each dose."""
    if (labels := runs.setup.dose_groups.get(runs.by or "")) is None:
        return [None] * len(runs.setup.doses)
    dosed, present = set(labels), set(runs.set_labels.astype(str))
    if dosed - present and present - dosed:
        raise DataError(
            f"By '{runs.by}', there are doses for {listing(sorted(dosed - present))} but no data, "
            f"and data for {listing(sorted(present - dosed))} but no doses. Spell them alike, or "
            "remove those doses."
        )
    return list(labels)


def pooled_doses(setup: SimulationSetup, by: str | None = None) -> str:
    """A warning if the doses are labelled by a column that separates neither runs nor data sets."""
    for column, labels in setup.dose_groups.items():
        own = pd.Series(setup.table.labels(column).astype(str))
        if column == by or len({*labels, *own}) == 1:
            continue
        # A covariate, such as the weight, says nothing new once each run has its own doses.
        if by in setup.dose_groups or any(d.experiment is not None for d in setup.doses):
            keys = [setup.table.labels(c) for c in (by, setup.experiment) if c]
            if own.groupby(keys).nunique().max() == 1:
                continue
        return (
            f"The column '{column}' of the doses is not read, so a dose for one '{column}' is "
            f"given to all. Use experiment='{column}' or fit_many(by='{column}'), or remove it."
        )
    return ""


def _infused(state: str) -> Node:
    return g.symbol(f"{state}#infused")


def _as_events(kind: _Kind) -> list[Event]:
    state, amount, delay, duration = kind
    if duration is ZERO:
        return [Event(ZERO, (state,), (amount,), delay, adds=True)]
    lasts, is_negative = g.apply("gt", duration, ZERO), g.apply("gt", ZERO, duration)
    at_once = g.where(lasts, ZERO, g.where(is_negative, g.const(np.nan), amount))
    rate, pump = g.where(lasts, g.div(amount, duration), ZERO), _infused(state).name
    return [
        Event(ZERO, (state, pump), (at_once, rate), delay, adds=True),
        Event(ZERO, (pump,), (g.neg(rate),), g.add(delay, duration), adds=True),
    ]


def check_doses(setup: SimulationSetup) -> None:
    states, experiments = setup.equations.states, list(map(str, setup.experiments))
    for k, dose in enumerate(setup.doses, start=1):
        if dose.state not in states:
            hint = hint_at(str(dose.state), states, "The states are")
            cure = hint if states else " An algebraic model has none."
            raise PyidentError(f"Dose {k} goes to '{dose.state}', which is not a state.{cure}")
        if dose.experiment is not None and str(dose.experiment) not in experiments:
            known = listing(experiments) or "none, until experiment= names their column"
            raise PyidentError(
                f"Dose {k} is for experiment '{dose.experiment}', but the experiments are {known}."
            )
