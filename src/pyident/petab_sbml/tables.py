"""The files of a PEtab problem: its YAML index, and its tables as rows of text.

The `petab` package is not used for this. Importing it loads SymPy, Matplotlib and scipy.stats,
which takes several times as long as reading, compiling and differentiating a published model.
"""

import csv
import io
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn

from pyident.errors import DataError, listing, suggestion
from pyident.petab_sbml.sources import library, read_text

_EMPTY = frozenset({"", "nan", "NaN", "NAN", "NA", "N/A", "#N/A"})
_PROBLEM_KEYS = ("sbml_files", "condition_files", "measurement_files", "observable_files")


@dataclass(frozen=True)
class Row:
    place: str
    cells: Mapping[str, str]

    def __getitem__(self, column: str) -> str:
        """A cell's text, which is empty for a missing value or column."""
        text = self.cells.get(column, "")
        return "" if text in _EMPTY else text

    def refuse(self, column: str, why: str) -> NoReturn:
        raise DataError(f"{self.place}, column '{column}': {why}")

    def number(self, column: str, default: float | None = None) -> float:
        if not self[column] and default is not None:
            return default
        value = number_or_id(self[column])
        if isinstance(value, str):
            self.refuse(column, f"'{value}' is not a number. Write one, with a decimal point.")
        return value

    def entries(self, column: str) -> list[float | str]:
        """The numbers and ids of a list that semicolons separate."""
        return [number_or_id(each.strip()) for each in self[column].split(";") if self[column]]

    def choice(self, column: str, supported: Sequence[str]) -> str:
        """One of some keywords; the first, if the cell is empty."""
        if (text := self[column] or supported[0]) not in supported:
            self.refuse(column, f"'{text}' is not supported. The choices are {listing(supported)}.")
        return text

    def reference(self, column: str, known: Mapping[str, "Row"], table: str) -> str:
        if (id_ := self[column]) not in known:
            cure = suggestion(id_, known) or " Add it there."
            self.refuse(column, f"'{id_}' is not in the {table} table.{cure}")
        return id_


@dataclass(frozen=True)
class Tables:
    model: Path
    parameters: dict[str, Row]
    conditions: dict[str, Row]
    observables: dict[str, Row]
    measurements: list[Row]


def number_or_id(text: str) -> float | str:
    try:
        value = float(text)
    except ValueError:
        return text
    return text if math.isnan(value) or "_" in text else value


def read_tables(path: Path) -> Tables:
    index = _read_index(path)
    problem = index["problems"][0]

    def files(holder: Mapping[str, Any], key: str) -> list[Path]:
        names = holder.get(key)
        names = [names] if isinstance(names, str) else names
        if not names or not isinstance(names, list) or not all(isinstance(n, str) for n in names):
            raise DataError(f"{path.name} names no files under '{key}'. List them there.")
        if remote := [name for name in names if "://" in name]:
            raise DataError(f"{path.name}: URLs are not supported. Download {listing(remote)}.")
        return [path.parent / name for name in names]

    models, conditions, measurements, observables = (files(problem, k) for k in _PROBLEM_KEYS)
    if len(models) > 1:
        raise DataError(f"{path.name}: several SBML files are not supported. Merge the models.")
    return Tables(
        models[0],
        _by_id(files(index, "parameter_file"), "parameterId", "parameterScale", "estimate"),
        _by_id(conditions, "conditionId"),
        _by_id(observables, "observableId", "observableFormula", "noiseFormula"),
        _rows(measurements, "observableId", "simulationConditionId", "time", "measurement"),
    )


def _read_index(path: Path) -> dict[str, Any]:
    yaml = library("yaml")
    try:
        index = yaml.safe_load(read_text(path))
    except (yaml.YAMLError, RecursionError, ValueError) as error:
        raise DataError(f"{path.name} is not a YAML file: {' '.join(str(error).split())}") from None
    if not isinstance(index, dict) or "format_version" not in index:
        raise DataError(f"{path.name} has no 'format_version'. Give a PEtab problem's YAML file.")
    version = str(index["format_version"])
    if version.partition(".")[0] != "1":
        raise DataError(
            f"{path.name}: PEtab format version {version} is not supported. Write the problem in "
            "format version 1."
        )
    problems = index.get("problems")
    if not isinstance(problems, list) or not problems or not isinstance(problems[0], dict):
        raise DataError(f"{path.name} lists nothing under 'problems'. Name the files there.")
    if len(problems) > 1:
        raise DataError(
            f"{path.name}: several entries under 'problems' are not supported. If they share a "
            "model, list all their tables in one."
        )
    unknown = [key for key in problems[0] if key not in (*_PROBLEM_KEYS, "visualization_files")]
    unknown = [key for key in unknown if problems[0][key]]
    if unknown := unknown + ["extensions"] * bool(index.get("extensions")):
        raise DataError(
            f"{path.name}: '{unknown[0]}' is not supported. A problem has {listing(_PROBLEM_KEYS)}."
        )
    return index


def _rows(paths: Iterable[Path], *required: str) -> list[Row]:
    rows = []
    for path in paths:
        reader = csv.reader(io.StringIO(read_text(path), newline=""), delimiter="\t", strict=True)
        try:
            lines = [(reader.line_num, [cell.strip() for cell in line]) for line in reader]
        except csv.Error as error:
            raise DataError(
                f"{path.name}, row {reader.line_num}: {error}. Check its quotes."
            ) from None
        lines = [(number, cells) for number, cells in lines if any(cells)]
        header = lines[0][1] if lines else []
        if missing := [name for name in required if name not in header]:
            raise DataError(
                f"{path.name} has no column {listing(missing)}. Name the columns in the first "
                "row, with tabs between them."
            )
        if twice := [name for name in header if name and header.count(name) > 1]:
            raise DataError(f"{path.name} has the column '{twice[0]}' twice. Remove one.")
        for number, cells in lines[1:]:
            place = f"{path.name}, row {number}"
            if any(cells[len(header) :]):
                raise DataError(f"{place} has more cells than there are columns. Remove some.")
            rows.append(Row(place, dict(zip(header, cells, strict=False))))
    return rows


def _by_id(paths: Iterable[Path], key: str, *required: str) -> dict[str, Row]:
    found: dict[str, Row] = {}
    for row in _rows(paths, key, *required):
        if not row[key]:
            row.refuse(key, "the id is missing. Fill it in, or remove the row.")
        first = found.setdefault(row[key], row)
        if first.cells != row.cells:
            row.refuse(key, f"'{row[key]}' is in {first.place} already. Remove one.")
    return found
