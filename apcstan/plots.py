"""Plots of tables and results, in matplotlib.

Each takes a result, draws on `ax` (or on a sequence of axes, if it has several panels) or else on a
new figure, and returns the figure. None shows it or changes matplotlib's settings.
"""

from apcstan.output.plots.checks import abic, gcv, rhat, traces
from apcstan.output.plots.contrast import contrast
from apcstan.output.plots.decomposition import decomposition
from apcstan.output.plots.effects import areas, drift_fan, effects
from apcstan.output.plots.estimable import estimable
from apcstan.output.plots.forecasts import backtest, forecast
from apcstan.output.plots.lexis import lexis
from apcstan.output.plots.rates import fitted, observed
from apcstan.output.plots.rivals import rivals
from apcstan.output.plots.sensitivity import sensitivity
from apcstan.output.plots.strata import strata
from apcstan.output.plots.summaries import summary
from apcstan.output.plots.trend import trend

__all__ = [
    "abic",
    "areas",
    "backtest",
    "contrast",
    "decomposition",
    "drift_fan",
    "effects",
    "estimable",
    "fitted",
    "forecast",
    "gcv",
    "lexis",
    "observed",
    "rhat",
    "rivals",
    "sensitivity",
    "strata",
    "summary",
    "traces",
    "trend",
]
