"""What a command works on: a problem file, a PEtab problem, or something saved."""

import math
import os
import re
import warnings
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

import pyident
from pyident.caching import cached_property
from pyident.cli.options import given, starts_of
from pyident.errors import PyidentError

if TYPE_CHECKING:
    from pyident import Batch, Fit, Problem

# A guard against a mistyped step: this many times take 80 MB.
_MOST_TIMES = 10_000_000
_DATE = r"\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d(?::\d\d)?)?"
_TABLES = (".csv", ".tsv", ".xlsx", ".xls", ".xlsm", ".ods")


@dataclass
class Source:
    file: Annotated[
        Path,
        Argument(
            metavar="FILE", help="A problem file (TOML), a PEtab problem (YAML), or a saved fit."
        ),
    ]
    data: Annotated[
        Path | None, Option(metavar="PATH", help="Use this table in place of the file's data.")
    ] = None

    @property
    def problem(self) -> "Problem":
        """The problem, with all of its rows as one data set."""
        if isinstance(self._content, pyident.Batch):
            raise PyidentError(
                f"{self.file.name} holds a batch of {len(self._content):,} separate fits, and this "
                "command works on one. Give a problem file, with --data for the rows of one group."
            )
        return self.ungrouped_problem

    @property
    def ungrouped_problem(self) -> "Problem":
        """The problem, also that of a saved batch, for a command that forms groups itself."""
        content = self._content
        return content if isinstance(content, pyident.Problem) else content.problem

    @property
    def is_wide(self) -> bool:
        """Whether the data has wells or samples that the problem does not tie together."""
        from pyident.problem import ingredients_of

        setup = ingredients_of(self.problem).setup
        return bool(setup.table.sets) and setup.experiment is None

    @property
    def saved_batch(self) -> "Batch | None":
        return self._content if isinstance(self._content, pyident.Batch) else None

    @property
    def saved_fit(self) -> "Fit | None":
        return self._content if isinstance(self._content, pyident.Fit) else None

    def fit(self, starts: str | None = None, **options: Any) -> "Fit":
        """The saved fit, or else a new one."""
        if self.saved_fit is None:
            return pyident.fit(self.problem, **given(starts=starts_of(starts), **options))
        if starts is not None:
            raise PyidentError(f"{self.file.name} is fitted already. Leave out --starts.")
        return self.saved_fit

    def check_writable(self, *paths: Path | None) -> None:
        """Find a mistake before the work, not after it."""
        from pyident.problem import ingredients_of

        table = ingredients_of(self.ungrouped_problem).setup.table
        for path in filter(None, paths):
            if os.path.isdir(path) or not os.path.isdir(path.parent):
                raise PyidentError(
                    f"{path} cannot be written. Give a file's name, in a folder that exists."
                )
            inputs = filter(None, (self.file, self.data))
            if os.path.exists(path) and (
                f" {path.name} " in f" {table.source} ".replace(",", " ")
                or any(map(path.samefile, inputs))
            ):
                raise PyidentError(f"{path} is what this command reads. Write to another file.")

    @cached_property
    def _content(self) -> "Problem | Fit | Batch":
        file, suffix = self.file, self.file.suffix.lower()
        if suffix in _TABLES:
            raise PyidentError(
                f"{file.name} is a table. Give a problem file, which names the model and the data; "
                "'pyident init' writes one to start from."
            )
        if suffix in (".yaml", ".yml"):
            if self.data is not None:
                raise PyidentError(
                    f"--data cannot replace a PEtab problem's tables. Name them in {file.name}."
                )
            return pyident.read_petab(file)
        if not _is_archive(file):
            return pyident.read_problem(file, data=self.data)
        return self._usable(pyident.load(file))

    def _usable(self, saved: object) -> "Problem | Fit | Batch":
        name, kind = self.file.name, type(saved).__name__
        if isinstance(saved, pyident.Selection):
            saved = saved.fit
        elif isinstance(saved, pyident.Callables):
            saved = saved.problem
        elif isinstance(inner := getattr(saved, "fit", None), pyident.Fit):
            warnings.warn(f"{name} holds a {kind}. Only the fit in it is used.", stacklevel=1)
            saved = inner
        if not isinstance(saved, pyident.Fit | pyident.Problem | pyident.Batch):
            raise PyidentError(
                f"{name} holds no problem, only a {kind}. Give what 'fit --save' wrote."
            )
        if self.data is None:
            return saved
        if not isinstance(saved, pyident.Problem):
            warnings.warn(
                f"With --data, the estimates in {name} are not used, only its problem and starts.",
                stacklevel=1,
            )
            saved = saved.problem
        return saved.replace(data=self.data)


def _is_archive(path: Path) -> bool:
    # A pipe can be read only once.
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return file.read(4) == b"PK\x03\x04"
    return False


def read_at(texts: list[str] | None) -> Any:
    """The values of --at as the library takes them: numbers, columns, a path, or None."""
    if not texts:
        return None
    if len(texts) == 1 and os.path.exists(texts[0]):
        return texts[0]
    columns = {text.rpartition("=")[0]: _numbers(text.rpartition("=")[2]) for text in texts}
    if len(columns) < len(texts) or ("" in columns and len(columns) > 1):
        raise PyidentError("Each of several --at needs its own column, as in --at x=1,2 --at z=0.")
    if "" in columns:
        return columns[""]
    return {name: values if len(values) > 1 else values[0] for name, values in columns.items()}


def _numbers(text: str) -> Any:
    import numpy as np

    if re.match(_DATE, text):
        return _dates(text)
    try:
        numbers = [float(part) for part in text.split(":" if ":" in text else ",")]
    except ValueError:
        numbers = [math.nan]
    if not all(map(math.isfinite, numbers)) or (":" in text and len(numbers) != 3):
        raise PyidentError(
            f"--at '{text}' is not a file, a list such as 0,1,5, or a range such as 0:10:0.5."
        )
    if re.fullmatch(r"\d\d?:\d\d:\d\d", text) and re.search(r"\b0\d", text):
        raise PyidentError(f"--at '{text}' looks like a clock time. Give the time since the start.")
    if ":" not in text:
        return np.array(numbers)
    first, last, step = numbers
    if step <= 0 or not 0 <= (last - first) / step < _MOST_TIMES:
        raise PyidentError(
            f"--at '{text}' must rise from FIRST to LAST, in fewer than {_MOST_TIMES:,} steps."
        )
    count = math.floor((last - first) / step * (1 + 1e-12)) + 1
    return np.minimum(first + step * np.arange(count), last)


def _dates(text: str) -> Any:
    import numpy as np

    from pyident.data.options import SECONDS_IN

    span = re.fullmatch(rf"({_DATE}):({_DATE}):(\d+\.?\d*) ?({'|'.join(SECONDS_IN)})", text)
    with suppress(ValueError):
        if all(re.fullmatch(_DATE, part) for part in text.split(",")):
            return np.array(text.split(","), "datetime64[us]")
        if span and (step := round(1e6 * float(span[3]) * SECONDS_IN[span[4]])):
            first, last = np.array(span.group(1, 2), "datetime64[us]")
            if 0 <= (last - first).astype(int) / step < _MOST_TIMES:
                return np.arange(first, last + 1, step)
    raise PyidentError(
        f"--at '{text}' is not a list of dates such as 2020-03-01,2020-04-01T12:00, nor a rising "
        "range such as 2020-03-01:2020-06-01:7d."
    )
