"""The section of a report that gives the covariates' coefficients. It is None without any."""

from typing import Any

import pandas as pd

from apcstan.arrays import flat
from apcstan.display import number
from apcstan.models import confounding, intervals
from apcstan.models.fit import Fit, fit_view
from apcstan.models.posterior import COVARIATE_EFFECT
from apcstan.surveys.effect_tables import AGE_POLYNOMIAL

_SURVEY_SCALES = {"binomial": "log odds", "normal": "outcome"}


def of_table(fit: Fit) -> dict[str, Any] | None:
    """The coefficients, and notes on what the data can tell of them."""
    joint = fit_view(fit).joint  # a total has no coefficients of its own
    if not joint.covariates:
        return None
    estimates = intervals.summarise(flat(joint.draws[COVARIATE_EFFECT]), 0.95)
    coefficients = pd.DataFrame({"label": joint.covariates.labels, **estimates})
    notes = [text for _, text in confounding.lines(joint.stack)]
    return {"scale": _table_scale(fit), "rows": _rows(coefficients), "notes": notes}


def of_survey(effects: pd.DataFrame, family: str) -> dict[str, Any] | None:
    """The coefficients among the `effects` of a `Regression`."""
    is_covariate = effects["midpoint"].isna() & ~effects["term"].isin(["intercept", AGE_POLYNOMIAL])
    if not is_covariate.any():
        return None
    scale = _SURVEY_SCALES.get(family, "log of the mean")
    return {"scale": scale, "rows": _rows(effects[is_covariate]), "notes": []}


def _table_scale(fit: Fit) -> str:
    if fit.table.kind == "outcome":
        return "outcome"
    return "log odds" if fit.family == "binomial" else "log rate"


def _rows(coefficients: pd.DataFrame) -> list[list[str]]:
    return [
        [row.label, number(row.mean), number(row.lower), number(row.upper)]
        for row in coefficients.itertuples()
    ]
