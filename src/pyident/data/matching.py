"""Which column a name stands for. Letter case is ignored only where no other name has a claim."""

import unicodedata
from collections.abc import Collection, Iterable

from pyident.errors import DataError


def folded(name: str) -> str:
    return unicodedata.normalize("NFD", name).casefold()


def find_column(name: str, columns: Collection[str], taken: Collection[str] = ()) -> str | None:
    """The column of that name, or else the only one not `taken` that differs in letter case."""
    if name in columns:
        return name
    key = folded(name)
    close = [column for column in columns if folded(column) == key and column not in taken]
    return close[0] if len(close) == 1 else None


def match_columns(
    source: str, names: Iterable[str], columns: Collection[str], taken: Collection[str] = ()
) -> dict[str, str]:
    """The column of each name that has one. No two names get the same."""
    names = dict.fromkeys(names)
    spare: dict[str, list[str]] = {}
    for column in columns:
        if column not in names and column not in taken:
            spare.setdefault(folded(column), []).append(column)
    owners = {name: name for name in names if name in columns}
    for name in names if spare else ():
        if name in columns or len(close := spare.get(folded(name), [])) != 1:
            continue
        if (owner := owners.setdefault(close[0], name)) != name:
            raise DataError(
                f"The column '{close[0]}' of {source} could be '{owner}' or '{name}', which "
                "differ only in letter case. Spell it like one of them."
            )
    return {name: column for column, name in owners.items()}
