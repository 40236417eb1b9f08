"""Where a command's result goes."""

import io
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import pyident
from pyident.atomic import atomic_write
from pyident.cli.source import Source
from pyident.errors import PyidentError

if TYPE_CHECKING:
    from pandas import DataFrame

_PRINTED = Path("-")
_PICTURES = (".png", ".pdf", ".svg")


@dataclass
class Output:
    json: Annotated[bool, Option("--json", help="Print one JSON object, not tables.")] = False
    csv: Annotated[
        Path | None, Option(metavar="PATH", help="Write the main table as CSV; - prints it.")
    ] = None
    plot: Annotated[
        Path | None, Option(metavar="PATH", help="Draw the result, as .png, .pdf or .svg.")
    ] = None
    save: Annotated[
        Path | None, Option(metavar="PATH", help="Keep the whole result, with its data.")
    ] = None

    def check(self, source: Source, *more: Path | None) -> None:
        paths = (self.csv, self.plot, self.save, *more)
        if self.json and self.csv == _PRINTED:
            raise PyidentError("--json and --csv - would both be printed. Give --csv a path.")
        if _PRINTED in paths[1:]:
            raise PyidentError("Only --csv can print with '-'. Give the others a path.")
        if self.plot and self.plot.suffix.lower() not in _PICTURES:
            raise PyidentError(f"--plot {self.plot} must end in .png, .pdf or .svg.")
        source.check_writable(*paths)

    def show(
        self,
        result: Any,
        *,
        table: Callable[[], "DataFrame"],
        content: Callable[[], Mapping[str, Any]],
        text: Callable[[], str] | None = None,
        drawn: object = None,
    ) -> None:
        """Each form is made only if it is asked for: `table` for CSV, and `content` for JSON."""
        from pyident.cli.formats import to_csv, to_json

        if self.save:
            pyident.save(result, self.save)
        if self.csv and self.csv != _PRINTED:
            write_csv(table(), self.csv)
        if self.plot:
            picture = io.BytesIO()
            figure = pyident.plot(result if drawn is None else drawn)
            figure.savefig(picture, format=self.plot.suffix[1:].lower(), dpi=150)
            with atomic_write(self.plot) as file:
                file.write(picture.getbuffer())
        if self.csv == _PRINTED:
            print(to_csv(table()), end="", flush=True)
        else:
            print(to_json(content()) if self.json else text() if text else result, flush=True)


def write_csv(table: "DataFrame", path: Path) -> None:
    from pyident.cli.formats import to_csv

    text = to_csv(table)
    with atomic_write(path) as file:
        # Excel reads UTF-8 only after a byte-order mark.
        file.write(text.encode("utf-8" if text.isascii() else "utf-8-sig"))


def labelled(table: "DataFrame", name: object = "parameter") -> "DataFrame":
    """The table with its index as the first column."""
    return table.reset_index(names=str(name), allow_duplicates=True)


def attributes(result: object, names: str) -> dict[str, Any]:
    return {name: getattr(result, name) for name in names.split()}
