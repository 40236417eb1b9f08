"""A progress bar for a terminal or a notebook. Unasked, it keeps out of logs and short calls."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

# None: a bar where someone is watching. A callable gets (done, total).
Progress = bool | Callable[[int, int], object] | None
Report = Callable[[int], None]

_QUIET_SECONDS = 0.5
_LOG_SECONDS = 10.0


@contextmanager
def reporting(progress: Progress, total: int, label: str) -> Iterator[Report | None]:
    """Gives the function to call with the number done, or None where nothing is to be shown."""
    if progress is False:
        yield None
        return
    if callable(progress):

        def forward(done: int) -> None:
            progress(done, total)

        yield forward
        forward(total)
        return

    shows_from = time.monotonic() + (0 if progress else _QUIET_SECONDS)
    bars: list[Report] = []
    with ExitStack() as stack:

        def report(done: int) -> None:
            if not bars and time.monotonic() >= shows_from:
                bars.append(_open_bar(stack, total, label, forced=bool(progress)))
            for bar in bars:
                bar(done)

        yield report
        if progress:
            report(total)


def _open_bar(stack: ExitStack, total: int, label: str, forced: bool) -> Report:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if hasattr(shell, "kernel"):
        return _notebook_bar(stack, total, label)
    if sys.stderr is not None and sys.stderr.isatty():
        return _terminal_bar(stack, total, label, forced)
    return _log_lines(total, label) if forced and sys.stderr is not None else lambda done: None


def _log_lines(total: int, label: str) -> Report:
    """A bar cannot be redrawn in a file, so a batch job's log gets a line now and then."""
    due, shown = time.monotonic(), -1

    def update(done: int) -> None:
        nonlocal due, shown
        if done != shown and (done == total or time.monotonic() >= due):
            due, shown = time.monotonic() + _LOG_SECONDS, done
            share = 100 * done // max(total, 1)
            print(f"{label}: {done:,} of {total:,} ({share}%)", file=sys.stderr, flush=True)

    return update


def _terminal_bar(stack: ExitStack, total: int, label: str, stays: bool) -> Report:
    from rich.console import Console
    from rich.progress import Progress as Bar

    bar = Bar(
        console=Console(stderr=True),
        transient=not stays,
        auto_refresh=False,
        redirect_stdout=False,
        redirect_stderr=False,
    )
    task = stack.enter_context(bar).add_task(label, total=total)
    return lambda done: bar.update(task, completed=done, refresh=True)


def _notebook_bar(stack: ExitStack, total: int, label: str) -> Report:
    display = sys.modules["IPython.display"]
    handle = display.display(display.HTML(""), display_id=True)
    stack.callback(handle.update, display.HTML(""))

    def update(done: int) -> None:
        bar = f'<progress value="{done}" max="{total}"></progress>'
        handle.update(display.HTML(f"{label} {bar} {done:,} of {total:,}"))

    return update
