"""Bayesian age-period-cohort analysis on hand-written Stan programs.

The names here, and the members of their results that have no leading underscore, are the public
interface. Subpackages are internal.
"""

import importlib as _importlib
import typing as _typing

from apcstan import datasets
from apcstan._version import __version__
from apcstan.analysis.batch.batch import Batch, fit_many
from apcstan.analysis.comparison import Comparison, compare
from apcstan.analysis.contrast import Contrast, contrast
from apcstan.analysis.estimable import Estimable, estimable
from apcstan.analysis.sensitivity import Sensitivity, sensitivity
from apcstan.analysis.strata_comparison import compare_strata
from apcstan.classical.estimate import Estimate
from apcstan.classical.estimators import constrained, intrinsic, max_entropy, ridge
from apcstan.classical.likelihood import glm
from apcstan.errors import (
    ApcWarning,
    ConvergenceWarning,
    DataWarning,
    DispersionWarning,
    InputError,
    StanError,
)
from apcstan.forecasting.backtest import Backtest, backtest
from apcstan.forecasting.forecast import Forecast
from apcstan.forecasting.methods import forecast
from apcstan.loading import load
from apcstan.models.fit import Fit
from apcstan.models.fitting import fit, stan_data
from apcstan.models.result import Curves, Result
from apcstan.output.reporting.page import report
from apcstan.reading.reader import read
from apcstan.summaries.events import expected_events
from apcstan.summaries.fertility import completed_fertility, mean_age_at_birth, total_fertility_rate
from apcstan.summaries.life_tables import life_expectancy, life_table
from apcstan.summaries.standardised_rates import age_standardised_rate
from apcstan.surveys.fitting import ccfem, ccrem, regress
from apcstan.surveys.regression import Regression
from apcstan.surveys.selection import Selection, select
from apcstan.tables.table import Table

__all__ = [
    "ApcWarning",
    "Backtest",
    "Batch",
    "Comparison",
    "Contrast",
    "ConvergenceWarning",
    "Curves",
    "DataWarning",
    "DispersionWarning",
    "Estimable",
    "Estimate",
    "Fit",
    "Forecast",
    "InputError",
    "Regression",
    "Result",
    "Selection",
    "Sensitivity",
    "StanError",
    "Table",
    "__version__",
    "age_standardised_rate",
    "backtest",
    "ccfem",
    "ccrem",
    "compare",
    "compare_strata",
    "completed_fertility",
    "constrained",
    "contrast",
    "datasets",
    "estimable",
    "expected_events",
    "fit",
    "fit_many",
    "forecast",
    "glm",
    "intrinsic",
    "life_expectancy",
    "life_table",
    "load",
    "max_entropy",
    "mean_age_at_birth",
    "read",
    "regress",
    "report",
    "ridge",
    "select",
    "sensitivity",
    "stan_data",
    "total_fertility_rate",
]


def __getattr__(name: str) -> _typing.Any:
    """`apcstan.plots` loads matplotlib, so it waits until it is used."""
    if name == "plots":
        return _importlib.import_module("apcstan.plots")
    raise AttributeError(f"module 'apcstan' has no attribute {name!r}")
