"""The labels that sort rows into groups."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from pyident.data.column import Array, CellError, Column

# "None" and "-" are missing as numbers, but they are common names for a control group.
_NO_LABEL = frozenset(["", "NA", "N/A", "n/a", "#N/A", "NaN", "nan"])
_CURE = "the cell has no label. Fill it in, or remove the row."


def to_labels(column: Column) -> Array:
    """Integers or floats where that loses nothing; otherwise Python strings."""
    cells = column.cells
    if cells.dtype.kind in "iubO":
        return cells.copy()
    if not column.is_text:
        for index in np.flatnonzero(np.isnan(cells)):
            raise CellError(int(index), _CURE)
        if cells.dtype.kind != "f":
            return np.array(pd.Index(cells).astype(str), dtype=object)
        return _whole_if_possible(cells.copy())
    codes, spellings = pd.factorize(cells.astype(object))
    distinct = [unicodedata.normalize("NFC", label) for label in spellings]
    for code, label in enumerate(distinct):
        if label in _NO_LABEL:
            raise CellError(int(np.argmax(codes == code)), _CURE)
    numbers = _as_numbers(distinct)
    return np.array(distinct, dtype=object)[codes] if numbers is None else numbers[codes]


def spelt_as(known: Iterable[Any], labels: Iterable[Any]) -> list[Any]:
    """The labels as another table has them: 2.0 is read as 2 unless a 0.5 stands beside it."""
    exact = {str(label): label for label in known}
    whole = {_as_whole(text): label for text, label in exact.items()}
    return [exact.get(str(x), whole.get(_as_whole(str(x)), x)) for x in labels]


def _as_whole(text: str) -> str:
    return text[:-2] if re.fullmatch(r"-?\d+\.0", text) else text


def _as_numbers(labels: list[str]) -> Array | None:
    """The labels as numbers, unless that would respell "007" or merge "1.1" with "1.10"."""
    try:
        values = [float(label) for label in labels]
    except ValueError:
        return None
    respelt = any(
        label not in (repr(value), f"{value:.0f}")
        for label, value in zip(labels, values, strict=True)
    )
    if respelt or len(set(values)) < len(values):
        return None
    return _whole_if_possible(np.array(values))


def _whole_if_possible(values: Array) -> Array:
    whole = np.all(np.abs(values) < 2**53) and np.all(values == np.round(values))
    return values.astype(np.int64) if whole else values
