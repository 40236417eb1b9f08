"""Numbers from text, with a decimal point or comma, and never by a guess between the two."""

import re
from collections.abc import Collection, Iterable

import numpy as np

from pyident.arrays import Floats
from pyident.data.column import Array, CellError, Column, Conventions, quoted
from pyident.data.date_text import split_date

# "n.d." is absent on purpose: it often means "not detected", which is a measurement.
MISSING = frozenset(
    ["", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat", "null", "none", "missing", "\\n"]
) | {"-", "--", "---", "–", "—", ".", "?"}

_TRUTH = {"true": 1.0, "false": 0.0}
_PLAIN_SIGNS = str.maketrans("−–－．\u00a0\u202f\u2009’'dD", "---.     ee")
_INFINITY = re.compile(r"[+-]?(?:inf|infinity)", re.IGNORECASE)
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:(?: \d{{3}})+|(?:[{group}]\d{{3}})+))(?:[{mark}]\d*)?"
        rf"|[{mark}]\d+)(?:[eE][+-]?\d+)?"
    )
    for mark, group in (".,", ",.")
}
# Cells, spread over the table, that decide its decimal mark. A round size, not tuned.
_SAMPLE_CELLS = 20_000
_OTHER = {".": ",", ",": "."}
_NO_DATES = (
    "is a date or a duration, not a number. Only the time column of the data can hold those. "
    "Give the time since the start, as a number in the model's unit."
)


def is_missing(text: str) -> bool:
    return text.casefold() in MISSING


def is_limit(text: str) -> bool:
    """Whether the text is a bound, such as "<0.05"."""
    return text.startswith(("<", ">", "≤", "≥")) and not is_missing(text)


def is_number(text: str) -> bool:
    """Whether the text is a number under either decimal mark."""
    text = text.translate(_PLAIN_SIGNS)
    return any(pattern.fullmatch(text) for pattern in _NUMBER.values())


def likely_decimal(cells: Iterable[str], otherwise: str | None) -> str | None:
    """The decimal mark that a sample of a table shows, or None if it shows both."""
    marks = {_proven_mark(cell.translate(_PLAIN_SIGNS)) for cell in cells} - {None}
    if not marks:
        return otherwise
    return marks.pop() if len(marks) == 1 else None


