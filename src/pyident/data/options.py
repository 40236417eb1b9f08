"""The options that settle what a data file leaves open."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import NoReturn

from pyident.errors import DataError

SECONDS_IN = {
    spelling: seconds
    for spellings, seconds in (
        ("ms millisecond milliseconds", 0.001),
        ("s sec secs second seconds", 1.0),
        ("min mins minute minutes", 60.0),
        ("h hr hrs hour hours", 3600.0),
        ("d day days", 86400.0),
        ("wk week weeks", 604800.0),
    )
    for spelling in spellings.split()
}


@dataclass(frozen=True)
class DataFile:
    """A data file, with options for what cannot be told from its contents.

    Attributes:
        path: A text file (CSV, TSV, separated by spaces) or a workbook.
        sheet: The name of a workbook's sheet, or its position counted from 1; or a list of them.
        encoding: The encoding of a text file, such as "cp1251".
        delimiter: The character between cells. " " stands for any run of spaces and tabs.
        decimal: "." or ",". The other one may then group thousands.
        dayfirst: Whether 01/02/2024 is the first of February.
        time_unit: The unit in which dates and clock times become elapsed time: "ms", "s",
            "min", "h", "d" or "wk".
        missing: More spellings of a missing value, such as "n.d." or -999.
        columns: The model's name for each header that differs from it.
        names: In a long table, the column that says what was measured.
        values: In a long table, the column that holds the measurements.
        wide: For a table with a column or a row for each well or sample, the name of what was
            measured. Several names are the titles of several blocks.
        block: One table among others in the file: its title, or its position counted from 1.
        blank: In a wide table, the wells whose mean is subtracted at each time; or a number.
    """

    path: str | os.PathLike[str]
    _: KW_ONLY
    sheet: str | int | Sequence[str | int] | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    dayfirst: bool | None = None
    time_unit: str | None = None
    missing: Sequence[str | float] = ()
    columns: Mapping[str, str] = field(default_factory=dict, hash=False)
    names: str | None = None
    values: str | None = None
    wide: str | Sequence[str] = ()
    block: str | int | None = None
    blank: str | float | Sequence[str | int] | None = None

    def __post_init__(self) -> None:
        self._check_file()
        self._check_cells()
        self._check_layout()
        self._check_wide()
        object.__setattr__(self, "wide", tuple(_as_list(self.wide)))
        if isinstance(self.sheet, list):
            object.__setattr__(self, "sheet", tuple(self.sheet))
        if isinstance(self.blank, str | list | tuple):
            object.__setattr__(self, "blank", tuple(map(str, _as_list(self.blank))))
        object.__setattr__(self, "path", os.fspath(self.path))
        object.__setattr__(self, "missing", tuple(map(str, _as_list(self.missing))))
        object.__setattr__(self, "columns", dict(self.columns))

    def _check_file(self) -> None:
        if not isinstance(self.path, str | os.PathLike) or not os.fspath(self.path):
            self._refuse("path", "the path of a file")
        sheets = _as_list(self.sheet)
        if self.sheet is not None and not (sheets and all(map(_is_title_or_position, sheets))):
            self._refuse("sheet", "the name of a sheet, its position counted from 1, or a list")
        if self.block is not None and not _is_title_or_position(self.block):
            self._refuse("block", "the title of a table, or its position counted from 1")
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except (LookupError, TypeError, ValueError):
                self._refuse("encoding", 'the name of an encoding, such as "utf-8" or "cp1252"')
        mark = self.delimiter
        if mark is not None and (
            not isinstance(mark, str) or len(mark) != 1 or mark.isalnum() or mark in '"\r\n.+-'
        ):
            self._refuse("delimiter", r'one character, such as ",", ";", "\t" or " "')

    def _check_cells(self) -> None:
        if self.decimal not in (None, ".", ","):
            self._refuse("decimal", '"." or ","')
        if not isinstance(self.dayfirst, bool | None):
            self._refuse("dayfirst", "true or false")
        if self.time_unit not in (None, *SECONDS_IN):
            self._refuse("time_unit", '"ms", "s", "min", "h", "d" or "wk"')
        if not all(type(item) in (str, int, float) for item in _as_list(self.missing)):
            self._refuse("missing", 'a list of words or numbers, such as ["n.d.", -999]')

    def _check_layout(self) -> None:
        if not isinstance(self.columns, Mapping) or not all(
            isinstance(name, str) and name for pair in self.columns.items() for name in pair
        ):
            self._refuse("columns", 'a table of headers and model names, such as {"OD 600" = "X"}')
        for option in ("names", "values"):
            if not isinstance(getattr(self, option), str | None):
                self._refuse(option, "the name of a column")
        if (self.names is None) != (self.values is None):
            raise DataError("A long table needs both of the data options 'names' and 'values'.")
        if self.names is not None and self.names == self.values:
            self._refuse("values", "another column than 'names'")

    def _check_wide(self) -> None:
        names = _as_list(self.wide)
        if not all(isinstance(name, str) and name.strip() for name in names):
            self._refuse("wide", 'the model\'s name for what was measured, such as "OD"')
        if len(set(names)) < len(names):
            self._refuse("wide", "each name once")
        if names and self.names is not None:
            raise DataError("A table is long or wide. Leave out 'names' and 'values', or 'wide'.")
        if len(names) > 1 and self.block is not None:
            raise DataError("Several names in 'wide' are titles of blocks. Leave out 'block'.")
        if self.blank is not None and not names:
            raise DataError("The data option 'blank' is for wide tables. Set 'wide' too.")
        is_level = isinstance(self.blank, float) and math.isfinite(self.blank)
        is_wells = all(type(each) in (str, int) for each in _as_list(self.blank))
        if not (self.blank is None or is_level or is_wells):
            self._refuse("blank", 'wells, such as ["H11", "H12"] or "A12:H12", or a number')

    def _refuse(self, option: str, rule: str) -> NoReturn:
        raise DataError(f"The data option '{option}' is {getattr(self, option)!r}. Give {rule}.")


def _is_title_or_position(value: object) -> bool:
    return isinstance(value, str) or (type(value) is int and value >= 1)


def _as_list(value: object) -> Sequence[object]:
    return value if isinstance(value, list | tuple) else [value]
