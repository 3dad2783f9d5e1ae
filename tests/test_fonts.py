"""Names that the default font lacks are drawn in an installed font that has their letters."""

import base64
import io
import re
from pathlib import Path

import matplotlib
import pandas as pd
import pytest
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from matplotlib import font_manager, pyplot
from matplotlib.legend import Legend
from test_grids import frame_on

import apcstan
from apcstan import plots

SEOUL = "서울"
TOKYO = "東京"

pytestmark = pytest.mark.filterwarnings("error:Glyph .* missing from")


def write_font(folder, family, letters):
    """A font in which each of the letters is a triangle."""
    pen = TTGlyphPen(None)
    pen.moveTo((0, 0))
    pen.lineTo((400, 700))
    pen.lineTo((800, 0))
    pen.closePath()
    names = [".notdef", "triangle"]
    builder = FontBuilder(1000)
    builder.setupGlyphOrder(names)
    builder.setupCharacterMap({ord(letter): "triangle" for letter in letters})
    builder.setupGlyf(dict.fromkeys(names, pen.glyph()))
    builder.setupHorizontalMetrics(dict.fromkeys(names, (900, 0)))
    builder.setupHorizontalHeader(ascent=800, descent=-200)
    builder.setupNameTable({"familyName": family, "styleName": "Regular", "psName": family})
    builder.setupOS2()
    builder.setupPost()
    builder.save(folder / f"{family}.ttf")


@pytest.fixture(scope="module")
def font_files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fonts")
    write_font(folder, "Half", SEOUL[0])
    write_font(folder, "Hangul", SEOUL)
    write_font(folder, "Kanji", TOKYO)
    write_font(folder, "Placeholders", f"{SEOUL}{TOKYO}\ufdd0")
    (folder / "Damaged.ttf").write_text("no font")
    return [str(path) for path in folder.iterdir()]


@pytest.fixture(autouse=True)
def installed(font_files, monkeypatch):
    """The machine has matplotlib's fonts and, newly installed, those made here."""
    manager = font_manager.fontManager
    shipped = Path(matplotlib.get_data_path())
    entries = [entry for entry in manager.ttflist if shipped in Path(entry.fname).parents]
    monkeypatch.setattr(manager, "ttflist", entries)
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: font_files)


@pytest.fixture(scope="module")
def cities():
    cells = frame_on(range(20, 40, 5), range(1990, 2015, 5)).assign(events=4000)
    frame = pd.concat(cells.assign(city=name) for name in (SEOUL, TOKYO))
    quick = {"method": "laplace", "draws": 50, "seed": 1}
    return apcstan.fit(frame, strata="city", shared_exposure=False, **quick)


def test_titles_ticks_and_legends_get_the_fonts_that_have_their_letters(cities):
    settings = dict(matplotlib.rcParams)
    drifts = plots.strata(cities).axes[-1]
    (legend,) = plots.estimable(cities, functions="local_drift").findobj(Legend)
    for name in (drifts.get_yticklabels()[0], legend.texts[0]):
        assert name.get_fontfamily() == ["sans-serif", "Hangul", "Kanji"]
        name.figure.figure.savefig(io.BytesIO(), dpi=30)
    assert drifts.xaxis.label.get_fontfamily() == ["sans-serif"]
    assert dict(matplotlib.rcParams) == settings


def test_panels_in_separate_figures_all_get_them(cities):
    panels = [pyplot.figure().add_subplot() for _ in range(2)]
    plots.strata(cities, views="rates", ax=panels)
    families = {panel.get_title("left"): panel._left_title.get_fontfamily()[-1] for panel in panels}
    assert families == {SEOUL: "Hangul", TOKYO: "Kanji"}


def test_a_report_draws_the_names_in_them(cities, tmp_path):
    page = apcstan.report(cities, tmp_path / "r.html").read_text("utf-8")
    images = b"".join(map(base64.b64decode, re.findall(r'svg\+xml;base64,([^"]+)', page)))
    assert b'id="Hangul-' in images
    assert b'id="Kanji-' in images


def test_no_font_is_sought_for_letters_that_the_default_has(monkeypatch):
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: pytest.fail("sought a font"))
    name = "Fälle, Москва"
    cells = frame_on(range(20, 40, 5), range(1990, 2015, 5))[["age", "period"]]
    table = apcstan.read(cells.assign(**{name: cells["age"]}), outcome=name)
    assert plots.lexis(table).axes[1].yaxis.label.get_fontfamily() == ["sans-serif"]


def test_a_letter_that_no_font_has_is_left_to_matplotlib_to_warn_of():
    figure, panel = pyplot.subplots()
    title = figure.suptitle(f"{SEOUL}부")
    plots.lexis(apcstan.datasets.puerto_rico(), ax=panel)
    assert title.get_fontfamily() == ["sans-serif", "Hangul"]
    with pytest.warns(UserWarning, match="Glyph 48512"):
        figure.savefig(io.BytesIO(), dpi=30)
