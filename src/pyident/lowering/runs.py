"""The rows of a table, grouped into data sets and experiments, and sorted by time."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pyident.arrays import Floats, Integers
from pyident.caching import cached_property
from pyident.data.column import Array
from pyident.data.options import SECONDS_IN
from pyident.data.times import elapsed
from pyident.errors import DataError
from pyident.specification.calendar import is_date, needs_dates
from pyident.specification.setup import SimulationSetup

# Data begin far from t0 if the wait is longer than they last, and than this many mean intervals
# between their times. A round number: samples at 48, 60 and 72 pass, but not 50, 51 and 52.
_LONGEST_WAIT = 10


class VaryingCondition(DataError):
    """A column that the ODEs use changes within a run."""

    column = ""


class Runs:
    """An order of the needed rows. Every array attribute follows that order, or the experiments.

    With `by`, each of its groups is a data set, and a fault in one marks it as bad instead of
    raising an error.
    """

    def __init__(
        self,
        setup: SimulationSetup,
        needed: NDArray[np.bool_],
        *,
        timed: bool,
        by: str | None = None,
    ) -> None:
        self.setup, self.by = setup, by
        table = setup.table
        set_codes, self.set_labels = self._codes(by)
        run_codes, labels = self._codes(setup.experiment)
        self.time_column = setup.time_column(table) if timed else None
        self._run_of_row = set_codes * len(labels) + run_codes
        time = self._read_time(self._run_of_row)

        # Rows without observations stay where they can be computed, so that emptying a cell
        # leaves the layout as it was.
        dynamic = bool(setup.equations.states)
        usable = time >= 0 if dynamic else ~np.isnan(time)
        rows = np.flatnonzero(needed | usable)
        sort_time = time[rows] if dynamic else np.zeros(len(rows))
        self.rows: Integers = rows[np.lexsort((sort_time, run_codes[rows], set_codes[rows]))]
        self.time: Floats = time[self.rows]
        self.needed = needed[self.rows]

        sets, runs = set_codes[self.rows], run_codes[self.rows]
        begins = np.ones(len(rows), dtype=bool)
        begins[1:] = (sets[1:] != sets[:-1]) | (runs[1:] != runs[:-1])
        self.first_row: Integers = np.append(np.flatnonzero(begins), len(rows))
        self.experiment_of_row: Integers = np.cumsum(begins) - 1
        self.labels: NDArray[Any] = labels[runs[begins]]
        self.first_experiment: Integers = np.searchsorted(
            sets[begins], np.arange(len(self.set_labels) + 1)
        )
        self._set_of_row = sets
        self.in_bad_set = np.zeros(len(rows), dtype=bool)
        self.refuse(~usable[self.rows], self.time_column, self._describe_bad_time)
        self.time[self.in_bad_set] = 0

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def ends(self) -> Floats:
        """The last finite time of each experiment at which something is needed."""
        times = np.where(self.needed & np.isfinite(self.time), self.time, 0)
        return np.maximum.reduceat(times, self.first_row[:-1])

    @property
    def sets(self) -> NDArray[Any]:
        """The label of each experiment's data set."""
        return self.set_labels[self._set_of_row[self.first_row[:-1]]]

    def times_of(self, dates: Array, experiment: int, what: str) -> Floats:
        """Dates on the data's scale of time, in one experiment."""
        setup = self.setup
        if setup.calendar is None:
            raise needs_dates(what, (setup.fitted or setup).table)
        return elapsed(dates, self._origins[experiment]) / SECONDS_IN[setup.calendar.unit]

    @cached_property
    def _origins(self) -> Array:
        """The data sets of a batch may each have begun at another date."""
        table, calendar = self.setup.table, self.setup.calendar
        assert calendar
        runs = pd.factorize(self._run_of_row)[0]
        own = table.origins(self.time_column, runs) if self.time_column else None
        if own is None:
            return calendar.origins_of(self.labels)
        return np.asarray(own[runs[self.rows[self.first_row[:-1]]]])

    def late_start(self) -> str:
        """A warning if the data begin so long after t0 that it was probably left unset."""
        setup = self.setup
        # An input has to reach back to t0, and a dose with a time shows that the wait is meant.
        if not setup.equations.states or setup.inputs or not len(self.time):
            return ""
        starts = self.first_row[:-1]
        if not self.time[starts].any() and not self.in_bad_set.any():
            return ""
        time = np.where(np.isfinite(self.time) & ~self.in_bad_set, self.time, np.nan)
        first, last = np.fmin.reduceat(time, starts), np.fmax.reduceat(time, starts)
        if not (first > last - first).any():
            return ""
        for dose in setup.doses:
            if dose.time in setup.equations.in_doses or is_date(dose.time):
                return ""
            if isinstance(dose.time, str):
                times = setup.table.numbers(setup.columns[dose.time])[self.rows] - setup.t0
                first = np.fmin(first, np.fmin.reduceat(times, starts))
            elif dose.time is not None:
                first = np.minimum(first, dose.time - setup.t0)
        later = np.append(False, np.diff(time) > 0)
        later[starts] = False
        steps = np.add.reduceat(later, starts)
        # A run with one or two samples says little by itself, so all are also taken together.
        first, last = np.append(np.nanmin(first), first), np.append(np.nanmax(last), last)
        steps = np.append(len(np.unique(time[~np.isnan(time)])) - 1, np.where(steps > 1, steps, 0))
        span = last - first
        far = (steps > 0) & (first > span) & (first * steps > _LONGEST_WAIT * span)
        if not far.any():
            return ""
        k = int(far.argmax())
        whose = ""
        if k:
            names = self.labels[k - 1], self.set_labels[self._set_of_row[starts[k - 1]]]
            whose = "".join(f" of '{name}'" for name in names if name is not None)
        begin, end = first[k] + setup.t0, last[k] + setup.t0
        cure = "count its time from its own start" if k else f"set t0 = {begin:.15g}"
        return (
            f"The data{whose} run from {begin:.15g} to {end:.15g}, but the initial values hold at "
            f"t0 = {setup.t0:.15g}, long before. If they belong to the start of the data, {cure}. "
            "If the wait is meant, add a row at t0 with empty observations."
        )

    def refuse(
        self,
        bad: NDArray[np.bool_],
        column: str | None,
        why: Callable[[int], str],
        kind: type[DataError] = DataError,
    ) -> None:
        """Object to the rows that are flagged. `why` gets the first one's position."""
        if not bad.any():
            return
        if self.by is not None:
            self.in_bad_set |= np.isin(self._set_of_row, self._set_of_row[bad])
            return
        first = int(np.flatnonzero(bad)[self.rows[bad].argmin()])
        error = kind(f"{self.setup.table.place(int(self.rows[first]), column)}: {why(first)}")
        if isinstance(error, VaryingCondition):
            error.column = column or ""
        raise error

    def covariate(self, column: str, needed: NDArray[np.bool_]) -> Floats:
        """A column that may change from row to row."""
        values = self.setup.table.numbers(column)[self.rows]
        self.refuse(
            needed & ~np.isfinite(values),
            column,
            lambda _: "the model needs a finite number here. Fill it in, or remove the row.",
        )
        return values

    def condition(self, column: str) -> Floats:
        """A column's one value in each experiment. Cells that repeat it may be empty."""
        values = self.setup.table.numbers(column)[self.rows]
        positions = np.where(np.isnan(values), len(values), np.arange(len(values)))
        first = np.minimum.reduceat(positions, self.first_row[:-1])
        result: Floats = np.append(values, np.nan)[first]
        expected = result[self.experiment_of_row]
        self.refuse(
            ~np.isfinite(expected),
            column,
            lambda _: "this run has no finite value, and the model needs one. Fill it in.",
        )
        cure = (
            "For the time, write t in the model."
            if column == self.time_column
            else "Name the column that separates the runs with experiment=, or, if it changes "
            "with time, declare it in inputs."
        )
        self.refuse(
            ~np.isnan(values) & (values != expected),
            column,
            lambda k: (
                f"it is {values[k]:g} here but {expected[k]:g} earlier in the same run, and a "
                f"condition must be constant within a run. {cure}"
            ),
            VaryingCondition,
        )
        if not np.isnan(values).any():
            return result
        # An empty cell between two values, or before the first, is a record of events instead.
        moments = pd.DataFrame({"run": self.experiment_of_row, "time": self.time})
        filled = pd.Series(~np.isnan(values)).groupby([moments["run"], moments["time"]]).any()
        resumes = filled & ~filled.groupby(level=0).cummin()
        self.refuse(
            resumes.reindex(pd.MultiIndex.from_frame(moments), fill_value=False).to_numpy()
            & ~np.isnan(values),
            column,
            lambda _: (
                "it has a value here, but none at an earlier time of the run. A condition holds "
                "for the whole run, so give it in the first row or in all. For doses at several "
                "times, use dosing records; for a change in time, inputs."
            ),
        )
        by_run = filled.groupby(level=0)
        if ((by_run.sum() > 1) & ~by_run.all()).any():
            warnings.warn(
                f"'{column}' has a value at several times of a run, and none at the others. It is "
                "read as one condition of the whole run. If these are doses, use dosing records.",
                stacklevel=2,
            )
        return result

    def _codes(self, column: str | None) -> tuple[Integers, NDArray[Any]]:
        if column is None:
            return np.zeros(len(self.setup.table), dtype=np.int64), np.array([None])
        codes, labels = pd.factorize(self.setup.table.labels(column))
        return codes, np.asarray(labels)

    def _read_time(self, run_of_row: Integers) -> Floats:
        table, column = self.setup.table, self.time_column
        if column is None:
            return np.zeros(len(table))
        return table.times(column, run_of_row) - self.setup.t0

    def _describe_bad_time(self, position: int) -> str:
        if np.isnan(self.time[position]):
            return "this row has an observation but no time. Fill it in, or remove the row."
        return (
            f"the time {self.time[position] + self.setup.t0:g} is before the start, "
            f"t0 = {self.setup.t0:g}. Set t0, or remove the row."
        )
