"""The command that writes a problem to start from."""

import os
import shlex
from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from pyident.atomic import atomic_write
from pyident.errors import PyidentError, listing


class Example(StrEnum):
    GROWTH = "growth"
    ENZYME = "enzyme"


def init(
    directory: Annotated[
        Path, Argument(metavar="[DIRECTORY]", help="Where the files go. It is made if need be.")
    ] = Path(),
    example: Annotated[
        Example, Option(help="Differential equations (growth), or a curve (enzyme).")
    ] = Example.GROWTH,
) -> None:
    """Write a working problem.toml and data.csv to start from."""
    from importlib.resources import files

    problem, data = directory / "problem.toml", directory / "data.csv"
    if taken := [path for path in (problem, data) if os.path.lexists(path)]:
        raise PyidentError(
            f"{listing(taken)} would be overwritten. Give a new folder, as in 'pyident init demo'."
        )
    try:
        directory.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise PyidentError(
            f"The folder {directory} cannot be made: {error.strerror}. Give another."
        ) from None
    for path in (problem, data):
        with atomic_write(path) as file:
            file.write((files("pyident.cli.templates") / f"{example}{path.suffix}").read_bytes())
    name = shlex.quote(str(problem))
    print(f"Wrote {problem} and {data}. Try:\n\n  pyident fit {name}\n  pyident report {name}")
