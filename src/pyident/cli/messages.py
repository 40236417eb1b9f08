"""What goes to standard error, and the exit codes."""

import io
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from enum import IntEnum
from typing import NoReturn

from pyident.errors import PyidentError
from pyident.execution.endings import BrokenOff, ShardStored


class Exit(IntEnum):
    BROKEN_OFF = 1
    BAD_INPUT = 2
    NOT_CONVERGED = 3


def say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def stop(code: Exit, text: str) -> NoReturn:
    say(f"Error: {text}")
    raise SystemExit(int(code))


@contextmanager
def plain_messages() -> Iterator[None]:
    """Warnings and users' mistakes become sentences. Any other error keeps its traceback."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Reports hold Greek letters, which not every terminal's encoding has.
        sys.stdout.reconfigure(errors="backslashreplace")
    said: set[str] = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in said:
            said.add(str(message))
            say(f"Warning: {message}")

    with warnings.catch_warnings(action="always", category=UserWarning):
        warnings.showwarning = show
        try:
            yield
        except ShardStored as done:
            say(str(done))
        except BrokenOff as error:
            stop(Exit.BROKEN_OFF, str(error))
        except PyidentError as error:
            stop(Exit.BAD_INPUT, str(error))
        except OSError as error:
            stop(Exit.BROKEN_OFF, f"{error}.")
        except MemoryError:
            stop(Exit.BROKEN_OFF, "There is not enough memory for this. Ask for less at a time.")


def exit_unless(converged: object) -> None:
    if not converged:
        say("Warning: the fit has not converged. Do not rely on these numbers.")
        raise SystemExit(int(Exit.NOT_CONVERGED))
