"""Problems and results as JSON values and plain arrays, and back."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyident.data.column import Array
from pyident.errors import PyidentError
from pyident.files.frames import FRAMES, frame_name
from pyident.files.records import RECORDS, black_box_fields, check_known, record_name
from pyident.model.model import Model

# Numbers, booleans, dates and durations. NumPy would pickle objects and text of variable width.
PLAIN_KINDS = "biufMm"
_RECORDS = RECORDS | FRAMES
_AS_THEY_ARE = frozenset([str, int, bool, type(None)])
# A shorter index is written out wherever it is used, which is easier to read.
_LONG_INDEX = 100


class WrongModel(Exception):
    """The content has a black box, and no model was given that could be it."""


def content_of(value: object) -> tuple[dict[str, Any], dict[str, Array]]:
    """A problem or a result as strict JSON, and the arrays that it names.

    Equal problems give equal content. The arrays are not copies, so leave them unchanged.
    """
    writer = _Writer()
    return {"content": writer.write(value), "shared": writer.shared}, writer.arrays


def from_content(
    document: Mapping[str, Any], array: Callable[[str], Array], model: Model | None = None
) -> Any:
    """The value that `content_of` described.

    `array` gives each array by its name, and `model` takes the place of a black box.
    """
    shared: list[Any] = []

    def read(item: Any) -> Any:
        if isinstance(item, list):
            return tuple(item if _AS_THEY_ARE.issuperset(map(type, item)) else map(read, item))
        if not isinstance(item, dict):
            return item
        match kind := item["type"]:
            case "float":
                return float(item["value"])
            case "array":
                return array(item["file"])
            case "mapping":
                return dict(read(item["items"]))
            case "shared":
                return shared[item["position"]]
            case "BlackBox":
                return _stand_in(item, model)
        check_known([kind], _RECORDS, "the type")
        return _RECORDS[kind].put_together({k: read(v) for k, v in item.items() if k != "type"})

    for item in document["shared"]:
        shared.append(read(item))
    return read(document["content"])


def _stand_in(saved: Mapping[str, Any], model: Model | None) -> Model:
    if model is None:
        raise WrongModel(
            f"its model is a black box, {saved['call']}, and code is never saved. "
            "Make that model again, and give it: load(path, model=...)."
        )
    given = black_box_fields(model)
    if any(list(given[key]) != saved[key] for key in ("outputs", "arguments")):
        raise WrongModel(f"its model is {saved['call']}, not {model}. Give that one as model=.")
    return model


class _Writer:
    def __init__(self) -> None:
        self.arrays: dict[str, Array] = {}
        self.shared: list[Any] = []
        self._originals: list[object] = []

    def write(self, value: Any) -> Any:
        if type(value) in _AS_THEY_ARE:
            return value
        if isinstance(value, np.ndarray) and value.dtype.kind in PLAIN_KINDS:
            name = f"arrays/{len(self.arrays)}.npy"
            self.arrays[name] = value
            return {"type": "array", "file": name}
        if isinstance(value, float | np.floating):
            return float(value) if math.isfinite(value) else {"type": "float", "value": str(value)}
        if isinstance(value, Model) and value.text is None:
            return {"type": "BlackBox"} | {
                k: self.write(v) for k, v in black_box_fields(value).items()
            }
        if kind := record_name(value) or frame_name(value):
            is_long = isinstance(value, pd.Index) and len(value) > _LONG_INDEX
            share = kind == "Problem" or (is_long and kind != "range_index")
            return (self._share if share else self._record)(kind, value)
        return self._builtin(value)

    def _builtin(self, value: Any) -> Any:
        if isinstance(value, np.integer | np.bool_):
            return value.item()
        if isinstance(value, str):
            return str.__str__(value)
        if isinstance(value, Mapping):
            return {"type": "mapping", "items": self.write(list(value.items()))}
        if isinstance(value, list | tuple):
            return list(
                value if _AS_THEY_ARE.issuperset(map(type, value)) else map(self.write, value)
            )
        raise PyidentError(
            f"A value of type {type(value).__name__} cannot be saved. "
            "Use numbers, text or dates as labels."
        )

    def _record(self, kind: str, value: object) -> dict[str, Any]:
        fields = _RECORDS[kind].take_apart(value)
        return {"type": kind, **{name: self.write(part) for name, part in fields.items()}}

    def _share(self, kind: str, value: object) -> dict[str, Any]:
        position = next((k for k, o in enumerate(self._originals) if _same(value, o)), None)
        if position is None:
            record = self._record(kind, value)
            position = len(self.shared)
            self.shared.append(record)
            self._originals.append(value)
        return {"type": "shared", "position": position}


def _same(a: object, b: object) -> bool:
    return a is b or (isinstance(a, pd.Index) and isinstance(b, pd.Index) and a.identical(b))
