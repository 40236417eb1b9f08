"""Checks that each key of a problem file is known, of the right type and in the right section."""

import inspect
import re
from collections.abc import Iterator, Mapping
from dataclasses import fields
from typing import Any

from pyident.data import DataFile
from pyident.errors import PyidentError, suggestion
from pyident.problem import Problem
from pyident.specification.coercion import check_keys
from pyident.specification.options import Dose, Input, Noise, Parameter, Solver

_KEYS = tuple(inspect.signature(Problem).parameters)
_FIRST = "Move it above the first [section]."
# The types of the keys that are not plain values, with an example.
_FORMS: dict[str, tuple[Any, str]] = {
    "model": (str, 'model = "y = a * x", with several lines between """ and """'),
    "data": (str | dict | list, 'data = "growth.csv"'),
    "parameters": (dict | list, "[parameters], with a line such as k = 0.5 for each"),
    "constants": (dict, "constants = { V = 2.5 }"),
    "noise": (dict, "noise = { sd = 0.1 }"),
    "inputs": (dict, 'inputs = { light = "light.csv" }'),
    "doses": (str | list | dict, 'doses = [{ state = "S", amount = 10, time = 2 }]'),
    "input_noise": (dict, "input_noise = { x = { sd = 0.1 } }"),
    "derived": (dict, 'derived = { half_life = "log(2) / k" }'),
    "solver": (dict, 'solver = { method = "cvodes" }'),
}
_HOMES: dict[Any, str] = {
    Parameter: "with a parameter, as in k = { start = 0.5, lower = 0 }",
    Noise: "under [noise]",
    Solver: "under [solver]",
    DataFile: 'with a data file, as in data = { path = "growth.csv", decimal = "," }',
    Input: "with an input, under [inputs.name]",
    Dose: "with a dose, under [[doses]]",
}


def is_columns(table: Mapping[str, Any]) -> bool:
    """Whether a table holds data itself, and not the options of a file."""
    return "path" not in table and any(
        isinstance(value, list) for key, value in table.items() if key != "missing"
    )


def check_layout(content: Mapping[str, Any], *, needs_data: bool) -> None:
    names = _names_in_use(content)
    _check_options("the file", content, _KEYS, names)
    for key, (kind, example) in _FORMS.items():
        if key in content and not isinstance(content[key], kind):
            raise PyidentError(f"'{key}' cannot be {content[key]!r:.60}. Write {example}.")
    for place, table, kind in _tables(content):
        if kind is None:
            _check_names(place, table, names)
        else:
            _check_options(place, table, _fields_of(kind), names)
    for key in ("model", "data", "parameters") if needs_data else ("model", "parameters"):
        if key not in content:
            raise PyidentError(f"there is no '{key}'. Add {_FORMS[key][1]}.")


def _fields_of(kind: Any) -> list[str]:
    return [field.name for field in fields(kind)]


def _names_in_use(content: Mapping[str, Any]) -> set[str]:
    """The words in the model and in the noise's expressions, which may be called like keys."""
    noise = content.get("noise")
    noises = [noise, *noise.values()] if isinstance(noise, dict) else []
    texts = [content.get("model"), *(each.get("sd") for each in noises if isinstance(each, dict))]
    text = "\n".join(each for each in texts if isinstance(each, str))
    return set(re.findall(r"\w+", re.sub("#.*", "", text)))


def _tables(content: Mapping[str, Any]) -> Iterator[tuple[str, Mapping[str, Any], Any]]:
    """Each table with its place and its options class. Without one, its keys are users' names."""

    def options(place: str, table: Any, kind: Any) -> Iterator[Any]:
        if not isinstance(table, dict):
            return
        if kind in (DataFile, Input, Dose) and is_columns(table) and "data" not in table:
            # Among columns, only what is not a list can be misplaced.
            yield place, {k: v for k, v in table.items() if not isinstance(v, list)}, None
            return
        yield place, table, kind
        if kind is Input:
            yield from options(f"{place}.data", table.get("data"), DataFile)

    named = {"parameters": Parameter, "constants": None, "inputs": Input, "input_noise": Noise}
    noise = content.get("noise", {})
    if any(isinstance(value, dict) for value in noise.values()):
        named["noise"] = Noise
    else:
        yield "noise", noise, Noise
    for section, kind in named.items():
        yield section, content.get(section, {}), None
        tables = content.get(section)
        for name, table in tables.items() if kind and isinstance(tables, dict) else ():
            yield from options(f"{section}.{name}", table, kind)
    for each in data if isinstance(data := content.get("data"), list) else [data]:
        yield from options("data", each, DataFile)
    yield "derived", content.get("derived", {}), None
    yield from options("solver", content.get("solver"), Solver)
    doses = content.get("doses")
    for dose in doses if isinstance(doses, list) else [doses]:
        yield from options("doses", dose, DataFile if dose is doses and _has_path(dose) else Dose)


def _has_path(table: object) -> bool:
    return isinstance(table, dict) and "path" in table


def _home_of(key: str) -> str:
    if key in _KEYS:
        return _FIRST
    homes = (home for kind, home in _HOMES.items() if key in _fields_of(kind))
    return next((f"It belongs {home}." for home in homes), "")


def _check_options(place: str, table: Mapping[str, Any], known: Any, names: set[str]) -> None:
    for key in table:
        if key in known:
            continue
        cure = _home_of(key)
        if not cure and key in names and key.casefold() not in known:
            cure = "A name of the model belongs under [parameters] or [constants]."
            if place == "noise":
                cure += f" For the noise of an output, write {key} = {{ sd = 0.1 }}."
        if not cure and not suggestion(key, known) and (hint := suggestion(key, _KEYS)):
            cure = f"{hint.strip()} {_FIRST}"
        if cure:
            where = "at the top of the file" if known is _KEYS else f"under [{place}]"
            raise PyidentError(f"'{key}' cannot stand {where}. {cure}")
        check_keys([key], known, place if known is _KEYS else f"[{place}]")


def _check_names(place: str, table: Mapping[str, Any], names: set[str]) -> None:
    # Constants and columns may go unused, so among them only the clear cases count as misplaced.
    misplaced = {
        "constants": (*_KEYS, *_fields_of(Noise), *_fields_of(Solver)),
        "data": _KEYS,
        "derived": _KEYS,
        "doses": (),
    }
    for key in table:
        cure = _home_of(key)
        if not cure or key in names or key not in misplaced.get(place, [key]):
            continue
        if place == "noise" and key in _fields_of(Noise):
            cure = "Give one noise for all outputs, or one for each, but not both."
        raise PyidentError(f"'{key}' cannot stand under [{place}]. {cure}")
