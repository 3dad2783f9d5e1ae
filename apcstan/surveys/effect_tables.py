"""A survey posterior's effects and scales, as tables with intervals."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from apcstan.arrays import Array, flat
from apcstan.errors import InputError, check_choice
from apcstan.models import intervals
from apcstan.models.families import NOISE_NAMES
from apcstan.models.result import Nodes
from apcstan.reading import respondents
from apcstan.surveys.coding import Covariate
from apcstan.surveys.posterior import SurveyPosterior
from apcstan.surveys.predictor import Predictor
from apcstan.tables.grid import TERMS

AGE_POLYNOMIAL = "age polynomial"  # the term of the coefficients of the powers of age


def effects(posterior: SurveyPosterior, prob: float) -> pd.DataFrame:
    """The intercept, the curves and then the coefficients."""
    predictor = posterior.predictor
    draws = {"intercept": posterior.draws["intercept"]} | posterior.curves
    nodes = dict(posterior.nodes)
    for name, places in _coefficient_places(predictor).items():
        term = f"{name} (covariate)" if name in draws else name
        draws[term] = posterior.draws["coefficient"][..., places]
        labels = [predictor.coefficient_names[place] for place in places]
        nodes[term] = (labels, np.full(len(places), np.nan))
    return _frame(draws, nodes, prob)


def effects_by(
    posterior: SurveyPosterior, by: str, levels: Sequence[Any] | None, prob: float
) -> pd.DataFrame:
    """The age, period and cohort effects at each level of a covariate."""
    coding = posterior.survey.coding
    check_choice("covariate", by, posterior.formula.covariates)
    covariate = next(covariate for covariate in coding.covariates if covariate.name == by)
    if levels is None:
        levels = _default_levels(covariate)
    level_column = respondents.column(pd.DataFrame({by: list(levels)}), by, "covariate")
    columns = [
        column for column in range(len(coding.column_names)) if coding.owner(column) == covariate
    ]
    frames = []
    for level, row in zip(level_column.values, covariate.matrix(level_column), strict=True):
        multipliers = dict(zip(columns, row - covariate.centre, strict=True))
        frame = _frame(_curves_at(posterior, multipliers), posterior.nodes, prob)
        frames.append(frame.assign(level=level))
    return pd.concat(frames, ignore_index=True)


def scales(posterior: SurveyPosterior, prob: float) -> pd.DataFrame:
    """A row for each sd that was estimated."""
    variables = {smooth.name: f"{smooth.variable}_sd" for smooth in posterior.predictor.smooths}
    variables |= {name.removesuffix("_sd"): name for name in NOISE_NAMES.values()}
    rows = []
    for term, variable in variables.items():
        if variable in posterior.draws:
            sd = flat(posterior.draws[variable])
            rows.append({"term": term, **intervals.summarise(sd, prob), "variance": np.mean(sd**2)})
    frame = pd.DataFrame(rows, columns=["term", "mean", "sd", "lower", "upper", "variance"])
    return frame.assign(maximum=posterior.score.sds if posterior.score else np.nan)


def covariate_rows(table: pd.DataFrame) -> pd.DataFrame:
    """The covariates' coefficients in a table of `effects`."""
    return table[table["midpoint"].isna() & ~table["term"].isin(["intercept", AGE_POLYNOMIAL])]


def ratios(posterior: SurveyPosterior, prob: float) -> pd.DataFrame:
    if posterior.family == "normal":
        raise InputError("A normal outcome has differences, not ratios. They are in effects().")
    rows = covariate_rows(effects(posterior, prob)).reset_index(drop=True)
    exponentials = rows[["mean", "lower", "upper"]].apply(np.exp).rename(columns={"mean": "ratio"})
    return rows[["term", "label"]].join(exponentials)


def _frame(draws: Mapping[str, Array], nodes: Nodes, prob: float) -> pd.DataFrame:
    estimates = {term: intervals.summarise(flat(values), prob) for term, values in draws.items()}
    return intervals.effects_frame(estimates, nodes)


def _coefficient_places(predictor: Predictor) -> dict[str, list[int]]:
    """The places among the coefficients of each covariate, and of the age polynomial."""
    coding = predictor.coding
    owners = [coding.owner(column).name for column in predictor.formula.columns(coding)]
    owners += [AGE_POLYNOMIAL] * predictor.formula.age_degree
    places: dict[str, list[int]] = {}
    for place, owner in enumerate(owners):
        places.setdefault(owner, []).append(place)
    return places


def _default_levels(covariate: Covariate) -> Sequence[Any]:
    if covariate.levels:
        return covariate.levels
    is_binary = covariate.centre == 0 and covariate.spread == 1
    if is_binary:
        return [0, 1]
    return (covariate.centre + covariate.spread * np.arange(-1, 2)).tolist()


def _curves_at(posterior: SurveyPosterior, multipliers: Mapping[int, float]) -> dict[str, Array]:
    """The main effects, plus the interactions of some columns times their centred values."""
    curves = posterior.curves
    totals = {term: curves[term] for term in TERMS if term in curves}
    for smooth in posterior.predictor.smooths:
        if smooth.column is not None and smooth.column in multipliers:
            interaction = multipliers[smooth.column] * curves[smooth.name]
            totals[smooth.term] = totals[smooth.term] + interaction
    return totals
