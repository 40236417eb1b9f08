"""Names and units from the headers of columns."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Mapping, Sequence

from pyident.errors import DataError

TIME_NAMES = frozenset(["t", "time"])

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))
_UNIT = re.compile(
    r"(?:[kmµμunpfcd]?(?:g|l|m|mol|s|pa|v|a|w|j|hz|u|eq|bar)|secs?|seconds?|mins?|minutes?"
    r"|h|hrs?|hours?|d|days?|wk|weeks?|y|yr|years?|%|pp[mbt]|[°º] ?[cf]|deg ?[cf]|k|od\d*|a\.?u\.?"
    r"|r[fl]u|cfu|cells|counts|cpm|rpm|atm|hh?:mm(?::ss)?|mm:ss|1(?=/))"
    r"(?:\^?[-−⁻]?[\d¹²³])?(?:[ /·*].*)?",
    re.IGNORECASE,
)
_QUALIFIER = re.compile(
    r"(?:0|t ?=? ?0|initial|(?:± ?)?(?:s\.?d\.?|s\.?e\.?m?\.?|std|stde?v|stderr|err|cv|rsd|variance"
    r"|(?:std\.? |standard )?(?:dev|deviation|error)))(?: ?%|[,;].*)?",
    re.IGNORECASE,
)


def tidy(text: str) -> str:
    """Remove what cannot be seen: stray spaces, line breaks and marks of no width."""
    return " ".join(unicodedata.normalize("NFC", text).translate(_INVISIBLE).split())


def is_unit(text: str) -> bool:
    """Whether the text is in brackets or starts with a common unit."""
    return text[:1] + text[-1:] in ("()", "[]") or bool(_UNIT.fullmatch(text))


def split_unit(header: str) -> tuple[str, str]:
    """Split "S (mg/L)", "S [mg/L]", "S, mg/L" or "S / mg L-1" into a name and a unit."""
    for opening, closing in ("()", "[]", "（）"):
        name, _, unit = header.partition(opening)
        if name and unit.endswith(closing):
            return name.rstrip(" _"), unit[:-1].strip()
    for separator in (", ", " / ", " in "):
        name, _, unit = header.partition(separator)
        if name and is_unit(unit):
            return name, unit
    return header, ""


def is_qualifier(unit: str) -> bool:
    """Whether the brackets of a header say that it is not S itself, as in "S (sd)" or "S(0)"."""
    return bool(_QUALIFIER.fullmatch(unit))


def rename_keys(headers: Sequence[str], keys: Collection[str]) -> list[str | None]:
    """Each header's key. One that fits no header as it is may omit the unit or differ in case."""
    found: list[str | None] = [None] * len(headers)
    for fold in (str, str.casefold) if keys else ():
        for spellings in (headers, [split_unit(header)[0] for header in headers]):
            unused = {fold(tidy(key)): key for key in keys if key not in found}
            found = [key or unused.get(fold(s)) for key, s in zip(found, spellings, strict=True)]
    return found


def name_columns(
    source: str, headers: Sequence[str], wanted: Collection[str], renames: Mapping[str, str]
) -> list[tuple[str, str]]:
    """A distinct name and a unit for each header."""
    named = []
    for header, key in zip(headers, rename_keys(headers, renames), strict=True):
        name, unit = split_unit(header)
        if key is not None:
            name = renames[key]
        elif header in wanted:
            name, unit = header, ""
        named.append((name, unit))
    counts = Counter(name for name, _ in named)
    if len(counts) == len(named):
        return named
    for name, count in counts.items():
        if count > 1:
            _tell_apart(source, name, headers, named, wanted)
    if len(dict(named)) < len(named):
        raise DataError(f"Some columns of {source} have the same name. Rename them.")
    return named


def _tell_apart(
    source: str,
    name: str,
    headers: Sequence[str],
    named: list[tuple[str, str]],
    wanted: Collection[str],
) -> None:
    """Rename the columns that share a name, unless the model would have to choose one."""
    positions = [position for position, (other, _) in enumerate(named) if other == name]
    full = [headers[position] for position in positions]
    distinct = len(set(full)) == len(full)
    needed = name.casefold() in {other.casefold() for other in wanted} | TIME_NAMES
    # Beside a plain "S", "S (sd)" is something else. Beside "OD", renamed to S, it is a rival.
    plain = distinct and name in full and all(split_unit(header)[0] == name for header in full)
    if (needed and not plain) or not (wanted or distinct):
        first, second = positions[:2]
        raise DataError(
            f"Columns {first + 1} ('{full[0]}') and {second + 1} ('{full[1]}') of {source} are "
            f"both named '{name}'. Rename one, or put replicates in rows of their own."
        )
    for count, position in enumerate(positions, 1):
        header = headers[position]
        named[position] = (header if distinct else f"{header} #{count}", named[position][1])
