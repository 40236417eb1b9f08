"""Puts off SIGTERM until finished work has been stored."""

import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def deferred_sigterm(wanted: bool) -> Iterator[Callable[[], None]]:
    """Gives a function that leaves the block if the signal has come. The process then ends by it.

    A handler of the host's is left alone: if it raises, as Ctrl-C's does, the block unwinds anyway.
    """
    in_main = threading.current_thread() is threading.main_thread()
    if not wanted or not in_main or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield lambda: None
        return
    owner, received = os.getpid(), False

    def handle(number: int, frame: object) -> None:
        nonlocal received
        received = True
        # A pool forks its workers at the first chunk, and they must stay easy to terminate.
        if os.getpid() != owner:
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)

    def leave_if_received() -> None:
        if received:
            # This counts only in a container's first process, which the signal does not end.
            raise SystemExit(128 + signal.SIGTERM)

    signal.signal(signal.SIGTERM, handle)
    try:
        yield leave_if_received
    finally:
        if signal.getsignal(signal.SIGTERM) is handle:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
        if received:
            signal.raise_signal(signal.SIGTERM)
