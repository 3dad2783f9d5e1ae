"""Tables with known effects."""

import numpy as np
import pandas as pd


def truth(age, period, cohort_size=0.3):
    """Log rates, less their level, at the given midpoints."""
    cohort = period - age
    return (
        0.04 * (age - age.mean())
        - 0.0008 * (age - age.mean()) ** 2
        + 0.01 * (period - period.mean())
        + 0.1 * np.sin(period / 7)
        + cohort_size * np.sin(cohort / 12)
    )


def table(ages=8, periods=8, *, width=5, events=200.0, cohort_size=0.3, noise=0.0, seed=0):
    """A long table whose typical cell expects `events`, with the true rate in `truth`."""
    rng = np.random.default_rng(seed)
    age = np.tile(20 + width * np.arange(ages), periods)
    period = np.repeat(1960 + width * np.arange(periods), ages)
    rate = 1e-3 * np.exp(truth(age + width / 2, period + width / 2, cohort_size))
    exposure = np.round(events * 1e3 * rng.uniform(0.8, 1.2, len(age)))
    mean = rate * exposure * (rng.gamma(noise**-2, noise**2, len(age)) if noise else 1)
    return pd.DataFrame(
        {
            "age": age,
            "period": period,
            "events": rng.poisson(mean).astype(float),
            "exposure": exposure,
            "truth": rate,
        }
    )
