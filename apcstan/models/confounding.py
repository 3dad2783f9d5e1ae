"""How much of a covariate the data can tell apart from age, period and cohort."""

import numpy as np
from scipy import linalg

from apcstan.arrays import Array, positions
from apcstan.errors import InputError, listing
from apcstan.models.additive_effects import design_matrix
from apcstan.tables.covariates import NOTHING, Covariates, check_bent
from apcstan.tables.grid import TERMS
from apcstan.tables.stack import Stack

_LITTLE = 0.01  # a share of variance


def check(stack: Stack) -> None:
    """Refuse a coefficient that only the priors would set."""
    if not stack.covariates:
        return
    labels = stack.covariates.labels
    bends = _less_straight_lines(stack, stack.covariates)
    for index in range(1, len(labels)):
        earlier = bends[:, :index]
        values = bends[:, index]
        weights = linalg.lstsq(earlier, values)[0]
        if np.mean((values - earlier @ weights) ** 2) < NOTHING * np.mean(values**2):
            others = listing(labels[other] for other in positions(np.abs(weights) > 1e-3))
            raise InputError(
                f"The covariate {labels[index]} is collinear with {others}, apart from any "
                "straight line in time, so no data can tell their effects apart. Leave one out."
            )


def lines(stack: Stack) -> list[tuple[str, str]]:
    """A printed line for each coefficient, and for each reference category."""
    covariates = stack.covariates
    if not covariates:
        return []
    beyond_lines = np.mean(_less_straight_lines(stack, covariates) ** 2, axis=0)
    beyond_curves = np.mean(_less_curves(stack, covariates) ** 2, axis=0)
    rivals = "any curves in age, period and cohort"
    if stack.by:
        rivals = f"each stratum's level and {rivals}"
    printed = []
    for index, label in enumerate(covariates.labels):
        text = (
            f"{label}: the data can tell {beyond_lines[index]:.1%} of its variance apart from the "
            f"drift and the age slope, and {beyond_curves[index]:.1%} from {rivals}."
        )
        if beyond_curves[index] < _LITTLE:
            text += " It is confounded with those, so its coefficient rests on their priors."
        printed.append(("covariate", text))
    for column, categories in covariates.levels.items():
        if categories:
            printed.append(("reference", f"{column}: {categories[0]}"))
    return printed


def _less_straight_lines(stack: Stack, covariates: Covariates) -> Array:
    """The standardised values in the observed cells, less a plane in age and period."""
    cells = stack.observed
    times = np.column_stack([stack.grid.age_at, stack.grid.period_at])[cells]
    columns = zip(covariates.labels, covariates.values[cells].T, strict=True)
    return np.column_stack([check_bent(label, values, times) for label, values in columns])


def _less_curves(stack: Stack, covariates: Covariates) -> Array:
    """The same, less the best curves in age, period and cohort within each stratum."""
    cells = stack.observed
    values = covariates.values[cells]
    residuals = (values - values.mean(axis=0)) / values.std(axis=0)
    design = design_matrix(stack, TERMS)[cells]
    for stratum in np.unique(stack.stratum[cells]):
        rows = positions(stack.stratum[cells] == stratum)
        part = design[rows]
        inverse = linalg.pinvh((part.T @ part).toarray(), rtol=1e-10)
        residuals[rows] -= part @ (inverse @ (part.T @ residuals[rows]))
    return residuals
