"""`LongTerm`: the rate of change towards which a forecast's recent trend fades."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from apcstan.arrays import Array
from apcstan.errors import InputError, check_number, quoted, suggestion
from apcstan.forecasting import all_causes
from apcstan.forecasting.history import History
from apcstan.tables import labels
from apcstan.tables.grid import Grid
from apcstan.tables.table import Table

SLOWEST_FADING = 0.7  # the most of a gap to a stated rate that is left after five years
OLDEST_AGES = (90, 100)  # over which "past" goes from the table's drift to the age's own
_FASTEST = 50.0  # % a year
_FRACTION = 0.05  # % a year; a smaller rate was probably meant as a fraction
_FEWEST_YEARS = 10.0  # of data, from which a table's mean drift is assumed to go on
NO_AGE = 150.0  # where an open range of ages ends
_FORMS = 'Give % a year, as in -1.2; a mapping by age, as in {60: -1.5, 100: 0}; or "past".'


@dataclass(frozen=True)
class LongTerm:
    kind: Literal["zero", "past", "stated"]
    is_default: bool = False  # chosen from the table, and not by the user
    objection: str = ""  # why the default is 0 for what look like deaths from all causes
    ages: tuple[float, ...] = ()  # at which a stated rate is given, in ascending order
    percents: tuple[float, ...] = ()  # a year, at each of those ages

    def slopes(self, history: History, grid: Grid) -> Array:
        """For each age, the change in its predictor in a year."""
        if self.kind == "zero":
            return np.zeros(len(grid.age))
        if self.kind == "stated":
            return np.log1p(np.interp(grid.age.start, self.ages, self.percents) / 100)
        # One drift forecasts better than each age's own: those that fell most have seldom gone on
        # doing so. But the oldest have always gained least.
        drift, own_drifts = history.mean_drifts()
        slopes = drift + np.interp(grid.age.start, OLDEST_AGES, (0, 1)) * (own_drifts - drift)
        if not self.is_default:
            return slopes
        # Nobody would assume that mortality goes on rising for ever.
        return slopes.clip(max=0) if drift < 0 else np.zeros(len(slopes))


def long_term_for(
    table: Table, value: Any, damping: float | None, lookback: float | None
) -> LongTerm:
    """The argument `long_term`, checked; or else what suits the table."""
    if value is None:
        return default_for(table, lookback) if damping is None else LongTerm("zero")
    if isinstance(value, str) and value == "past":
        return LongTerm("past")
    if isinstance(value, Mapping | pd.Series) and len(value):
        ages, percents = zip(*_points_by_age(value), strict=True)
    elif isinstance(value, numbers.Real):
        if _percent("long_term", value) == 0:
            return LongTerm("zero")
        ages, percents = (0.0,), (float(value),)
    else:
        raise InputError(f"long_term is {quoted(value)}.{suggestion(value, ['past'])} {_FORMS}")
    if table.kind == "outcome":
        raise InputError(
            "long_term is in % a year, which suits rates, and the table has an outcome. Give "
            'long_term="past" or 0.'
        )
    return LongTerm("stated", ages=ages, percents=percents)


def default_for(table: Table, lookback: float | None) -> LongTerm:
    """Deaths from all causes have kept to their mean drift. Births and single diseases have not."""
    if not all_causes.has_all_cause_rates(table):
        return LongTerm("zero", is_default=True)
    grid = table.grid
    years = grid.period_high[table.observed].max() - grid.period_low[table.observed].min()
    if label := all_causes.contrary_label(table):
        objection = f"{quoted(label)} suggests that these are not deaths from all causes"
    elif min(years, lookback or years) < _FEWEST_YEARS:
        objection = f"under {_FEWEST_YEARS:g} years are too few to judge a lasting drift"
    else:
        return LongTerm("past", is_default=True)
    return LongTerm("zero", is_default=True, objection=objection)


def doubts(long_term: LongTerm, table: Table) -> tuple[str, ...]:
    """Warnings of the two usual slips: a fraction for a percentage, and the sign of a fall."""
    if long_term.kind != "stated":
        return ()
    largest = max(long_term.percents, key=abs)
    texts = []
    if 0 < abs(largest) < _FRACTION:
        texts.append(
            f"long_term is in % a year, so {largest:g} is almost no change. For "
            f"{100 * largest:g}% a year, give {100 * largest:g}."
        )
    if largest > 0 and sum(long_term.percents) > 0 and all_causes.is_all_cause_mortality(table):
        texts.append(
            f"A long_term of {largest:g} makes these death rates rise for ever. For an "
            "improvement, give a negative number."
        )
    return tuple(texts)


def _points_by_age(mapping: Mapping[Any, Any] | pd.Series) -> list[tuple[float, float]]:
    """Ages in ascending order with their rates. A range of ages gives a point at each end."""
    spans = sorted(
        (*_first_and_last_age(age), _percent(f"long_term at age {age}", percent))
        for age, percent in mapping.items()
    )
    points: list[tuple[float, float]] = []
    for first, last, percent in spans:
        if points and first <= points[-1][0]:
            raise InputError(f"long_term has two rates for age {first:g}. Give one.")
        points += [(age, percent) for age in sorted({first, last})]
    return points


def _first_and_last_age(key: Any) -> tuple[float, float]:
    label = labels.parse(labels.text_of(key))
    if label is None or label.first > NO_AGE or label.last < label.first:
        raise InputError(
            f'long_term has the key {quoted(key)}, which is no age. Give ages such as 65, "65-84" '
            'or "85+".'
        )
    if label.form == "below":
        return 0.0, max(label.first - 1, 0.0)
    if label.form == "exact":
        return label.first, max(label.last - 1, label.first)
    if label.form in ("above", "dash"):
        return label.first, NO_AGE
    return label.first, label.last


def _percent(name: str, value: Any) -> float:
    return check_number(name, value, above=-_FASTEST, below=_FASTEST)
