"""Inputs and doses, as expressions in scheduled slots and as the actions that set those slots."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pyident.arrays import Floats, Integers
from pyident.data import Table
from pyident.errors import DataError
from pyident.language import graph as g
from pyident.language.graph import TIME, Node
from pyident.lowering.doses import Dosing
from pyident.lowering.runs import Runs
from pyident.specification.setup import SimulationSetup

# Rows of (time, target, value). A target is a slot, an addition or an event: see model/table.hpp.
Actions = Floats


class SeveralSeries(DataError):
    """An input has two values at one time, in a table that a column of the data could divide."""


@dataclass(frozen=True)
class Series:
    """An input during one experiment, with times since t0."""

    times: Floats
    values: Floats
    linear: bool

    def at(self, times: Floats) -> Floats:
        if self.linear:
            return np.interp(times, self.times, self.values)
        return self.values[np.maximum(np.searchsorted(self.times, times, side="right") - 1, 0)]

    def actions(self, name: str, slots: Mapping[str, int]) -> Actions:
        # The segment that holds time 0 is set before everything, since starts may read it.
        first = max(int(np.searchsorted(self.times, 0, side="right")) - 1, 0)
        times, values = self.times[first:], self.values[first:]
        settings = {"level": values}
        keep = np.append(True, np.diff(values) != 0)
        if self.linear:
            rates = np.append(np.diff(values) / np.diff(times), 0)
            settings |= {"rate": rates, "since": times}
            keep = np.append(True, np.diff(rates) != 0)
        when = np.append(-np.inf, times[1:])
        return np.concatenate(
            [
                np.column_stack([when, np.full(len(when), slots[f"{name}#{part}"]), value])[keep]
                for part, value in settings.items()
            ]
        )


def input_expressions(setup: SimulationSetup) -> dict[str, Node]:
    """Each input within one of its segments."""
    result = {}
    for name, given in setup.inputs.items():
        level, rate, since = (g.symbol(f"{name}#{part}") for part in ("level", "rate", "since"))
        linear = given.interpolation == "linear"
        result[name] = g.add(level, g.mul(rate, g.sub(TIME, since))) if linear else level
    return result


class Schedule:
    """The inputs and doses of each experiment."""

    def __init__(self, runs: Runs) -> None:
        self._runs, self._setup = runs, runs.setup
        self.series = {name: self._read_input(name) for name in self._setup.inputs}

    def input_at_rows(self, name: str) -> Floats:
        runs = self._runs
        pieces = np.split(runs.time, runs.first_row[1:-1])
        return np.concatenate([s.at(t) for s, t in zip(self.series[name], pieces, strict=True)])

    def actions(self, slots: Mapping[str, int]) -> tuple[Integers, Actions]:
        """All actions, and the range of them that each experiment takes. Equal ones are shared."""
        setup, runs = self._setup, self._runs
        ranges = np.zeros((len(runs), 2), dtype=np.int64)
        blocks = [np.empty((0, 3))]
        if not setup.equations.states or not (setup.inputs or setup.doses):
            return ranges, blocks[0]
        dosing = Dosing(setup)
        doses = dosing.read(runs)
        known: dict[Any, tuple[int, int]] = {}
        count = 0
        for e in range(len(runs)):
            series = {name: each[e] for name, each in self.series.items()}
            key = (doses[e].tobytes(), *map(id, series.values()))
            if key not in known:
                parts = [each.actions(name, slots) for name, each in series.items()]
                block = np.concatenate([*parts, dosing.actions(doses[e], slots)])
                blocks.append(block[np.argsort(block[:, 0], kind="stable")])
                known[key] = (count, count := count + len(block))
            ranges[e] = known[key]
        return ranges, np.concatenate(blocks)

    def _read_input(self, name: str) -> list[Series]:
        setup, runs = self._setup, self._runs
        given = setup.inputs[name]
        table: Table = setup.table if given.data is None else given.data
        column, dates = given.column or name, None
        if given.data is None:
            values = table.numbers(column := setup.columns.get(column, column))
            times = np.full(len(table), np.nan)
            times[runs.rows] = runs.time
            members = np.split(runs.rows, runs.first_row[1:-1])
        else:
            time = setup.time_column(table, [column])
            names = dict.fromkeys(filter(None, (column, setup.experiment, runs.by)))
            found = table.match(names, [time])
            values = table.numbers(column := found.get(column, column))
            dates = table.dates(time)
            times = (table.numbers(time) if dates is None else np.zeros(len(table))) - setup.t0
            members = [np.arange(len(table))] * len(runs)
            wanted = {setup.experiment: runs.labels, runs.by: runs.sets}
            if groups := {
                found[n]: w
                for n, w in wanted.items()
                if n in found and n != given.column and n != name
            }:
                labels = pd.DataFrame(
                    {n: table.spelling(n, groups[n]).labels(n).astype(str) for n in groups}
                )
                places = labels.groupby(list(groups)).indices
                keys = zip(*(each.astype(str) for each in groups.values()), strict=True)
                none = np.arange(0)
                members = [np.asarray(places.get(k if len(k) > 1 else k[0], none)) for k in keys]

        made: dict[Any, Series] = {}
        series = []
        for e, rows in enumerate(members):
            if dates is not None:
                times = runs.times_of(dates, e, f"The time of the input '{name}'") - setup.t0
            if (key := (id(rows), times[:1].tobytes())) not in made:
                made[key] = self._make_series(name, table, column, rows, times, values)
            series.append(made[key])
        self._check_cover(name, series)
        return series

    def _make_series(
        self, name: str, table: Table, column: str, rows: Integers, times: Floats, values: Floats
    ) -> Series:
        rows = rows[~np.isnan(values[rows])]
        for row in rows[~np.isfinite(times[rows] + values[rows])]:
            raise DataError(f"{table.place(row, column)}: an input needs a finite time and value.")
        rows = rows[np.argsort(times[rows], kind="stable")]
        repeats = np.append(False, np.diff(times[rows]) == 0)[: len(rows)]
        for row in rows[1:][repeats[1:] & (np.diff(values[rows]) != 0)]:
            setup = self._setup
            others = set(table.columns) - {
                column,
                setup.time_column(table, [column]),
                setup.experiment,
            }
            shared = table is not setup.table and any(map(setup.table.find, others))
            raise (SeveralSeries if shared else DataError)(
                f"{table.place(row, column)}: the input has two values at this time. Keep one; "
                "for steps, use interpolation='hold'."
                + " For several series, name their column with experiment= or by=."
                * shared
            )
        rows = rows[~repeats]
        linear = self._setup.inputs[name].interpolation == "linear"
        if not len(rows):
            return Series(np.array([np.inf]), np.zeros(1), linear)
        return Series(times[rows], values[rows], linear)

    def _check_cover(self, name: str, series: list[Series]) -> None:
        runs, t0 = self._runs, self._setup.t0
        begin, end = np.array([s.times[[0, -1]] for s in series])[runs.experiment_of_row].T
        earliest = np.zeros(len(begin)) if self._setup.equations.states else runs.time
        too_late = (runs.time > end + 1e-12 * abs(end)) & np.isfinite(runs.time) & series[0].linear

        def why(k: int) -> str:
            span = f"covers only {begin[k] + t0:g} to {end[k] + t0:g}"
            if calendar := self._setup.calendar:
                span += f", counted in {calendar.unit} from the first date"
            return (
                f"this row needs the input '{name}' from time {earliest[k] + t0:g} to "
                f"{runs.time[k] + t0:g}, but it {span if begin[k] < np.inf else 'has no values'} "
                "in this run. Extend the input."
            )

        runs.refuse(runs.needed & ((begin > earliest) | too_late), runs.time_column, why)
