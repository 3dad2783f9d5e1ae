"""The strata of a fit side by side: their ratios, levels and net drifts."""

import numpy as np
import pandas as pd

from apcstan.arrays import Array, flat
from apcstan.models import intervals, observations
from apcstan.models.fit_view import FitView
from apcstan.models.scope import strata_of, with_strata_columns
from apcstan.models.smoothing import slope_weights


def printed_table(view: FitView) -> pd.DataFrame:
    """The table that a printed fit of strata ends in."""
    is_outcome = view.scope.stack.kind == "outcome"
    summaries = {"level": levels(view, 0.95)} if is_outcome else {"ratio": ratios(view, 0.95)}
    return side_by_side(view, summaries | {"net_drift": net_drifts(view, 0.95)})


def side_by_side(view: FitView, summaries: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """The strata's columns, and then the mean and the interval of each summary, by its name."""
    columns = {}
    for name, summary in summaries.items():
        columns[name] = summary["mean"]
        columns[f"{name}_lower"] = summary["lower"]
        columns[f"{name}_upper"] = summary["upper"]
        columns |= {label: summary[label] for label in ("period", "ages") if label in summary}
    frame = pd.DataFrame(columns)
    return with_strata_columns(view.scope.stack, [frame[i : i + 1] for i in range(len(frame))])


def ratios(view: FitView, prob: float) -> pd.DataFrame:
    """A row for each stratum: its events over those that it would have at all strata's rates.

    Its missing cells count on neither side, and repeats do not enter those rates. Without exposure,
    all cells weigh alike.
    """
    stack = view.scope.stack
    exposure = stack.exposure if stack.kind == "counts" else 1.0
    weight = stack.by_stratum(np.where(np.isnan(stack.value), 0, exposure))
    counted_weight = weight * np.isin(np.arange(stack.count), stack.counted)[:, None]
    share = counted_weight / counted_weight.sum(axis=0).clip(1e-300)
    weight = weight * counted_weight.any(axis=0)  # a cell that only repeats have has no common rate
    strata = [stratum.rates for stratum in strata_of(view)]
    events, expected = np.zeros((2, view.joint.size, stack.count))
    for cells in observations.blocks(np.arange(stack.size), view.joint.size):
        common_rate = np.zeros((view.joint.size, len(cells)))
        for index, rates in enumerate(strata):
            rate = rates.draws(cells, observed=True)
            events[:, index] += rate @ weight[index, cells]
            common_rate += rate * share[index, cells]
        expected += common_rate @ weight[:, cells].T
    return _summarise(events / np.where(expected > 0, expected, np.nan), prob)


def levels(view: FitView, prob: float) -> pd.DataFrame:
    """A row for each stratum: its mean predictor against the mean of all strata."""
    means = np.column_stack([_mean_over_cells(stratum) for stratum in strata_of(view)])
    differences = means - means.mean(axis=1, keepdims=True)
    is_outcome = view.scope.stack.kind == "outcome"
    return _summarise(differences if is_outcome else np.exp(differences), prob)


def net_drifts(view: FitView, prob: float) -> pd.DataFrame:
    """A row for each stratum: its net drift, in % a year unless the table is of an outcome."""
    slopes = np.column_stack([_net_slope(stratum) for stratum in strata_of(view)])
    is_outcome = view.scope.stack.kind == "outcome"
    return _summarise(slopes if is_outcome else 100 * np.expm1(slopes), prob)


def _net_slope(stratum: FitView) -> Array:
    """Draws of the period slope plus the cohort slope, in which cohorts weigh by their cells."""
    effects = stratum.population.additive_effects
    grid = stratum.table.grid
    weights = {
        "period": slope_weights(grid.period.midpoint),
        "cohort": slope_weights(grid.cohort.midpoint, grid.cohort.cells_per_node()),
    }
    slopes = (flat(effects[term]) @ weights[term] for term in weights if term in effects)
    return sum(slopes, start=np.zeros(stratum.joint.size))


def _mean_over_cells(stratum: FitView) -> Array:
    """Draws of the predictor's mean over all of a stratum's cells."""
    posterior = stratum.population
    cells = np.arange(len(stratum.table))
    total = np.zeros(posterior.size)
    for block in observations.blocks(cells, posterior.size):
        total += flat(posterior.predictor(block)).sum(axis=1)
    return total / len(cells)


def _summarise(draws: Array, prob: float) -> pd.DataFrame:
    return pd.DataFrame(intervals.summarise(draws, prob))
