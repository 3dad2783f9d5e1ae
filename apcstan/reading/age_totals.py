"""An age that is the sum of others, as where all ages have the code 0, 1 or 99."""

import math

import numpy as np

from apcstan.arrays import Array, positions
from apcstan.errors import InputError
from apcstan.reading import age_groups, label_columns, overlaps, row_filter
from apcstan.reading.label_meanings import Meanings
from apcstan.reading.measures import Measure
from apcstan.reading.notes import Notes
from apcstan.reading.records import Records
from apcstan.reading.respondents import combinations
from apcstan.tables import labels

_CHANCE = 1e-6  # of so exact a match anywhere, were the counts those of different people
_MOST_COLUMNS = 200  # periods and strata that are compared
_OVER_THE_NEXT = 4  # a total's people over those of any one age
_FEWEST_PARTS = 2
_UNSTATED = 0.05  # the share of a total that may be of unstated age
_FEWEST_AGES = 5  # others, for a match that is only near to be told of
_FEWEST_PERIODS = 4


def check(
    records: Records, used: Records, measure: Measure, meanings: Meanings, notes: Notes
) -> None:
    """Refuse an age that is the sum of a run of others, and warn if it is nearly that of all.

    Only an age that lies in the `used` records matters, though all of `records` are in the sums.
    """
    roles = [role for role in records.values if role != "rate"]
    if not roles or "age" not in records.bounds or "age" not in used.bounds:
        return
    try:
        records = overlaps.resolve(records, {}, Notes())
    except InputError:  # ages= has left out the groups that overlap
        return
    low, high, group = records.groups("age")
    counts = _ages_by_periods(records, group, roles[0])
    used_low, used_high = used.bounds["age"]
    is_used = (low >= used_low.min()) & (low < used_high.max())
    is_used &= ~np.isin(low, meanings.starts_in_use())
    sizes = counts.sum(axis=1)
    all_ages = counts.sum(axis=0)
    has_most_people = _has_most_people(records, low, high, group)
    for index in positions(is_used):
        age = f"In {measure.table.name}, the age {labels.label_of(low[index], high[index])}"
        if (run := _run_that_adds_up(counts, sizes, index)) is not None:
            raise InputError(
                f"{age} is the sum of the ages {age_groups.describe_runs(low[run], high[run])} in "
                f"every period, so they would count twice. {_advice(measure, low[index], meanings)}"
            )
        if len(counts) <= _FEWEST_AGES:
            continue
        if has_most_people[index] or _is_nearly_the_rest(counts[index], all_ages):
            advice = _advice(measure, low[index], meanings)
            notes.caution(f"{age} has nearly the sum of all the others, or more. {advice}")


def _has_most_people(records: Records, low: Array, high: Array, group: Array) -> Array:
    """For each age, whether it has the exposure of all others together, and is no wider."""
    people = np.bincount(group, np.nan_to_num(records.values.get("exposure", 0 * group)))
    width = high - low
    second_most = np.sort(people)[-2:][0]
    others = people.sum() - people
    # At the oldest ages too one group has most people, but then the next has most of the rest.
    stands_out = (people > (1 - _UNSTATED) * others) & (2 * second_most < others)
    return stands_out & (people > _OVER_THE_NEXT * second_most) & (width <= np.median(width))


def _advice(measure: Measure, start: float, meanings: Meanings) -> str:
    _, texts = row_filter.factorize(measure.table.frame[measure.times["age"]])
    parsed = zip(texts, label_columns.parse_all(texts, meanings), strict=True)
    text = next((text for text, label in parsed if label and label.first == start), f"{start:g}")
    return (
        f"If it is a total, set it aside with labels={{{text!r}: 'total'}}. If the ages are codes, "
        "say in labels= what each stands for. If it is an age, say so with "
        f"labels={{{text!r}: {text!r}}}."
    )


def _ages_by_periods(records: Records, age: Array, role: str) -> Array:
    """The values in the periods and strata that have most, with 0 where there is none."""
    other = records.groups(records.other_term("age")).of_record
    column, _ = combinations([records.split_by_stratum(other), records.half + 1])
    values = np.nan_to_num(records.values[role]).clip(0)
    fullest = np.argsort(-np.bincount(column, values), kind="stable")[:_MOST_COLUMNS]
    place = np.full(column.max() + 1, -1)
    place[fullest] = np.arange(len(fullest))
    counts = np.zeros((age.max() + 1, len(fullest) + 1))
    counts[age, place[column]] = values
    return counts[:, :-1]


def _run_that_adds_up(counts: Array, sizes: Array, index: int) -> Array | None:
    """The ages that add up to this one: all the others, or a run just before or after it."""
    ages = np.arange(len(counts))
    whole = counts[index]
    total = sizes[index]
    runs = [np.delete(ages, index)]
    for side in (ages[index + 1 :], ages[:index][::-1]):
        length = np.searchsorted(sizes[side].cumsum(), total * (1 + 1e-6), side="right")
        runs.append(side[:length])
    for run in runs:
        trials = 1 if len(run) == len(counts) - 1 else len(counts) ** 2
        is_near = abs(sizes[run].sum() - total) < 1e-5 * total
        if is_near and len(run) >= _FEWEST_PARTS and _is_sum(whole, counts[run], trials):
            return np.sort(run)
    return None


def _is_sum(whole: Array, parts: Array, trials: int) -> bool:
    """Whether they agree in every period, in a way that neither chance nor a formula gives."""
    if not np.allclose(parts.sum(axis=0), whole, rtol=1e-5, atol=0):
        return False
    shares = parts[:, whole > 0] / whole[whole > 0]
    has_noise = np.ptp(shares, axis=1).max() > 1e-3
    log_chance = -np.log(4 * np.pi * np.unique(whole[whole >= 1])).sum() / 2
    return bool(has_noise and log_chance < math.log(_CHANCE / trials))


def _is_nearly_the_rest(whole: Array, all_ages: Array) -> bool:
    if len(np.unique(whole)) < _FEWEST_PERIODS:
        return False
    left = 2 * whole - all_ages
    return bool(((left >= -1e-3 * whole) & (left <= _UNSTATED * whole)).all())
