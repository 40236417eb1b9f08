"""Text from bytes, in whatever encoding they were saved."""

import codecs
import re
import warnings
from collections.abc import Collection
from contextlib import suppress

from pyident.errors import DataError

# The mark of UTF-32 begins with that of UTF-16, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp932", "cp949", "gb18030", "mac_roman")
_NOT_WESTERN = re.compile(r"[^\0-\x7fÀ-ÿœ\xa0µ°²³¹±·–—‘’“”€®™‰]|[^\0-\x7f]{4}")
_PADDING = re.compile(r'\0+(?=[,;|"\s]|$)')
# Bytes that are searched for signs of the encoding. A round size, not tuned.
_SAMPLE = 65_536


def decode(
    source: str,
    data: bytes,
    encoding: str | None,
    expected: Collection[str],
    *,
    is_table: bool = True,
) -> str:
    """Decode a file. `expected` are names that may be in it, which tell code pages apart."""
    encoding = encoding or _marked_encoding(data)
    option = ", or set the data option 'encoding' to the right one" if is_table else ""
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeError as error:
        if encoding or _mostly_utf8(data):
            encoding = encoding or "utf-8"
            before = data[: getattr(error, "start", 0)].decode(encoding, errors="replace")
            row = before.count("\n") + 1
            raise DataError(
                f"{source}, row {row}: the text is not valid {encoding}. "
                f"Save the file as UTF-8{option}."
            ) from None
        if b"\0" in data:
            raise _unreadable(source, is_table) from None
        text = _decode_code_page(source, data, expected, option)
    if "\0" in text and "\0" in (text := _PADDING.sub("", text)):
        raise _unreadable(source, is_table)
    # Some Windows instruments still end a file with Ctrl-Z.
    return text.replace("\ufeff", "").removesuffix("\x1a")


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # In UTF-16 every other byte of a digit is zero.
    even, odd = data[0:_SAMPLE:2], data[1:_SAMPLE:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 8:
            return encoding
    return None


def _mostly_utf8(data: bytes) -> bool:
    """Whether the file is UTF-8 with a few stray bytes, which no code page would mend."""
    valid = data.decode(errors="ignore")
    accented = len(valid) - len(valid.encode("ascii", errors="ignore"))
    return accented >= len(data) - len(valid.encode())


def _decode_code_page(source: str, data: bytes, expected: Collection[str], option: str) -> str:
    """Digits are the same in all code pages, so the choice affects only names and labels."""
    names = [name.casefold() for name in expected if not name.isascii()]
    for encoding in _CODE_PAGES if names else ():
        start = data[:_SAMPLE].decode(encoding, errors="replace").casefold()
        if any(name in start for name in names):
            with suppress(UnicodeError):
                return data.decode(encoding)

    lines = b"\n".join(line for line in data.splitlines() if not line.isascii())
    # Detectors need prose. Lone signs such as µ, ° and é are nearly always Western European.
    if not _NOT_WESTERN.search(lines.decode("cp1252", errors="replace")):
        return data.decode("cp1252")

    from charset_normalizer import from_bytes

    best = from_bytes(lines, cp_isolation=list(_CODE_PAGES)).best()
    encoding = best.encoding if best else "cp1252"
    warnings.warn(
        f"{source} is not UTF-8 and is read as {encoding}. "
        f"If names or labels look wrong, save it as UTF-8{option}.",
        stacklevel=2,
    )
    return data.decode(encoding, errors="backslashreplace")


def _unreadable(source: str, is_table: bool) -> DataError:
    if not is_table:
        return DataError(f"{source} is not text. Save it as plain text, in UTF-8.")
    return DataError(
        f"{source} is neither text nor a workbook. Save the table as CSV (UTF-8) or as .xlsx."
    )