def decimal_of(columns: Collection[Column], delimiter: str | None) -> str | None:
    """The decimal mark of a table, if it shows one alone."""
    sample: list[str] = []
    for column in columns:
        written = column.cells if column.typed is None else column.cells[~column.typed]
        cells = written[:: 1 + len(written) * len(columns) // _SAMPLE_CELLS].tolist()
        # A stray "1,2" among remarks says nothing about the numbers.
        if 2 * sum(map(is_number, cells)) >= sum(not is_missing(cell) for cell in cells):
            sample += cells
    # Where semicolons separate cells, 1.234 is as likely to be a thousand.
    return likely_decimal(sample, None if delimiter == ";" else ".")


def to_numbers(column: Column, conventions: Conventions) -> Floats:
    """A new array of the column's numbers, with NaN for missing values."""
    cells = column.cells
    if cells.dtype.kind in "fiubO":
        return cells.astype(np.float64)
    if not column.is_text:
        raise CellError(0, f"{quoted(cells[0])} {_NO_DATES}")
    if column.typed is None:
        return _parse(cells, conventions)
    values = np.empty(len(cells))
    values[column.typed] = cells[column.typed].astype(np.float64)
    written = np.flatnonzero(~column.typed)
    if not np.isin(values[column.typed], (0, 1)).all():
        for index in (i for i in written if cells[i].casefold() in _TRUTH):
            raise CellError(int(index), _why_not(cells[index], ".", conventions))
    try:
        values[written] = _parse(cells[written], conventions)
    except CellError as error:
        raise CellError(int(written[error.index]), str(error)) from None
    return values


def to_censored(column: Column, conventions: Conventions) -> Floats:
    """[value, side][cell]. A cell such as "<0.1" gives its limit and a side of -1; ">" gives 1."""
    sides, cells = np.zeros(len(column.cells)), column.cells
    if column.is_text:
        for side, signs in ((-1, "<≤＜"), (1, ">≥＞")):
            for sign in signs:
                sides[np.strings.startswith(cells, sign)] = side
        cells = cells.copy()
        for index in np.flatnonzero(sides):
            limit = cells[index][1:].removeprefix("=").strip()
            if is_number(limit):
                cells[index] = limit
            else:
                sides[index] = 0
    return np.array([to_numbers(column._replace(cells=cells), conventions), sides])


def _parse(cells: Array, conventions: Conventions) -> Floats:
    values = _parse_plain(cells, conventions.decimal or conventions.likely_decimal)
    return _parse_each(cells.tolist(), conventions) if values is None else values


def _parse_plain(cells: Array, mark: str | None) -> Floats | None:
    """Convert a whole column at once, if it holds nothing that needs a closer look."""
    texts: list[str] = cells.tolist()
    joined = "\n".join(texts)
    # Python's float() reads the sample name "1_2" as 12.
    if "_" in joined or any(other in joined for other in ".," if other != mark):
        return None
    if mark == ",":
        texts = [text.replace(",", ".") for text in texts]
    try:
        return np.fromiter(map(float, texts), np.float64, len(texts))
    except ValueError:
        pass
    try:
        return np.array([np.nan if is_missing(text) else float(text) for text in texts])
    except ValueError:
        return None


def _parse_each(cells: list[str], conventions: Conventions) -> Floats:
    present = {index: cell for index, cell in enumerate(cells) if not is_missing(cell)}
    values = np.full(len(cells), np.nan)
    if all(cell.casefold() in _TRUTH for cell in present.values()):
        values[list(present)] = [_TRUTH[cell.casefold()] for cell in present.values()]
        return values
    texts = {index: cell.translate(_PLAIN_SIGNS) for index, cell in present.items()}
    mark = conventions.decimal or _column_mark(texts, conventions)
    for index, text in texts.items():
        if _NUMBER[mark].fullmatch(text) or _INFINITY.fullmatch(text):
            values[index] = float(text.replace(" ", "").replace(_OTHER[mark], "").replace(",", "."))
        else:
            raise CellError(index, _why_not(cells[index], mark, conventions))
    return values


def _proven_mark(text: str) -> str | None:
    """The decimal mark under which alone the text is a number."""
    if "." not in text and "," not in text:
        return None
    marks = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(text)]
    return marks[0] if len(marks) == 1 else None


def _column_mark(texts: dict[int, str], conventions: Conventions) -> str:
    proofs = [(mark, text) for text in texts.values() if (mark := _proven_mark(text))]
    mark = proofs[0][0] if proofs else conventions.likely_decimal
    # Beside 1.5, a lone 1,234 may be a slip of the hand. Beside 1,234.5 it groups thousands.
    if mark and any(proven == mark and _OTHER[mark] in text for proven, text in proofs):
        return mark
    for index, text in texts.items():
        if _EITHER.fullmatch(text) and text[-4] != mark:
            sign = text[-4]
            cure = (
                f'Set the data option decimal = "{sign}" for the first, '
                f'or decimal = "{_OTHER[sign]}" for the second.'
                if conventions.from_file
                else "Convert the column to numbers."
            )
            readings = f"{text.replace(',', '.')} or {text.replace(sign, '')}"
            raise CellError(index, f"{quoted(text)} could mean {readings}. {cure}")
    return mark or "."


def _why_not(cell: str, mark: str, conventions: Conventions) -> str:
    if is_number(cell):
        reason = "the option 'decimal' says" if conventions.decimal else "other cells show"
        return (
            f"{quoted(cell)} does not have the decimal mark '{mark}' that {reason}. "
            "Use one decimal mark in the whole column."
        )
    leave_out = (
        f'set the data option missing = ["{cell}"]'
        if conventions.from_file and len(cell) <= 60
        else "empty the cell"
    )
    if cell == "=formula":
        return "the formula has no stored result. Open the workbook in a spreadsheet and save it."
    if split_date(cell):
        return f"{quoted(cell)} {_NO_DATES}"
    if is_limit(cell):
        return (
            f"{quoted(cell)} is a limit, not a measurement. Only an observed output may have "
            "limits, and with their numbers, as in <0.1. Put a number in its place, or "
            f"{leave_out} to leave it out."
        )
    return f"{quoted(cell)} is not a number. Write a plain number, or {leave_out} to leave it out."
