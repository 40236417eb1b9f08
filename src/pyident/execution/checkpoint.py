"""A directory of finished chunks, which several processes may fill at once without locks.

A file appears by an atomic rename and is never changed. Its name says which jobs it holds, so a
run with other workers, or other chunk sizes, needs only to fill the gaps. Where two files overlap
they agree, and it does not matter which one is read.
"""

import io
import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, NoReturn

import numpy as np

from pyident import __version__
from pyident.arrays import Columns
from pyident.atomic import atomic_write
from pyident.errors import DataError, PyidentError, listing
from pyident.execution.endings import BrokenOff
from pyident.execution.fingerprint import digest
from pyident.execution.work import Work

FORMAT = 1
_MANIFEST = "checkpoint.json"
_CHUNK = re.compile(r"chunk-(\d+)-(\d+)\.npz")


@dataclass(frozen=True)
class Shard:
    """In place of a checkpoint's path: compute only part `number`, from 1, of `count` parts."""

    directory: Path
    number: int
    count: int

    def span(self, jobs: int) -> range:
        return range((self.number - 1) * jobs // self.count, self.number * jobs // self.count)


@dataclass(frozen=True)
class Merge:
    """In place of a checkpoint's path: compute nothing, and gather what the shards have stored."""

    directory: Path


Checkpoint = str | os.PathLike[str] | Shard | Merge


class Store:
    """The checkpoint of one call. Opening it refuses a directory that belongs to another."""

    def __init__(self, checkpoint: Checkpoint, work: Work) -> None:
        path = checkpoint.directory if isinstance(checkpoint, Shard | Merge) else checkpoint
        if not isinstance(path, str | os.PathLike) or not os.fspath(path):
            raise PyidentError(f"checkpoint must be the path of a directory, not {path!r}.")
        self.directory = Path(path)
        parts = {
            "version of pyident": (__version__, FORMAT),
            "kind of analysis": work.label,
            **work.identity(),
            "number of jobs": work.count,
        }
        self._identity = {name: digest(part)[:32] for name, part in parts.items()}
        self._run = digest(self._identity)
        self._manifest = self._read_manifest()
        if self._manifest:
            self._check(self._manifest["identity"])
        self._about = {"format": FORMAT, "pyident": __version__, "jobs": work.count}
        if isinstance(checkpoint, Shard):
            self._about["shards"] = checkpoint.count

    @property
    def shards(self) -> int | None:
        """Into how many shards the first process to write here divided the run."""
        count = self._manifest.get("shards")
        return count if isinstance(count, int) else None

    def read(self, wanted: range) -> Iterator[tuple[range, Columns]]:
        """The sound chunks that touch `wanted`. A damaged one is removed, to be computed again."""
        with self._reading():
            names = sorted(os.listdir(self.directory)) if self.directory.exists() else []
        for match in filter(None, map(_CHUNK.fullmatch, names)):
            span, path = range(int(match[1]), int(match[2])), self.directory / match[0]
            # Without a manifest, only the chunks can tell whose directory this is.
            if self._manifest and (span.stop <= wanted.start or span.start >= wanted.stop):
                continue
            with self._reading(), suppress(FileNotFoundError):
                if (outcomes := self._unpack(path, span)) is not None:
                    yield span, outcomes
                else:
                    with suppress(OSError):
                        path.unlink()

    def claim(self) -> None:
        """Mark the directory as this call's, which also shows early whether it can be written."""
        if self._manifest:
            return
        self._manifest = {**self._about, "identity": self._identity}
        with self._writing(_MANIFEST) as file:
            file.write(json.dumps(self._manifest, indent=2).encode())

    def write(self, span: range, outcomes: Columns) -> None:
        marks = {"_run": self._run, "_checksum": _checksum(self._run, span, outcomes)}
        # ZIP files are written with seeks, which are slow on a shared file system.
        content, arrays = io.BytesIO(), dict[str, Any](outcomes | marks)
        np.savez(content, **arrays)
        with self._writing(f"chunk-{span.start:09}-{span.stop:09}.npz") as file:
            file.write(content.getbuffer())

    def _unpack(self, path: Path, span: range) -> Columns | None:
        content = io.BytesIO(path.read_bytes())
        try:
            with np.load(content, allow_pickle=False) as arrays:
                outcomes = dict(arrays)
            run, checksum = str(outcomes.pop("_run")), str(outcomes.pop("_checksum"))
        except Exception:  # Damage shows as any of a dozen errors of zipfile, zlib and NumPy.
            return None
        if checksum != _checksum(run, span, outcomes):
            return None
        if run != self._run:
            self._refuse(f"{path.name} is from another problem, seed or version")
        return outcomes

    def _read_manifest(self) -> dict[str, Any]:
        """Empty if it is absent or damaged."""
        with self._reading():
            try:
                found = json.loads((self.directory / _MANIFEST).read_bytes())
            except (FileNotFoundError, ValueError):
                return {}
        if not isinstance(found, dict) or not isinstance(found.get("identity"), dict):
            self._refuse(f"its {_MANIFEST} was not written by pyident")
        return found

    def _check(self, theirs: dict[str, str]) -> None:
        if theirs == self._identity:
            return
        differing = [name for name, part in self._identity.items() if theirs.get(name) != part]
        if "kind of analysis" in differing:
            differing = ["kind of analysis"]
        self._refuse(f"it differs in the {listing(differing or ['settings'])}")

    def _refuse(self, why: str) -> NoReturn:
        raise PyidentError(
            f"The checkpoint {self.directory} belongs to a different run: {why}. Repeat that run's "
            "call to resume it, or give another directory."
        )

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise DataError(
                f"The checkpoint {self.directory} cannot be read: {error.strerror}. Give a "
                "directory that you may read and write."
            ) from error

    @contextmanager
    def _writing(self, name: str) -> Iterator[BinaryIO]:
        try:
            self.directory.mkdir(parents=True, exist_ok=True)
            with atomic_write(self.directory / name) as file:
                yield file
        except (OSError, DataError) as error:
            cause = error if isinstance(error, OSError) else error.__cause__
            raise BrokenOff(
                f"The checkpoint {self.directory} cannot be written: "
                f"{getattr(cause, 'strerror', None) or cause}. The chunks that it has are whole. "
                "Make room or get permission, and run the same call again to resume."
            ) from cause


def _checksum(run: str, span: range, outcomes: Columns) -> str:
    return digest((run, span.start, span.stop, dict(sorted(outcomes.items()))))
