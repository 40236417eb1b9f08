"""What an .xlsx file says about a sheet that calamine does not pass on."""

import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from xml.etree import ElementTree

from pyident.data.limits import MAX_CELLS, check_bytes, check_shape
from pyident.errors import DataError

_DIMENSION = re.compile(rb'<(?:\w+:)?dimension ref="(?:\w+:)?([A-Z]+)(\d+)"')
_FILLED = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]+)(\d+)"[^>]*(?<!/)>')
_PLACE = re.compile(rb'\br="([A-Z]+)(\d+)"')
_VALUE = re.compile(rb"<(?:\w+:)?v>([^<]+)<")
_END = re.compile(rb"</(?:\w+:)?c>")
_ERROR = re.compile(rb' t="e"[^>]*(?<!/)>')
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >]")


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
        row, column = _position(stated)
        if (row + 1) * (column + 1) <= MAX_CELLS:
            return
    # The stated extent also counts cells that are only formatted.
    rows = columns = 0
    for row, column in map(_position, _FILLED.finditer(xml)):
        rows, columns = max(rows, row + 1), max(columns, column + 1)
        check_shape(source, rows, columns)


def failed_cells(xml: bytes) -> Iterator[tuple[int, int, str]]:
    """Row, column and text of errors and of formulas with no result, which calamine empties."""
    for _, place, value in _cells_at(xml, _ERROR):
        yield *_position(place), value[1].decode() if value else "#VALUE!"
    for tag, place, value in _cells_at(xml, _FORMULA):
        # A formula that gives "" has been calculated, and is marked as text.
        if value is None and b't="str"' not in tag:
            yield *_position(place), "=formula"


def _cells_at(
    xml: bytes, pattern: re.Pattern[bytes]
) -> Iterator[tuple[bytes, re.Match[bytes], re.Match[bytes] | None]]:
    """The opening tag, the reference and the value of each cell in which the pattern occurs."""
    last = xml.rfind(b"sheetData>")
    for match in pattern.finditer(xml, 0, max(last, 0)):
        start = xml.rfind(b"<", 0, match.start())
        tag = xml[start : xml.find(b">", start) + 1]
        place, end = _PLACE.search(tag), _END.search(xml, match.start())
        if place and end:
            yield tag, place, _VALUE.search(xml, start, end.start())


def _position(reference: re.Match[bytes]) -> tuple[int, int]:
    column = 0
    for letter in reference[1]:
        column = 26 * column + letter - ord("A") + 1
    return int(reference[2]) - 1, column - 1
