"""The options that commands share. None means "not given", so that the library's default holds."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

import pyident
from pyident.errors import PyidentError

if TYPE_CHECKING:
    from pyident import Problem

File = Annotated[
    Path, Argument(metavar="FILE", help="A problem file (TOML), or a PEtab problem (YAML).")
]
Data = Annotated[Path | None, Option(metavar="PATH", help="Use this in place of the file's data.")]
Method = Annotated[
    list[str] | None,
    Option(metavar="NAME", help="auto, lm, simplex, plain_simplex or bfgs. Repeat it for a chain."),
]
Starts = Annotated[int | None, Option(metavar="N", help="Search from this many starts.")]
MaxEvaluations = Annotated[int | None, Option(metavar="N", help="The budget of each search.")]
Level = Annotated[float | None, Option(metavar="P", help="The confidence level, such as 0.99.")]
Seed = Annotated[int | None, Option(metavar="N", help="The seed of the random numbers.")]
Workers = Annotated[int | None, Option(metavar="N", help="Threads in each process.")]
Progress = Annotated[
    bool | None,
    Option("--progress/--no-progress", help="Show progress even in a log, or never."),
]
Json = Annotated[bool, Option("--json", help="Print one JSON object in place of the tables.")]
Csv = Annotated[
    Path | None, Option(metavar="PATH", help="Write the main table as CSV; '-' prints it.")
]


def given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value not in (None, [])}


def open_problem(file: Path, data: Path | None) -> "Problem":
    if file.suffix.lower() not in (".yaml", ".yml"):
        return pyident.read_problem(file, data=data)
    if data is not None:
        raise PyidentError(
            f"--data cannot replace the measurements of a PEtab problem. Name them in {file.name}."
        )
    return pyident.read_petab(file)
