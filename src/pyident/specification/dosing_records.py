"""Doses and observations as rows of one table, in NONMEM's convention."""

import warnings
from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pyident.arrays import Floats, Integers
from pyident.data import Table
from pyident.data.column import Column
from pyident.data.numbers import is_missing
from pyident.errors import DataError, listing
from pyident.specification.options import Dose
from pyident.specification.setup import SimulationSetup

_SUPPORTED = ("ID", "AMT", "DV", "DVID", "EVID", "MDV", "CMT", "RATE", "DUR", "TINF", "II", "ADDL")
# Each of these is refused wherever it is not 0 or empty.
_UNSUPPORTED = {
    "SS": "steady-state doses are not supported. Give the earlier doses, with ADDL and II",
    "CENS": "a column of censoring is not supported. Write the value as <0.1 or >5",
    "BLQ": "a column of censoring is not supported. Write the value as <0.1",
    "L2": "observations that share their noise are not supported. Remove the column",
    "PCMT": "it is not supported. Remove the column, and use predict()",
    "CALL": "it is not supported. Remove the column",
    "CONT": "records that go on in the next row are not supported. Join them",
    **dict.fromkeys(
        ("DATE", "DAT1", "DAT2", "DAT3"),
        "dates apart from the time are not supported. Join them, like 2024-03-31 14:30",
    ),
}
RECORD_COLUMNS = (*_SUPPORTED, *_UNSUPPORTED)
# Of a run's latest time. It sets a dose after a sample at the same time, and changes no digit.
_INSTANT = 1e-12
_MOST_DOSES = 1_000_000

Flags = NDArray[np.bool_]


def names_records(doses: object) -> bool:
    """Whether `doses` says that they are in the data."""
    return isinstance(doses, str) and doses.upper() == "AMT"


def warn_of_unread_records(setup: SimulationSetup) -> None:
    table, read = setup.table, set(setup.columns.values())
    if setup.equations.states and table.find("DV") and table.find("AMT"):
        found = filter(None, map(table.find, ("AMT", "EVID", "MDV", "RATE", "ADDL", "SS")))
        if unread := [column for column in found if column not in read]:
            warnings.warn(
                f"{table.source} seems to hold dosing records, but {listing(unread)} is not read. "
                'To take the doses from them, set doses = "AMT".',
                stacklevel=2,
            )


def with_records(setup: SimulationSetup) -> SimulationSetup:
    """The records' doses, and their table with values only where there are observations."""
    records = _Records(setup)
    doses, times = records.doses()
    columns, rows, conventions = setup.table.parts
    if not np.array_equal(times, records.time, equal_nan=True):
        unit = setup.table.time_unit(records.time_column) or ""
        columns[records.time_column] = Column(times, unit)
    table = Table(setup.table.source, records.observations(columns), rows, conventions)
    return replace(setup, table=table, doses=doses)


