"""The plot of a verdict's rival accounts."""

from typing import Any

from matplotlib.figure import Figure

from apcstan.analysis import verdict
from apcstan.analysis.comparison import Comparison
from apcstan.analysis.rivals import CLEAR_LEAD, best_of, cohort_lead
from apcstan.errors import InputError
from apcstan.output.plots import fonts, style, subjects

_MARKS = {  # the colour and the marker of each side
    "period": (style.COLOURS[0], "o"),
    "cohort": (style.COLOURS[1], "s"),
    "both": (style.COLOURS[2], "D"),
    "neither": (style.GREY, "^"),
}


@fonts.with_fallbacks
def rivals(result: Any, *, ax: style.Panels = None) -> Figure:
    """Plot the accounts that a verdict weighs, by how far their BIC is behind the best.

    Args:
        result: The result of `apcstan.compare`.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The figure. Accounts in the shaded band are within 10 of the best, and so not ruled out.

    Examples:
        >>> import apcstan
        >>> births = apcstan.datasets.puerto_rico()
        >>> result = apcstan.compare(births, family="negbin", method="laplace", draws=100, seed=1)
        >>> figure = apcstan.plots.rivals(result)
        >>> figure.axes[0].get_title(loc="left")
        'Cohort leads period by 41'
    """
    table = subjects.expect(result, Comparison, "compare()").rivals
    if best_of(table) is None:
        raise InputError(f"{verdict.best_account(table)} So there are no rivals to plot.")
    ranking = table.reset_index()
    figure, (panel,) = style.panels(ax, 1, size=(6.4, 3.8))
    panel.axvspan(0, CLEAR_LEAD, color=style.GREY, alpha=0.15, linewidth=0)
    panel.hlines(ranking.index, 0, ranking["bic"], color=style.GREY, linewidth=0.6)
    for side, (colour, marker) in _MARKS.items():
        rows = ranking[ranking["side"] == side]
        panel.plot(rows["bic"], rows.index, marker, color=colour, label=side, clip_on=False)
    panel.set_yticks(ranking.index, ranking["model"], fontsize="small")
    panel.set_xscale("symlog", linthresh=CLEAR_LEAD, linscale=0.7)
    panel.xaxis.set_major_formatter("{x:,.0f}")
    panel.set(xlabel="BIC behind the best", xlim=(0, None), ylim=(len(ranking) - 0.5, -0.5))
    panel.legend(title="Side", loc="upper right", frameon=False, fontsize="small")

    lead = cohort_lead(table)
    order = "Cohort leads period" if lead > 0 else "Period leads cohort"
    title = f"{order} by {verdict.lead_text(lead)}"
    if verdict.by_rivals(table) in (None, "neither"):  # then the lead decides nothing
        title = f"The best: {ranking['model'][0]}"
    panel.set_title(title, loc="left")
    return figure
