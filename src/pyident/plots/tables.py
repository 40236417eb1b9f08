"""A report's tables, with the room that they need. The page stacks one that has less."""

import math
from dataclasses import dataclass

import pandas as pd

from pyident.display import figure

# In em, for DejaVu Sans, which is among the widest fonts of a browser. Any other letter counts 1.
_WIDTHS = {
    **dict.fromkeys("0123456789abcdeghknopqsuvxyz_", 0.66),
    **dict.fromkeys("ABCEFKLPRSTVXYZ", 0.76),
    **dict.fromkeys(" .,:-/()[]fijlrtI", 0.42),
}
# Longer cells and names wrap. A number with all its 17 digits does not.
_WIDEST_CELL, _WIDEST_NAME, _PADDING = 15.5, 11.0, 0.9
_BOLD = 1.08


@dataclass(frozen=True)
class TextTable:
    """The first column names the rows. `widths` are the least that the columns take, in em."""

    headings: list[str]
    rows: list[list[str]]
    widths: list[float]


def text_table(frame: pd.DataFrame) -> TextTable:
    levels = [name for name in frame.index.names if name is not None]
    headings = [", ".join(map(str, levels)), *map(str, frame.columns)]
    rows = [
        [", ".join(map(str, label)) if isinstance(label, tuple) else str(label), *map(_text, cells)]
        for label, *cells in frame.itertuples(name=None)
    ]
    widths = []
    for k, (heading, *cells) in enumerate(zip(headings, *rows, strict=True)):
        names = [*heading.split(), *(() if k else cells)]
        name = min(_BOLD * max(map(_width, names), default=0), _WIDEST_NAME)
        cell = min(max(map(_width, cells), default=0), _WIDEST_CELL) if k else 0
        widths.append(round(max(name, cell) + _PADDING, 1))
    return TextTable(headings, rows, widths)


def _text(cell: object) -> str:
    if not isinstance(cell, float):
        return str(cell)
    return "unknown" if math.isnan(cell) else figure(cell).replace("inf", "∞")


def _width(text: str) -> float:
    return max(sum(_WIDTHS.get(letter, 1.0) for letter in line) for line in text.split("\n"))
