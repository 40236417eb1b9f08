"""The errors raised for bad input. A numerical failure is a status, not an error."""

from collections.abc import Iterable
from difflib import get_close_matches


class PyidentError(ValueError):
    """Bad input. The message names the cause and the cure."""


class ModelError(PyidentError):
    """The model cannot be read, or cannot be computed at the starting values."""


class DataError(PyidentError):
    """A table or a file cannot be used as it is."""


class Outdated(DataError):
    """A saved problem is one that this release refuses, so nothing can be computed from it."""


def suggestion(name: str, known: Iterable[str]) -> str:
    """Return " Did you mean 'x'?" for the nearest known name, or an empty string."""
    by_folded = {other.casefold(): other for other in known if other != name}
    close = get_close_matches(name.casefold(), by_folded, n=1)
    return f" Did you mean '{by_folded[close[0]]}'?" if close else ""


def listing(names: Iterable[object], limit: int = 12) -> str:
    """Join names for a sentence: "a, b and c"."""
    items = [str(name) for name in names]
    if len(items) > limit:
        items = [*items[:limit], f"{len(items) - limit} more"]
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def hint_at(name: str, known: Iterable[str], lead: str = "They are") -> str:
    """The nearest known name, or else all of them."""
    known = list(known)
    return suggestion(name, known) or f" {lead} {listing(known, 20) or 'none'}."
