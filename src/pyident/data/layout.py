"""Find the table in a grid: its header, its units and its rows of data."""

from collections.abc import Collection

import numpy as np

from pyident.data.column import Array, Column, quoted
from pyident.data.grid import Grid, column_letters, is_value, is_wordy
from pyident.data.headers import TIME_NAMES, is_unit, name_columns, split_unit, tidy
from pyident.data.numbers import is_missing, is_number
from pyident.data.options import DataFile
from pyident.errors import DataError

# Rows that may stand above the header: a generous guess at an instrument's preamble.
HEADER_WITHIN = 200

_SUMMARIES = frozenset(["total", "grand total", "sum", "mean", "average", "median", "sd", "stdev"])


def find_table(
    grid: Grid, options: DataFile, wanted: Collection[str], expected: Collection[str]
) -> tuple[dict[str, Column], Array, list[str]]:
    """The named columns, the number of each of their rows, and their headers as written."""
    filled = grid.cells != ""
    used = np.flatnonzero(filled.any(axis=1))
    if not len(used):
        raise DataError(f"{grid.source} is empty.")
    top: list[list[str]] = grid.cells[used[: HEADER_WITHIN + 1]].tolist()
    at = _header_position(grid.source, top, used, expected)
    headers = _headers(top[at])
    body = _without_remarks(grid, filled, used[at + 1 :])
    units = [""] * len(headers)
    if len(body) and is_units_row(first := grid.cells[body[0]].tolist()):
        units = [_unit(cell) for cell in first]
        body = body[1:]
    if not len(body):
        raise DataError(f"{grid.source} has no data below its header in row {used[at] + 1}.")
    _check_widths(grid, filled, used[at], body)
    _check_last_row(grid, body)

    has_data = filled[body].any(axis=0)
    kept = [position for position, header in enumerate(headers) if header or has_data[position]]
    headers = [headers[position] or f"column {column_letters(position)}" for position in kept]
    names = name_columns(grid.source, headers, wanted, options.columns)
    rows = slice(body[0], body[-1] + 1) if body[-1] - body[0] + 1 == len(body) else body
    columns = {}
    for position, (name, unit) in zip(kept, names, strict=True):
        typed = None if grid.typed is None else grid.typed[:, position][rows]
        columns[name] = Column(grid.cells[:, position][rows], unit or units[position], typed)
    return columns, body + 1, headers


def header_row(grid: Grid, expected: Collection[str]) -> int:
    used = np.flatnonzero((grid.cells != "").any(axis=1))
    top = grid.cells[used[: HEADER_WITHIN + 1]].tolist()
    return int(used[_header_position(grid.source, top, used, expected)])


def _headers(row: list[str]) -> list[str]:
    headers = [tidy(cell) for cell in row]
    if headers[0].startswith("#") and headers[0].lstrip("# ")[:1].isalpha():
        headers[0] = headers[0].lstrip("# ")
    return headers


def _header_position(
    source: str, top: list[list[str]], used: Array, expected: Collection[str]
) -> int:
    """The row with the most expected names, or else the widest row of words above the data."""
    names = {name.casefold() for name in expected} | TIME_NAMES
    wordy = [is_wordy(row) for row in top]
    counts = [sum(map(bool, row)) for row in top]
    width = max((n for n, words in zip(counts, wordy, strict=True) if not words), default=0)
    # A header may hold numbers too, such as wavelengths, if it is the first row of full width.
    first_full = next(position for position, count in enumerate(counts) if count >= width)

    def score(position: int) -> tuple[int, int, bool, bool, int]:
        headers = {header.casefold() for header in _headers(top[position])}
        matches = sum(bool({header, split_unit(header)[0]} & names) for header in headers)
        below_words = position > 0 and wordy[position - 1]
        # The unit "s" may look like the name S, and so may a row of a long table.
        follower = (
            below_words
            and counts[position - 1] >= counts[position] > matches
            and (is_units_row(top[position]) or (matches < 2 and _is_labels(top, position, wordy)))
        )
        lone_title = counts[position] == 1 < width
        return (
            0 if follower or lone_title else matches,
            min(counts[position], width),
            wordy[position],
            not follower,
            position if width else -position,
        )

    candidates = []
    for position, row in enumerate(top[:HEADER_WITHIN]):
        if wordy[position] or (position == first_full and _has_word(row)):
            candidates.append(position)
        elif _is_data(row, counts[position], width):
            break
    if not candidates:
        raise DataError(
            f"{source} has no header above its first row of data. "
            f"Add a row with the name of each column at the top, as row {used[0] + 1}."
        )
    scores = {position: score(position) for position in candidates}
    best = max(candidates, key=scores.__getitem__)
    # A table above the best header must not pass for a title, or it would vanish in silence.
    for position in candidates:
        heads_data = any(not wordy[p] and counts[p] > 1 for p in range(position + 1, best))
        as_good = scores[position][:3] >= scores[best][:3] or scores[position][0] >= 2
        if heads_data and as_good:
            return position
    return best


