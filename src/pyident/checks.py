"""Checks of the single values that users give."""

import datetime as dt
import math
import re
import sys
from collections.abc import Collection
from numbers import Real

import numpy as np

from pyident.errors import PyidentError, listing, suggestion


def number(value: object, what: str, *, finite: bool = True) -> float:
    """A user's number as a float."""
    if isinstance(value, float) and math.isfinite(value):
        return float(value)
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value[()] if value.dtype.kind in "Mm" else value.item()
    if isinstance(value, dt.date | dt.time | dt.timedelta | np.datetime64 | np.timedelta64):
        raise PyidentError(
            f"{what} must be a number, not a date or a duration ({value}). Give the time since "
            "the start, in the model's unit."
        )
    if isinstance(value, bool) or not isinstance(value, Real):
        is_text = isinstance(value, str) and re.fullmatch(r"[-+\s]*[.,]?\d[-+\d.,eE\s]*", value)
        cure = " Write it without quotes, and with a decimal point." if is_text else ""
        raise PyidentError(f"{what} must be a number, not {value!r:.80}.{cure}")
    if isinstance(value, int) and abs(value) > sys.float_info.max:
        raise PyidentError(f"{what} is too large a number. The largest is about 1e308.")
    if math.isnan(value) or (finite and math.isinf(value)):
        raise PyidentError(f"{what} must be a finite number, not {value}.")
    return float(value)


def positive(value: object, what: str) -> float:
    if (result := number(value, what)) <= 0:
        raise PyidentError(f"{what} must be above zero, not {value}.")
    return result


def whole(value: object, what: str, least: int = 1) -> int:
    if type(value) is int and least <= value < 2**63:
        return value
    if (result := number(value, what)) % 1 or result < least:
        raise PyidentError(f"{what} must be a whole number, {least} or more, not {value}.")
    if result >= 2**63:
        raise PyidentError(f"{what} must be below 2^63, not {value}.")
    return int(value)  # type: ignore[call-overload, no-any-return]


def check_choice(value: object, what: str, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise PyidentError(
            f"{what} cannot be {value!r}. The choices are {listing(map(repr, choices))}."
            + suggestion(str(value), choices)
        )


def is_array(value: object) -> bool:
    """Whether a value is a list or the like. NumPy alone cannot tell that of a ragged list."""
    if value is None or isinstance(value, str | float):
        return False
    return isinstance(value, list | tuple) or np.ndim(value) > 0  # type: ignore[arg-type]
