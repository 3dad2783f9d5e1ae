"""How much of a covariate the data can tell apart from age, period and cohort."""

import numpy as np
from scipy import linalg, sparse

from apcstan.arrays import Array
from apcstan.errors import InputError, listing
from apcstan.models.additive_effects import columns
from apcstan.tables.covariates import NOTHING, Covariates, check_bent
from apcstan.tables.grid import TERMS
from apcstan.tables.table import Table

_LITTLE = 0.01  # a share of variance


def check(table: Table, covariates: Covariates) -> None:
    """Refuse a coefficient that only the priors would set."""
    left, labels = _beyond_lines(table, covariates), covariates.labels
    for i, label in enumerate(labels):
        weights = linalg.lstsq(left[:, :i], left[:, i])[0] if i else np.zeros(0)
        if np.mean((left[:, i] - left[:, :i] @ weights) ** 2) < NOTHING * np.mean(left[:, i] ** 2):
            others = listing(labels[j] for j in range(i) if abs(weights[j]) > 1e-3)
            raise InputError(
                f"The covariate {label} is collinear with {others}, apart from any straight line "
                "in time, so no data can tell their effects apart. Leave one out."
            )


def lines(table: Table, covariates: Covariates, stratum: Array | None) -> list[tuple[str, str]]:
    """A line for each coefficient. `stratum` is that of each cell, if there are strata."""
    cells, standard = table.observed, _standardised(table, covariates)
    design = sparse.hstack([columns(table.axis(term)) for term in TERMS], format="csr")[cells]
    groups, free = 0 * cells if stratum is None else stratum[cells], np.empty(standard.shape)
    for own in (np.flatnonzero(groups == group) for group in np.unique(groups)):
        part = design[own]
        inverse = linalg.pinvh((part.T @ part).toarray(), rtol=1e-10)
        free[own] = standard[own] - part @ (inverse @ (part.T @ standard[own]))
    shares = (np.mean(left**2, axis=0) for left in (_beyond_lines(table, covariates), free))
    whose = "" if stratum is None else "each stratum's level and "
    made = []
    for label, bent, apart in zip(covariates.labels, *shares, strict=True):
        text = (
            f"{label}: the data can tell {bent:.1%} of its variance apart from the drift and the "
            f"age slope, and {apart:.1%} from {whose}any curves in age, period and cohort."
        )
        confounded = " It is confounded with those, so its coefficient rests on their priors."
        made.append(("covariate", text + confounded * bool(apart < _LITTLE)))
    return made + [
        ("reference", f"{column}: {levels[0]}")
        for column, levels in covariates.levels.items()
        if levels
    ]


def _standardised(table: Table, covariates: Covariates) -> Array:
    seen = covariates.values[table.observed]
    return (seen - seen.mean(axis=0)) / seen.std(axis=0)


def _beyond_lines(table: Table, covariates: Covariates) -> Array:
    """What a plane in age and period leaves of the standardised values in the observed cells."""
    at = np.column_stack([table.grid.age_at, table.grid.period_at])[table.observed]
    own = zip(covariates.labels, covariates.values[table.observed].T, strict=True)
    return np.column_stack([check_bent(label, values, at) for label, values in own])
