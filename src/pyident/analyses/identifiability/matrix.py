"""A sensitivity matrix that another simulator has made."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd
from pandas.api.types import is_bool_dtype, is_numeric_dtype

from pyident.analyses.identifiability.columns import positions_in
from pyident.errors import DataError
from pyident.specification.coercion import check_keys

# 'T' is more often a temperature than a time.
_LABELS = ("t", "time", "Time", "TIME", "output", "Output", "experiment", "Experiment")


def read_matrix(
    frame: pd.DataFrame, parameters: Iterable[str] | None, scale: Mapping[str, float]
) -> tuple[pd.DataFrame, list[str]]:
    """The parameters' columns, with the columns that label the rows as the index; and those."""
    frame = frame.rename(columns=str).infer_objects()
    names = list(frame.columns)
    if {"output", "value", "se", "lower", "upper"} <= set(names):
        raise DataError(
            "This table is a prediction, not a matrix of sensitivities. Give the fit itself."
        )
    if frame.columns.has_duplicates:
        raise DataError(
            f"The matrix has two columns '{names[frame.columns.duplicated().argmax()]}'."
        )
    labels = [name for name in names if name in _LABELS or _is_text(frame[name])]
    chosen = [name for name in names if name not in labels]
    if parameters is not None:
        chosen = [names[j] for j in positions_in(names, parameters)]
        labels = [name for name in labels if name not in chosen]
    if not chosen or not len(frame):
        raise DataError(
            "The matrix needs a column of numbers for each parameter, and a row for each "
            "measurement."
        )
    values = frame[chosen].apply(pd.to_numeric, errors="coerce").astype(float)
    if len(bad := np.argwhere(~np.isfinite(values.to_numpy()))):
        row, column = int(bad[0, 0]), chosen[bad[0, 1]]
        raise DataError(
            f"The matrix has {frame[column].iloc[row]} in row {frame.index[row]} of '{column}'. "
            "Give a finite number, or drop the row."
        )
    if labels:
        values.index = frame.set_index(labels, append=any(frame.index.names)).index
    if scale:
        if "output" not in values.index.names:
            raise DataError("scale needs a column 'output' in the matrix, to name each row's.")
        outputs = values.index.get_level_values("output").astype(str)
        check_keys(scale, outputs.unique(), "scale")
        values = values.div([scale.get(name, 1.0) for name in outputs], axis=0)
    return values, labels


def _is_text(column: pd.Series) -> bool:
    """A column of numbers with a stray word is not."""
    if is_numeric_dtype(column):
        return is_bool_dtype(column)
    return bool(pd.to_numeric(column.astype(str), errors="coerce").notna().mean() < 0.5)
