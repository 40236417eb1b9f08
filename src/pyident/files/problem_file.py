"""Problem files: TOML with the arguments of `Problem` as keys."""

import inspect
import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pyident.data import DataFile
from pyident.data.read import Source
from pyident.errors import DataError, PyidentError
from pyident.problems.coercion import as_options, check_keys
from pyident.problems.problem import Problem

_KEYS = tuple(inspect.signature(Problem).parameters)


def read_problem(path: str | os.PathLike[str], *, data: Source | None = None) -> Problem:
    """Read a problem file. Paths in it are relative to it. `data` replaces the file's data."""
    path = Path(path)
    content = _read_toml(path)
    check_keys(content, _KEYS, path.name)
    for key in ("model", "parameters") if data is not None else ("model", "parameters", "data"):
        if key not in content:
            raise PyidentError(f"{path.name} has no '{key}'. Put it before the first [section].")

    content["data"] = _locate(content["data"], path, "data") if data is None else data
    if isinstance(content.get("doses"), str) or "path" in content.get("doses", ()):
        content["doses"] = _locate(content["doses"], path, "doses")
    for name, given in dict(content.get("inputs", {})).items():
        if isinstance(given, str):
            content["inputs"][name] = _locate(given, path, f"Input '{name}'")
        elif isinstance(given, Mapping) and "data" in given:
            content["inputs"][name]["data"] = _locate(given["data"], path, f"Input '{name}'")
    return Problem(**content)


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise DataError(f"{path} cannot be read: {error.strerror}. Check the path.") from None
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise DataError(f"{path.name} is not a TOML file: {error}.") from None


def _locate(source: Any, problem_file: Path, what: str) -> Any:
    """A path, or a table of DataFile's options, as a DataFile. Inline columns stay as they are."""
    if isinstance(source, str):
        source = {"path": source}
    if not isinstance(source, Mapping) or all(isinstance(v, list) for v in source.values()):
        return source
    if isinstance(source.get("path"), str):
        source = {**source, "path": str(problem_file.parent / source["path"])}
    return as_options(DataFile, source, what)
