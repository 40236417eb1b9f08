"""Strict JSON, and CSV that is safe to open in a spreadsheet."""

import json
import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

# A spreadsheet that is set to another separator begins a new cell after it.
_FORMULA = re.compile(r"""(?:^|(?<=[,;\t\r\n]))(?=[\s"]*[-+=@＝＋－＠])""")


def to_csv(table: pd.DataFrame) -> str:
    """Every digit of the numbers. Text that could pass for a formula gets a ' in front."""
    columns = {}
    for position, (_, column) in enumerate(table.items()):
        numeric = pd.api.types.is_numeric_dtype(column) or column.dtype.kind == "M"
        columns[position] = column if numeric else column.astype(object).map(_as_text)
    header = [_as_text(str(name)) for name in table.columns]
    # With both marks in the line ending, text that holds either one is quoted.
    return pd.DataFrame(columns).to_csv(index=False, header=header, lineterminator="\r\n")


def _as_text(value: Any) -> Any:
    return _FORMULA.sub("'", value) if isinstance(value, str) else value


def to_json(content: Mapping[str, Any]) -> str:
    return json.dumps(_plain(content), allow_nan=False)


def _plain(value: Any) -> Any:
    """JSON has no NaN or infinity: they become null, and the text that `float` reads back."""
    if value is pd.NaT:
        return None
    if isinstance(value, pd.Timestamp):
        return value.isoformat()
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else "Infinity" if value > 0 else "-Infinity"
    if isinstance(value, str | int | float | None):
        return value
    if isinstance(value, pd.DataFrame):
        rows = value.itertuples(name=None)
        value = {label: dict(zip(value.columns, row, strict=True)) for label, *row in rows}
    if isinstance(value, Mapping | pd.Series):
        return {str(key): _plain(item) for key, item in value.items()}
    return [_plain(item) for item in value]
