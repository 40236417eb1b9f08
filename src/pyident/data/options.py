"""The options that settle what a data file leaves open."""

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
        sheet: The name of a workbook's sheet, or its position counted from 1.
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
    """

    path: str | os.PathLike[str]
    _: KW_ONLY
    sheet: str | int | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    dayfirst: bool | None = None
    time_unit: str | None = None
    missing: Sequence[str | float] = ()
    columns: Mapping[str, str] = field(default_factory=dict, hash=False)
    names: str | None = None
    values: str | None = None

    def __post_init__(self) -> None:
        self._check_file()
        self._check_cells()
        self._check_layout()
        object.__setattr__(self, "path", os.fspath(self.path))
        object.__setattr__(self, "missing", tuple(map(str, _as_list(self.missing))))
        object.__setattr__(self, "columns", dict(self.columns))

    def _check_file(self) -> None:
        if not isinstance(self.path, str | os.PathLike) or not os.fspath(self.path):
            self._refuse("path", "the path of a file")
        position = type(self.sheet) is int and self.sheet >= 1
        if not (position or isinstance(self.sheet, str | None)):
            self._refuse("sheet", "the name of a sheet, or its position counted from 1")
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

    def _refuse(self, option: str, rule: str) -> NoReturn:
        raise DataError(f"The data option '{option}' is {getattr(self, option)!r}. Give {rule}.")


def _as_list(value: object) -> Sequence[object]:
    return value if isinstance(value, list | tuple) else [value]
