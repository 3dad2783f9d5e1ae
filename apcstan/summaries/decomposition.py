"""`decompose`: how much of a change in events came from growth, from ageing and from rates."""

from typing import Any

import numpy as np
import pandas as pd

from apcstan.arrays import Array, positions
from apcstan.errors import DataWarning, InputError, listing
from apcstan.forecasting.forecast import Forecast
from apcstan.models import intervals
from apcstan.models.fit import Fit
from apcstan.models.rates import Rates, ViewOfRates
from apcstan.models.scope import by_population, has_strata
from apcstan.reading import age_groups, exposures
from apcstan.summaries import age_coverage, caveats, events
from apcstan.summaries.period_sums import estimates
from apcstan.summaries.populations import view_of_rates
from apcstan.summaries.series import YEARLY_EVENTS
from apcstan.tables import labels
from apcstan.tables.grid import Grid, distinct_intervals

PARTS = ("growth", "ageing", "rates", "total")
_COLUMNS = [
    *("part", "mean", "median", "sd", "lower", "upper"),
    *("percent", "percent_of_start", "start", "end", "ages", "unit"),
]
_ROUNDING = 1e-12  # a smaller relative difference is none


def decompose(
    result: Fit | Forecast,
    start: Any = None,
    end: Any = None,
    prob: float = 0.95,
    *,
    exposure: Any = None,
    observed: bool = True,
    **read_options: Any,
) -> pd.DataFrame:
    """Split the change in events between two periods into growth, ageing and rates.

    It is Das Gupta's symmetric form, so the parts add up to the total in every draw.

    Args:
        result: A fit or a forecast. With a forecast, either period may be past or future.
        start: The earlier period's label, or a year in it. By default it is a fit's first period,
            or the last one before a forecast.
        end: The later period, by default the last.
        prob: The probability that each interval holds.
        exposure: As in `expected_events`. With a forecast it is that of the future, and the past
            keeps the table's if that has one.
        observed: As in `total_fertility_rate`.
        **read_options: As in `expected_events`. `ages` chooses the ages.

    Returns:
        A DataFrame with a row for each `part`: growth (of the population), ageing (any change in
        its shares by age), rates, and their total. `mean`, `lower` and `upper` are in `unit`.
        `percent` is the part's share of the total change, and `percent_of_start` is against the
        events of the earlier period. With strata it has the rows of each.

    Examples:
        >>> import apcstan
        >>> births = apcstan.datasets.puerto_rico()
        >>> fit = apcstan.fit(births, family="negbin", interaction=True, method="laplace", seed=1)
        >>> parts = apcstan.decompose(fit, 1950, 2015).set_index("part")["mean"]
        >>> bool(parts["growth"] > 0 > parts["rates"])  # more women, each with fewer births
        True
    """
    intervals.tails(prob)
    if "periods" in read_options:
        raise InputError("The periods are start and end. Leave out periods=.")

    def parts_of(view: ViewOfRates) -> pd.DataFrame:
        lifetime = view.rates.with_past()
        ends = _ends(view.rates, start, end)
        given = _with_exposure(view.rates, ends, exposure, read_options, has_strata(result))
        is_chosen = exposures.selected_cells(lifetime.grid, {"ages": read_options.get("ages")})
        return _table(given, _cells(given, ends, is_chosen), ends, prob, observed)

    def parts_of_all() -> pd.DataFrame:
        table = by_population(view_of_rates(result), parts_of)
        if table["mean"].isna().all():
            raise InputError(
                f"No age has an exposure in both {table['start'][0]} and {table['end'][0]}. Give "
                "exposure=, or other periods."
            )
        return table

    return caveats.say_once(parts_of_all)


def das_gupta(people: Array, rates: Array) -> dict[str, Array]:
    """Draws of each part. `people` is 2 periods x ages, and `rates` 2 periods x draws x ages."""
    sizes = people.sum(axis=1)
    shares = people / sizes[:, None]
    # The other two factors are averaged over every order in which the three may change.
    weights = np.array([[1 / 3, 1 / 6], [1 / 6, 1 / 3]])
    parts = {
        "growth": np.einsum("ij,ia,jda->d", weights, shares, rates) * _change(sizes),
        "ageing": np.einsum("ij,i,jda,a->d", weights, sizes, rates, _change(shares)),
        "rates": np.einsum("ij,i,ja,da->d", weights, sizes, shares, _change(rates)),
    }
    return parts | {"total": parts["growth"] + parts["ageing"] + parts["rates"]}


def _change(factor: Array) -> Array:
    before, after = factor
    return np.where(np.isclose(after, before, rtol=_ROUNDING, atol=0), 0, after - before)


def _ends(rates: Rates, start: Any, end: Any) -> tuple[float, float]:
    """The years at which the two periods begin."""
    grid = rates.with_past().grid
    starts, ages = np.unique(grid.period_low, return_counts=True)
    whole = starts[ages == ages.max()]  # a table by age and cohort lacks ages in its first and last
    whole_past = whole[whole <= rates.table.grid.period_low.max()]
    first = whole_past[-1] if rates.is_forecast and len(whole_past) else whole[0]
    if start is not None:
        first = _period_of(start, grid, rates.is_forecast)
    last = whole[-1] if end is None else _period_of(end, grid, rates.is_forecast)
    if first >= last:
        raise InputError(
            f"The change is from the period of {first:g} to that of {last:g}. Give two periods, "
            "the earlier one first."
        )
    return first, last


