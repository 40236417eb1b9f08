"""The derived quantities that a problem names, with their intervals by the delta method."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyident.errors import PyidentError
from pyident.fitting.delta_method import standard_errors
from pyident.fitting.result import Fit, solution_of, t_quantile_of
from pyident.model.quantities import Evaluation, SeveralValues
from pyident.problem import ingredients_of
from pyident.specification.quantities import read_quantity


class Named(NamedTuple):
    """`dates` has the value and the ends of each quantity that is a time among dates."""

    table: pd.DataFrame
    dates: dict[str, tuple[pd.Timestamp, ...]]
    notes: tuple[str, ...]


def named_quantities(fit: Fit, level: float = 0.95) -> Named:
    """One that differs between the experiments has a row for each, such as `AUC[3]`."""
    setup, named = ingredients_of(fit.problem).setup, fit.problem.derived
    t, rows, dates, notes = t_quantile_of(fit, level), {}, {}, list[str]()

    def add(name: str, label: Any) -> None:
        shown = name if label is None else f"{name}[{label}]"
        value, se, place = np.nan, np.nan, f"'{shown}'"
        try:
            quantity = read_quantity(setup, name, named, place, label)
            found = Evaluation(setup, quantity, solution_of(fit).theta, None, place)
        except PyidentError as error:
            if isinstance(error, SeveralValues) and label is None and setup.experiments:
                for each in setup.experiments:
                    add(name, each)
                return
            notes.append(f"{shown} has no value. {error}")
        else:
            value, se = found.linearised[0], standard_errors(fit, found.linearised[None, 1:])[0]
            notes.extend(f"{shown}: {note}" for note in found.notes)
            if own := found.as_dates([value, value - t * se, value + t * se]):
                dates[shown] = own
        rows[shown] = [value, se, value - t * se, value + t * se]

    for name in named:
        add(name, None)
    table = pd.DataFrame.from_dict(rows, "index", float, ["value", "se", "lower", "upper"])
    return Named(table, dates, tuple(notes))
