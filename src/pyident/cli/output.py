"""A result as tables, as strict JSON, or as CSV that is safe in a spreadsheet."""

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd


def to_json(content: Mapping[str, Any]) -> str:
    return json.dumps(_plain(content), allow_nan=False)


def _plain(value: Any) -> Any:
    """JSON has no NaN or infinity: they become null, and the text that `float` reads back."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else "Infinity" if value > 0 else "-Infinity"
    if isinstance(value, str | int | float | None):
        return value
    if isinstance(value, pd.DataFrame):
        rows = zip(value.index, value.itertuples(index=False, name=None), strict=True)
        value = {label: dict(zip(value.columns, row, strict=True)) for label, row in rows}
    if isinstance(value, Mapping | pd.Series):
        return {str(key): _plain(item) for key, item in value.items()}
    return [_plain(item) for item in value]
