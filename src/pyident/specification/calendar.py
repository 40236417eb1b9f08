"""Between dates and the model's time, where the data has dates."""

import datetime as dt
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pyident.arrays import Floats
from pyident.data import Table, read_table
from pyident.data.column import Array
from pyident.data.options import SECONDS_IN
from pyident.data.times import elapsed
from pyident.errors import DataError
from pyident.language.syntax_hints import ISO_DATE


@dataclass(frozen=True)
class Calendar:
    """The date of time 0 in each experiment, by its label as text. A new one is like the first."""

    unit: str
    origins: Mapping[str, np.datetime64]

    @classmethod
    def of(cls, table: Table, column: str, experiment: str | None) -> "Calendar | None":
        labels = table.labels(experiment) if experiment else np.zeros(len(table))
        codes, distinct = pd.factorize(labels)
        if (origins := table.origins(column, codes)) is None or not (
            unit := table.time_unit(column)
        ):
            return None
        return cls(unit, dict(zip(map(str, distinct.tolist()), origins, strict=True)))

    @property
    def differs(self) -> bool:
        """Whether the experiments began at different dates."""
        return len(set(self.origins.values())) > 1

    def origins_of(self, labels: Iterable[Any]) -> Array:
        first = next(iter(self.origins.values()))
        return np.array([self.origins.get(str(label), first) for label in labels])

    def times(self, dates: Array, labels: Iterable[Any]) -> Floats:
        """`labels` has one experiment, or one for each date."""
        return elapsed(dates, self.origins_of(labels)) / SECONDS_IN[self.unit]

    def dates(self, times: Floats, labels: Iterable[Any]) -> Array:
        """To the microsecond. A time that is not finite, or thousands of years away, has none."""
        ticks = np.round(np.asarray(times, dtype=float) * SECONDS_IN[self.unit] * 1e6)
        steps = np.where(np.abs(ticks) < 5e16, ticks, np.nan).astype("timedelta64[us]")
        return np.asarray(self.origins_of(labels) + steps)


def is_date(value: object) -> bool:
    """A date of Python, NumPy or pandas, or text such as 2020-03-21 14:30."""
    if isinstance(value, str):
        return bool(re.fullmatch(rf"{ISO_DATE}|\d{{4}}-\d\d-\d\d[ T]\d\d:\d\d:\d\d\.\d+", value))
    return isinstance(value, dt.date | np.datetime64)


def date_text(value: object, what: str) -> str:
    """In ISO 8601, and in UTC if it has a zone."""
    try:
        dates = read_table({"date": [value]}).dates("date")
    except DataError:
        dates = None
    if dates is None or np.isnat(dates[0]):
        raise DataError(f"{what} is {value}, which is no date. Write it like 2020-03-21 14:30.")
    return str(pd.Timestamp(dates[0])).removesuffix(" 00:00:00")


def needs_dates(what: str, table: Table) -> DataError:
    return DataError(
        f"{what} is a date, but the times in {table.source} are not. Give the time since the "
        "start, as a number in the model's unit."
    )
