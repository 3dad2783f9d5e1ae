"""Rival accounts of a table, in which period and cohort may each act differently at each age.

The additive model can express change that differs by age only as a cohort effect. Here both sides
get the same freedom. Only the table enters, and docs/period-or-cohort.md has the method.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg

from apcstan.analysis import merging
from apcstan.analysis.free_levels import cells_of, maximise
from apcstan.analysis.noise import measure_noise, noise_shapes
from apcstan.arrays import Array, positions
from apcstan.models.bilinear import Bilinear
from apcstan.models.design import Design
from apcstan.models.residuals import residuals_of
from apcstan.tables.grid import Grid
from apcstan.tables.table import Table

CLEAR_LEAD = 10  # in BIC
_LEAST_DF = 10  # a candidate that leaves fewer cannot measure the noise
_MUST_MEASURE = ("age trends", "period", "cohort")  # or else their effects would pass for noise
_FIRST_SD = 0.03  # a guess at the noise beyond counting
_NO_INFORMATION = 1e4  # the variance of a cell that expects almost no events
_ROUNDING = 1e-10  # of the variance of the values
_WORDS = {
    "drift": "one steady trend",
    "age trends": "a steady trend for each age",
    "period": "a period effect",
    "cohort": "a cohort effect",
}


class Candidate(NamedTuple):
    """A model with a level for each age."""

    side: str
    terms: tuple[str, ...]  # "drift", "age trends", "period" or "cohort"
    loaded: str = ""  # the term that has a curve with a loading for each age

    @property
    def name(self) -> str:
        loaded = [f"loaded {self.loaded}"] if self.loaded else []
        return " + ".join([*self.terms, *loaded])

    @property
    def is_additive(self) -> bool:
        return "age trends" not in self.terms

    @property
    def description(self) -> str:
        """In plain words, as in "a trend for each age and a period effect"."""
        parts = [_WORDS[term] for term in self.terms if term != self.loaded]
        if self.loaded in self.terms:
            parts.append(f"{_WORDS[self.loaded]} whose shape differs by age")
        elif self.loaded:
            parts.append(f"{_WORDS[self.loaded]} whose strength differs by age")
        *others, last = parts
        return f"{', '.join(others)} and {last}" if others else last


def _candidates_of(term: str) -> list[Candidate]:
    return [
        Candidate(term, (term,)),
        Candidate(term, ("age trends", term)),
        Candidate(term, ("age trends",), loaded=term),
        Candidate(term, ("age trends", term), loaded=term),
    ]


CANDIDATES = {
    candidate.name: candidate
    for candidate in [
        Candidate("neither", ("drift",)),
        Candidate("neither", ("age trends",)),
        *_candidates_of("period"),
        *_candidates_of("cohort"),
        Candidate("both", ("period", "cohort")),
        Candidate("both", ("age trends", "period", "cohort")),
    ]
}


class _Cells(NamedTuple):
    """The cells on the predictor's scale."""

    value: Array
    variance: Array  # of counting; for the normal family, as measured
    columns: dict[str, Array]  # cells x parameters, for each term


class _Score(NamedTuple):
    squares: float
    parameters: int
    loading: Array | None = None


class _Ranking(NamedTuple):
    """An array each, in the order of `CANDIDATES`."""

    parameters: Array
    bic: Array


def rank_rivals(table: Table, family: str) -> pd.DataFrame:
    """A row for each candidate, the best first. `attrs["note"]` says if cells were merged."""
    tables, note = merging.merge_cells(table)
    rankings = [ranking for merged in tables if (ranking := _rank(merged, family))]
    parameters = np.zeros(len(CANDIDATES), int)
    bic = np.full(len(CANDIDATES), np.nan)
    if rankings:
        parameters = rankings[0].parameters
        bic = np.mean([ranking.bic for ranking in rankings], axis=0)
    sides = [candidate.side for candidate in CANDIDATES.values()]
    rivals = pd.DataFrame(
        {"side": sides, "parameters": parameters, "bic": bic - bic.min()},
        index=pd.Index(list(CANDIDATES), name="model"),
    ).sort_values("bic", kind="stable")
    if note:
        rivals.attrs["note"] = note
    return rivals


def best_of(rivals: pd.DataFrame) -> Candidate | None:
    """None where the table is too small to rank them."""
    if rivals["bic"].isna().any():
        return None
    return CANDIDATES[str(rivals["bic"].idxmin())]


def cohort_lead(rivals: pd.DataFrame) -> float:
    """How far the best cohort account is ahead of the best period account."""
    by_side = rivals.groupby("side")["bic"].min()
    return float(by_side["period"] - by_side["cohort"])


def additive_gap(rivals: pd.DataFrame) -> float:
    """How far the best additive model is behind the best of all."""
    additive = [name for name, candidate in CANDIDATES.items() if candidate.is_additive]
    return float(rivals.loc[additive, "bic"].min())


