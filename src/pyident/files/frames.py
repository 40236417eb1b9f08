"""The records of the saved format that stand for pandas objects and for columns of text."""

import datetime as dt
from typing import Any
from zoneinfo import available_timezones

import numpy as np
import pandas as pd

from pyident.data.column import TEXT
from pyident.files.records import Fields, Record, check_known

_NULLABLE = (
    *("str", "string", "boolean", "Float32", "Float64"),
    *(f"{sign}Int{bits}" for sign in ("", "U") for bits in (8, 16, 32, 64)),
)


def _values_of(column: "pd.Series[Any] | pd.Index[Any]") -> Any:
    return column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array


def _dtype_of(values: Any) -> Any:
    """Stops pandas from inferring another type for objects."""
    return object if values.dtype == object else None


def _frame_fields(frame: pd.DataFrame) -> Fields:
    values = [_values_of(column) for _, column in frame.items()]
    return {"index": frame.index, "columns": frame.columns, "values": values}


def _frame(given: Fields) -> pd.DataFrame:
    columns = {
        k: pd.Series(v, dtype=_dtype_of(v), copy=False) for k, v in enumerate(given["values"])
    }
    frame = pd.DataFrame(columns) if columns else pd.DataFrame(index=given["index"])
    frame.index, frame.columns = given["index"], given["columns"]
    return frame


def _series_fields(series: "pd.Series[Any]") -> Fields:
    return {"name": series.name, "index": series.index, "values": _values_of(series)}


def _series(given: Fields) -> Any:
    values = given["values"]
    return pd.Series(values, given["index"], _dtype_of(values), given["name"], copy=False)


def _index(given: Fields) -> Any:
    values = given["values"]
    return pd.Index(values, dtype=_dtype_of(values), name=given["name"], tupleize_cols=False)


def _list_fields(values: Any) -> Fields:
    if isinstance(values, np.ndarray):
        return {"dtype": "text" if values.dtype == TEXT else "object", "values": values.tolist()}
    kind = str(values.dtype) if str(values.dtype) in _NULLABLE else "object"
    return {"dtype": kind, "values": values.to_numpy(object, na_value=None).tolist()}


def _list(given: Fields) -> Any:
    kind, values = given["dtype"], given["values"]
    check_known([kind], ("text", "object", *_NULLABLE), "the dtype")
    if kind == "text":
        return np.array(values, dtype=TEXT)
    # Before version 3, pandas keeps text as objects.
    if kind == "object" or (kind == "str" and pd.Index([""]).dtype == object):
        return np.fromiter(values, dtype=object, count=len(values))
    return pd.array(list(values), dtype=kind)


def _times_fields(values: Any) -> Fields:
    zone = str(values.tz)
    return {
        "utc": values.tz_convert(None).to_numpy(),
        "zone": zone if zone in available_timezones() else "UTC",
    }


def _times(given: Fields) -> Any:
    zone = given["zone"] if given["zone"] in available_timezones() else "UTC"
    return pd.DatetimeIndex(given["utc"], tz="UTC").tz_convert(zone).array


FRAMES: dict[str, Record] = {
    "frame": Record(_frame_fields, _frame),
    "series": Record(_series_fields, _series),
    "index": Record(lambda index: {"name": index.name, "values": _values_of(index)}, _index),
    "range_index": Record(
        lambda index: {key: getattr(index, key) for key in ("name", "start", "stop", "step")},
        lambda given: pd.RangeIndex(**given),
    ),
    "multi_index": Record(
        lambda index: {"levels": list(index.levels), "codes": list(index.codes)},
        lambda given: pd.MultiIndex(**given, names=[level.name for level in given["levels"]]),
    ),
    "categorical": Record(
        lambda values: {key: getattr(values, key) for key in ("codes", "categories", "ordered")},
        lambda given: pd.Categorical.from_codes(**given),
    ),
    "zoned_times": Record(_times_fields, _times),
    "periods": Record(
        lambda values: {"ordinals": values.asi8, "freq": values.freqstr},
        lambda given: pd.PeriodIndex.from_ordinals(**given).array,
    ),
    "intervals": Record(
        lambda values: {key: getattr(values, key) for key in ("left", "right", "closed")},
        lambda given: pd.arrays.IntervalArray.from_arrays(**given),
    ),
    "list": Record(_list_fields, _list),
    "date": Record(
        lambda date: {"value": date.isoformat()},
        lambda given: dt.date.fromisoformat(given["value"]),
    ),
    "timestamp": Record(
        lambda time: {"value": time.isoformat()}, lambda given: pd.Timestamp(given["value"])
    ),
}

# A subclass comes before its base class.
_NAMES: tuple[tuple[Any, str], ...] = (
    (pd.DataFrame, "frame"),
    (pd.Series, "series"),
    (pd.RangeIndex, "range_index"),
    (pd.MultiIndex, "multi_index"),
    (pd.Index, "index"),
    (pd.Categorical, "categorical"),
    (pd.arrays.DatetimeArray, "zoned_times"),
    (pd.arrays.PeriodArray, "periods"),
    (pd.arrays.IntervalArray, "intervals"),
    (np.ndarray | pd.api.extensions.ExtensionArray, "list"),
    (dt.datetime, "timestamp"),
    (dt.date, "date"),
)


def frame_name(value: object) -> str | None:
    return next((name for kind, name in _NAMES if isinstance(value, kind)), None)
