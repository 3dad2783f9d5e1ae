"""`expected_events`: rates times exposure, added up over ages."""

from typing import Any

import numpy as np
import pandas as pd

from apcstan.arrays import Array, positions
from apcstan.errors import DataWarning, InputError, check_choice, count_of, listing, warn
from apcstan.forecasting.forecast import Forecast
from apcstan.models import strata_exposure
from apcstan.models.fit import Fit
from apcstan.models.rates import Rates
from apcstan.models.scope import has_strata
from apcstan.reading import age_groups, exposures
from apcstan.summaries import caveats
from apcstan.summaries.age_coverage import has_events
from apcstan.summaries.period_sums import ESTIMATES, estimates, sum_by_period
from apcstan.summaries.populations import for_each_population
from apcstan.tables.grid import distinct_intervals


def expected_events(
    result: Fit | Forecast,
    exposure: Any = None,
    prob: float = 0.95,
    *,
    observed: bool = True,
    by: str = "period",
    **read_options: Any,
) -> pd.DataFrame:
    """For each period, the events in `exposure`.

    Args:
        result: A fit or a forecast.
        exposure: A file, DataFrame or labelled Series of population or person-years; or a number
            for each cell. By default it is the table's own, or that of the forecast. A forecast
            that has none keeps each age's last, with a warning.
        prob: The probability that each interval holds.
        observed: As in `total_fertility_rate`.
        by: "period", or "age" for a row for each age in each period.
        **read_options: `ages` and `periods` choose the cells to add up. `where`, `age`, `period`,
            `cohort`, `sheet`, `encoding` and `decimal` are as in `read`, and `column` names the
            column of exposure.

    Returns:
        A DataFrame with a row for each period: the `mean`, and an interval from `lower` to `upper`.

    Examples:
        >>> import apcstan
        >>> births = apcstan.datasets.puerto_rico()
        >>> fit = apcstan.fit(births, family="negbin", interaction=True, method="laplace", seed=1)
        >>> first = apcstan.expected_events(fit).iloc[0]
        >>> print(first["period"], f"{first['mean']:.1e}")
        1950-1954 4.2e+05
    """
    check_choice("by", by, ("period", "age"))

    def events(rates: Rates, observed: bool) -> pd.DataFrame:
        rates, is_chosen = in_exposure(
            rates, exposure, read_options, for_all_strata=has_strata(result)
        )
        if not rates.is_forecast:
            _check_gaps(rates, is_chosen)
        add_up = _events_by_age if by == "age" else _events_by_period
        return add_up(rates, is_chosen, prob, observed)

    return for_each_population(result, events, observed)


def in_exposure(
    rates: Rates, exposure: Any, read_options: dict[str, Any], *, for_all_strata: bool
) -> tuple[Rates, Array]:
    """The rates with a user's exposure, if one is given, and which cells the options choose."""
    options = strata_exposure.read_options_for(
        rates.scope, exposure, read_options, for_all_strata=for_all_strata
    )
    _check_not_by_stratum(rates, exposure, options)
    is_chosen = exposures.selected_cells(rates.grid, options)
    if exposure is None:
        exposures.check_unused(options)
        _check_own_exposure(rates, is_chosen)
        return rates, is_chosen
    given = exposures.exposure_on(exposure, rates.table, rates.grid, options)
    _check_shares(rates, is_chosen)
    return rates.with_exposure(np.where(is_chosen, given, rates.exposure)), is_chosen


def _events_by_period(rates: Rates, is_chosen: Array, prob: float, observed: bool) -> pd.DataFrame:
    grid = rates.grid
    frame = sum_by_period(rates, _weights(rates, is_chosen), prob, observed)
    if not is_chosen.all():
        frame["ages"] = age_groups.describe_runs(grid.age_low[is_chosen], grid.age_high[is_chosen])
    return frame[frame["period_start"].isin(grid.period_low[is_chosen])].reset_index(drop=True)


