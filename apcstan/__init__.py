"""Bayesian age-period-cohort analysis on hand-written Stan programs.

The names here, and the members of their results that have no leading underscore, are the public
interface. Subpackages are internal.
"""

from apcstan import datasets
from apcstan._version import __version__
from apcstan.analysis.comparison import Comparison, compare
from apcstan.errors import (
    ApcWarning,
    ConvergenceWarning,
    DataWarning,
    DispersionWarning,
    InputError,
    StanError,
)
from apcstan.models.fitting import fit
from apcstan.models.loading import load
from apcstan.models.table_fit import Fit
from apcstan.tables.reading import read
from apcstan.tables.table import Table

__all__ = [
    "ApcWarning",
    "Comparison",
    "ConvergenceWarning",
    "DataWarning",
    "DispersionWarning",
    "Fit",
    "InputError",
    "StanError",
    "Table",
    "__version__",
    "compare",
    "datasets",
    "fit",
    "load",
    "read",
]
