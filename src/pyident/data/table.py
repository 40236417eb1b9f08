"""An immutable table whose cells are read on demand, and which can say where each came from."""

from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import suppress

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pyident.arrays import Floats, Integers
from pyident.data.column import Array, CellError, Column, Conventions
from pyident.data.dates import to_dates
from pyident.data.labels import spelt_as, to_labels
from pyident.data.matching import find_column, match_columns
from pyident.data.numbers import to_censored, to_numbers
from pyident.data.options import SECONDS_IN
from pyident.data.times import holds_dates, holds_times, to_times
from pyident.errors import DataError, listing, suggestion


class Table:
    """Named columns of equal length. Make one with `read_table`.

    Every array that a method returns is new, so the caller may change it.
    """

    __slots__ = ("_columns", "_conventions", "_rows", "_source")

    def __init__(
        self, source: str, columns: dict[str, Column], rows: Array, conventions: Conventions
    ) -> None:
        self._source = source
        self._columns = columns
        self._rows = rows
        self._conventions = conventions

    @property
    def source(self) -> str:
        """A short name for messages."""
        return self._source

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the columns, without their units."""
        return tuple(self._columns)

    @property
    def units(self) -> Mapping[str, str]:
        """The unit of each column that states one."""
        return {name: column.unit for name, column in self._columns.items() if column.unit}

    @property
    def sets(self) -> str | None:
        """The column that names the wells or samples, if the table was a wide one."""
        return self._conventions.sets

    @property
    def parts(self) -> tuple[dict[str, Column], Array, Conventions]:
        """What the constructor takes after the source. These arrays are not copies."""
        return dict(self._columns), self._rows, self._conventions

    def __len__(self) -> int:
        return len(self._rows)

    def __repr__(self) -> str:
        return f"<Table of {self._source}: {len(self)} rows of {listing(self._columns)}>"

    def find(self, name: str, taken: Collection[str] = ()) -> str | None:
        """The column of that name, or else the only one that differs just in letter case.

        A column in `taken` belongs to another name: `S` and `s` may both be in a model.
        """
        return find_column(name, self._columns, taken)

    def match(self, names: Iterable[str], taken: Collection[str] = ()) -> dict[str, str]:
        """As `find`, for several names, of which no two get the same column."""
        return match_columns(self._source, names, self._columns, taken)

    def numbers(self, column: str) -> Floats:
        """The column as floats, with NaN for missing values."""
        return self._read(column, to_numbers, self._conventions)

    def censored(self, column: str) -> tuple[Floats, Floats]:
        """As `numbers`, but "<0.1" and ">5" give their limits; and the side of each: -1, 0 or 1."""
        values, sides = self._read(column, to_censored, self._conventions).reshape(2, -1)
        return values, sides

    def is_numeric(self, column: str) -> bool:
        """Whether `numbers` can read the column."""
        try:
            self.numbers(column)
        except DataError:
            return False
        return True

    def times(self, column: str, run_of_row: Integers | None = None) -> Floats:
        """As `numbers`, but dates, clock times and durations become elapsed time.

        Dates and times of day count from the earliest of each run.
        """
        others = {name: each for name, each in self._columns.items() if name != column}
        return self._read(column, to_times, self._conventions, column, run_of_row, others)

    def dates(self, column: str) -> Array | None:
        """The column as `datetime64`, or None if it does not hold dates."""
        own = self._columns[column]
        if not own.is_text or not holds_dates(own):
            return own.cells.copy() if own.cells.dtype.kind == "M" else None
        return self._read(column, lambda c: to_dates(c.cells.tolist(), self._conventions))

    def origins(self, column: str, run_of_row: Integers) -> Array | None:
        """For a column of dates, that from which `times` counts in each of the runs 0, 1, ..."""
        if (dates := self.dates(column)) is None:
            return None
        first = pd.Series(dates.astype("datetime64[us]")).groupby(run_of_row).min().to_numpy()
        origin = self._conventions.origin
        return first if origin is None else np.full(len(first), np.datetime64(origin, "us"))

    def counting(self, **changes: str | None) -> "Table":
        """With another `time_unit` or `origin`."""
        conventions = self._conventions._replace(**changes)  # type: ignore[arg-type]
        return Table(self._source, self._columns, self._rows, conventions)

    def holds_dates(self, column: str) -> bool:
        return holds_dates(self._columns[column])

    def holds_times(self, column: str) -> bool:
        """Whether the column has dates, clock times or durations, and not plain numbers."""
        return holds_times(self._columns[column])

    def time_unit(self, column: str) -> str | None:
        """The unit in which `times` gives the column, if it is stated and known."""
        unit = self._conventions.time_unit if self.holds_times(column) else None
        unit = unit or self._columns[column].unit.casefold()
        return unit if unit in SECONDS_IN else None

    def labels(self, column: str) -> Array:
        """The column as group labels: integers, floats, booleans or Python strings."""
        return self._read(column, to_labels)

    def spelling(self, column: str, known: Iterable[object]) -> "Table":
        """With the labels of a column spelt as the `known` ones are."""
        codes, own = pd.factorize(self.labels(column))
        # Where the column has both "1" and "1.0", they are two labels.
        texts, pairs = set(map(str, own)), zip(own, spelt_as(known, own.tolist()), strict=True)
        spelt = [old if str(new) in texts else new for old, new in pairs]
        if set(map(str, spelt)) == texts:
            return self
        columns = self._columns | {column: Column(np.array(spelt, dtype=object)[codes])}
        return Table(self._source, columns, self._rows, self._conventions)

    def place(self, row_index: int, column: str | None = None) -> str:
        """Where the user finds a row or a cell: "monod.csv, row 7, column 'S'"."""
        row = self._rows[row_index]
        if column is None:
            return f"{self._source}, row {row}"
        own = self._columns[column].rows if column in self._columns else None
        if own is not None and own[row_index] != own.dtype.type():
            row = own[row_index]
        return f"{self._source}, row {row}, column '{column}'"

    def take(self, row_indices: ArrayLike) -> "Table":
        """The given rows, which keep their places in the source."""
        indices = np.asarray(row_indices)
        if not indices.size:
            indices = indices.astype(np.intp)
        columns = {name: column.take(indices) for name, column in self._columns.items()}
        return Table(self._source, columns, self._rows[indices], self._conventions)

    def to_frame(self) -> pd.DataFrame:
        """The table with numbers wherever a whole column can be read as numbers."""
        return pd.DataFrame({name: self._cleaned(c) for name, c in self._columns.items()})

    def _read(self, name: str, convert: Callable[..., Array], *arguments: object) -> Array:
        if name not in self._columns:
            raise DataError(
                f"'{name}' is not a column of {self._source}, which has {listing(self._columns)}."
                + suggestion(str(name), self._columns)
            )
        if not len(self._rows):
            return np.empty(0)
        try:
            return convert(self._columns[name], *arguments)
        except CellError as error:
            raise DataError(f"{self.place(error.index, name)}: {error}") from None

    def _cleaned(self, column: Column) -> Array:
        if not column.is_text:
            return column.cells
        with suppress(CellError):
            return to_numbers(column, self._conventions)
        texts = column.cells.astype(object)
        texts[column.cells == ""] = None
        return texts