def _has_word(row: list[str]) -> bool:
    return any(not is_missing(cell) and not is_value(cell) for cell in row)


def _is_data(row: list[str], count: int, width: int) -> bool:
    return count >= min(width, 2) and not _has_word(row)


def _is_labels(top: list[list[str]], position: int, wordy: list[bool]) -> bool:
    """Whether a row of words is data: it has a missing value, or a label that comes again."""
    below = [top[p] for p in range(position + 1, len(top)) if not wordy[p]]
    return any(
        cell and (is_missing(cell) or any(row[column] == cell for row in below))
        for column, cell in enumerate(top[position])
    )


def is_units_row(row: list[str]) -> bool:
    cells = [cell for cell in row if not is_missing(cell)]
    if any(map(is_value, cells)):
        return False
    if not cells:
        return all(not cell.strip("-–—") for cell in row)
    # A lone "A" or "S" is more likely the label of a row whose values are missing.
    units = [cell for cell in cells if is_unit(cell) and not (len(cell) == 1 and cell.isupper())]
    return bool(units) and 3 * len(units) >= len(cells)


def _unit(cell: str) -> str:
    if cell[:1] + cell[-1:] in ("()", "[]"):
        cell = cell[1:-1]
    return "" if is_missing(cell) else tidy(cell)


def _without_remarks(grid: Grid, filled: Array, body: Array) -> Array:
    """Leave out comments, and lines of prose that a blank row sets off below the table."""
    hashed = np.flatnonzero(np.strings.startswith(grid.cells[:, 0], "#")[body])
    comments = [p for p in hashed if _is_comment(grid.cells[body[p]].tolist(), grid.delimiter)]
    body = np.delete(body, comments)
    end = len(body)
    for position in range(len(body) - 1, 0, -1):
        row = grid.cells[body[position]].tolist()
        if not _is_prose(row, grid.delimiter) or filled.shape[1] == 1:
            break
        if not filled[body[position] - 1].any():
            end = position
    return body[:end]


def _is_comment(row: list[str], delimiter: str | None) -> bool:
    # "#3" may label a sample and "#N/A" is a value, so their rows stay.
    if row[0].isupper() and " " not in row[0]:
        return False
    if row[0][1:2] == " " or (delimiter == " " and row[0][1:2].isalpha()):
        return True
    return not any(map(is_value, row[1:]))


def _is_prose(row: list[str], delimiter: str | None) -> bool:
    return row[0][:1].isalpha() and (
        is_wordy(row) and (delimiter in (" ", ",") or not any(row[1:]))
    )


def _check_last_row(grid: Grid, body: Array) -> None:
    """Refuse a row of totals, which would pass for a measurement."""
    first = next(cell for cell in grid.cells[body[-1]].tolist() if cell)
    if first.casefold().rstrip(":") in _SUMMARIES and np.sum(grid.cells[body] == first) == 1:
        raise DataError(
            f"{grid.source}, row {body[-1] + 1}: the row starts with {quoted(first)}, so it seems "
            "to summarise the others. Remove it, or change that word if the row is a measurement."
        )


def _check_widths(grid: Grid, filled: Array, header: int, body: Array) -> None:
    """Refuse a row of text whose cells may have slipped into the wrong columns."""
    if grid.widths is None:
        return
    width = grid.widths[header]
    named = int(np.flatnonzero(filled[header])[-1]) + 1
    for row in body[filled[body, width:].any(axis=1)]:
        extra = next(cell for cell in grid.cells[row, width:] if cell)
        raise DataError(
            f"{grid.source}, row {row + 1}: {quoted(extra)} lies beyond the last of the {width} "
            f"columns named in row {header + 1}. Name every column, and put quotation marks around "
            f"a cell that contains {grid.delimiter!r}. If that is not what separates the cells, "
            "set the data option 'delimiter'."
        )
    short = body[grid.widths[body] < named]
    if not len(short):
        return
    # Remarks at the end of a row are often left off. A number that is left off could be any.
    sample = grid.cells[body[:1000]]
    numeric = [p for p in range(named) if any(map(is_number, sample[:, p].tolist()))]
    if not filled[header, 1:named].all():
        numeric.append(named - 1)
    for row in short[grid.widths[short] <= max(numeric, default=-1)]:
        raise DataError(
            f"{grid.source}, row {row + 1}: the row has {grid.widths[row]} of the {named} cells "
            f"named in row {header + 1}, and starts with {quoted(grid.cells[row, 0])}. "
            "Write NA for each missing value, or start the row with # if it is a remark."
        )
