"""The tables of a PEtab problem, which the `petab` package reads, as rows of text."""

import math
import re
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum
from pathlib import Path
from typing import Any, NoReturn

import pandas as pd

from pyident.errors import DataError, PyidentError, listing, suggestion
from pyident.petab_sbml.sources import library, read_text

WORD = re.compile(r"(?<![\w.])[^\W\d]\w*")
_EMPTY = frozenset({"", "nan", "NaN", "NAN", "NA", "N/A", "#N/A"})
# Valid ids that pandas would take for empty cells, unless a space follows them.
_LIKE_EMPTY = re.compile(r"(?<![^\t\n])(null|NULL|None)(?![^\t\n])")
_KEYS_1 = ("sbml_files", "condition_files", "measurement_files", "observable_files")
# The tables of each format, with the columns that they need.
_COLUMNS = {
    1: {
        "parameter": ("parameterId", "parameterScale", "estimate"),
        "condition": ("conditionId",),
        "observable": ("observableId", "observableFormula", "noiseFormula"),
        "measurement": ("observableId", "simulationConditionId", "time", "measurement"),
    },
    2: {
        "parameter": ("parameterId", "estimate"),
        "condition": ("conditionId", "targetId", "targetValue"),
        "observable": ("observableId", "observableFormula", "noiseFormula"),
        "measurement": ("observableId", "time", "measurement"),
        "experiment": ("experimentId", "time", "conditionId"),
        "mapping": ("petabEntityId",),
    },
}
# The columns of format 2 in which an id may stand for one of the model's.
_WITH_ALIASES = (
    *("parameterId", "targetId", "targetValue", "observableFormula", "noiseFormula"),
    *("observableParameters", "noiseParameters"),
)


@dataclass(frozen=True)
class Row:
    place: str
    cells: Mapping[str, str]
    original: Mapping[str, str] | None = None  # before its ids were mapped to the model's

    @property
    def written(self) -> Mapping[str, str]:
        return self.original or self.cells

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

    def reference(self, column: str, known: Mapping[str, object], table: str) -> str:
        if (id_ := self[column]) not in known:
            cure = suggestion(id_, known) or " Add it there."
            self.refuse(column, f"'{id_}' is not in the {table} table.{cure}")
        return id_


@dataclass(frozen=True)
class Tables:
    version: int
    model: Path
    parameters: dict[str, Row]
    conditions: dict[str, Row]  # with a column for each id that it sets
    observables: dict[str, Row]
    measurements: list[Row]
    periods: list[Row]  # the experiment table of format 2


def number_or_id(text: str) -> float | str:
    try:
        value = float(text)
    except ValueError:
        return text
    return text if math.isnan(value) or "_" in text else value


def read_tables(source: Any, scratch: Path) -> Tables:
    """`source` is a YAML file or a problem of the `petab` package. Files may go into `scratch`."""
    with warnings.catch_warnings():
        # Those are between that package and pandas.
        warnings.simplefilter("ignore", DeprecationWarning)
        warnings.simplefilter("ignore", FutureWarning)
        load = _from_files if isinstance(source, Path) else _from_object
        version, model, frames = load(source, scratch)
    rows = {
        table: [row for name, frame in frames[table] for row in _rows(name, frame, needed)]
        for table, needed in _COLUMNS[version].items()
    }
    if aliases := {
        row["petabEntityId"]: row["modelEntityId"]
        for row in rows.get("mapping", ())
        if row["modelEntityId"]
    }:
        rows = {table: [_in_model_ids(row, aliases) for row in own] for table, own in rows.items()}
    return Tables(
        version,
        model,
        _by_id(rows["parameter"], "parameterId"),
        _by_id(rows["condition"], "conditionId") if version == 1 else _widened(rows["condition"]),
        _by_id(rows["observable"], "observableId"),
        rows["measurement"],
        rows.get("experiment", []),
    )


_Loaded = tuple[int, Path, Mapping[str, list[tuple[str, pd.DataFrame]]]]


