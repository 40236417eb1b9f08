"""The fast way through a large text file, once its first rows have shown the layout.

Anything irregular sends the file back to the general reader, which can name the row at fault.
"""

import io
import warnings
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from pyident.data.column import TEXT, Array, Column
from pyident.data.grid import Grid
from pyident.data.limits import check_shape
from pyident.data.numbers import MISSING, is_missing, is_number

# Round sizes, not tuned: the general reader takes this many rows, and all of a shorter text.
HEAD_ROWS = 1000
MIN_CHARACTERS = 200_000

_SPELLINGS = {form for word in MISSING for form in (word, word.upper(), word.title())} | {"NaN"}
# From 3.1 on, pandas rounds correctly by default and deprecates the argument.
_PANDAS = tuple(int(part) for part in pd.__version__.split(".")[:2])
_EXACT: dict[str, Any] = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}


def head_of(text: str) -> str | None:
    """The first rows of a file that is large enough to gain from `read_bulk`."""
    if len(text) < MIN_CHARACTERS:
        return None
    end = 0
    for _ in range(HEAD_ROWS):
        end = text.find("\n", end) + 1
        if not end:
            return None
    return text[:end]


def read_bulk(
    text: str,
    head: Grid,
    columns: dict[str, Column],
    rows: Array,
    decimal: str | None,
    missing: Collection[str],
) -> tuple[dict[str, Column], Array] | None:
    """Extend the table found in the head by the remaining text, or return None."""
    delimiter, width = head.delimiter, len(columns)
    regular = head.cells.shape == (HEAD_ROWS, width) and rows[-1] == HEAD_ROWS
    if not regular or delimiter is None or decimal in (None, delimiter):
        return None
    data = text.rstrip("\r\n").encode()
    count = data.count(b"\n") + 1
    check_shape(head.source, len(rows) + count, width)
    # pandas pads a short row without a word, so the cells are counted here.
    if delimiter != " " and data.count(delimiter.encode()) != count * (width - 1):
        return None
    if decimal == "," and b"." in data:
        return None
    starts = [_measurements(column.cells.tolist(), str(decimal)) for column in columns.values()]
    frame = _parse(data, delimiter, str(decimal), starts, missing)
    if frame is None or frame.shape != (count, width):
        return None

    whole = {}
    blank = np.ones(count, dtype=bool)
    for position, (name, column) in enumerate(columns.items()):
        start = starts[position]
        rest = _cells(frame[position])
        empty = rest == "" if start is None else np.isnan(rest)
        blank &= empty
        if delimiter == " " and position == width - 1 and empty.any():
            return None
        cells = np.concatenate([column.cells if start is None else start, rest])
        whole[name] = column._replace(cells=cells)
    if blank.any() or (starts[0] is None and not _plain_rows(frame[0])):
        return None
    return whole, np.concatenate([rows, HEAD_ROWS + 1 + np.arange(count)])


def _measurements(cells: list[str], decimal: str) -> Array | None:
    """The cells as numbers, unless they repeat as labels do, whose spelling must be kept."""
    present = [cell for cell in cells if not is_missing(cell)]
    other = "," if decimal == "." else "."
    if not all(is_number(cell) and other not in cell for cell in present):
        return None
    try:
        values = [np.nan if is_missing(c) else float(c.replace(",", ".")) for c in cells]
    except ValueError:
        return None
    padded = any(cell[0] == "0" and cell[1:2].isdigit() for cell in present)
    long_ids = any(cell.isdigit() and len(cell) > 15 for cell in present)
    if padded or long_ids or 2 * len(set(present)) <= len(present) or not present:
        return None
    return np.array(values)


def _parse(
    data: bytes, delimiter: str, decimal: str, starts: list[Array | None], missing: Collection[str]
) -> pd.DataFrame | None:
    numeric = [position for position, start in enumerate(starts) if start is not None]
    options: dict[str, Any] = {
        "sep": r"\s+" if delimiter == " " else delimiter,
        "decimal": decimal,
        "dtype": dict.fromkeys(range(len(starts)), object) | dict.fromkeys(numeric, np.float64),
        "na_values": {position: [*_SPELLINGS, *missing] for position in numeric},
        **_EXACT,
    }
    try:
        with warnings.catch_warnings(action="error", category=pd.errors.ParserWarning):
            frame: pd.DataFrame = pd.read_csv(
                io.BytesIO(data),
                header=None,
                engine="c",
                keep_default_na=False,
                skipinitialspace=True,
                skip_blank_lines=False,
                **options,
            )
    except (ValueError, pd.errors.ParserWarning):
        return None
    return frame


def _cells(series: "pd.Series[Any]") -> Array:
    if series.dtype.kind == "f":
        return series.to_numpy()
    return np.array(list(map(str.strip, series.fillna("").tolist())), dtype=TEXT)


def _plain_rows(first: "pd.Series[Any]") -> bool:
    """Whether no cell of the first column could begin a comment."""
    return not any(str(cell).startswith("#") for cell in first.unique())
