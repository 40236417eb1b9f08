"""Columns from a DataFrame or a mapping of arrays."""

import datetime as dt
from collections.abc import Collection, Mapping
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from pyident.data.column import TEXT, Array, Column
from pyident.data.headers import name_columns, tidy
from pyident.data.limits import check_shape
from pyident.errors import DataError

SOURCE = "the data"


def read_mapping(
    mapping: Mapping[Any, Any], wanted: Collection[str]
) -> tuple[dict[str, Column], Array]:
    """The columns and the row labels. A single value stands for a constant column."""
    arrays = [_as_array(key, values) for key, values in mapping.items()]
    lengths = {len(a): key for key, a in zip(mapping, arrays, strict=True) if a.ndim}
    if len(lengths) > 1:
        (one, first), (other, second) = list(lengths.items())[:2]
        raise DataError(
            f"Column '{first}' of the data has {one} values, but '{second}' has {other}. "
            "Give every column one value for each row, with NaN where there is none."
        )
    length = next(iter(lengths), 1)
    check_shape(SOURCE, length, len(arrays))
    indexes = [values.index for values in mapping.values() if isinstance(values, pd.Series)]
    if any(not index.equals(indexes[0]) for index in indexes[1:]):
        raise DataError(
            "The Series in the data have different indexes. Make a DataFrame of them to match "
            "their rows by label, or give arrays to match them by position."
        )
    columns = [_column(a if a.ndim else np.broadcast_to(a, length)) for a in arrays]
    rows = _row_labels(indexes[0]) if indexes else np.arange(length)
    return _named(list(mapping), columns, wanted), rows


def read_frame(frame: pd.DataFrame, wanted: Collection[str]) -> tuple[dict[str, Column], Array]:
    """The columns, among them each named level of the index, and the row labels."""
    check_shape(SOURCE, *frame.shape)
    if frame.columns.nlevels > 1:
        raise DataError("The data has several levels of column names. Give each column one name.")
    items: list[tuple[Any, Any]] = [
        (name, frame.index.get_level_values(level))
        for level, name in enumerate(frame.index.names)
        if name is not None and name not in frame.columns
    ]
    items += frame.items()
    columns = [_column(_as_array(name, values)) for name, values in items]
    return _named([name for name, _ in items], columns, wanted), _row_labels(frame.index)


def cell_text(value: object) -> tuple[str, bool]:
    """A cell of any type as text, and whether it is a number that the text spells exactly."""
    if isinstance(value, str):
        return value.strip(), False
    if isinstance(value, bool | np.bool_):
        return str(value), False
    if isinstance(value, np.timedelta64):
        if np.datetime_data(value.dtype)[0] in ("Y", "M", "generic"):
            return str(value), False
        value = pd.Timedelta(value)
    if value is None or value is pd.NA or value is pd.NaT:
        return "", False
    if isinstance(value, float | Real | Decimal):
        if value != value:
            return "", False
        exact = str(value) if isinstance(value, Integral) else repr(float(value))
        return exact.removesuffix(".0"), True
    if isinstance(value, dt.timedelta):
        # With a day count in front, it cannot be taken for a time of day.
        clock = dt.datetime.min + dt.timedelta(0, value.seconds, value.microseconds)
        return f"{value.days} days {clock.time()}", False
    return str(value), False


def _as_array(name: object, values: Any) -> Array:
    if type(values) is np.ndarray:
        array = values
    elif isinstance(values, pd.Series | pd.Index):
        if isinstance(values.dtype, pd.DatetimeTZDtype):
            values = pd.DatetimeIndex(values).tz_convert(None)
        array = values.to_numpy()
    elif isinstance(values, np.ma.MaskedArray) and values.dtype.kind in "Mm":
        array = np.where(np.ma.getmaskarray(values), np.array("NaT", values.dtype), values.data)
    elif isinstance(values, np.ma.MaskedArray):
        array = np.where(np.ma.getmaskarray(values), np.array(None), values.data.astype(object))
    elif isinstance(values, Mapping | set | frozenset) or hasattr(values, "__next__"):
        raise DataError(
            f"Column '{name}' of the data is a {type(values).__name__}. Give a list or an array."
        )
    else:
        if isinstance(values, list | tuple | range):
            check_shape(SOURCE, len(values), 1)
        try:
            array = np.asarray(values)
        except ValueError:
            array = np.asarray(values, dtype=object)
        if isinstance(values, list | tuple) and _is_mixed(values, array):
            array = np.fromiter(values, dtype=object)
        elif array.dtype.kind == "U":
            # NumPy has turned any numbers among the words into words.
            array = np.asarray(values, dtype=object)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim > 1:
        raise DataError(
            f"Column '{name}' of the data has the shape {array.shape}. Give one value for each row."
        )
    return array


def _is_mixed(values: Collection[object], array: Array) -> bool:
    """Whether NumPy has made dates or durations of other values that stand among them."""
    if array.dtype.kind not in "Mm" or array.ndim != 1:
        return False
    return not all(isinstance(value, array.dtype.type) for value in values)


def _column(array: Array) -> Column:
    if array.dtype.kind in "fiubMm":
        return Column(array.copy())
    values = array.astype(str).tolist() if array.dtype.kind == "S" else array.tolist()
    cells = [cell_text(value) for value in values]
    typed = np.array([is_number for _, is_number in cells], dtype=bool)
    texts = np.array([text for text, _ in cells], dtype=TEXT)
    return Column(texts, typed=typed if typed.any() else None)


def _named(keys: list[Any], columns: list[Column], wanted: Collection[str]) -> dict[str, Column]:
    if all(type(key) is str and key.isidentifier() for key in keys):
        plain = dict(zip(keys, columns, strict=True))
        if len(plain) == len(keys):
            return plain
    headers = [key if key in wanted else tidy(str(key)) for key in keys]
    names = name_columns(SOURCE, headers, wanted, {})
    return {
        name: column._replace(unit=unit)
        for (name, unit), column in zip(names, columns, strict=True)
    }


def _row_labels(index: "pd.Index[Any]") -> Array:
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "iuf":
        return index.to_numpy(copy=True)
    return np.array([str(label) for label in index], dtype=TEXT)
