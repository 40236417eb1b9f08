"""What the readers take from outside: the optional libraries, and the text of files."""

from importlib import import_module
from pathlib import Path
from typing import Any

from pyident.data.decoding import decode
from pyident.errors import DataError, PyidentError


def library(name: str) -> Any:
    """A module of the `petab` extra."""
    try:
        return import_module(name)
    except ImportError as error:
        raise PyidentError(
            f"Reading PEtab and SBML needs the 'petab' extra of pyident-fit ({error}). "
            'In pyident\'s source folder, run: pip install ".[petab]"'
        ) from None


def read_text(path: Path) -> str:
    try:
        return decode(path.name, path.read_bytes(), None, ())
    except OSError as error:
        raise DataError(f"{path} cannot be read: {error.strerror}. Check the path.") from None
