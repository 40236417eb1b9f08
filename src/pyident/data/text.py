"""A grid from delimited text."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, islice

import numpy as np

from pyident.data.column import TEXT, Array
from pyident.data.grid import Grid, is_wordy
from pyident.data.limits import check_shape
from pyident.data.numbers import is_number
from pyident.errors import DataError

_DECLARED = re.compile(r'"?sep=(.)"?[,;\t]*(?=[\r\n])')
_SPACE_AFTER_QUOTE = re.compile(r'(?<=") +(?=[,;|\t\r\n]|$)')
_SPACED_UNIT = re.compile(r'(?<!\S)([^\s"(\[]+) +(\([^()"]*\)|\[[^\[\]"]*\])(?!\S)')
# Rows that decide the delimiter: more than may stand above the header (layout.HEADER_WITHIN).
_SAMPLE_ROWS = 300
# Rows are converted in blocks so small that the garbage collector seldom has to visit them.
_BLOCK_ROWS = 500


def read_text(source: str, text: str, delimiter: str | None, *, among_others: bool = False) -> Grid:
    """Split text into cells, at the given delimiter or at the one that makes it a table.

    A table `among_others` need not fill the file, so the delimiter that gives most numbers wins.
    """
    check_shape(source, max(text.count("\n"), text.count("\r")) - 1, 1)
    if declared := _DECLARED.match(text):
        delimiter = delimiter or declared[1]
        text = text[declared.end() :]
    if '" ' in text:
        text = _SPACE_AFTER_QUOTE.sub("", text)
    delimiter = delimiter or (_richest_delimiter if among_others else _find_delimiter)(
        text[:200_000]
    )
    blocks: list[Array] = []
    widths: list[int] = []
    widest = 1
    rows = _rows(text, delimiter, strict=True)
    while block := _next_block(source, rows, len(widths)):
        lengths = list(map(len, block))
        widths += lengths
        width = max(lengths)
        widest = max(widest, width)
        check_shape(source, len(widths) - 1, widest)
        if min(lengths) < width:
            block = [row + [""] * (width - len(row)) for row in block]
        stripped = list(map(str.strip, chain.from_iterable(block)))
        blocks.append(np.array(stripped, dtype=TEXT).reshape(len(block), width))
    cells = np.zeros((len(widths), widest), dtype=TEXT)
    for number, part in enumerate(blocks):
        start = number * _BLOCK_ROWS
        cells[start : start + len(part), : part.shape[1]] = part
    return Grid(source, cells, widths=np.array(widths), delimiter=delimiter)


def _rows(text: str, delimiter: str, *, strict: bool) -> Iterator[list[str]]:
    lines: Iterator[str] = io.StringIO(text, newline=None)
    if delimiter == " ":
        lines = map(_single_spaced, lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _single_spaced(line: str) -> str:
    line = line.replace("\t", " ").strip()
    if line.startswith("# "):
        # numpy.savetxt writes its header as a comment, whose mark is not a cell.
        line = "#" + line[1:].lstrip()
    return _SPACED_UNIT.sub(r'"\1 \2"', line) if "(" in line or "[" in line else line


def _next_block(source: str, rows: Iterator[list[str]], done: int) -> list[list[str]]:
    block: list[list[str]] = []
    try:
        block.extend(islice(rows, _BLOCK_ROWS))
    except csv.Error as error:
        raise DataError(
            f"{source}, row {done + len(block) + 1}: a cell cannot be read ({error}). "
            'Look for a quotation mark (") that is not closed at the end of its cell.'
        ) from None
    return block


def _find_delimiter(sample: str) -> str:
    """The delimiter that gives a header and rows of one width.

    `csv.Sniffer` is not used, since it is misled by titles and by decimal commas.
    """
    scores = {delimiter: _score(sample, delimiter) for delimiter in "\t;|,"}
    best = max(scores, key=scores.__getitem__)
    # Spaces also separate the words of titles and labels, so they must do strictly better.
    if _score(sample, " ")[0] > scores[best][0]:
        return " "
    return best


def _richest_delimiter(sample: str) -> str:
    def numbers(delimiter: str) -> int:
        with suppress(csv.Error):
            rows = islice(_rows(sample, delimiter, strict=False), 2 * _SAMPLE_ROWS)
            return sum(is_number(c.strip()) for row in rows if len(row) > 1 for c in row[:20])
        return 0

    counts = {delimiter: numbers(delimiter) for delimiter in "\t;|, "}
    # Spaces also split tabs, empty cells and prose, and commas split decimals.
    return next(mark for mark, count in counts.items() if 2 * count >= max(counts.values()))


def _score(sample: str, delimiter: str) -> tuple[int, int]:
    """How much the sample looks like a table (0 to 3), and how many numbers it has."""
    try:
        split = islice(_rows(sample, delimiter, strict=False), _SAMPLE_ROWS)
        rows = [[cell.strip() for cell in row[:50]] for row in split if any(row)]
    except csv.Error:
        return 0, 0
    body = [row for row in rows if len(row) > 1 and not is_wordy(row)]
    headers = [
        row for row in rows if len(row) > 1 and any(c[:1].isalpha() or c[:1] == "#" for c in row)
    ]
    if not headers:
        return 0, 0
    # Titles and notes lie at the top, so the last rows are the best sample of the table.
    last = rows[len(rows) // 2 :]
    if 2 * sum(len(row) > 1 for row in last) < len(last) and 2 * len(body) < len(rows):
        return 0, 0
    if not body:
        return 1 if delimiter != " " else 0, 0
    width = Counter(map(len, body)).most_common(1)[0][0]
    fits = any(len(row) == width and (is_wordy(row) or row is headers[0]) for row in headers)
    numbers = sum(is_number(cell) for row in body for cell in row)
    return 3 if fits else 2, numbers
