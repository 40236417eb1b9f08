"""Writes a file whole or not at all, without locks, also on a shared file system."""

import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from pyident.errors import DataError


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Open a binary file that takes the place of `path` if the block ends without an error.

    Until then it is `.<name>.<random>.tmp` in the same folder, where a killed process leaves it.
    Of several writers, the last to finish wins. A failure to write raises `DataError`.
    """
    # Replacing a link would leave the file that it names out of date.
    target = Path(os.path.realpath(path))
    draft = target.parent / f".{target.name[:50]}.{secrets.token_hex(8)}.tmp"
    try:
        if os.path.exists(path) and not os.path.isfile(path):
            # A pipe or a device, such as /dev/stdout, must not be replaced.
            with open(path, "wb") as stream:
                yield stream
            return
        with draft.open("xb") as file:
            with suppress(OSError):
                draft.chmod(stat.S_IMODE(target.stat().st_mode))
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise DataError(
            f"{os.fspath(path)} cannot be written: {error.strerror or error}. Check that it is a "
            "file in a folder that exists, that you may write there, and that the disk has room."
        ) from error
    finally:
        with suppress(OSError):
            draft.unlink()
