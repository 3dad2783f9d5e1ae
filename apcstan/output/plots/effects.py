"""Plots of the age, period and cohort effects."""

from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.figure import Figure

from apcstan.errors import check_choice
from apcstan.output.plots import style


def effects(
    results: Any, *, terms: Sequence[str] | None = None, prob: float = 0.95, ax: style.Panels = None
) -> Figure:
    """Effects with their intervals, a panel for each term.

    `results` is anything with `effects()`, or a mapping from names to several, to overlay them.
    """
    named = results if isinstance(results, Mapping) else {"": results}
    frames = {
        name: result.effects(prob).dropna(subset="midpoint") for name, result in named.items()
    }
    present = list(dict.fromkeys(term for frame in frames.values() for term in frame["term"]))
    wanted = [terms] if isinstance(terms, str) else terms or present
    figure, axes = style.panels(ax, len(wanted), columns=3)
    handles = {}
    for panel, term in zip(axes, wanted, strict=True):
        check_choice("term", term, present)
        panel.axhline(0, color=style.GREY, linewidth=0.6)
        for i, (name, frame) in enumerate(frames.items()):
            rows = frame[frame["term"] == term]
            colour, dash = style.COLOURS[i % 7], style.DASHES[i % 4]
            style.band(panel, rows["midpoint"], rows, colour, linestyle=dash)
            handles[style.plain(name)] = panel.lines[-1]
        style.years_axis(panel, term)
        panel.set_title(f"{style.sentence(term)} effect", loc="left")
    axes[0].set_ylabel(f"Effect, with {prob * 100:g}% interval")
    if len(frames) > 1:
        axes[0].legend(handles.values(), handles, frameon=False, fontsize="small")
    return figure
