"""Edited programs and the tables that go with them."""

import numpy as np
import pandas as pd
from conftest import ROOT

# A user's copies of the programs of the release that writes saved format 2. They never change.
RELEASED = ROOT / "tests" / "programs" / "format_2"
RELEASED_APC = RELEASED / "apc.stan"
YEARS = np.arange(1950, 2020, 5)
AGES = np.arange(40, 85, 5)
KIND_PRIOR = {"constraint_sd": 0.01, "precision": (5, 5, 100)}  # to a plain sampler
END_OF_SUM = "cohort_onward);\n}"


def counts(rate, exposure, ages=AGES, seed=0):
    """A long table of Poisson counts, from ages x YEARS of rates."""
    age, period = np.meshgrid(ages, YEARS, indexing="ij")
    events = np.random.default_rng(seed).poisson(exposure * rate)
    columns = {"age": age, "period": period, "events": events, "exposure": exposure + 0 * age}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def gompertz(drift):
    """Ages x YEARS of death rates that change by `drift` a year."""
    return np.exp(-11 + 0.08 * AGES[:, None] + drift * (YEARS - 2000))


def with_term(declarations, term, priors):
    """The changes to apc.stan that add a term to log_rate."""
    return [
        ("  real intercept;", f"  real intercept; {declarations}"),
        (END_OF_SUM, f"cohort_onward) + {term};\n}}"),
        ("\nmodel {", f"\nmodel {{ {priors}"),
    ]


def slope_of(fit, term):
    """Draws of an effect's least-squares slope, a year."""
    draws = fit.posterior[f"{term}_effect"].values
    return np.polyfit(fit.table.axis(term).midpoint, draws.reshape(-1, draws.shape[-1]).T, 1)[0]
