"""What runs on a worker."""

import os
import pickle
import socket
import threading
import time
from collections import OrderedDict
from typing import Any, NamedTuple

from pyident import __version__
from pyident.arrays import Columns
from pyident.errors import PyidentError
from pyident.execution.resources import Resources
from pyident.execution.work import Compute
from pyident.execution.workers import default_workers

_MOST_KEPT = 4


class Reply(NamedTuple):
    outcomes: Columns
    seconds: float
    worker: tuple[str, int, int]  # host, process and thread


class _Unpacked:
    """What the latest calls share among their chunks, with each model compiled."""

    def __init__(self) -> None:
        self._kept: OrderedDict[str, tuple[Compute, Any]] = OrderedDict()
        self.renew_lock()

    def renew_lock(self) -> None:
        self._lock = threading.Lock()

    def get(self, key: str, packed: bytes | None) -> tuple[Compute, Any] | None:
        # The other threads of this worker wait, rather than each compile the model.
        with self._lock:
            if key not in self._kept:
                if packed is None:
                    return None
                self._kept[key] = pickle.loads(packed)
                if len(self._kept) > _MOST_KEPT:
                    self._kept.popitem(last=False)
            self._kept.move_to_end(key)
            return self._kept[key]


_unpacked = _Unpacked()
os.register_at_fork(after_in_child=_unpacked.renew_lock)


def fit_chunk(
    version: str, key: str, shared: bytes | None, part: bytes, threads: int
) -> Reply | None:
    """None asks for the chunk again, with the shared part that this worker has not yet seen."""
    if version != __version__:
        raise PyidentError(
            f"The worker on {socket.gethostname()} has pyident {__version__}, but the driver has "
            f"{version}. Install the same version on both."
        )
    if (found := _unpacked.get(key, shared)) is None:
        return None
    return timed(*found, pickle.loads(part), Resources(min(threads, default_workers())))


def timed(compute: Compute, shared: Any, part: Any, resources: Resources) -> Reply:
    began = time.perf_counter()
    outcomes = compute(shared, part, resources)
    worker = socket.gethostname(), os.getpid(), threading.get_ident()
    return Reply(outcomes, time.perf_counter() - began, worker)
