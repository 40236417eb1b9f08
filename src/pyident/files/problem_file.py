"""Problem files: TOML with the arguments of `Problem` as keys."""

import os
import re
from collections.abc import Mapping
from pathlib import Path, PureWindowsPath
from typing import Any

from pyident.data import DataFile
from pyident.data.read import Source
from pyident.errors import DataError, PyidentError
from pyident.files.problem_keys import check_layout, is_columns
from pyident.files.toml_text import read_toml
from pyident.problem import Problem
from pyident.specification.coercion import as_options
from pyident.specification.dosing_records import names_records


def read_problem(path: str | os.PathLike[str], *, data: Source | None = None) -> Problem:
    """Read a problem file. Paths in it are relative to it.

    `data` replaces the file's data. If it is a path, the file's data options apply to it.
    """
    if not isinstance(path, str | os.PathLike):
        raise PyidentError(f"read_problem needs the path of a file, not a {type(path).__name__}.")
    path = Path(os.path.expanduser(path))
    content, text = read_toml(path)
    try:
        check_layout(content, needs_data=data is None)
        return Problem(**_with_files(content, path.parent, data))
    except PyidentError as error:
        raise type(error)(f"{path.name}{_line_in(text, content, error)}: {error}") from None


def _with_files(content: dict[str, Any], folder: Path, data: Source | None) -> dict[str, Any]:
    given, own = dict(content), content.get("data")
    if data is None:
        given["data"] = _locate(own, folder, "data")
    elif isinstance(data, str | os.PathLike) and isinstance(own, Mapping) and not is_columns(own):
        given["data"] = as_options(DataFile, {**own, "path": data}, "data")
    else:
        given["data"] = data
    doses = content.get("doses", ())
    if (isinstance(doses, str) and not names_records(doses)) or (
        isinstance(doses, Mapping) and "path" in doses
    ):
        given["doses"] = _locate(doses, folder, "doses")
    given["inputs"] = {}
    for name, each in content.get("inputs", {}).items():
        if isinstance(each, str):
            each = {"data": each}
        if isinstance(each, Mapping) and "data" in each:
            each = {**each, "data": _locate(each["data"], folder, f"inputs.{name}.data")}
        given["inputs"][name] = each
    return given


def _locate(source: Any, folder: Path, what: str) -> Any:
    """A path, or a table of DataFile's options, as a DataFile. Inline columns stay as they are."""
    if isinstance(source, list) and all(isinstance(each, str | Mapping) for each in source):
        return [_locate(each, folder, what) for each in source]
    if isinstance(source, str):
        source = {"path": source}
    if not isinstance(source, Mapping) or is_columns(source):
        return source
    if isinstance(source.get("path"), str) and source["path"].strip():
        source = {**source, "path": _resolve(source["path"], folder)}
    return as_options(DataFile, source, what)


def _resolve(written: str, folder: Path) -> Path:
    if os.path.exists(folder / written):
        return folder / written
    if os.name != "nt" and PureWindowsPath(written).is_absolute() and written[0] != "/":
        raise DataError(
            f"'{written}' is a place on a Windows computer. Copy the file next to the problem "
            f'file, and write "{PureWindowsPath(written).name}".'
        )
    return folder / os.path.expanduser(written.strip().replace("\\", "/"))


def _line_in(text: str, content: Mapping[str, Any], error: PyidentError) -> str:
    """Where the line of the model that an error names is in the file."""
    line, model = re.match(r"Model line (\d+)", str(error)), content.get("model")
    if not line or not isinstance(model, str) or text.count(model) != 1:
        return ""
    above = text.count("\n", 0, text.index(model))
    return f", line {above + int(line[1])}"
