"""Names for model text: an id keeps its spelling wherever the model language allows it."""

import re
from collections.abc import Iterable

_RESERVED = frozenset({"t", "time", "pi", "and", "or", "not", "if"})


class Names:
    def __init__(self, ids: Iterable[str]) -> None:
        ids = list(dict.fromkeys(ids))
        # Data columns match model names in any letter case, so new names differ by more than that.
        self._taken = {name.casefold() for name in (*ids, *_RESERVED)}
        self._of_id = {
            id_: id_ if id_.isidentifier() and id_ not in _RESERVED else self.new(id_)
            for id_ in ids
        }

    def __getitem__(self, id_: str) -> str:
        return self._of_id[id_]

    def new(self, wish: str) -> str:
        """A name that nothing else has: the wish, with underscores added if need be."""
        name = re.sub(r"\W|^(?=\d)", "_", wish, flags=re.ASCII)
        while name.casefold() in self._taken:
            name += "_"
        self._taken.add(name.casefold())
        return name
