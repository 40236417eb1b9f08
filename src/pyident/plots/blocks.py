"""The parts of which a report is made."""

import base64
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

from markupsafe import Markup

from pyident.display import Section, as_html
from pyident.plots.canvas import Picture, as_png, styled
from pyident.plots.findings import Missing, attempt

# Images have more pixels than their width on the page, to stay sharp on a dense screen.
_DPI, _SCREEN_DPI = 130, 100


@dataclass(frozen=True)
class Image:
    """`narrow` is the same picture in fewer columns, for a phone."""

    png: str
    description: str
    width: int
    narrow: str = ""


@dataclass(frozen=True)
class Fold:
    title: str
    blocks: list["Block"]


Block = Markup | Image | Missing | Fold


def html(section: Section) -> Markup:
    return Markup(as_html(section, most_rows=None))


def picture(draw: Callable[[], Picture], *, for_phones: bool = False) -> Iterator[Block]:
    def encoded(narrow: bool) -> tuple[Picture, str]:
        with styled(narrow=narrow), warnings.catch_warnings():
            # The tables show such a name in the browser's fonts.
            warnings.filterwarnings("ignore", "Glyph .* missing from")
            figure = draw()
            return figure, base64.b64encode(as_png(figure, _DPI)).decode()

    figure, png = encoded(False)
    narrow = encoded(True)[1] if for_phones else ""
    yield Image(png, str(figure.get_label()), round(_SCREEN_DPI * figure.get_figwidth()), narrow)


def collected(parts: Iterator[Block]) -> list[Block]:
    """What a chapter gave before it failed stays in it."""
    blocks: list[Block] = []
    if outcome := attempt(partial(blocks.extend, parts)):
        blocks.append(outcome)
    return blocks
