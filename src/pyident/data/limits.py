"""How large a table may be. Past these sizes it is refused before it fills the memory."""

from pyident.errors import DataError

# Round limits. The first two exceed an Excel sheet's, and the cells take 800 MB as floats.
MAX_ROWS = 20_000_000
MAX_COLUMNS = 20_000
MAX_CELLS = 100_000_000
MAX_BYTES = 2_000_000_000
_CURE = "Split the table, or leave out what the model does not use."


def check_shape(source: str, rows: int, columns: int) -> None:
    """Refuse a table with too many rows, columns or cells."""
    for count, limit, what in (
        (rows, MAX_ROWS, "rows"),
        (columns, MAX_COLUMNS, "columns"),
        (rows * columns, MAX_CELLS, "cells"),
    ):
        if count > limit:
            raise DataError(
                f"There are more than {limit:,} {what} in {source}, which is the limit. {_CURE}"
            )


def check_bytes(source: str, size: int) -> None:
    """Refuse a file that is too large."""
    if size > MAX_BYTES:
        raise DataError(
            f"{source} holds more than {MAX_BYTES:,} bytes, which is the limit. {_CURE}"
        )
