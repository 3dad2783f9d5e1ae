"""Bayesian age-period-cohort analysis on hand-written Stan programs.

The names here, and the members of their results that have no leading underscore, are the public
interface. Subpackages are internal.
"""

import importlib as _importlib
import typing as _typing

from apcstan._version import __version__

if _typing.TYPE_CHECKING:
    from apcstan import datasets
    from apcstan.analysis.batch.batch import Batch, fit_many
    from apcstan.analysis.bounds import Bounds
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
    from apcstan.summaries.decomposition import decompose
    from apcstan.summaries.events import expected_events
    from apcstan.summaries.fertility import (
        completed_fertility,
        mean_age_at_birth,
        total_fertility_rate,
    )
    from apcstan.summaries.life_tables import life_expectancy, life_table
    from apcstan.summaries.standardised_rates import age_standardised_rate
    from apcstan.summaries.trends import Trend, trend
    from apcstan.surveys.fitting import ccfem, ccrem, regress
    from apcstan.surveys.regression import Regression
    from apcstan.surveys.selection import Selection, select
    from apcstan.tables.table import Table

__all__ = [
    "ApcWarning",
    "Backtest",
    "Batch",
    "Bounds",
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
    "Trend",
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
    "decompose",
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
    "trend",
]

# These load NumPy, pandas and SciPy, which `apcstan --help` does without, and nothing slow may come
# before the command can catch Ctrl-C. So each waits until it is used (PEP 562), and the imports
# above are for type checkers, editors and the manual.
_SUBMODULES = ("datasets", "errors", "plots")
_MODULE_OF = {
    "ApcWarning": "apcstan.errors",
    "Backtest": "apcstan.forecasting.backtest",
    "Batch": "apcstan.analysis.batch.batch",
    "Bounds": "apcstan.analysis.bounds",
    "Comparison": "apcstan.analysis.comparison",
    "Contrast": "apcstan.analysis.contrast",
    "ConvergenceWarning": "apcstan.errors",
    "Curves": "apcstan.models.result",
    "DataWarning": "apcstan.errors",
    "DispersionWarning": "apcstan.errors",
    "Estimable": "apcstan.analysis.estimable",
    "Estimate": "apcstan.classical.estimate",
    "Fit": "apcstan.models.fit",
    "Forecast": "apcstan.forecasting.forecast",
    "InputError": "apcstan.errors",
    "Regression": "apcstan.surveys.regression",
    "Result": "apcstan.models.result",
    "Selection": "apcstan.surveys.selection",
    "Sensitivity": "apcstan.analysis.sensitivity",
    "StanError": "apcstan.errors",
    "Table": "apcstan.tables.table",
    "Trend": "apcstan.summaries.trends",
    "age_standardised_rate": "apcstan.summaries.standardised_rates",
    "backtest": "apcstan.forecasting.backtest",
    "ccfem": "apcstan.surveys.fitting",
    "ccrem": "apcstan.surveys.fitting",
    "compare": "apcstan.analysis.comparison",
    "compare_strata": "apcstan.analysis.strata_comparison",
    "completed_fertility": "apcstan.summaries.fertility",
    "constrained": "apcstan.classical.estimators",
    "contrast": "apcstan.analysis.contrast",
    "decompose": "apcstan.summaries.decomposition",
    "estimable": "apcstan.analysis.estimable",
    "expected_events": "apcstan.summaries.events",
    "fit": "apcstan.models.fitting",
    "fit_many": "apcstan.analysis.batch.batch",
    "forecast": "apcstan.forecasting.methods",
    "glm": "apcstan.classical.likelihood",
    "intrinsic": "apcstan.classical.estimators",
    "life_expectancy": "apcstan.summaries.life_tables",
    "life_table": "apcstan.summaries.life_tables",
    "load": "apcstan.loading",
    "max_entropy": "apcstan.classical.estimators",
    "mean_age_at_birth": "apcstan.summaries.fertility",
    "read": "apcstan.reading.reader",
    "regress": "apcstan.surveys.fitting",
    "report": "apcstan.output.reporting.page",
    "ridge": "apcstan.classical.estimators",
    "select": "apcstan.surveys.selection",
    "sensitivity": "apcstan.analysis.sensitivity",
    "stan_data": "apcstan.models.fitting",
    "total_fertility_rate": "apcstan.summaries.fertility",
    "trend": "apcstan.summaries.trends",
}


def __getattr__(name: str) -> _typing.Any:
    if name in _SUBMODULES:
        return _importlib.import_module(f"apcstan.{name}")
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'apcstan' has no attribute {name!r}")
    module = _importlib.import_module(_MODULE_OF[name])
    globals()[name] = getattr(module, name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
