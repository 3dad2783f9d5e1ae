"""`expected_events`: rates times exposure, added up over ages."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from apcstan.arrays import Array, positions
from apcstan.errors import DataWarning, InputError, check_choice, counted, listing, warn
from apcstan.forecasting.methods import Forecast
from apcstan.models import intervals, populations
from apcstan.models.fit import Fit
from apcstan.models.strata_fit import TotalFit
from apcstan.reading import age_groups, exposures
from apcstan.summaries.age_coverage import has_events
from apcstan.summaries.fertility import _by_period, _grid, _table
from apcstan.tables.grid import distinct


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
            for each cell. By default it is the table's own, or that of the forecast.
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
        >>> fit = apcstan.fit(births, family="negbin", method="laplace", seed=1)
        >>> first = apcstan.expected_events(fit).iloc[0]
        >>> print(first["period"], f"{first['mean']:.1e}")
        1950-1954 4.2e+05
    """
    if populations.has_strata(result):

        def one(part: Any) -> pd.DataFrame:
            own = populations.exposure_options(
                getattr(part, "fit", part), exposure, read_options, True
            )
            return expected_events(part, exposure, prob, observed=observed, by=by, **own)

        return populations.by_stratum(result, one)
    by = check_choice("by", by, ("period", "age"))
    table, grid = _table(result), _grid(result)
    fit = result.fit if isinstance(result, Forecast) else result
    read_options = populations.exposure_options(fit, exposure, read_options, of_all=False)
    if isinstance(fit, TotalFit) and populations.strata_in(exposure, fit, read_options):
        raise InputError(
            "This exposure is by stratum, and the total's rates have been weighed already. Give it "
            "with the whole fit for each stratum's events, or to forecast() as exposure=."
        )
    wanted = exposures.chosen(grid, read_options)
    if exposure is not None:
        sizes = exposures.exposure_on(exposure, table, grid, read_options)
        if isinstance(result, Forecast):
            result = replace(result, _exposure=np.where(wanted, sizes, result._exposure))
    else:
        exposures.check_unused(read_options)
        sizes = result._exposure if isinstance(result, Forecast) else table.exposure
        if table.kind != "counts" and not np.isfinite(sizes[wanted]).all():
            raise InputError("The table has rates and no exposure. Give exposure=.")
        if isinstance(result, Forecast):
            _warn_of_gaps(result, wanted)
        elif len(lacking := positions(wanted & np.isnan(sizes) & has_events(table, grid))):
            warn(
                f"The sums leave out {counted(len(lacking), 'cell')} without exposure (first: "
                f"{table.name_cell(lacking[0])}). Give exposure= to include them.",
                DataWarning,
            )
    weights = np.where(wanted, np.nan_to_num(sizes), 0) / table.per
    if by == "age":
        known = ~np.isnan(sizes) | ~has_events(table, grid)
        return _by_age(result, prob, observed, weights, wanted & known)
    frame = _by_period(result, prob, observed, weights)
    if not wanted.all():
        covered = age_groups.written(grid.age_low[wanted], grid.age_high[wanted])
        frame = frame.assign(ages=covered)
    return frame[frame["period_start"].isin(grid.period_low[wanted])].reset_index(drop=True)


def _by_age(
    result: Fit | Forecast, prob: float, observed: bool, weights: Array, wanted: Array
) -> pd.DataFrame:
    grid, rows = _grid(result), []
    weights = weights * has_events(_table(result), grid)
    square = distinct(grid.period_low, grid.age_low)[2]  # joins two Lexis triangles
    age, period = grid.cell_labels("age"), grid.cell_labels("period")
    drawn = result._values(observed) if isinstance(result, Forecast) else np.empty(0)
    for number in np.unique(square[wanted]):
        cells = positions(wanted & (square == number))
        rates = drawn[:, cells] if isinstance(result, Forecast) else result._values(cells, observed)
        events, cell = rates @ weights[cells], cells[0]
        row = {"age": age[cell], "period": period[cell], "age_start": max(grid.age_low[cell], 0.0)}
        row |= {"period_start": grid.period_low[cell], "median": np.median(events)}
        rows.append(row | intervals.summarise(events, prob))
    columns = ["age", "period", "age_start", "period_start", "mean", "median", "sd"]
    return pd.DataFrame(rows, columns=[*columns, "lower", "upper"])


def _warn_of_gaps(ahead: Forecast, wanted: Array) -> None:
    lacking = ahead._carried & wanted
    if lacking.any() and (ahead.fit.table.source.future or not ahead._carried.all()):
        groups, periods = (
            listing(dict.fromkeys(ahead._grid.cell_labels(term)[lacking]), 6)
            for term in ("age", "period")
        )
        warn(
            f"The future exposure does not cover {periods} (ages {groups}), where each age keeps "
            "its last. Give exposure= for them, or leave them out with periods= or ages=.",
            DataWarning,
        )
