"""A survey posterior's predictions for people whom the user describes."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.special import expit

from apcstan.arrays import Array, flat
from apcstan.errors import DataWarning, InputError, warn
from apcstan.files import PathLike
from apcstan.models import intervals, observations
from apcstan.models.families import bounded_exp
from apcstan.reading import respondents
from apcstan.reading.layouts import as_frame
from apcstan.reading.respondents import Column
from apcstan.reading.value_labels import Codebook
from apcstan.surveys.coding import Coding, Covariate, Rows
from apcstan.surveys.posterior import SurveyPosterior


def predict(
    posterior: SurveyPosterior, people: pd.DataFrame | PathLike, prob: float, sheet: str | None
) -> pd.DataFrame:
    """The columns that the model uses, with the estimate of each person's mean outcome."""
    if posterior.own_predictor:
        raise InputError(f"predict cannot follow the predictor of {posterior.run.stan_file}.")
    frame = as_frame(people, sheet)
    coding = posterior.survey.coding
    age = _time_column(frame, coding, "age")
    period = _time_column(frame, coding, "period")
    covariates = {
        covariate: respondents.column(frame, covariate.name, "covariate")
        for covariate in coding.covariates
        if covariate.name in posterior.formula.covariates
    }
    columns = [age, period, *covariates.values()]
    _, gaps = respondents.complete_rows(columns)
    cautions = [caution for column in columns for caution in column.reading.cautions]
    if gaps:
        lacking = gaps.replace("left out for", "have")
        raise InputError(" ".join([f"To predict, fill in every row: {lacking}", *cautions]))
    if cautions:
        warn(" ".join(cautions), DataWarning)

    # People who are alike share a pattern, which is predicted once, from one example of it.
    pattern, examples = respondents.combinations(column.codes for column in columns)
    rows = coding.rows(
        respondents.spans_at(age, examples),
        respondents.spans_at(period, examples),
        _covariate_matrices(coding, covariates, examples),
    )
    estimates = _estimates(posterior, rows, prob)
    names = list(dict.fromkeys(column.name for column in columns))
    result = frame[names].assign(**{name: values[pattern] for name, values in estimates.items()})
    Codebook.detach(result)
    return result


def _time_column(frame: pd.DataFrame, coding: Coding, term: str) -> Column:
    """The column of ages or periods: by the name that it had in the fit, or else by the term's."""
    name = coding.columns[term]
    return respondents.column(frame, name if name in frame else term, term)


def _covariate_matrices(
    coding: Coding, columns: Mapping[Covariate, Column], examples: Array
) -> list[Array]:
    """Each covariate, coded at the example rows. One that the model leaves out gets zeros."""
    matrices = []
    for covariate in coding.covariates:
        if covariate in columns:
            column = columns[covariate]
            matrices.append(covariate.matrix(column)[column.codes[examples]])
        else:
            matrices.append(np.zeros((len(examples), len(covariate.columns))))
    return matrices


def _estimates(posterior: SurveyPosterior, rows: Rows, prob: float) -> intervals.Summary:
    predictor = posterior.predictor
    stacked = flat(predictor.stack(posterior.draws))
    parts = []
    for block in observations.blocks(np.arange(len(rows)), len(stacked)):
        eta = predictor.evaluate(rows.take(block), stacked)
        parts.append(intervals.summarise(_mean_outcome(posterior.family, eta), prob))
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _mean_outcome(family: str, eta: Array) -> Array:
    if family == "binomial":
        return expit(eta)
    if family == "normal":
        return eta
    return bounded_exp(eta)
