"""Writing a finished figure, with one layout and one drawing."""

from pathlib import Path
from typing import IO, Any

from matplotlib.axes import Axes
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure

from apcstan.output.plots import fonts


def save(figure: Figure, file: Path | IO[bytes], form: str, dpi: float, **options: Any) -> None:
    """Write a figure that will not be changed again. It keeps the layout that it gets here.

    `savefig` alone draws a figure that has a layout engine twice, the first time to no effect but
    that of running the engine.
    """
    fonts.add_fallbacks(figure)  # for text that was added after the plot
    # The layout must measure the text as the file will have it.
    if form == "svg":
        FigureCanvasSVG(figure)
    else:
        figure.set_dpi(dpi)
    if form == "png":  # in half the time of the default, for a file that is a little larger
        options = {"pil_kwargs": {"compress_level": 3}} | options
    for panel in figure.axes:
        _spare_measuring(panel)
    if engine := figure.get_layout_engine():
        engine.execute(figure)
        figure.set_layout_engine(None)
    figure.savefig(file, format=form, dpi=dpi, **options)


def _spare_measuring(panel: Axes) -> None:
    """Stop matplotlib from working out the ticks again and again, where that can move nothing."""
    # A spine lies between the panel and its tick labels, which the layout measures in any case.
    if panel.get_xlabel() and panel.get_ylabel():
        panel.spines[:].set_in_layout(False)

    # A title has to make way only for a factor such as 1e-5, over the y axis.
    formatter = panel.yaxis.get_major_formatter()
    formatter.set_locs(list(panel.get_yticks()))
    if not formatter.get_offset() and not panel.get_title():
        panel.set_title("", y=1)  # giving one title a height fixes those on either side too
