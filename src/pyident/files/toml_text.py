"""Reads TOML as people save it, and explains what they mistype.

What an editor does to a file is undone: its encoding, curly quotes, unusual spaces. Windows paths
are taken as written. Anything else that TOML forbids is an error with the line and the cure.
"""

import re
import textwrap
import tomllib
import unicodedata
from pathlib import Path
from typing import Any

from pyident.data.decoding import decode
from pyident.data.read import read_bytes
from pyident.data.workbook import is_workbook
from pyident.errors import DataError

# Ten times the limit on model text, which leaves room for inline data.
MAX_CHARACTERS = 50_000_000

# Valid strings and comments come first, so that nothing inside them is changed.
_PIECE = re.compile(
    r"""(?P<kept>\#[^\n]*|"{3}(?:[^\\]|\\.)*?"{3,5}|'{3}.*?'{3,5})
    | ["“”„]{3}(?P<long>.*?)["“”]{3}
    | (?P<literal>'[^'\n]*') | "(?P<basic>(?:[^"\\\n]|\\[^\n])*)"
    | ["“”„](?P<curly>[^"“”\n]*)["“”] | ['‘’‚](?P<single>[^'‘’\n]*)['‘’]
    | (?P<word>[\w-]*[^\W\0-\x7f][\w-]*)(?=[ \t]*[=.\]]) | [A-Za-z0-9_]+ | (?P<odd>[^\0-\x7f])""",
    re.VERBOSE | re.DOTALL,
)
_ESCAPES = re.compile(r'\\(?:[\\"]|u[0-9a-fA-F]{4}|U000[0-9a-fA-F]{5})')
_PATH = re.compile(r"[^=]*\.[A-Za-z]\w{1,3}")
_STRING_OR_COMMENT = re.compile(r"""#[^\n]*|"{3}.*?"{3}|'{3}.*?'{3}|"[^"\n]*"|'[^'\n]*'""", re.S)
_COMMA_NUMBERS = re.compile(r"\[\s*(?:-?\d+,\d+,\s+)+-?\d+,\d+,?\s*\]")
_PLACE = re.compile(r" \(at (?:line (\d+), column \d+|end of document)\)")

_DECIMALS = "Write decimals with a point, as in 0.5, and thousands without a separator."
# The first that is found in the faulty line, with its strings emptied, gives the cure.
_CURES = (
    (r"^\s*```", "Remove the lines with ```, which only mark code on a web page."),
    (r"[\"']", 'Close the quotes. Text of several lines goes between """ and """.'),
    (r"^[^=]*:", "Write 'key = value', with = in place of the colon."),
    (r"^\s*\[[^=]*$", "A section starts with its name in brackets, as in [parameters]."),
    (r"^\s*(;|//|%)", "A comment starts with #."),
    (r"^[^=]*$", "Write 'key = value', or start the line with # if it is a comment."),
    (r"^[^={]*/\s*dt\s*=", 'Equations go in the model\'s text, between model = """ and """.'),
    (r"^\s*[^=]*(\(|\w\s+\w)[^=]*=", 'Put a key with spaces or brackets in quotes, as in "X(0)".'),
    (r"=\s*[-+]?[\d.]+[, ']\d", _DECIMALS),
    (r"(?<![\w.])\.\d|\d\.(?!\d)", "Write a digit on each side of the point, as in 0.5 or 5.0."),
    (r"=\s*[-+]?0\d", "Write the number without zeros in front."),
    (r"=\s*(True|TRUE|False|FALSE|yes|no)\b", "Write true or false, in small letters."),
    (r"=\s*[-+]?(Inf|INF|infinity|Infinity|∞)", "Write infinity as inf."),
    (r"=\s*(None|null|NA)\b|=\s*($|[,}])", "Give a value, or leave the key out."),
    (r"\{[^}]*$", "Close the { with a } on the same line, or use a [section]."),
    (r"\{.*:", "Write 'key = value', with = in place of the colon."),
    (r",\s*\}", "Remove the comma before the }."),
    (r"=\s*\(", "Write a list in square brackets, as in [1, 0.5]."),
    (r"\{.*=[^,{]*=", "Put a comma between the entries."),
    (r"=\s*[-+]?\d[\d.eE+-]*+\s*[^\s,}\]]", "Write a plain number, as in 1.5e-3, with no unit."),
    (r"=\s*(?!true\b|false\b|inf\b)[A-Za-z./~\\]", 'Put text in quotes, as in scale = "log".'),
    (r"[,;]\s*$", "Remove the mark at the end of the line."),
)


