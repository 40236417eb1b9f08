"""One table among several in a file, as instruments write them: each below a title."""

import warnings
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyident.data.grid import Grid, is_value, is_wordy
from pyident.data.headers import TIME_NAMES, split_unit, tidy
from pyident.data.layout import header_row
from pyident.data.numbers import is_missing
from pyident.errors import DataError, listing

# A title stands within this many rows above its header, and has at most this many cells.
_TITLE_WITHIN, _TITLE_CELLS = 4, 2


class Block(NamedTuple):
    title: str
    header: int
    """The row in the grid."""
    end: int
    """The first row after the block."""

    def __str__(self) -> str:
        return f"{self.title!r} (row {self.header + 1})" if self.title else f"row {self.header + 1}"


def title_above(grid: Grid, header: int, after: int) -> str:
    """The nearest short row above a header, from the row `after` on."""
    used = after + np.flatnonzero((grid.cells[after:header] != "").any(axis=1))
    for row in used[::-1][:_TITLE_WITHIN]:
        if len(cells := list(filter(None, grid.cells[row].tolist()))) <= _TITLE_CELLS:
            return tidy(" ".join(cells))
    return ""


def titled(blocks: Sequence[Block], title: str) -> list[int]:
    """The blocks with that title, or else those that have it among the words of theirs."""

    def words(text: str) -> str:
        return " ".join("".join(c if c.isalnum() else " " for c in text.casefold()).split())

    exact = [k for k, block in enumerate(blocks) if words(block.title) == words(title)]
    return exact or [
        k for k, b in enumerate(blocks) if f" {words(title)} " in f" {words(b.title)} "
    ]


def choose_block(source: str, blocks: Sequence[Block], choice: str | int | None) -> int:
    """The position of the block that the option `block` names."""
    found = list(range(len(blocks))) if choice is None else titled(blocks, str(choice))
    if isinstance(choice, int) and choice <= len(blocks):
        found = [choice - 1]
    if len(found) == 1:
        return found[0]
    fault = "several tables" if found else f"no table {choice!r}"
    example = f'"{blocks[0].title}" or ' if blocks and blocks[0].title else ""
    raise DataError(
        f"{source} has {fault}. Its tables are: {listing(blocks) or 'none'}. Choose one by its "
        f"title or its position, with the data option block = {example}1."
    )


def only_block(grid: Grid, choice: str | int | None, expected: Collection[str]) -> Grid:
    """The grid with all but one table emptied.

    Without a choice, that is done only where no later table has names of the model.
    """
    blocks = _blocks(grid)
    if choice is not None:
        block = blocks[choose_block(grid.source, blocks, choice)]
    else:
        header = header_row(grid, expected) if len(blocks) > 1 else None
        own = [k for k, block in enumerate(blocks[:-1]) if block.header == header]
        if not own or not _interrupts(grid, blocks[own[0]], blocks[own[0] + 1]):
            return grid
        block, names = blocks[own[0]], {name.casefold() for name in expected} - TIME_NAMES
        later = grid.cells[[each.header for each in blocks[own[0] + 1 :]]].ravel().tolist()
        if any(split_unit(tidy(cell))[0].casefold() in names for cell in later) or not names:
            choose_block(grid.source, blocks, None)
        warnings.warn(
            f"In {grid.source}, another table begins in row {block.end + 1}, and is not read. If "
            f"that is right, set the data option block = {own[0] + 1}.",
            stacklevel=2,
        )
    cells = np.zeros_like(grid.cells)
    cells[block.header : block.end] = grid.cells[block.header : block.end]
    return replace(grid, cells=cells)


def _interrupts(grid: Grid, block: Block, following: Block) -> bool:
    """A row of labels leaves the columns of numbers empty, and a header does not."""
    last = np.flatnonzero((grid.cells[: block.end] != "").any(axis=1))[-1]
    pairs = zip(grid.cells[last].tolist(), grid.cells[following.header].tolist(), strict=True)
    return any(is_value(above) and below for above, below in pairs)


def _blocks(grid: Grid) -> list[Block]:
    """A table has a header above values. After an empty row, a title or a header ends it."""
    used = np.flatnonzero((grid.cells != "").any(axis=1))
    stretches = np.split(used, np.flatnonzero(np.diff(used) > 1) + 1) if len(used) else []
    starts: list[tuple[int, int]] = []
    waiting: list[int] = []
    for rows in stretches if len(stretches) > 1 else ():
        for row in rows.tolist():
            if not _is_heading(grid.cells[row].tolist()):
                wide = [each for each in waiting if np.count_nonzero(grid.cells[each]) > 1]
                if wide:
                    # Of a header and its units, the header is the fuller row, or the first.
                    header = max(wide[-2:], key=lambda each: np.count_nonzero(grid.cells[each]))
                    starts.append((waiting[0], header))
                waiting = []
                break
            waiting.append(row)
    blocks = []
    for k, (first, header) in enumerate(starts):
        end = starts[k + 1][0] if k + 1 < len(starts) else len(grid.cells)
        blocks.append(Block(title_above(grid, header, first), header, end))
    if len(stretches) == 1:
        return [Block("", int(used[0]), len(grid.cells))]
    return blocks


def _is_heading(row: list[str]) -> bool:
    """Words alone, or the numbers of a plate's columns beside an empty corner."""
    cells = list(filter(None, row))
    if row[0].startswith("#") or (is_wordy(row) and not any(map(is_missing, cells))):
        return True
    numbered = cells == [str(k + 1) for k in range(len(cells))]
    return numbered and len(cells) > 2 and not is_value(row[0])
