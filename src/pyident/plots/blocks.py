"""The parts of which a report is made."""

import base64
import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import pandas as pd
from markupsafe import Markup

from pyident.display import Section, as_html
from pyident.plots.canvas import PHONE, Picture, as_png, styled
from pyident.plots.findings import Missing, attempt
from pyident.plots.tables import TextTable, text_table

# Images have more pixels than their width on the page, to stay sharp on a dense screen.
_DPI, _PHONE_DPI, _SCREEN_DPI = 130, 190, 100
# The width of the picture that stands beside the estimates, in inches.
BESIDE_ESTIMATES = 6.7


@dataclass(frozen=True)
class Image:
    """`narrow` is the same picture laid out for a phone, if this one is too wide for that."""

    png: str
    description: str
    width: int
    narrow: "Image | None"


Block = Markup | TextTable | Image | Missing


def html(section: Section) -> Markup | TextTable:
    return text_table(section) if isinstance(section, pd.DataFrame) else Markup(as_html(section))


def picture(draw: Callable[[], Picture], room: float = math.inf) -> Iterator[Image]:
    with styled(room=room), warnings.catch_warnings():
        # The tables show such a name in the browser's fonts.
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure = draw()
        png = base64.b64encode(as_png(figure, _DPI if room > PHONE else _PHONE_DPI)).decode()
    narrow = next(picture(draw, PHONE)) if room > PHONE else None
    yield Image(png, str(figure.get_label()), round(_SCREEN_DPI * figure.get_figwidth()), narrow)


def collected(parts: Iterator[Block]) -> list[Block]:
    """What a chapter gave before it failed stays in it."""
    blocks: list[Block] = []
    if outcome := attempt(partial(blocks.extend, parts)):
        blocks.append(outcome)
    return blocks
