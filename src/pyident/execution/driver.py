"""Sends out chunks, a bounded number at a time, and keeps what comes back."""

import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor
from contextlib import suppress
from queue import Empty, SimpleQueue

import numpy as np

from pyident.arrays import Columns
from pyident.errors import PyidentError, listing
from pyident.execution.checkpoint import Checkpoint, Merge, Shard, Store
from pyident.execution.endings import BrokenOff, ExecutorFailed, ShardStored
from pyident.execution.engines import AnyExecutor, Engine, Pending, check_executor, engine_for
from pyident.execution.pacing import Pacer, gaps
from pyident.execution.progress import reporting
from pyident.execution.resources import Resources
from pyident.execution.termination import deferred_sigterm
from pyident.execution.work import Work

_POLL_SECONDS = 0.1

Chunks = list[tuple[range, Columns]]


def run_in_chunks(
    work: Work, resources: Resources, executor: AnyExecutor | None, checkpoint: Checkpoint | None
) -> Columns:
    check_executor(executor)
    wanted = checkpoint.span(work.count) if isinstance(checkpoint, Shard) else range(work.count)
    store = None if checkpoint is None else Store(checkpoint, work)
    chunks: Chunks = list(store.read(wanted)) if store else []
    missing = gaps(wanted, (span for span, _ in chunks))
    if store and missing:
        if isinstance(checkpoint, Merge):
            raise _incomplete(store, missing, work.count)
        store.claim()

    with reporting(resources.progress, len(wanted), work.label) as report:
        if missing:
            with (
                engine_for(executor, work, resources) as engine,
                # An engine that blocks has no finished chunk waiting, and would delay the signal.
                deferred_sigterm(store is not None and not engine.blocks) as check_signal,
            ):

                def pulse(left: int) -> None:
                    check_signal()
                    if report:
                        report(len(wanted) - left)

                _Flight(engine, missing, store, chunks, work.deadline).run(pulse)
    if isinstance(checkpoint, Shard):
        raise ShardStored(
            f"Shard {checkpoint.number} of {checkpoint.count} is stored in {checkpoint.directory}: "
            f"{len(wanted):,} of {work.count:,} jobs."
        )
    return _joined(chunks, work.count)


class _Flight:
    """The chunks that are under way. Those that return are stored, and added to `chunks`."""

    def __init__(
        self,
        engine: Engine,
        missing: list[range],
        store: Store | None,
        chunks: Chunks,
        deadline: float,
    ) -> None:
        self._engine, self._store, self._chunks = engine, store, chunks
        self._deadline = deadline
        self._pacer = Pacer(missing, first_size=engine.threads)
        self._left = self._pacer.left
        self._flying: dict[Pending, tuple[range, int]] = {}
        self._landed: SimpleQueue[Pending] = SimpleQueue()

    def run(self, pulse: Callable[[int], None]) -> None:
        """`pulse` is told how many jobs are left, ten times a second or more."""
        try:
            while self._left:
                pulse(self._left)
                slots = self._engine.slots()
                while self._pacer.left and len(self._flying) < self._engine.chunks_per_slot * slots:
                    self._send(self._pacer.take(slots))
                if future := self._next_landed():
                    self._receive(future)
        except ExecutorFailed as failure:
            cure = "Run it again with a new executor; a checkpoint would keep finished work."
            if self._store:
                cure = (
                    f"The finished chunks are kept in {self._store.directory}. Run the same call "
                    "again, with a new executor, to resume."
                )
            raise BrokenOff(f"The executor failed: {failure}. {cure}") from failure.__cause__
        finally:
            self._salvage()

    def _next_landed(self) -> Pending | None:
        with suppress(Empty):
            return self._landed.get(timeout=_POLL_SECONDS)
        return None

    def _send(self, span: range, *, again: bool = False) -> None:
        future, size = self._engine.send(span, again=again)
        self._flying[future] = span, size
        future.add_done_callback(self._landed.put)

    def _receive(self, future: Pending) -> None:
        if future.cancelled():
            raise ExecutorFailed("a chunk was cancelled")
        error = future.exception()
        # Dask gives up on a task, with an error of its own, once several workers have died on it.
        if isinstance(error, BrokenExecutor) or type(error).__name__ == "KilledWorker":
            raise ExecutorFailed("a worker died") from error
        if future.result() is None:
            self._send(self._flying.pop(future)[0], again=True)
        else:
            self._keep(future)

    def _keep(self, future: Pending) -> None:
        if reply := future.result():
            span, size = self._flying[future]
            if self._store and time.monotonic() < self._deadline:
                self._store.write(span, reply.outcomes)
            self._chunks.append((span, dict(reply.outcomes)))
            self._left -= len(span)
            size += sum(array.nbytes for array in reply.outcomes.values())
            self._pacer.observe(len(span), reply.seconds, size)
            self._engine.notice(reply)
        del self._flying[future]

    def _salvage(self) -> None:
        """However the run ends, waiting chunks are called off and finished ones are stored."""
        for future in self._flying:
            self._engine.cancel(future)
        for future in list(self._flying):
            if future.done() and not future.cancelled() and future.exception() is None:
                self._keep(future)


def _incomplete(store: Store, missing: list[range], count: int) -> PyidentError:
    cure = "Run the shards that did not finish"
    if parts := store.shards:
        spans = {k: Shard(store.directory, k, parts).span(count) for k in range(1, parts + 1)}
        open_ = [k for k, span in spans.items() if gaps(span, missing) != gaps(span, [])]
        cure = f"Run shard{'s' * (len(open_) > 1)} {listing(open_, 100)} of {parts}"
    return PyidentError(
        f"{store.directory} lacks {sum(map(len, missing)):,} of {count:,} jobs. {cure}, or leave "
        "out --merge to compute the rest here."
    )


def _joined(chunks: Chunks, count: int) -> Columns:
    """Where a chunk lacks an array, or has a smaller one than others, the rest is zeros."""
    joined = {}
    for name in dict.fromkeys(name for _, outcomes in chunks for name in outcomes):
        spans = [span for span, outcomes in chunks if name in outcomes]
        arrays = [outcomes.pop(name) for _, outcomes in chunks if name in outcomes]
        shape = [max(sizes) for sizes in zip(*(array.shape[1:] for array in arrays), strict=True)]
        joined[name] = np.zeros((count, *shape), arrays[0].dtype)
        for span, array in zip(spans, arrays, strict=True):
            joined[name][span.start : span.stop, *map(slice, array.shape[1:])] = array
    return joined
