"""Other fonts for letters that matplotlib's own lacks, such as those of a name in Korean."""

from collections.abc import Callable, Iterator
from functools import cache, wraps
from typing import NamedTuple, ParamSpec

import numpy as np
from matplotlib import font_manager
from matplotlib.artist import Artist
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text

from apcstan.arrays import Array

_Arguments = ParamSpec("_Arguments")

# Unicode will never assign this. A font that has it draws a placeholder for every letter.
_NONCHARACTER = 0xFDD0
_REGULAR_WEIGHT = 400


class _Font(NamedTuple):
    """The fields that come first put the plainest fonts first."""

    is_slanted: bool
    weight_from_regular: int
    family: str
    path: str


def with_fallbacks(plot: Callable[_Arguments, Figure]) -> Callable[_Arguments, Figure]:
    """A plot whose text has fonts for all its letters."""

    @wraps(plot)
    def plot_with_fallbacks(*args: _Arguments.args, **options: _Arguments.kwargs) -> Figure:
        figure = plot(*args, **options)
        given_axes = np.ravel(np.array(options.get("ax"), dtype=object))
        for drawn in {figure, *(panel.figure.figure for panel in given_axes if panel is not None)}:
            add_fallbacks(drawn)
        return figure

    return plot_with_fallbacks


def add_fallbacks(figure: Figure) -> None:
    """Give each text the installed fonts that it needs, after its own. The rest is untouched."""
    lacking = {text: codes for text in _texts(figure) if (codes := _lacking_codes(text))}
    if not lacking:
        return
    # One choice serves the whole figure, so that its names look alike.
    families = _families_with(set().union(*lacking.values()))
    for text in lacking:
        text.set_fontfamily([*text.get_fontfamily(), *families])


def _texts(artist: Artist) -> Iterator[Text]:
    if isinstance(artist, Text):
        yield artist
    elif isinstance(artist, Axis):
        # Asking for its children would work out every tick. Those with names exist already.
        yield artist.label
        yield from (tick.label1 for tick in artist.majorTicks)
    else:
        for child in artist.get_children():
            yield from _texts(child)


def _lacking_codes(text: Text) -> set[int]:
    """The code points of the letters that none of a text's fonts has."""
    codes = {ord(letter) for letter in text.get_text() if not letter.isascii()}
    for family in text.get_fontfamily():
        if not codes:
            break
        properties = text.get_fontproperties().copy()
        properties.set_family(family)
        font = font_manager.get_font(font_manager.findfont(properties))
        codes = {code for code in codes if not font.get_char_index(code)}
    return codes


def _families_with(codes: set[int]) -> list[str]:
    """Few families that have these letters between them, or as many of them as any font has."""
    known_paths = {entry.fname for entry in font_manager.fontManager.ttflist}
    # matplotlib lists the fonts once, and so misses any that were installed since.
    paths = known_paths | set(font_manager.findSystemFonts())
    fonts = sorted(filter(None, map(_font_at, paths)))
    lacking = np.array(sorted(codes))
    families = []
    while fonts and len(lacking):
        counts = [np.isin(lacking, _codes_in(font.path)).sum() for font in fonts]
        if not max(counts):
            break
        fullest = fonts[np.argmax(counts)]
        if fullest.path not in known_paths:
            font_manager.fontManager.addfont(fullest.path)
        families.append(fullest.family)
        lacking = np.setdiff1d(lacking, _codes_in(fullest.path))
    return families


@cache
def _font_at(path: str) -> _Font | None:
    """None for a file that matplotlib cannot draw letters with."""
    try:
        face = FT2Font(path)
        entry = font_manager.ttfFontProperty(face)
    except (OSError, RuntimeError, ValueError):  # a damaged file, or a font of bitmaps
        return None
    if face.get_char_index(_NONCHARACTER):
        return None
    weight = font_manager.weight_dict.get(str(entry.weight)) or int(entry.weight)
    return _Font(entry.style != "normal", abs(weight - _REGULAR_WEIGHT), entry.name, path)


@cache
def _codes_in(path: str) -> Array:
    return np.fromiter(FT2Font(path).get_charmap(), np.int32)