def _from_object(problem: Any, scratch: Path) -> _Loaded:
    known = (v for v in _COLUMNS if isinstance(problem, library(f"petab.v{v}").Problem))
    if (version := next(known, None)) is None:
        raise PyidentError(
            "A PEtab problem is given as a path, a petab.v1.Problem or a petab.v2.Problem, not as "
            f"a {type(problem).__name__}."
        )
    models = problem.models if version == 2 else [problem.model]
    if [getattr(model, "type_id", None) for model in models] != ["sbml"]:
        raise DataError("The PEtab problem needs one model, in SBML. Merge or convert its models.")
    models[0].to_file(scratch / "model.xml")
    frames = {table: getattr(problem, f"{table}_df") for table in _COLUMNS[version]}
    named = {
        table: [] if frame is None or not len(frame) else [(f"the {table} table", frame)]
        for table, frame in frames.items()
    }
    return version, scratch / "model.xml", named


def _from_files(path: Path, scratch: Path) -> _Loaded:
    yaml = library("yaml")
    try:
        index = yaml.safe_load(read_text(path))
    except (yaml.YAMLError, RecursionError, ValueError) as error:
        raise DataError(f"{path.name} is not a YAML file: {' '.join(str(error).split())}") from None
    if not isinstance(index, dict) or "format_version" not in index:
        raise DataError(f"{path.name} has no 'format_version'. Give a PEtab problem's YAML file.")
    major = str(index["format_version"]).partition(".")[0]
    if major not in ("1", "2"):
        raise DataError(
            f"{path.name}: PEtab format version {index['format_version']} is not supported. Write "
            "the problem in version 1 or 2."
        )
    if index.get("extensions"):
        raise DataError(f"{path.name}: 'extensions' is not supported. Write the problem without.")
    version = int(major)
    index = (_flat_index_1 if version == 1 else _flat_index_2)(index, path.name)

    def files(key: str, needed: bool = True) -> list[Path]:
        names = index.get(key) or []
        names = [names] if isinstance(names, str) else names
        is_list = isinstance(names, list) and all(isinstance(name, str) for name in names)
        if not is_list or (needed and not names):
            raise DataError(f"{path.name} names no files under '{key}'. List them there.")
        if remote := [name for name in names if "://" in name]:
            raise DataError(f"{path.name}: URLs are not supported. Download {listing(remote)}.")
        return [path.parent / name for name in names]

    models = files("sbml_files" if version == 1 else "model_files")
    if len(models) > 1:
        raise DataError(f"{path.name}: several SBML files are not supported. Merge the models.")
    frames = {}
    for table, needed in _COLUMNS[version].items():
        read = getattr(library(f"petab.v{version}"), f"get_{table}_df")
        key = "parameter_file" if (version, table) == (1, "parameter") else f"{table}_files"
        paths = files(key, version == 1 or table in ("parameter", "observable", "measurement"))
        frames[table] = [(each.name, _frame(read, each, scratch, needed)) for each in paths]
    return version, models[0], frames


def _flat_index_1(index: dict[str, Any], source: str) -> dict[str, Any]:
    problems = index.get("problems")
    if not isinstance(problems, list) or not problems or not isinstance(problems[0], dict):
        raise DataError(f"{source} lists nothing under 'problems'. Name the files there.")
    if len(problems) > 1:
        raise DataError(
            f"{source}: several entries under 'problems' are not supported. If they share a "
            "model, list all their tables in one."
        )
    for key, files in problems[0].items():
        if files and key not in (*_KEYS_1, "visualization_files"):
            raise DataError(
                f"{source}: '{key}' is not supported. A problem has {listing(_KEYS_1)}."
            )
    return index | problems[0]


def _flat_index_2(index: dict[str, Any], source: str) -> dict[str, Any]:
    models = index.get("model_files")
    if not isinstance(models, dict) or not all(isinstance(m, dict) for m in models.values()):
        raise DataError(f"{source} needs 'model_files', each with a location and a language.")
    for model in models.values():
        if (language := model.get("language")) != "sbml":
            raise DataError(f"{source}: the language '{language}' is not supported. Export SBML.")
    return index | {"model_files": [model.get("location") for model in models.values()]}


