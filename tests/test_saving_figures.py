"""The short cuts in writing a figure change nothing that is seen."""

import io
import re

import numpy as np
import pytest
from matplotlib import image, pyplot
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

import apcstan
from apcstan.output.plots import saving, style


def small_values():
    """A panel whose title must make way for the factor 1e-9."""
    figure, (panel,) = style.panels(None, 1)
    panel.plot([1e-9, 2e-9])
    panel.set_title("A title", loc="left")
    return figure


FIGURES = {
    "legend and colour bar": lambda: apcstan.plots.observed(apcstan.datasets.puerto_rico()),
    "heat map": lambda: apcstan.plots.lexis(apcstan.datasets.puerto_rico()),
    "small values": small_values,
}


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def written_both_ways(name, form, **options):
    """The bytes from `save`, and those from matplotlib alone."""
    ours = io.BytesIO()
    saving.save(FIGURES[name](), ours, form, dpi=60, **options)
    plain = io.BytesIO()
    FIGURES[name]().savefig(plain, format=form, dpi=60, **options)
    return ours.getvalue(), plain.getvalue()


@pytest.mark.parametrize("name", FIGURES)
def test_a_png_has_the_pixels_of_savefig(name):
    ours, plain = written_both_ways(name, "png")
    np.testing.assert_array_equal(image.imread(io.BytesIO(ours)), image.imread(io.BytesIO(plain)))


@pytest.mark.parametrize("name", FIGURES)
def test_an_svg_has_the_text_of_savefig(name):
    ours, plain = written_both_ways(name, "svg", metadata={"Date": None})
    random_id = re.compile(rb'(?<=[#"])(image|m|p)[0-9a-f]{10}')
    assert random_id.sub(b"", ours) == random_id.sub(b"", plain)


@pytest.mark.parametrize("limits", [(0.8, 1.3), (0.2, 2), (0.1, 1000), (1e-9, 1e3)], ids=str)
def test_a_log_axis_keeps_every_minor_tick_that_is_in_view(limits):
    low, high = limits
    panel = Figure().add_subplot(ylim=limits)
    style.log_axis(panel)
    ours = panel.get_yticks(minor=True)
    panel.yaxis.set_minor_locator(LogLocator(subs="auto"))
    usual = panel.get_yticks(minor=True)
    np.testing.assert_allclose(ours, [tick for tick in usual if low <= round(tick, 15) <= high])
