"""A directory of finished chunks, which several processes may fill at once without locks.

A file appears by an atomic rename and is never changed. Its name says which jobs it holds, so a
run with other workers, or other chunk sizes, needs only to fill the gaps. Where two files overlap
they agree, and it does not matter which one is read.
"""

import io
import json
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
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
# In the identity of a run that the first release got wrong.
CORRECTED = "redrawing of the priors"
# The first release's identity also has digests of its version and of the estimate's exact bits.
_FIRST_VERSION = "version of pyident"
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


def within(checkpoint: Checkpoint | None, folder: str) -> Checkpoint | None:
    """For one of several parts of a call. What is no checkpoint is left for `Store` to refuse."""
    if isinstance(checkpoint, Shard | Merge):
        return replace(checkpoint, directory=Path(checkpoint.directory, folder))
    if isinstance(checkpoint, str | os.PathLike) and os.fspath(checkpoint):
        return Path(checkpoint, folder)
    return checkpoint


class Store:
    """The checkpoint of one call. Opening it refuses a directory that belongs to another."""

    def __init__(self, checkpoint: Checkpoint, work: Work) -> None:
        path = checkpoint.directory if isinstance(checkpoint, Shard | Merge) else checkpoint
        if not isinstance(path, str | os.PathLike) or not os.fspath(path):
            raise PyidentError(f"checkpoint must be the path of a directory, not {path!r}.")
        self.directory = Path(path)
        parts = {"kind of analysis": work.label, **work.identity(), "number of jobs": work.count}
        self._estimate = work.estimate
        self._identity = {name: digest(part)[:32] for name, part in parts.items()}
        self._manifest = self._read_manifest()
        theirs = self._manifest.get("identity", self._identity)
        if _FIRST_VERSION in theirs and self._differing(theirs) == [CORRECTED]:
            warnings.warn(
                f"The refits in {self.directory} left out the priors' uncertainty, so they are "
                "computed again, in its folder 'corrected'.",
                stacklevel=2,
            )
            self.directory /= "corrected"
            self._manifest = self._read_manifest()
            theirs = self._manifest.get("identity", self._identity)
        self._run = digest(theirs)
        if self._manifest:
            self._check(theirs)
        self._about = {"format": FORMAT, "pyident": __version__, "jobs": work.count}
        if self._estimate:
            self._about["estimate"] = self._estimate.values.tolist()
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
        if self._estimate:
            outcomes = outcomes | {"_estimate": self._estimate.values}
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
        if run != self._run or not self._has_estimate(outcomes.pop("_estimate", None)):
            self._refuse(f"{path.name} is from another problem, estimate or seed")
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

    def _differing(self, theirs: dict[str, str]) -> list[str]:
        names = dict.fromkeys([*self._identity, *theirs])
        ours = self._identity | {n: theirs[n] for n in (_FIRST_VERSION, "estimate") if n in theirs}
        return [name for name in names if theirs.get(name) != ours.get(name)]

    def _has_estimate(self, values: Any) -> bool:
        return values is None or self._estimate is None or self._estimate.matches(values)

    def _check(self, theirs: dict[str, str]) -> None:
        version, differing = self._manifest.get("pyident"), self._differing(theirs)
        if self._manifest.get("format") != FORMAT:
            raise PyidentError(
                f"The checkpoint {self.directory} is in a format of pyident {version}, which "
                f"{__version__} cannot read. Upgrade pyident."
            )
        if not self._has_estimate(self._manifest.get("estimate")):
            differing.append("estimate")
        if differing:
            kind = "kind of analysis"
            self._refuse(f"it differs in the {kind if kind in differing else listing(differing)}")
        if version != __version__:
            bits = self._estimate and digest(self._estimate.values)[:32]
            doubt = " It holds too little to show that it began from the same estimate."
            warnings.warn(
                f"The checkpoint {self.directory} was begun by pyident {version}, so the last "
                f"digits may differ from those of a run in {__version__} alone."
                + doubt
                * (theirs.get("estimate", bits) != bits),
                stacklevel=2,
            )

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