class _Records:
    def __init__(self, setup: SimulationSetup) -> None:
        self._setup, self._table = setup, setup.table
        # A column that the model has under another name's spelling, as Ss or Cont, is its own.
        own = setup.model_names.difference(RECORD_COLUMNS)
        self._found = self._table.match(RECORD_COLUMNS, own)
        if "AMT" not in self._found:
            raise DataError(
                f"doses='AMT' reads dosing records, but {self._table.source} has no column AMT. "
                f"It has {listing(self._table.columns)}."
            )
        self._refuse_unsupported()
        group = setup.experiment
        self._labels = self._table.labels(group) if group else np.full(len(self._table), None)
        self._run: Integers = pd.factorize(self._labels, use_na_sentinel=False)[0]
        self.time_column = setup.time_column(self._table)
        self.time = self._table.times(self.time_column, self._run)
        self._check_order()
        self._is_dose, self._is_observation = self._kinds()

    def _numbers(self, name: str) -> Floats:
        if name not in self._found:
            return np.zeros(len(self._table))
        values = self._table.numbers(self._found[name])
        self._refuse(np.isinf(values), name, "it is infinite")
        return np.nan_to_num(values)

    def _texts(self, name: str) -> list[str]:
        """Whole numbers are spelt as such, and a missing value is empty."""
        if name not in self._found:
            return [""] * len(self._table)
        cells = map(str, self._table.parts[0][self._found[name]].cells.tolist())
        return ["" if is_missing(cell) else cell.removesuffix(".0") for cell in cells]

    def _refuse(self, bad: Flags, name: str, why: str) -> None:
        if bad.any():
            place = self._table.place(int(bad.argmax()), self._found.get(name, name))
            raise DataError(f"{place}: {why}.")

    def _refuse_unsupported(self) -> None:
        for name, why in _UNSUPPORTED.items():
            if name not in self._setup.model_names and self._found.get(name) != self._setup.time:
                self._refuse(~np.isin(self._texts(name), ("", "0")), name, why)
        if self._table.columns[0] in ("C", "c") and not self._table.is_numeric(
            self._table.columns[0]
        ):
            self._found["C"] = self._table.columns[0]
            why = "NONMEM would skip this row as a comment. Remove it, or start it with #"
            self._refuse(np.array(self._texts("C")) != "", "C", why)

    def _check_order(self) -> None:
        why = "a record needs a time. Fill it in"
        self._refuse(~np.isfinite(self.time), self.time_column, why)
        steps = pd.Series(self.time).groupby(self._run).diff().to_numpy()
        why = (
            "the time goes back within one individual. Sort the records, or give another "
            "occasion an ID of its own"
        )
        # Each output's records may follow those of the last.
        if "DVID" not in self._found:
            self._refuse(steps < 0, self.time_column, why)

    def _kinds(self) -> tuple[Flags, Flags]:
        amount, mdv = self._numbers("AMT"), self._numbers("MDV")
        self._refuse(amount < 0, "AMT", "an amount cannot be negative")
        self._refuse(~np.isin(mdv, (0, 1)), "MDV", "it must be 0 or 1")
        stated = np.array(self._texts("EVID")) != ""
        event = np.where(stated, self._numbers("EVID"), amount > 0)
        is_first = ~pd.Series(self._run).duplicated().to_numpy()
        why = "a reset is not supported. Give each occasion an ID of its own"
        self._refuse(np.isin(event, (3, 4)) & ~is_first, "EVID", why)
        self._refuse(~np.isin(event, range(5)), "EVID", "it must be 0, 1 or 2")
        is_dose = np.isin(event, (1, 4))
        why = "the row is no dose, by its EVID. Correct one of the two"
        for name in ("AMT", "ADDL"):
            self._refuse(~is_dose & (self._numbers(name) != 0), name, why)
        why = "a dose needs an amount. Write 0 for a placebo"
        self._refuse(is_dose & (np.array(self._texts("AMT")) == ""), "AMT", why)
        return is_dose & (amount > 0), (event == 0) & (mdv == 0)

    def _states(self) -> list[str]:
        """Of each dose: CMT is a state's name, or its position counted from 1."""
        states = self._setup.equations.states
        if not states:
            raise DataError("Dosing records need a model with states, which take the doses.")
        known = {"": states[0], "0": states[0]} | {str(k + 1): x for k, x in enumerate(states)}
        known |= {state: state for state in states}
        texts = self._texts("CMT")
        numbered = listing(f"{k + 1} ({state})" for k, state in enumerate(states))
        why = f"this is none of the model's states, which are {numbered}"
        self._refuse(self._is_dose & ~np.isin(texts, list(known)), "CMT", why)
        return [known.get(text, "") for text in texts]

    def _durations(self, states: list[str]) -> list[float | str]:
        amount, rate, dosing = (
            self._numbers("AMT"),
            self._numbers("RATE"),
            self._setup.equations.dosing,
        )
        stated = self._numbers("DUR") + self._numbers("TINF")
        name = "DUR" if "DUR" in self._found else "TINF"
        self._refuse(self._is_dose & (stated < 0), name, "a duration cannot be negative")
        with np.errstate(all="ignore"):
            durations = np.where(rate > 0, amount / rate, stated)
        why = "it is not AMT / RATE. Give one of the two"
        self._refuse(
            self._is_dose & (stated > 0) & ~np.isclose(durations, stated, 1e-2, 0), name, why
        )
        why = (
            "a negative rate must be -2, for a duration that the model gives. For an estimated "
            "rate, write that duration as an amount over the rate"
        )
        self._refuse(self._is_dose & (rate < 0) & (rate != -2), "RATE", why)
        modelled = np.array([("duration", state) in dosing for state in states])
        why = "-2 asks the model for the duration. Add a line such as 'duration(depot) = D'"
        self._refuse(self._is_dose & (rate == -2) & ~modelled, "RATE", why)
        if "RATE" in self._found:
            why = "this is a bolus, but the model gives the state's doses a duration. Write -2"
            self._refuse(self._is_dose & modelled & (rate == 0) & (stated == 0), "RATE", why)
        scaled = np.array([("bioavailability", state) in dosing for state in states])
        why = (
            "with a bioavailability, NONMEM would keep this rate and shorten the infusion, which "
            "is not supported. Give its duration in a column DUR, and no rate"
        )
        self._refuse(self._is_dose & scaled & (rate > 0), "RATE", why)
        return list(durations.tolist())

    def doses(self) -> tuple[tuple[Dose, ...], Floats]:
        """The doses, and the times of the rows.

        At one time, records take effect in their order, and additional doses after them all.
        """
        states, amount = self._states(), self._numbers("AMT")
        durations, more, interval = (
            self._durations(states),
            self._numbers("ADDL"),
            self._numbers("II"),
        )
        self._refuse((more < 0) | (more % 1 != 0), "ADDL", "it must be a whole number, 0 or more")
        self._refuse((more > 0) & (interval <= 0), "ADDL", "it needs an interval above 0, in II")
        why = f"there are more doses than the limit, {_MOST_DOSES:,}"
        self._refuse(np.cumsum(more) > _MOST_DOSES, "ADDL", why)
        why = f"the dose comes before the start, t0 = {self._setup.t0:g}. Set t0"
        self._refuse(self._is_dose & (self.time < self._setup.t0), self.time_column, why)
        doses, times, labels = [], self.time.copy(), self._labels.tolist()
        for rows in map(np.asarray, pd.Series(self._run).groupby(self._run).indices.values()):
            instant = _INSTANT * (np.abs(self.time[rows]).max() + abs(self._setup.t0))
            samples = rows[self._is_observation[rows]]
            for row in rows[self._is_dose[rows]]:
                for repeat in range(int(more[row]) + 1):
                    time = self.time[row] + repeat * interval[row]
                    same = samples[np.abs(self.time[samples] - time) < instant / 2]
                    if len(same) and (repeat or same[0] < row):
                        time = self.time[same[0]] + instant
                        times[same[(same > row) & (not repeat)]] = time
                    own = {"time": time, "duration": durations[row], "experiment": labels[row]}
                    doses.append(Dose(states[row], amount[row], **own))
        return tuple(doses), times

    def observations(self, columns: dict[str, Column]) -> dict[str, Column]:
        """With a column for each kind of DV, and outputs that are empty in all other rows."""
        setup, result = self._setup, dict(columns)
        for name in setup.equations.values:
            if (column := setup.column(name)) and column not in self._found.values():
                result[column] = _only(columns[column], self._is_observation)
        if (dv := self._found.get("DV")) is None:
            return result
        del result[dv]
        for name, rows in self._outputs(dv, columns).items():
            result[name] = _only(columns[dv], rows & self._is_observation)
        return result

    def _outputs(self, dv: str, taken: Collection[str]) -> dict[str, Flags]:
        """The rows of each. They are told apart by DVID, or else by CMT, unless the model does."""
        setup, key = self._setup, "DVID" if "DVID" in self._found else "CMT"
        texts = np.array(self._texts(key))
        kinds = list(dict.fromkeys(texts[self._is_observation].tolist()))
        has_dv = dv in setup.columns.values()
        if self._found.get(key) in setup.columns.values() or kinds in ([], [""]):
            return {dv: self._is_observation}
        if len(kinds) == 1 and has_dv:
            return {dv: self._is_observation}
        self._refuse(self._is_observation & (texts == ""), key, "it must say what was observed")
        names = {kind: f"DV{kind}" if kind.isdigit() else kind for kind in kinds}
        if has_dv or set(names.values()).intersection(taken):
            raise DataError(
                f"By its {key}, {self._table.source} observes {listing(names.values())}. Define "
                "those in the model in place of DV, and give no column their names."
            )
        return {name: texts == kind for kind, name in names.items()}


def _only(column: Column, rows: Flags) -> Column:
    cells = np.where(rows, column.cells, "" if column.is_text else np.nan)
    typed = None if column.typed is None else column.typed & rows
    return column._replace(cells=cells, typed=typed)