def read_toml(path: Path) -> tuple[dict[str, Any], str]:
    """The content and the text."""
    data = read_bytes(path, "problem file")
    if is_workbook(data) or data.startswith(b"{\\rtf"):
        raise DataError(f"{path.name} is not a problem file, which is plain text in TOML.")
    text = re.sub(r"\r+\n|\r", "\n", decode(path.name, data, None, (), is_table=False))
    if len(text) > MAX_CHARACTERS:
        raise DataError(
            f"{path.name} is longer than the limit, {MAX_CHARACTERS:,} characters. "
            "Put its data in a file of its own."
        )
    text = _PIECE.sub(_normalised, text)
    try:
        content = tomllib.loads(text)
    except RecursionError:
        raise DataError(f"{path.name} has brackets nested too deeply. Remove some.") from None
    except ValueError as error:
        raise DataError(_explain(path.name, text, str(error))) from None
    bare = _without_strings(text)
    if match := _COMMA_NUMBERS.search(bare):
        line = bare.count("\n", 0, match.start()) + 1
        raise DataError(
            f"{path.name}, line {line}: the list seems to have decimal commas. {_DECIMALS} "
            "If they are whole numbers, put a space after every comma."
        )
    return content, text


def _normalised(match: re.Match[str]) -> str:
    kind = match.lastgroup
    text = match[kind or 0]
    match kind:
        case "basic" | "curly":
            # In "data\new.csv", TOML would read a line break.
            if "\\" in _ESCAPES.sub("", text) and _PATH.fullmatch(text):
                text = text.replace("\\", "\\\\")
            return f'"{text}"'
        case "long":
            return f'"""{text}"""'
        case "single" | "word":
            return f"'{text}'"
        case "odd":
            plain = {"Zs": " ", "Cf": "", "Pd": "-"}.get(unicodedata.category(text), text)
            return plain.replace("−", "-")
    return text


def _without_strings(text: str) -> str:
    """The text with its lines in place, but without comments, and with § for each string."""
    return _STRING_OR_COMMENT.sub(
        lambda match: ("" if match[0][0] == "#" else "§") + "\n" * match[0].count("\n"), text
    )


def _explain(name: str, text: str, message: str) -> str:
    place, lines = _PLACE.search(message), text.split("\n")
    cause = _PLACE.sub("", message)
    if place is None:
        return f"{name} is not valid TOML: {cause}."
    if place[1] is None and "Unterminated string" in cause and text.count('"""') % 2:
        number = text.count("\n", 0, text.rindex('"""')) + 1
        return f'{name}, line {number}: the text that starts here never ends. Close it with """.'
    number = int(place[1] or len(text.rstrip().split("\n")))
    bare = _without_strings(text).split("\n")[number - 1]
    if re.search("overwrite|twice|Duplicate|immutable|redefine", cause):
        cure = "It is given twice. Remove one, or join the two."
    elif re.search(r"Unescaped|hex value|Escaped char", cause):
        cure = "In place of a backslash, write / in a path, and nothing at the end of a line."
    elif "Unclosed array" in cause:
        cure = "Put commas between the items of a list, and close it with ]."
    else:
        cure = next((cure for pattern, cure in _CURES if re.search(pattern, bare[:500])), "")
    line = textwrap.shorten(lines[number - 1][:500], 70, placeholder=" ...")
    return f"{name}, line {number} ({line}) is not valid TOML. {cure or f'{cause}.'}"
