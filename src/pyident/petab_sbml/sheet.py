"""PEtab's measurements as one wide table, with the columns that its overrides need."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from pyident.errors import DataError
from pyident.language.writing import write_number
from pyident.petab_sbml.experiments import Experiment, experiments_of
from pyident.petab_sbml.names import Names
from pyident.petab_sbml.tables import Row, Tables


class Sheet:
    """Measurements of one experiment and time share a row; each replicate takes another."""

    def __init__(self, tables: Tables, names: Names) -> None:
        self._names = names
        self.measurements: dict[str, dict[int, Row]] = {}  # by observable, then by row
        rows: dict[tuple[Experiment, float, int], int] = {}
        replicates: Counter[tuple[Experiment, float, str]] = Counter()
        self.places: list[tuple[str, int]] = []  # each measurement's observable and row
        for row, experiment in zip(tables.measurements, experiments_of(tables), strict=True):
            observable = row.reference("observableId", tables.observables, "observable")
            if (time := row.number("time")) < experiment.start:
                row.refuse(
                    "time",
                    f"times before {experiment.start:g}, where the experiment begins, are not "
                    "supported. Shift the time axis.",
                )
            replicates[experiment, time, observable] += 1
            key = (experiment, time, replicates[experiment, time, observable])
            self.measurements.setdefault(observable, {})[rows.setdefault(key, len(rows))] = row
            self.places.append((observable, rows[key]))
        if not rows:
            raise DataError("The measurement table has no rows. Give at least one.")
        self.experiments = [experiment for experiment, _, _ in rows]
        self.experiment_column = names.new("condition")
        # Unless all experiments begin together, each one's time counts from its own beginning.
        starts = {experiment.start for experiment in self.experiments}
        self.t0 = min(starts) if len(starts) == 1 else 0.0
        self.columns: dict[str, Any] = {
            self.experiment_column: [experiment.label for experiment in self.experiments],
            "time": np.array([time - (each.start - self.t0) for each, time, _ in rows]),
        }
        self._shared: dict[bytes, str] = {}

    def add(self, name: str, values: Mapping[int, float]) -> None:
        self.columns[name] = self._spread(values)

    def select(self, wish: str, choices: Mapping[int, float | str]) -> str:
        """Model text that is the given number, or the given text, in each of some rows."""
        choices = {
            row: write_number(each) if isinstance(each, float) and np.isinf(each) else each
            for row, each in choices.items()
        }
        numbers = {row: each for row, each in choices.items() if not isinstance(each, str)}
        texts = list(dict.fromkeys(each for each in choices.values() if isinstance(each, str)))
        if len(set(numbers.values())) > 1:
            texts.append(self._column(wish, dict.fromkeys(choices, 0.0) | numbers))
        elif numbers:
            texts.append(write_number(next(iter(numbers.values()))))
        if len(texts) == 1:
            return texts[0]
        codes: dict[object, int] = {text: k for k, text in enumerate(texts, start=1)}
        which = self._column(
            f"{wish}_choice", {row: codes.get(each, len(texts)) for row, each in choices.items()}
        )
        if len(texts) == 2:
            return f"where({which} == 1, {texts[0]}, {texts[1]})"
        # Unlike nested choices, a sum has no limit on its length and its derivatives stay small.
        return " + ".join(f"where({which} == {k}, {text}, 0)" for k, text in enumerate(texts, 1))

    def _column(self, wish: str, values: Mapping[int, float]) -> str:
        """Equal columns are stored once, if they belong to one wish or only make a choice."""
        column = self._spread(values)
        key = column.tobytes() + (b"" if wish.endswith("_choice") else wish.encode())
        if key not in self._shared:
            self._shared[key] = self._names.new(wish)
            self.columns[self._shared[key]] = column
        return self._shared[key]

    def _spread(self, values: Mapping[int, float]) -> Any:
        column = np.full(len(self.experiments), np.nan)
        column[list(values)] = list(values.values())
        return column
