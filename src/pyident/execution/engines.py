"""One way to send chunks to threads, to any executor and to Dask."""

import hashlib
import math
import pickle
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import (
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
)
from contextlib import contextmanager
from typing import Any, Protocol

from pyident import __version__
from pyident.errors import PyidentError
from pyident.execution.endings import ExecutorFailed
from pyident.execution.remote import Reply, fit_chunk, timed
from pyident.execution.resources import Resources
from pyident.execution.work import Work
from pyident.execution.workers import default_workers

# Up to this size, the shared part goes with every chunk; above it, only where it is lacking.
_SMALL_BYTES = 200_000
_MOST_DISCOVERED_SLOTS = 2048
_RECOUNT_SECONDS = 2.0


class _DaskClient(Protocol):
    def get_executor(self) -> Any: ...


AnyExecutor = Executor | _DaskClient
Pending = Future[Reply | None]


class Engine:
    """An executor whose workers are in this process, so that nothing needs to be pickled."""

    # One chunk runs while the next one travels.
    chunks_per_slot = 2
    blocks = False

    def __init__(self, executor: Executor, work: Work, threads: int) -> None:
        self._executor, self._work, self.threads = executor, work, threads
        self._seen: set[object] = set()
        self.stopped = False

    def slots(self) -> int:
        """How many chunks can run at once. An executor that does not say is judged by its replies.

        mpi4py's pools have `num_workers`. The standard library's have only `_max_workers`.
        """
        for name in ("num_workers", "_max_workers"):
            stated = getattr(self._executor, name, None)
            if isinstance(stated, int) and stated > 0:
                return stated
        return min(max(default_workers(), len(self._seen)), _MOST_DISCOVERED_SLOTS)

    def notice(self, reply: Reply) -> None:
        self._seen.add(reply.worker)

    def send(self, span: range, *, again: bool = False) -> tuple[Pending, int]:
        """The chunk's future, and how many bytes its own part takes."""
        work, resources = self._work, Resources(self.threads, self._check_stopped)
        return self._submit(timed, work.compute, work.shared, work.part(span), resources), 0

    def cancel(self, future: Pending) -> None:
        # In Python 3.11, a process pool that breaks with a cancelled future leaves its workers
        # running. It has queued most of them beyond recall anyway.
        if not isinstance(self._executor, ProcessPoolExecutor):
            future.cancel()

    def _check_stopped(self, done: int, total: int) -> None:
        if self.stopped and done < total:
            raise CancelledError

    def _submit(self, function: Callable[..., Reply | None], *arguments: object) -> Pending:
        with _reaching_out():
            return self._executor.submit(function, *arguments)


class _InPlace(Engine):
    """For a model that must stay on the caller's thread. A chunk has run once it is sent."""

    chunks_per_slot = 1
    blocks = True

    def slots(self) -> int:
        return 1

    def _submit(self, function: Callable[..., Reply | None], *arguments: object) -> Pending:
        future = Pending()
        future.set_result(function(*arguments))
        return future


class _Remote(Engine):
    """Sends bytes, which no engine looks into, and which a worker need not unpack twice."""

    def __init__(self, executor: Executor, work: Work, threads: int) -> None:
        super().__init__(executor, work, threads)
        self._shared = self._pack((work.compute, work.shared))
        self._key = hashlib.sha256(self._shared).hexdigest()
        self._sent = 0

    def send(self, span: range, *, again: bool = False) -> tuple[Pending, int]:
        attach = again or len(self._shared) <= _SMALL_BYTES or self._sent < self.slots()
        shared, part = self._shared if attach else None, self._pack(self._work.part(span))
        self._sent += 1
        future = self._submit(fit_chunk, __version__, self._key, shared, part, self.threads)
        return future, len(part)

    def _pack(self, content: object) -> bytes:
        try:
            return self._dumps(content)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise PyidentError(
                f"The problem cannot be sent to other processes: {str(error).rstrip('.')}. A "
                "Python function must be defined at the top level of a module."
            ) from error

    def _dumps(self, content: object) -> bytes:
        return pickle.dumps(content, pickle.HIGHEST_PROTOCOL)


class _Dask(_Remote):
    def __init__(self, executor: Any, work: Work, threads: int) -> None:
        super().__init__(executor, work, threads)
        self._client = executor._client
        self._slots, self._counted = 1, -math.inf

    def slots(self) -> int:
        # Workers come and go while a batch system grants and ends their jobs.
        if time.monotonic() - self._counted > _RECOUNT_SECONDS:
            with _reaching_out():
                self._slots = max(sum(self._client.nthreads().values()), 1)
            self._counted = time.monotonic()
        return self._slots

    def _dumps(self, content: object) -> bytes:
        # Dask's own pickler also carries functions that were defined in a script or a notebook.
        return bytes(sys.modules["distributed.protocol.pickle"].dumps(content))


@contextmanager
def _reaching_out() -> Iterator[None]:
    try:
        yield
    except BrokenExecutor as error:
        raise ExecutorFailed("a worker died") from error
    except Exception as error:
        raise ExecutorFailed(f"it takes no more work ({str(error).rstrip('.')})") from error


def check_executor(executor: object) -> None:
    usable = callable(getattr(executor, "submit", None)) and not isinstance(executor, type)
    if executor is not None and not usable:
        raise PyidentError(
            "executor must be a concurrent.futures executor, a Dask client or an mpi4py pool, "
            f"not {executor!r}. For threads on this machine, give workers= instead."
        )


@contextmanager
def engine_for(executor: Any, work: Work, resources: Resources) -> Iterator[Engine]:
    """Without an executor, each of our own threads takes chunks, so none waits for another.

    Each slot of an executor stands for one core, unless `workers` says that it has more.
    """
    own, threads = None, 1 if resources.workers is None else resources.threads
    dask = sys.modules.get("distributed")
    if executor is None and not work.thread_safe:
        engine: Engine = _InPlace(Executor(), work, 1)
    elif executor is None:
        own = ThreadPoolExecutor(resources.threads, thread_name_prefix="pyident")
        engine = Engine(own, work, resources.threads if work.count == 1 else 1)
    elif isinstance(executor, ThreadPoolExecutor):
        engine = Engine(executor, work, threads)
    elif dask and isinstance(executor, dask.Client):
        engine = _Dask(executor.get_executor(pure=False), work, threads)
    elif dask and isinstance(executor, dask.cfexecutor.ClientExecutor):
        engine = _Dask(executor, work, threads)
    else:
        engine = _Remote(executor, work, threads)
    try:
        yield engine
    finally:
        engine.stopped = True
        if own:
            own.shutdown(wait=False, cancel_futures=True)
