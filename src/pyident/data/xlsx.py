"""What an .xlsx file says about a sheet that calamine does not pass on."""

import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from xml.etree import ElementTree

from pyident.data.limits import MAX_CELLS, check_bytes, check_shape
from pyident.errors import DataError

_DIMENSION = re.compile(rb'<(?:\w+:)?dimension ref="(?:\w+:)?([A-Z]+\d+)"')
_REFERENCE = re.compile(r"\$?([A-Z]+)\$?(\d+)", re.IGNORECASE)
# Only a sheet with an error, or with a formula that no value follows, has to be parsed.
_MAY_HAVE_FAILED = re.compile(
    rb"""\st\s*=\s*["']e["']|(?:</(?:\w+:)?f\s*>|<(?:\w+:)?f\b[^>]*/>)(?!\s*<(?:\w+:)?v>[^<])"""
)


def sheet_xml(source: str, data: bytes, sheet: str) -> bytes:
    """The XML of a sheet, or nothing if the workbook is of another kind."""
    if not data.startswith(b"PK"):
        return b""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            sheets = ElementTree.fromstring(archive.read("xl/workbook.xml"))
            links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
            entry = next(s for s in sheets.iterfind(".//{*}sheet") if s.get("name") == sheet)
            link = next(value for key, value in entry.items() if key.endswith("}id"))
            target = next(other.attrib["Target"] for other in links if other.get("Id") == link)
            return archive.read(target[1:] if target.startswith("/") else f"xl/{target}")
    except (KeyError, StopIteration):
        return b""
    except (zipfile.BadZipFile, zlib.error, ElementTree.ParseError) as error:
        raise DataError(f"{source} is damaged ({error}). Save it again.") from None


def check_unpacked_size(source: str, data: bytes) -> None:
    """Refuse a workbook that is small only because it is compressed."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            check_bytes(source, sum(part.file_size for part in archive.infolist()))
    except zipfile.BadZipFile:
        return


def check_extent(source: str, xml: bytes) -> None:
    """Refuse a sheet whose farthest cell would make calamine allocate more than the limit."""
    if stated := _DIMENSION.search(xml, 0, 10_000):
        row, column = _position(stated[1].decode())
        if (row + 1) * (column + 1) <= MAX_CELLS:
            return
    # The stated extent also counts cells that are only formatted.
    rows = columns = 0
    for row, column, _ in _filled_cells(source, xml):
        rows, columns = max(rows, row + 1), max(columns, column + 1)
        check_shape(source, rows, columns)


def failed_cells(source: str, xml: bytes) -> Iterator[tuple[int, int, str]]:
    """Row, column and text of errors and of formulas with no result, which calamine empties."""
    if not _MAY_HAVE_FAILED.search(xml):
        return
    for row, column, cell in _filled_cells(source, xml):
        kind, value = cell.get("t"), cell.findtext("{*}v")
        if kind == "e":
            yield row, column, value or "#VALUE!"
        # A formula that gives "" has been calculated, and is marked as text.
        elif not value and kind not in ("str", "inlineStr") and cell.find("{*}f") is not None:
            yield row, column, "=formula"


def _filled_cells(source: str, xml: bytes) -> Iterator[tuple[int, int, ElementTree.Element]]:
    """A row or a cell without a reference follows the one before it."""
    row = -1
    try:
        for _, element in ElementTree.iterparse(io.BytesIO(xml)) if xml else ():
            if element.tag.rpartition("}")[2] != "row":
                continue
            row, column = int(element.get("r", row + 2)) - 1, -1
            for cell in element.iterfind("{*}c"):
                own_row, column = (
                    _position(cell.attrib["r"]) if "r" in cell.attrib else (row, column + 1)
                )
                if len(cell):
                    yield own_row, column, cell
            element.clear()
    except (ElementTree.ParseError, ValueError) as error:
        raise DataError(f"{source} is damaged ({error}). Save it again.") from None


def _position(reference: str) -> tuple[int, int]:
    if not (match := _REFERENCE.fullmatch(reference)):
        raise ValueError(f"{reference[:20]!r} is not a cell")
    column = 0
    for letter in match[1].upper():
        column = 26 * column + ord(letter) - ord("A") + 1
    return int(match[2]) - 1, column - 1
