"""A compiled function with the signature of include/pyident_model.h, however it is handed over."""

import ctypes
import os
import pickle
import re
from pathlib import Path
from typing import Any

from pyident._core import functions
from pyident.errors import ModelError

_SIGNATURE = "int (int, int, double *, int, double *, int, double *, void *)"
_TYPE_NAME = "pyident_model_v1"


class CFunction:
    """Keeps the code alive. `pointers` are the addresses of the function and of its user data."""

    def __init__(self, source: Any, symbol: str | None) -> None:
        self._path: Path | None = None
        self._source = source
        if isinstance(source, str | os.PathLike):
            self._path = Path(source).resolve()
            self._source = _from_library(self._path, symbol)
        elif symbol is not None:
            self._source = _from_cython(source, symbol)
        self.__name__ = symbol or getattr(source, "__name__", "function")
        self.pointers = _pointers(self._source)

    def __reduce__(self) -> tuple[Any, ...]:
        if self._path is None:
            raise pickle.PicklingError(
                "A pointer to a C function means nothing in another process. Give Model.from_c the "
                "path of the library and the name of the symbol."
            )
        return CFunction, (self._path, self.__name__)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, CFunction) and self.pointers == other.pointers

    def __hash__(self) -> int:
        return hash(self.pointers)

    def code(self) -> bytes:
        return self._path.read_bytes() if self._path else b""


def _from_library(path: Path, symbol: str | None) -> Any:
    if not isinstance(symbol, str):
        raise ModelError(f"Name the function in {path} too: Model.from_c(path, 'name', ...).")
    try:
        return ctypes.CDLL(str(path))[symbol]
    except OSError as error:
        raise ModelError(f"The library cannot be loaded: {error}. Check the path.") from None
    except AttributeError:
        raise ModelError(
            f"{path} has no function '{symbol}'. It must not be static; in C++ it must be "
            'extern "C", and in Cython public.'
        ) from None


def _from_cython(module: Any, symbol: str) -> Any:
    if symbol not in (exported := getattr(module, "__pyx_capi__", {})):
        raise ModelError(
            f"{module!r} is neither a path nor a Cython module with a 'cdef api' function "
            f"'{symbol}'. For a function pointer, give no symbol."
        )
    return exported[symbol]


def _pointers(source: Any) -> tuple[int, int]:
    from scipy import LowLevelCallable

    # A function straight from a ctypes library has no declared types to check.
    undeclared = getattr(source, "argtypes", ()) is None
    try:
        wrapped = source
        if not isinstance(source, LowLevelCallable):
            wrapped = LowLevelCallable(source, signature=_SIGNATURE if undeclared else None)
        # It is a tuple that starts with a capsule, as SciPy's own ccallback.h reads it.
        address, data, signature = functions.open_capsule(tuple.__getitem__(wrapped, 0))
    except ValueError:
        raise ModelError(
            f"{source!r} is not a C function. Give a library's path and a symbol, a ctypes or cffi "
            "function pointer, a capsule or a scipy.LowLevelCallable. For a Python function, use "
            "Model.from_black_box."
        ) from None
    if _bare(signature) not in (_bare(_SIGNATURE), _TYPE_NAME):
        raise ModelError(
            f"The function is declared as '{signature}', but must be '{_SIGNATURE}', which is "
            f"{_TYPE_NAME} of pyident_model.h."
        )
    return address, data


def _bare(signature: str) -> str:
    return re.sub(r"\bconst\b|\s", "", signature)
