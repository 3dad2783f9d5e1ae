"""The arithmetic of a life table. Arrays are draws x age groups, and the groups meet."""

from typing import NamedTuple

import numpy as np

from apcstan.arrays import Array

# Andreev and Kingkade (2015), for males and for females: a0 is a line in m0 up to each limit.
_INFANTS = (
    ((0.02300, 0.14929, -1.99545), (0.08307, 0.02832, 3.26021), (np.inf, 0.29915, 0.0)),
    ((0.01724, 0.14903, -2.05527), (0.06891, 0.04667, 3.88089), (np.inf, 0.31411, 0.0)),
)
# Coale and Demeny's years lived at 1-4, from Preston, Heuveline and Guillot (2001), table 3.3.
_CHILDREN = (
    ((0.107, 1.651, -2.816), (np.inf, 1.352, 0.0)),
    ((0.107, 1.522, -1.518), (np.inf, 1.361, 0.0)),
)
_STEEPEST = 0.2  # of log mortality for a year of age: twice an adult's. More is counting noise
_NEARLY_ALL = 1 - 1e-6  # somebody survives a closed group, so that later ages have an expectancy


class Survival(NamedTuple):
    """For one person alive at the first age."""

    alive: Array  # at the start of each group
    deaths: Array
    years: Array  # lived in the group

    @property
    def years_left(self) -> Array:
        return np.cumsum(self.years[..., ::-1], axis=-1)[..., ::-1]

    @property
    def expectancy(self) -> Array:
        return self.years_left / self.alive

    def from_group(self, first: int) -> "Survival":
        """Draws for one person alive at the start of a later group."""
        survivors = self.alive[:, [first]]
        return Survival(*(column[:, first:] / survivors for column in self))

    def typical(self) -> "Survival":
        """One table from draws x ages, whose expectancy at every age is the draws' mean.

        A mean of the survivors would be ruled, at old ages, by the draws with the least mortality.
        """
        expectancy = self.expectancy.mean(axis=0)
        years_each = (self.years / self.alive).mean(axis=0)
        last_q = np.mean(self.deaths[:, -1] / self.alive[:, -1])
        q = np.append(1 - (expectancy - years_each)[:-1] / expectancy[1:], last_q).clip(0, 1)
        alive = np.cumprod(np.append(1, 1 - q[:-1])).clip(1e-300)
        return Survival(alive, alive * q, alive * years_each)


# In the notation of life tables, m is a death rate, q a probability of dying and n a group's width.


def of_rates(rates: Array, low: Array, high: Array) -> Survival:
    """The life table of deaths for each person-year."""
    is_closed = np.isfinite(high)
    m = rates[:, is_closed]
    n = (high - low)[is_closed]
    q = (n * m / (1 + (n - _years_of_the_dying(rates, low, high)) * m)).clip(max=_NEARLY_ALL)
    if not is_closed[-1]:
        q = np.c_[q, np.ones(len(q))]
    alive = np.cumprod(np.c_[np.ones(len(q)), 1 - q[:, :-1]], axis=1).clip(1e-300)
    years_each = np.divide(q, rates, out=np.tile(high - low, (len(q), 1)), where=rates > 0)
    return Survival(alive, alive * q, alive * years_each)


def rates_of_probabilities(q: Array, span: Array, low: Array, high: Array) -> Array:
    """Death rates from the probability of dying within `span` years.

    Where that span is the whole group, the life table of these rates has the same q.
    """
    q = q.clip(max=_NEARLY_ALL)
    rates = -np.log1p(-q) / span
    is_closed = np.isfinite(high)
    spans_group = np.isclose(span, high - low)[is_closed]
    n = span[is_closed]
    q = q[:, is_closed]
    for _ in range(4):  # the years depend a little on the rates
        years = n - (n - _years_of_the_dying(rates, low, high)) * q
        rates[:, is_closed] = np.where(spans_group, q / years, rates[:, is_closed])
    return rates


def _years_of_the_dying(rates: Array, low: Array, high: Array) -> Array:
    """The life table's ax, in the closed groups.

    Within a group deaths thin out at the death rate, less the rise of its log with age. This is
    Greville's rule in a form that stays inside the group, and it is exact for a constant rate.
    """
    is_closed = np.isfinite(high)
    m = rates[:, is_closed]
    n = (high - low)[is_closed]
    start = low[is_closed]
    rise = np.zeros(m.shape)
    if len(n) > 1:
        rise = np.gradient(np.log(m.clip(1e-12)), start + n / 2, axis=1).clip(-_STEEPEST, _STEEPEST)
    decay = n * (m - rise)
    decay = np.where(np.abs(decay) < 1e-4, 1e-4, decay).clip(max=500)
    years = n * (1 / decay - 1 / np.expm1(decay))
    starts_at_birth = len(n) > 0 and start[0] == 0
    if starts_at_birth and n[0] > 1:
        years[:, 0] = n[0] / 5  # most of these deaths are in the first year
    elif starts_at_birth and n[0] == 1:
        years[:, 0] = _mean_of_the_sexes(_INFANTS, m[:, 0])
        if len(n) > 1 and n[1] == 4:
            years[:, 1] = _mean_of_the_sexes(_CHILDREN, m[:, 0])
    return years


def _mean_of_the_sexes(
    rules: tuple[tuple[tuple[float, float, float], ...], ...], m0: Array
) -> Array:
    by_sex = []
    for rule in rules:
        applies = [m0 < limit for limit, _, _ in rule]
        years = [intercept + slope * m0 for _, intercept, slope in rule]
        by_sex.append(np.select(applies, years))
    return np.mean(by_sex, axis=0)
