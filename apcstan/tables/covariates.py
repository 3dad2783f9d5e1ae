"""`Covariates`: a value for each cell and coefficient."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from apcstan.arrays import Array, frozen
from apcstan.errors import InputError
from apcstan.tables.table import Table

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
        seen = values[observed] if len(observed) else values
        return cls(levels, frozen(values), frozen(seen.mean(axis=0)))

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(self.levels)

    @property
    def labels(self) -> tuple[str, ...]:
        return tuple(
            label
            for column, own in self.levels.items()
            for label in ([f"{column}: {level}" for level in own[1:]] if own else [column])
        )


def of_cells(covariates: Covariates | None, cells: Array, table: Table) -> Covariates | None:
    """Those of some cells, which make up `table`."""
    if covariates is None:
        return None
    return Covariates.of(covariates.levels, covariates.values[cells], table.observed)


def check_bent(label: str, values: Array, at: Array) -> Array:
    """What a plane in the time scales `at` leaves of the standardised values, if anything."""
    at, values = at - at.mean(axis=0), (values - values.mean()) / values.std()
    left = values - at @ np.linalg.lstsq(at, values, rcond=None)[0]
    if np.mean(left**2) < NOTHING:
        raise InputError(
            f"The covariate {label} is a straight line in age, period or cohort, so no data can "
            "tell it from the drift and the age slope. Leave it out."
        )
    return left
