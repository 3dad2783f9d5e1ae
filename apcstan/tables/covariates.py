"""`Covariates`: a value for each cell and coefficient."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from apcstan.arrays import Array, frozen
from apcstan.errors import InputError

Levels = Mapping[str, tuple[str, ...]]  # each column's categories; none for a number
NOTHING = 1e-4  # a share of variance so small that it is rounding


@dataclass(frozen=True, eq=False)
class Covariates:
    """A category has a column of 0 and 1 unless it is the first, which is the reference."""

    levels: Levels
    values: Array  # cells x coefficients, in the user's units
    centre: Array  # the values at which the intercept stands

    @classmethod
    def of(cls, levels: Levels, values: Array, observed: Array) -> "Covariates":
        """Covariates that are centred on their mean in the observed cells."""
        counted_values = values[observed] if len(observed) else values
        return cls(levels, frozen(values), frozen(counted_values.mean(axis=0)))

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(self.levels)

    @property
    def labels(self) -> tuple[str, ...]:
        """A name for each coefficient."""
        labels = []
        for column, categories in self.levels.items():
            if categories:
                labels += [f"{column}: {category}" for category in categories[1:]]
            else:
                labels.append(column)
        return tuple(labels)


def check_bent(label: str, values: Array, times: Array) -> Array:
    """The standardised values less a plane in `times`. It refuses values that are that plane."""
    times = times - times.mean(axis=0)
    standardised = (values - values.mean()) / values.std()
    residuals = standardised - times @ np.linalg.lstsq(times, standardised, rcond=None)[0]
    if np.mean(residuals**2) < NOTHING:
        raise InputError(
            f"The covariate {label} is a straight line in age, period or cohort, so no data can "
            "tell it from the drift and the age slope. Leave it out."
        )
    return residuals