def _period_of(label: Any, grid: Grid, is_forecast: bool) -> float:
    low, high, _ = distinct_intervals(grid.period_low, grid.period_high)
    names = labels.labels_of(low, high)
    if (index := labels.find(label, list(low), list(high))) is not None:
        return float(low[index])
    advice = "Forecast further" if is_forecast else "Give a forecast"
    raise InputError(
        f"There is no period {label!r}. Give one of {listing(names[:2])} and so on to {names[-1]}, "
        f"or a year in one. {advice} for a later one."
    )


def _with_exposure(
    rates: Rates,
    ends: tuple[float, float],
    exposure: Any,
    read_options: dict[str, Any],
    for_all_strata: bool,
) -> Rates:
    """The past and any future, with the exposure that was given for the two periods."""
    lifetime = rates.with_past()
    last_past = rates.table.grid.period_low.max()
    past_keeps_own = rates.is_forecast and rates.table.kind == "counts"
    if exposure is not None and past_keeps_own and ends[1] <= last_past:
        raise InputError(
            "With a forecast, exposure= is that of the future, and both periods are past. Leave it "
            "out, or give the fit."
        )
    combined = lifetime.exposure.copy()
    for period in ends:
        is_past = period <= last_past
        era = rates.past if is_past and rates.past else rates
        keeps_own = is_past and past_keeps_own
        options = {"ages": read_options.get("ages")} if keeps_own else read_options
        era, _ = events.in_exposure(
            era,
            None if keeps_own else exposure,
            options | {"periods": (period, period)},
            for_all_strata=for_all_strata,
        )
        combined[lifetime.grid.period_low == period] = era.exposure[era.grid.period_low == period]
    return lifetime if exposure is None else lifetime.with_exposure(combined)


def _cells(rates: Rates, ends: tuple[float, float], is_chosen: Array) -> Array:
    """2 periods x the chosen ages whose exposure is known in both. There may be none."""
    grid = rates.grid
    is_used = is_chosen & age_coverage.has_events(rates.table, grid)
    ages = np.unique(rates.table.grid.age.node[is_used[: len(rates.table)]])
    by_period = [positions(is_used & (grid.period_low == period)) for period in ends]
    for period, cells in zip(ends, by_period, strict=True):
        if len(cells) != len(ages):
            raise InputError(
                f"The period {_name_of(grid, period)} lacks some ages. Give another, or fewer "
                "ages with ages=."
            )
    cells = np.array(by_period)
    people = rates.exposure[cells]
    is_known = ~np.isnan(people).any(axis=0)
    is_known &= people[:, is_known].any(axis=1).all()  # a population of 0 has no shares
    if not is_known.all():
        lacking = cells[0, ~is_known]
        left_out = age_groups.describe_runs(grid.age_low[lacking], grid.age_high[lacking])
        message = (
            f"The decomposition{caveats.for_stratum(rates.scope)} leaves out ages {left_out}, "
            "which lack an exposure in one of the two periods. Give exposure= to include them."
        )
        caveats.add(caveats.Caveat("lacking", rates.scope, len(lacking), message, DataWarning))
    return cells[:, is_known]


def _table(
    rates: Rates, cells: Array, ends: tuple[float, float], prob: float, observed: bool
) -> pd.DataFrame:
    grid = rates.grid
    start, end = (_name_of(grid, period) for period in ends)
    if not cells.size:
        blank = pd.DataFrame(np.nan, range(len(PARTS)), _COLUMNS)
        return blank.assign(part=PARTS, start=start, end=end, ages="", unit="events")

    people = rates.exposure[cells]
    widths = (grid.period_high - grid.period_low)[cells[:, :1]]
    unit = "events"
    if widths[0] != widths[1]:
        unit = YEARLY_EVENTS
        people = people / widths
        message = (
            f"{start} and {end} differ in length, so the change is in events a year, and not in a "
            "period."
        )
        caveats.add(caveats.Caveat("lengths", rates.scope, 0, message, DataWarning))

    draws = rates.draws(cells.ravel(), observed=observed) / rates.table.per
    by_period = np.array(np.split(draws, 2, axis=1))
    parts = das_gupta(people, by_period)
    frame = pd.DataFrame([{"part": part} | estimates(parts[part], prob) for part in PARTS])
    total = parts["total"].mean()
    first_events = np.mean(by_period[0] @ people[0])
    return frame.assign(
        percent=100 * frame["mean"] / (total or np.nan) + 0.0,  # or 0 would print as -0.0
        percent_of_start=100 * frame["mean"] / (first_events or np.nan),
        start=start,
        end=end,
        ages=age_groups.describe_runs(grid.age_low[cells[0]], grid.age_high[cells[0]]),
        unit=unit,
    )[_COLUMNS]


def _name_of(grid: Grid, period: float) -> str:
    return str(grid.cell_labels("period")[grid.period_low == period][0])
