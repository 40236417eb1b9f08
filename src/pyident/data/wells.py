"""The names of the wells of a microplate."""

import re
from collections.abc import Iterable

# The largest plate has the rows A to AF and 48 columns. A well may follow its sample's name.
_WELL = re.compile(r"(?:well ?|.*\((?=\w+\)$))?([A-Z]|A[A-F]) ?0?([1-9]|[1-3]\d|4[0-8])\)?", re.I)


def well_position(label: object) -> tuple[int, int] | None:
    """The row and the column of a well such as B7, counted from 0."""
    if not (match := _WELL.fullmatch(str(label))):
        return None
    letters = match[1].upper()
    return 26 * (len(letters) - 1) + ord(letters[-1]) - ord("A"), int(match[2]) - 1


def plate_positions(labels: Iterable[object]) -> list[tuple[int, int]] | None:
    """The position of each label, if all are different wells."""
    found = [well_position(label) for label in labels]
    places = [place for place in found if place]
    return places if len(set(places)) == len(found) else None


def wells_between(corners: str, labels: Iterable[str]) -> list[str]:
    """The labels in a rectangle such as A12:H12."""
    first, last = (well_position(part.strip()) for part in corners.partition(":")[::2])
    if not first or not last:
        return []
    spans = [range(min(ends), max(ends) + 1) for ends in zip(first, last, strict=True)]
    places = {label: well_position(label) for label in labels}
    return [label for label, p in places.items() if p and p[0] in spans[0] and p[1] in spans[1]]
