"""The section of a report that gives the covariates' coefficients. It is None without any."""

from typing import Any

import pandas as pd

from apcstan.arrays import Array, flat
from apcstan.display import number
from apcstan.models import confounding, intervals
from apcstan.models.families import bounded_exp
from apcstan.models.fit import Fit, fit_view
from apcstan.models.posterior import COVARIATE_EFFECT
from apcstan.surveys.effect_tables import covariate_rows

_SURVEY_SCALES = {"binomial": "log odds", "normal": "outcome"}
_RATIOS = {"log odds": "odds ratio", "log rate": "rate ratio", "log of the mean": "ratio of means"}


def of_table(fit: Fit) -> dict[str, Any] | None:
    """The coefficients, and notes on what the data can tell of them."""
    joint = fit_view(fit).joint  # a total has no coefficients of its own
    if not joint.covariates:
        return None
    estimates = intervals.summarise(flat(joint.draws[COVARIATE_EFFECT]), 0.95)
    coefficients = pd.DataFrame({"label": joint.covariates.labels, **estimates})
    notes = [text for _, text in confounding.lines(joint.stack)]
    return _section(coefficients, _table_scale(fit), notes)


def of_survey(effects: pd.DataFrame, family: str) -> dict[str, Any] | None:
    """The coefficients among the `effects` of a `Regression`."""
    coefficients = covariate_rows(effects)
    if coefficients.empty:
        return None
    return _section(coefficients, _SURVEY_SCALES.get(family, "log of the mean"), notes=[])


def _table_scale(fit: Fit) -> str:
    if fit.table.kind == "outcome":
        return "outcome"
    return "log odds" if fit.family == "binomial" else "log rate"


def _section(coefficients: pd.DataFrame, scale: str, notes: list[str]) -> dict[str, Any]:
    labels = coefficients["label"]
    values = coefficients[["mean", "lower", "upper"]].to_numpy()
    ratio = _RATIOS.get(scale)
    return {
        "scale": scale,
        "rows": _rows(labels, values),
        "ratio": ratio,
        "ratios": _rows(labels, bounded_exp(values)) if ratio else [],
        "notes": notes,
    }


def _rows(labels: pd.Series, values: Array) -> list[list[str]]:
    return [[label, *map(number, row)] for label, row in zip(labels, values, strict=True)]