def _events_by_age(rates: Rates, is_chosen: Array, prob: float, observed: bool) -> pd.DataFrame:
    grid = rates.grid
    is_eventless = ~has_events(rates.table, grid)
    weights = np.where(is_eventless, 0, _weights(rates, is_chosen))
    is_listed = is_chosen & (~np.isnan(rates.exposure) | is_eventless)
    _, _, square = distinct_intervals(grid.period_low, grid.age_low)  # joins two Lexis triangles
    age_labels = grid.cell_labels("age")
    period_labels = grid.cell_labels("period")
    rows = []
    for number in np.unique(square[is_listed]):
        cells = positions(is_listed & (square == number))
        events = rates.draws(cells, observed=observed) @ weights[cells]
        place = {
            "age": age_labels[cells[0]],
            "period": period_labels[cells[0]],
            "age_start": max(grid.age_low[cells[0]], 0.0),
            "period_start": grid.period_low[cells[0]],
        }
        rows.append(place | estimates(events, prob))
    return pd.DataFrame(rows, columns=["age", "period", "age_start", "period_start", *ESTIMATES])


def _weights(rates: Rates, is_chosen: Array) -> Array:
    """Each cell's events for a rate of 1 in the table's unit."""
    return np.where(is_chosen, np.nan_to_num(rates.exposure), 0) / rates.table.per


def _check_not_by_stratum(rates: Rates, exposure: Any, options: dict[str, Any]) -> None:
    scope = rates.scope
    if scope.is_total_of_all and strata_exposure.strata_columns_in(exposure, scope.stack, options):
        raise InputError(
            "This exposure is by stratum, and the total's rates have been weighed already. Give it "
            "with the whole fit for each stratum's events, or to forecast() as exposure=."
        )


def _check_own_exposure(rates: Rates, is_chosen: Array) -> None:
    """Refuse a table that has no exposure, and warn of a future one that is only assumed."""
    if rates.table.kind != "counts" and not np.isfinite(rates.exposure[is_chosen]).all():
        raise InputError("The table has rates and no exposure. Give exposure=.")
    if rates.exposure_is_assumed is not None:
        _check_future_exposure(rates, rates.exposure_is_assumed, is_chosen)


def _check_gaps(rates: Rates, is_chosen: Array) -> None:
    table = rates.table
    lacking = positions(is_chosen & np.isnan(rates.exposure) & has_events(table, rates.grid))
    if len(lacking):
        warn(
            f"The sums leave out {count_of(len(lacking), 'cell')} without exposure (first: "
            f"{table.name_cell(lacking[0])}). Give exposure= to include them.",
            DataWarning,
        )


def _check_future_exposure(rates: Rates, is_assumed: Array, is_chosen: Array) -> None:
    """Add a caveat where chosen cells of a forecast keep their age's last exposure."""
    is_lacking = is_assumed & is_chosen
    if not is_lacking.any():
        return
    whose = caveats.for_stratum(rates.scope)
    if rates.table.source.future or not is_assumed.all():
        ages = listing(dict.fromkeys(rates.grid.cell_labels("age")[is_lacking]), 6)
        periods = listing(dict.fromkeys(rates.grid.cell_labels("period")[is_lacking]), 6)
        message = (
            f"The future exposure{whose} does not cover {periods} (ages {ages}), where each age "
            "keeps its last. Give theirs too with forecast(..., exposure=), or leave them out "
            "with periods= or ages=."
        )
    else:
        message = (
            f"No future population was given{whose}, so each age keeps its last, and the events "
            "leave out any growth or ageing. Give one with forecast(..., exposure=)."
        )
    caveats.add(caveats.Caveat("exposure", rates.scope, is_lacking.sum(), message, DataWarning))


def _check_shares(rates: Rates, is_chosen: Array) -> None:
    """Add a caveat where a total's exposure is shared among its strata as it last was."""
    if rates.exposure_is_assumed is None or not rates.scope.is_total:
        return
    is_lacking = rates.exposure_is_assumed & is_chosen
    populations = set(rates.scope.summands.people)  # causes of death have one between them
    if is_lacking.any() and len(populations) > 1:
        message = (
            "The forecast lacks the future population of its strata, so each keeps its last share "
            "of this exposure at every age. Give theirs with forecast(..., exposure=)."
        )
        caveats.add(caveats.Caveat("shares", rates.scope, is_lacking.sum(), message, DataWarning))
