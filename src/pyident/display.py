"""How results print, in a terminal and in a notebook."""

import html
import re
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import fields
from typing import Any

import pandas as pd

from pyident.errors import Outdated

# A paragraph or a table.
Section = str | pd.DataFrame

# A terminal would obey these if a name from a file held them.
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def figure(value: float) -> str:
    return f"{value:.6g}"


def percent(level: float) -> str:
    return f"{100 * level:g}%"


def date_texts(value: pd.Timestamp, lower: pd.Timestamp, upper: pd.Timestamp) -> list[str]:
    """To the minute, or to the second where the interval is short."""
    form = "%Y-%m-%d %H:%M" + ":%S" * (upper - lower < pd.Timedelta(minutes=20))
    return ["unknown" if pd.isna(date) else f"{date:{form}}" for date in (value, lower, upper)]


def as_dated(name: str, value: pd.Timestamp, lower: pd.Timestamp, upper: pd.Timestamp) -> str:
    date, first, last = date_texts(value, lower, upper)
    interval = "" if pd.isna(lower) else f" ({first} to {last})"
    return "" if pd.isna(value) else f"{name} is {date}{interval}."


def as_notes(notes: Iterable[str]) -> str:
    return "\n".join(f"Note: {note}" for note in notes)


class Result(ABC):
    """A result is a dataclass, which prints as paragraphs and tables."""

    def __reduce__(self: Any) -> tuple[Any, ...]:
        """Without what it has cached."""
        return type(self), tuple(getattr(self, field.name) for field in fields(self))

    @abstractmethod
    def to_frame(self) -> pd.DataFrame:
        """The main table."""

    @abstractmethod
    def _sections(self) -> list[Section]: ...

    def __str__(self) -> str:
        return "\n\n".join(map(_as_text, sections_of(self)))

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        # The classes keep MathJax away from dollar signs in users' names.
        body = "\n".join(map(as_html, sections_of(self)))
        return f'<div class="tex2jax_ignore mathjax_ignore">\n{body}\n</div>'


def sections_of(result: Result) -> list[Section]:
    try:
        sections = result._sections()
    except Outdated as error:
        sections = [result.to_frame(), as_notes([str(error)])]
    return [section for section in sections if len(section)]


def _as_text(section: Section) -> str:
    if isinstance(section, str):
        wrap = textwrap.TextWrapper(88, break_long_words=False, break_on_hyphens=False)
        lines = list(map(wrap.fill, section.splitlines()))
    else:
        text = section.to_string(float_format=figure, max_rows=120, min_rows=20, max_cols=40)
        lines = [line.rstrip() for line in text.splitlines()]
    return _CONTROL.sub("\N{REPLACEMENT CHARACTER}", "\n".join(lines))


def as_html(section: Section) -> str:
    if isinstance(section, str):
        return f"<p>{'<br>'.join(map(html.escape, section.splitlines()))}</p>"
    return section.to_html(float_format=figure, max_rows=120, max_cols=120, border=0, escape=True)