def _frame(
    read: Callable[[Path], pd.DataFrame], path: Path, scratch: Path, needed: Sequence[str]
) -> pd.DataFrame:
    """The package reads a copy in UTF-8, without what pandas would misread in silence."""
    lines = [line.rstrip() for line in read_text(path).strip("\r\n").splitlines() or [""]]
    header = [name.strip().strip('"') for name in lines[0].split("\t")]
    _require_columns(path.name, header, needed)
    if twice := [name for name in header if name and header.count(name) > 1]:
        raise DataError(f"{path.name} has the column '{twice[0]}' twice. Remove one.")
    for number, line in enumerate(lines, start=1):
        if line.count("\t") >= len(header) and '"' not in line:
            raise DataError(
                f"{path.name}, row {number} has more cells than there are columns. Remove some."
            )
    text = _LIKE_EMPTY.sub(r"\1 ", "\n".join(["\t".join(header), *lines[1:]]))
    (copy := scratch / "table.tsv").write_text(text, encoding="utf-8")
    try:
        return read(copy)
    except (ValueError, KeyError, AssertionError) as error:
        raise DataError(f"{path.name} is no PEtab table: {' '.join(str(error).split())}") from None


def _require_columns(source: str, header: Iterable[str], needed: Sequence[str]) -> None:
    if missing := [name for name in needed if name not in header]:
        raise DataError(
            f"{source} has no column {listing(missing)}. Name the columns in the first row, with "
            "tabs between them."
        )


def _rows(source: str, frame: pd.DataFrame, needed: Sequence[str]) -> list[Row]:
    def text(cell: object) -> str:
        if isinstance(cell, Enum):
            return str(cell.value)
        if isinstance(cell, float):
            return "" if math.isnan(cell) else repr(float(cell)).removesuffix(".0")
        return "" if cell is None or cell is pd.NA else str(cell).strip()

    frame = frame.reset_index(drop=frame.index.name is None)
    header = list(map(str, frame.columns))
    _require_columns(source, header, needed)
    return [
        Row(f"{source}, row {number}", dict(zip(header, map(text, cells), strict=True)))
        for number, cells in enumerate(frame.itertuples(index=False, name=None), start=2)
    ]


def _in_model_ids(row: Row, aliases: Mapping[str, str]) -> Row:
    renamed = {
        column: WORD.sub(lambda word: aliases.get(word[0], word[0]), row[column])
        for column in _WITH_ALIASES
        if column in row.cells
    }
    return Row(row.place, {**row.cells, **renamed}, row.cells)


def _widened(changes: Iterable[Row]) -> dict[str, Row]:
    """The conditions of format 2, which has a row for each change."""
    found: dict[str, Row] = {}
    for row in changes:
        for column in _COLUMNS[2]["condition"]:
            if not row[column]:
                row.refuse(column, "it is empty. Fill it in, or remove the row.")
        own = Row(row.place, {row["targetId"]: row["targetValue"]})
        found[row["conditionId"]] = joined(found.get(row["conditionId"]), own)
    return found


def joined(first: Row | None, second: Row) -> Row:
    """Two conditions that hold together."""
    if first is None:
        return second
    for id_ in first.cells.keys() & second.cells.keys():
        second.refuse(
            "targetId", f"'{id_}' is set at the same time from {first.place}. Remove one."
        )
    return Row(first.place, {**first.cells, **second.cells})


def _by_id(rows: Iterable[Row], key: str) -> dict[str, Row]:
    found: dict[str, Row] = {}
    for row in rows:
        if not row[key]:
            row.refuse(key, "the id is missing. Fill it in, or remove the row.")
        first = found.setdefault(row[key], row)
        if first.cells != row.cells:
            row.refuse(key, f"'{row[key]}' is in {first.place} already. Remove one.")
    return found
