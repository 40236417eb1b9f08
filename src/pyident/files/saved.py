"""Saved problems and results: a ZIP archive of one JSON document and plain arrays."""

import json
import os
import zipfile
import zlib
from functools import partial
from io import BytesIO
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np
import pandas as pd

from pyident import __version__
from pyident.atomic import atomic_write
from pyident.data.column import Array
from pyident.display import Result
from pyident.errors import DataError, PyidentError, suggestion
from pyident.files.content import PLAIN_KINDS, WrongModel, content_of, from_content
from pyident.files.records import UnknownName
from pyident.model.model import Model
from pyident.problem import Problem

FORMAT = "pyident"
VERSION = 1
_DOCUMENT = "pyident.json"
# What zipfile, json, NumPy and the constructors raise for bytes or fields that are not as saved.
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, SyntaxError, TokenError),
    *(ArithmeticError, AttributeError, LookupError, TypeError, ValueError),
)


def save(result: Result | Problem | Model | pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write a problem or a result, with its data, to a file that every later release can load.

    The file is replaced whole or not at all.
    """
    if not isinstance(result, Result | Problem | Model | pd.DataFrame):
        raise PyidentError(
            f"A {type(result).__name__} cannot be saved. Give a problem, a model or a result, "
            "and then the path: save(fit, 'fit.pyident')."
        )
    content, arrays = content_of(result)
    document = {"format": FORMAT, "version": VERSION, "release": __version__, **content}
    with atomic_write(_as_path(path)) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(_member(_DOCUMENT), json.dumps(document, allow_nan=False))
        for name, array in arrays.items():
            with archive.open(_member(name), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.ascontiguousarray(array), allow_pickle=False)


def load(path: str | os.PathLike[str], *, model: Model | None = None) -> Any:
    """Read what `save` wrote. A file holds no code, so a black box must be given as `model`."""
    if model is not None and (not isinstance(model, Model) or model.text is not None):
        raise PyidentError("model= takes only a black-box Model. Any other is in the file itself.")
    path = _as_path(path)
    try:
        file = path.open("rb")
    except OSError as error:
        hint = suggestion(path.name, (other.name for other in path.parent.glob("*")))
        raise DataError(
            f"{path} cannot be read: {error.strerror}.{hint or ' Check the path.'}"
        ) from None
    with file:
        if file.read(2) != b"PK":
            raise _foreign(path)
        try:
            with zipfile.ZipFile(file) as archive:
                document = _read_document(archive, path)
                return from_content(document, partial(_read_array, archive), model)
        except WrongModel as error:
            raise DataError(f"{path} cannot be loaded: {error}") from None
        except _Refusal as error:
            raise DataError(str(error)) from None
        except UnknownName as error:
            raise DataError(
                f"{path} has {error}, which pyident {__version__} does not know. It was saved by "
                f"pyident {document.get('release')}. Upgrade pyident to read it."
            ) from None
        except _DAMAGE as error:
            cause = f"{error} is missing" if isinstance(error, KeyError) else error
            raise DataError(
                f"{path} is damaged or incomplete ({cause}). Copy it again, or save it again."
            ) from error


class _Refusal(DataError):
    """The file is whole, but not one that can be loaded."""


def _as_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise PyidentError(f"The path must be a file's name, not a {type(path).__name__}.")
    return Path(os.path.expanduser(path))


def _member(name: str) -> zipfile.ZipInfo:
    """Without a date, so that equal results give equal files."""
    info = zipfile.ZipInfo(name)
    info.external_attr = 0o644 << 16
    return info


def _foreign(path: Path) -> DataError:
    return DataError(
        f"{path} is not a saved problem or result. load() reads what save() wrote; "
        "for a problem file, use read_problem()."
    )


def _read_document(archive: zipfile.ZipFile, path: Path) -> dict[str, Any]:
    document = json.loads(archive.read(_DOCUMENT)) if _DOCUMENT in archive.namelist() else {}
    if document.get("format") != FORMAT:
        raise _Refusal(_foreign(path))
    if document["version"] > VERSION:
        raise _Refusal(
            f"{path} was saved by pyident {document.get('release')} in format version "
            f"{document['version']}, but pyident {__version__} reads only up to version {VERSION}. "
            "Upgrade pyident to read it."
        )
    return dict(document)


def _read_array(archive: zipfile.ZipFile, name: str) -> Array:
    # Reading the member whole checks its CRC before NumPy trusts the size in its header.
    array = np.lib.format.read_array(BytesIO(archive.read(name)), allow_pickle=False)
    if array.dtype.kind not in PLAIN_KINDS:
        raise ValueError(f"{name} is not a plain array")
    return array.astype(array.dtype.newbyteorder("="), copy=False)
