"""Find the wide tables of a grid: those with a column or a row for each well or sample.

No maker's layout is known here. A table is where an axis, such as the time, runs along numbers.
"""

import re
import warnings
from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np

from pyident.data.blocks import Block, title_above
from pyident.data.clocks import CLOCK
from pyident.data.grid import Grid, is_value, is_wordy
from pyident.data.headers import split_unit, tidy
from pyident.data.layout import is_units_row
from pyident.data.numbers import is_missing, is_number
from pyident.data.options import SECONDS_IN
from pyident.data.wells import well_position

_TIME = re.compile(r"(?:.*[ _.])?(?:time|zeit|temps|tiempo)(?:[ _.].*|stamp|points?)?|t|date", re.I)
_PART = re.compile(rf"(\d+(?:[.,]\d+)?) ?({'|'.join(sorted(SECONDS_IN, key=len)[::-1])})\b ?", re.I)
_DAYS_AND_CLOCK = re.compile(r"(\d+)\.(\d\d:\d\d:\d\d)")
# What is noted at each reading, or computed from the samples. A degree sign is often garbled.
NO_SAMPLE = re.compile(
    r"(?:temp(?:erat\w*)?|cycles?|reading|blanks?(?: ?\d+)?|c?o2|mean|average|median|total|sum|sd"
    r"|st\.? ?dev)\b.*|t[^\w\s(\[]{1,2} ?\S.*|t\w°.*",
    re.IGNORECASE,
)


class WideBlock(NamedTuple):
    block: Block
    across: bool
    """Whether the axis runs along the header, so that each sample has a row."""
    axis: int
    """The axis's column, or the first column of its values."""
    rows: list[int]
    units: list[str]


def duration(cell: str) -> tuple[float, str] | None:
    """The seconds in a text such as "600s" or "1 h 30 min", and its smallest unit."""
    spaced = re.sub(r"(?<=[a-z])(?=\d)", " ", cell)
    if not cell or _PART.sub("", spaced):
        return None
    parts = [(float(n.replace(",", ".")), unit.casefold()) for n, unit in _PART.findall(spaced)]
    return sum(n * SECONDS_IN[unit] for n, unit in parts), parts[-1][1]


def with_days(cell: str) -> str:
    """.NET writes 26 hours as 1.02:00:00."""
    return f"{match[1]} days {match[2]}" if (match := _DAYS_AND_CLOCK.fullmatch(cell)) else cell


def is_time_name(header: str) -> bool:
    name, unit = split_unit(tidy(header))
    is_time = _TIME.fullmatch(name) or name.casefold() in SECONDS_IN.keys() - {"d", "s"}
    return bool(is_time) and (name.casefold() != "t" or unit.casefold() in ("", *SECONDS_IN))


def _is_elapsed(cell: str) -> bool:
    return bool(CLOCK.fullmatch(with_days(cell)) or duration(cell))


def _is_point(cell: str) -> bool:
    return is_value(cell) or _is_elapsed(cell)


def find_wide_blocks(grid: Grid, predictors: Collection[str]) -> list[WideBlock]:
    """A header of bare rising numbers counts as an axis only where no other is to be found."""
    finder = _Finder(grid, predictors)
    return finder.blocks(bare=False) or finder.blocks(bare=True)