def _informative_cells(table: Table, family: str) -> _Cells | None:
    """None where they are too few to rank any models.

    Values and variances come from a first fit that favours neither side, since a small count has no
    logarithm worth the name, and would choose its own weight.
    """
    if len(table) <= _LEAST_DF:
        return None
    columns = _columns(table.grid)
    basis = linalg.orth(np.hstack(list(columns.values())), 1e-9)
    design = Design([(np.arange(len(table)), 1.0)], len(table), basis)
    likelihood = cells_of(table, family)
    if likelihood.family == "normal":
        noise, predictor = measure_noise(design, likelihood, noise_shapes(table, likelihood))
        return _Cells(likelihood.y, noise.total(predictor), columns)

    predictor = maximise(design, likelihood)
    residuals = residuals_of(table, likelihood.family, predictor)
    kept = positions(residuals.noise < _NO_INFORMATION)
    if len(kept) <= _LEAST_DF:
        return None
    value = predictor + residuals.value
    return _Cells(value[kept], residuals.noise[kept], _columns(table.grid.take(kept)))


def _rank(table: Table, family: str) -> _Ranking | None:
    """None where the table is too small. The noise is the least that any candidate leaves."""
    cells = _informative_cells(table, family)
    if cells is None:
        return None
    has_counts = family != "normal"
    count = len(cells.value)
    usual_variance = float(np.median(cells.variance))
    extra_variance = _FIRST_SD**2 if has_counts else 0.0
    scores = _score_all(cells, extra_variance, {})
    if any(count - scores[name].parameters < _LEAST_DF for name in _MUST_MEASURE):
        return None
    if has_counts:  # the noise beyond counting sets the weights, so they are fitted again
        noise = _least_noise(scores, count) * (usual_variance + extra_variance)
        extra_variance = max(noise - usual_variance, 0)
        scores = _score_all(cells, extra_variance, scores)

    least_variance = usual_variance if has_counts else _ROUNDING
    least_scale = least_variance / (usual_variance + extra_variance)
    scale = max(_least_noise(scores, count), least_scale)
    squares = np.array([score.squares for score in scores.values()])
    parameters = np.array([score.parameters for score in scores.values()])
    return _Ranking(parameters, squares / scale + np.log(count) * parameters)


def _least_noise(scores: dict[str, _Score], cells: int) -> float:
    """The least mean square that a candidate leaves, of those with enough cells to spare."""
    mean_squares = [
        score.squares / (cells - score.parameters)
        for score in scores.values()
        if cells - score.parameters >= _LEAST_DF
    ]
    return min(mean_squares, default=np.inf)


def _score_all(
    cells: _Cells, extra_variance: float, earlier: dict[str, _Score]
) -> dict[str, _Score]:
    """A loaded curve starts from its `earlier` loading, or else from several."""
    columns = cells.columns
    root_weight = (cells.variance + extra_variance) ** -0.5
    target = cells.value * root_weight
    bases = {}
    scores = {}
    for name, candidate in CANDIDATES.items():
        if candidate.terms not in bases:
            design = np.hstack([columns[term] for term in ("age", *candidate.terms)])
            bases[candidate.terms] = linalg.orth(design * root_weight[:, None], 1e-9)
        base = bases[candidate.terms]
        if not candidate.loaded:
            residuals = target - base @ (base.T @ target)
            scores[name] = _Score(float(residuals @ residuals), base.shape[1])
            continue

        model = Bilinear(cells.value, root_weight, base, columns["age"], columns[candidate.loaded])
        known = earlier[name].loading if earlier else None
        starts = _first_loadings(model, columns["age"].shape[1]) if known is None else [known]
        product = min(map(model.fit, starts), key=lambda product: product.squares)
        parameters = base.shape[1] + model.parameters(product)
        scores[name] = _Score(product.squares, parameters, product.loading)
    return scores


def _first_loadings(model: Bilinear, ages: int) -> list[Array]:
    line = np.linspace(-1, 1, ages)
    return [model.leading_loading(), 1 + line, 1 - line]


def _columns(grid: Grid) -> dict[str, Array]:
    """Cells x parameters, for each term."""
    ages = np.eye(len(grid.age))[grid.age.node]
    years = grid.period_at - grid.period_at.mean()
    time = years[:, None] / (np.ptp(years) or 1.0)
    return {
        "age": ages,
        "drift": time,
        "age trends": ages * time,
        "period": np.eye(len(grid.period))[grid.period.node],
        "cohort": _cohort_columns(grid),
    }


def _cohort_columns(grid: Grid) -> Array:
    """A level for evenly spaced cohorts, and a cubic spline for the cells that lie between them.

    Straight lines between them would miss by more than the noise of large counts.
    """
    gaps = [np.diff(axis.midpoint) for axis in (grid.age, grid.period)]
    widths = [np.median(gap) if len(gap) else merging.YEARS for gap in gaps]
    step = np.clip(merging.YEARS, min(widths), max(widths))
    born = grid.period_at - grid.age_at
    phases, counts = np.unique((born / step).round(6) % 1, return_counts=True)
    position = (born / step - phases[counts.argmax()]).round(5)
    nodes = np.arange(np.floor(position.min()), np.ceil(position.max()) + 1)
    if np.isin(position, nodes).all():  # no cell lies between cohorts
        return np.equal.outer(position, np.unique(position)).astype(float)

    from scipy.interpolate import CubicSpline  # slow to import

    shares = CubicSpline(nodes, np.eye(len(nodes)))(position).round(9)
    return shares[:, shares.any(axis=0)]
