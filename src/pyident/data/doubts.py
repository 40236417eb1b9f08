"""Warnings about tables that can be read, but probably not as they were meant."""

import re
import warnings
from collections.abc import Collection, Iterator, Mapping
from itertools import pairwise

import numpy as np

from pyident.data.column import Column
from pyident.data.headers import TIME_NAMES, is_unit
from pyident.data.long import is_numeric
from pyident.data.numbers import is_missing, is_number

# What this package and pandas call a column without a header.
_NO_HEADER = re.compile(r"column [A-Z]+|Unnamed: \d+")
_UNIT_COLUMN = re.compile(r"(?:.*[ _])?units?", re.IGNORECASE)
_MEANS = frozenset(["mean", "average", "avg"])
# The usual codes for a missing value in the exports of loggers and of statistics programs.
_CODES = (-999, -9999, -99999)


def warn_of_doubts(
    source: str, columns: Mapping[str, Column], wanted: Collection[str], *, from_file: bool
) -> None:
    used = {name.casefold() for name in wanted}
    doubts = [*_replicates(columns, wanted, used)]
    for name, column in columns.items():
        if name.casefold() in used:
            doubts += _missing_codes(name, column) if from_file else ()
        elif column.is_text and not is_number(column.cells[0]):
            doubts += _labels(name, set(column.cells.tolist()))
    for doubt in doubts:
        warnings.warn(f"In {source}, {doubt}", stacklevel=2)


def _replicates(
    columns: Mapping[str, Column], wanted: Collection[str], used: set[str]
) -> Iterator[str]:
    """They stand side by side under a merged header, or under one that pandas has numbered."""
    for before, name in pairwise(columns):
        if (
            (_NO_HEADER.fullmatch(name) or name == f"{before}.1")
            and name not in wanted
            and before.casefold() in used - TIME_NAMES
            and is_numeric(columns[name])
        ):
            yield (
                f"the numbers beside '{before}' have no name of their own ('{name}'), and are not "
                "used. If they are replicates, put them in rows of their own."
            )


def _missing_codes(name: str, column: Column) -> Iterator[str]:
    cells = column.cells
    if column.is_text:
        negative = {re.sub(r"[.,]0*$", "", c) for c in cells[np.strings.startswith(cells, "-")]}
        negative = {cell for cell in negative if not is_missing(cell)}
    else:
        negative = {f"{value:g}" for value in np.unique(cells[cells < 0])[:2]}
    for code in _CODES:
        if negative == {str(code)}:
            yield (
                f"the only negative value of '{name}' is {code}, which is read as a number. If it "
                f"marks a missing value, set the data option missing = [{code}]."
            )


def _labels(name: str, cells: set[str]) -> Iterator[str]:
    """What a column that the model does not use says about the others."""
    labels = sorted(cell for cell in cells if not is_missing(cell))
    if len(labels) < 2:
        return
    if means := [label for label in labels if label.casefold() in _MEANS]:
        yield (
            f"some rows have '{means[0]}' in the column '{name}', and others do not. All are read "
            "as measurements. Remove those that summarise others, and give an sd its own column."
        )
    if {label.upper() for label in labels} == {"AM", "PM"}:
        yield f"the AM and PM of the column '{name}' are not used. Write them in the time column."
    units = {label.replace("l", "L") for label in labels}
    if _UNIT_COLUMN.fullmatch(name) and len(units) > 1 and all(map(is_unit, units)):
        yield (
            f"the column '{name}' has the units '{labels[0]}' and '{labels[1]}', but numbers are "
            "never converted. Give each quantity one unit."
        )