class _Finder:
    def __init__(self, grid: Grid, predictors: Collection[str]) -> None:
        self._grid, self._predictors = grid, {name.casefold() for name in predictors}
        self._numbers: list[int] = np.flatnonzero((grid.cells != "").any(axis=1)).tolist()
        self._rows: list[list[str]] = grid.cells[self._numbers].tolist()

    def blocks(self, *, bare: bool) -> list[WideBlock]:
        found: list[WideBlock] = []
        k, after = 0, 0
        while k < len(self._rows) - 1:
            block = self._down(k, after) or self._across(k, after, bare=bare)
            if block and block.rows:
                found.append(block)
                after = block.block.end
                k = self._numbers.index(block.rows[-1])
            k += 1
        return found

    def _names_axis(self, header: str) -> bool:
        name = split_unit(tidy(header))[0].casefold()
        return is_time_name(header) or (name in self._predictors and not well_position(header))

    def _axis_column(self, k: int) -> tuple[int, int] | None:
        """If row k heads columns of samples: the axis's column, and the first row of data."""
        header, first = self._rows[k], k + 1
        if sum(map(bool, header)) < 2 or first == len(self._rows):
            return None
        # To `is_units_row`, the wells A1 and A2 look like amperes.
        first += is_units_row(units := self._rows[first]) and not any(map(well_position, units))
        if first >= len(self._rows) or sum(map(_is_point, below := self._rows[first])) < 2:
            return None
        named = [c for c, cell in enumerate(header) if cell and self._names_axis(cell)]
        named.sort(key=lambda c: (not is_time_name(header[c]), not _is_elapsed(below[c])))
        if not named and len(wells := [c for c, h in enumerate(header) if well_position(h)]) > 1:
            named = [c for c in range(wells[0]) if _is_elapsed(below[c])]
        # A fault in the first time must not hide the table.
        top = self._rows[first : first + 2]
        return next(((c, first) for c in named if any(_is_point(row[c]) for row in top)), None)

    def _down(self, k: int, after: int) -> WideBlock | None:
        if not (found := self._axis_column(k)):
            return None
        axis, first = found
        rows = self._body(k, first, lambda row: _is_point(row[axis]))
        units = self._rows[k + 1] if first > k + 1 else []
        return self._block(k, after, rows, across=False, axis=axis, units=units)

    def _axis_row(self, k: int, *, bare: bool) -> int | None:
        """If row k holds the values of an axis, the column of the first."""
        row = self._rows[k]
        start = next((c for c, cell in enumerate(row) if c and _is_point(cell)), len(row))
        values = [cell for cell in row[start:] if cell]
        if len(values) < 2 or any(map(_is_point, row[:start])) or not all(map(_is_point, values)):
            return None
        if any(map(self._names_axis, row[:start])) or all(map(_is_elapsed, values)):
            return start
        if not bare or not all(map(is_number, values)) or NO_SAMPLE.fullmatch(row[start - 1]):
            return None
        try:
            steps = np.diff([float(cell.replace(",", ".")) for cell in values])
        except ValueError:
            return None
        is_plate = not row[0] and values == [str(n + 1) for n in range(len(values))]
        is_first = k == 0 or not any(map(is_number, self._rows[k - 1][start:]))
        return start if is_first and (steps > 0).all() and not is_plate else None

    def _across(self, k: int, after: int, *, bare: bool) -> WideBlock | None:
        if (start := self._axis_row(k, bare=bare)) is None:
            return None

        def is_sample(row: list[str]) -> bool:
            cells = [cell for cell in row[start:] if not is_missing(cell)]
            has_numbers = 2 * sum(map(is_number, cells)) > len(cells)
            return any(row[:start]) and (has_numbers or any(map(well_position, row[:start])))

        rows = self._body(k, k + 1, is_sample)
        return self._block(k, after, rows, across=True, axis=start, units=[])

    def _begins_table(self, k: int) -> bool:
        """A row that numbers the cycles belongs to the table below it."""
        row = self._rows[k]
        if not any(self._names_axis(c) for c in row[:4] if c) and not _is_elapsed(row[-1]):
            counts = any(cell.casefold().startswith("cycle") for cell in row[:4])
            return counts and k + 1 < len(self._rows) and self._begins_table(k + 1)
        return bool(self._axis_column(k) or self._axis_row(k, bare=False))

    def _body(self, header: int, first: int, fits: Callable[[list[str]], bool]) -> list[int]:
        """Up to the last row that fits. Another table ends it, as does a gap before an odd row.

        An odd row among those that fit stays, so that its cells get an error.
        """
        body: list[int] = []
        odd: list[int] = []
        for k in range(first, len(self._rows)):
            row = self._rows[k]
            if row[0].startswith("#") and not any(map(is_number, row)):
                continue
            if self._begins_table(k):
                break
            if fits(row):
                body += [*odd, self._numbers[k]]
                odd = []
            elif self._numbers[k] > self._numbers[k - 1] + 1:
                self._warn_of_rest(header, k, fits)
                break
            else:
                odd.append(self._numbers[k])
        return body

    def _warn_of_rest(self, header: int, k: int, fits: Callable[[list[str]], bool]) -> None:
        """Rows of full width that go on below a remark."""
        width = sum(map(bool, self._rows[header]))
        later = next((j for j in range(k, len(self._rows)) if not is_wordy(self._rows[j])), k)
        row = self._rows[later]
        has_header = any(self._begins_table(j) for j in range(k, later + 1))
        if fits(row) and sum(map(bool, row)) == width and not has_header:
            warnings.warn(
                f"In {self._grid.source}, the table ends before row {self._numbers[k] + 1}. If row "
                f"{self._numbers[later] + 1} belongs to it, remove what stands between them.",
                stacklevel=2,
            )

    def _block(
        self, k: int, after: int, rows: list[int], *, across: bool, axis: int, units: list[str]
    ) -> WideBlock | None:
        header = self._numbers[k]
        block = Block(title_above(self._grid, header, after), header, max(rows, default=header) + 1)
        return WideBlock(block, across, axis, rows, units)
