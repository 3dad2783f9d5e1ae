"""Recognising a table of deaths from all causes, whose fall a forecast assumes to go on."""

import re

import numpy as np

from apcstan.arrays import Array
from apcstan.reading import column_names, row_filter
from apcstan.tables.stack import Stack
from apcstan.tables.table import Table

# Age, and the lowest and highest yearly death rates. They lie well outside those of national life
# tables, from Japanese women today to the nineteenth century.
_BOUNDS = np.array(
    [
        (20, 0.00008, 0.03),
        (40, 0.0003, 0.05),
        (60, 0.002, 0.09),
        (70, 0.005, 0.16),
        (80, 0.018, 0.3),
        (90, 0.07, 0.6),
    ]
)
_OLD_AGE = 65.0
# The rise of the log rate with a year of old age, by Gompertz's law. Cancers level off.
_RISE = (0.065, 0.17)
_LEAST_RATE_AT_95 = 0.11  # on that line: where mortality is low, it rises the more steeply
_LEAST_LAST_AGE = 78.0  # before it, the incidence of all cancers looks the same
_YEARS_IN_OPEN_GROUP = 6.0  # how far the deaths of one such as 80+ lie above its start
_FEWEST_EVENTS = 20.0  # at an age, for its rate to count

# The numbers cannot tell: dementia's prevalence and heart disease have mortality's level and rise.
_OTHER_MEASURE = re.compile(
    r"\b(in[cz]iden|pr[ea]valen|diagnos|admission|morbid)|\b(cases|dalys?|ylds?|ylls?)\b"
)
_ONE_CAUSE = re.compile(
    r"\b(cancer|neoplas|dementia|alzheimer|cardi[ao]|circulat|ischa?em)"
    r"|\b(heart|stroke|cvd|ihd|chd)\b"
)


def is_all_cause_mortality(table: Table) -> bool:
    return has_all_cause_rates(table) and not contrary_label(table)


def contrary_label(table: Table) -> str:
    """The first of the table's labels that speaks of another measure or of one cause, if any."""
    stack = Stack.of(table)
    source = stack.source
    for column, text in source.subject:
        if row_filter.is_of_causes(column) and not row_filter.is_called_all_causes(text):
            return text
    measures = [source.columns.get(role, "") for role in ("events", "rate")]
    texts = [source.name, source.title, *measures, *dict(source.subject).values()]
    # The strata may be causes that add up to all, but they may not be other measures.
    for pattern, labels in {_OTHER_MEASURE: [*texts, *stack.names], _ONE_CAUSE: texts}.items():
        for label in labels:
            if pattern.search(column_names.words(label)):
                return label
    return ""


def has_all_cause_rates(table: Table) -> bool:
    """Whether the rates have the level of deaths from all causes, and their rise with age."""
    stack = Stack.of(table)
    if stack.kind == "outcome":
        return False
    ages, rates = _adult_rates(stack)
    is_old = ages >= _OLD_AGE
    if is_old.sum() < 2 or ages[-1] < _LEAST_LAST_AGE:
        return False
    log_rates = np.log(rates.clip(1e-300))
    lowest, highest = _log_bounds(ages)
    if ((log_rates < lowest) | (log_rates > highest)).any():
        return False
    rise, log_rate_at_95 = np.polyfit(ages[is_old] - 95, log_rates[is_old], 1)
    return bool(_RISE[0] <= rise <= _RISE[1] and np.exp(log_rate_at_95) >= _LEAST_RATE_AT_95)


def _log_bounds(ages: Array) -> tuple[Array, Array]:
    """The lowest and the highest log rate at each age."""
    bound_ages, lowest, highest = _BOUNDS.T
    return np.interp(ages, bound_ages, np.log(lowest)), np.interp(ages, bound_ages, np.log(highest))


def _adult_rates(stack: Stack) -> tuple[Array, Array]:
    """The ages that have bounds and enough data, and their rates over all periods and strata."""
    grid = stack.part(0).grid
    is_seen = stack.by_stratum(~np.isnan(stack.value))
    if stack.kind == "counts":
        events = np.where(is_seen, stack.by_stratum(stack.events), 0)[stack.counted].sum(axis=0)
        exposure = stack.total_exposure(np.where(is_seen, stack.by_stratum(stack.exposure), 0))
    else:
        events = np.nansum(stack.by_stratum(stack.value), axis=0) / stack.per
        exposure = is_seen.sum(axis=0)
    is_open = np.isinf(grid.age_high)
    cell_age = np.where(is_open, grid.age_low + _YEARS_IN_OPEN_GROUP, grid.age_at)
    # Five-year groups, so that a single year's noise decides nothing.
    _, group = np.unique(cell_age // 5, return_inverse=True)
    group_exposure = np.bincount(group, exposure).clip(1e-300)
    ages = np.bincount(group, exposure * cell_age) / group_exposure
    rates = np.bincount(group, events) / group_exposure

    is_kept = (ages >= _BOUNDS[0, 0]) & (ages <= _BOUNDS[-1, 0] + 5)
    if stack.kind == "counts":
        lowest, _ = _log_bounds(ages)
        is_kept &= group_exposure * np.maximum(rates, np.exp(lowest)) >= _FEWEST_EVENTS
    return ages[is_kept], rates[is_kept]
