"""`Headline`: the summary that people quote for a table, chosen from what its rates look like."""

import re
from typing import Any, NamedTuple

import numpy as np

from apcstan.forecasting import all_causes
from apcstan.models.fit import Fit, fit_view
from apcstan.reading import column_names
from apcstan.summaries import age_coverage
from apcstan.summaries.catalogue import Summary
from apcstan.summaries.fertility import rates_by_age, total_fertility_rate
from apcstan.summaries.life_tables import life_expectancy
from apcstan.summaries.standardised_rates import age_standardised_rate
from apcstan.tables.table import Table

_BIRTHS = (0.4, 12.0)  # to a woman: wider than any population's
_PEAK_AGES = (18, 38)
_MOST_AT_LAST_AGE = 0.4  # of the peak's rate
# These have the level and the shape of fertility.
_LIKE_BIRTHS = re.compile(r"\b(marriages?|nuptial|divorc|abortions?|pregnanc|concepti|migra)")


class Headline(NamedTuple):
    summary: Summary
    options: dict[str, Any]
    name: str  # as the subject of a sentence
    unit: str  # as it follows a figure
    events: str  # what they are called
    definition: str


def candidates(fit: Fit) -> list[Headline]:
    """The summaries that suit a fit's table, the best first. An outcome has none."""
    if fit.table.kind == "outcome":
        return []
    stack = fit_view(fit).scope.stack
    table = stack if fit.strata else fit.table
    are_causes = bool(fit.strata) and stack.shares_people
    headlines = []
    if has_birth_rates(fit.table) and not _is_like_births(table):
        headlines.append(_FERTILITY)
    elif all_causes.is_all_cause_mortality(table) and not are_causes:
        headlines += _life_expectancies(fit.table)
    return [*headlines, _standardised_rate(fit.table)]


def has_birth_rates(table: Table) -> bool:
    """Whether the rates span the ages of childbearing, with its level and its hump."""
    if not len(table.observed):
        return False
    young, old, rates = rates_by_age(table)
    peak = rates.argmax()
    return bool(
        young[0] <= 20
        and 44 <= old[-1] <= 60
        and _BIRTHS[0] <= rates @ (old - young) <= _BIRTHS[1]
        and _PEAK_AGES[0] <= (young[peak] + old[peak]) / 2 <= _PEAK_AGES[1]
        and rates[-1] <= _MOST_AT_LAST_AGE * rates[peak]
    )


def _is_like_births(table: Table) -> bool:
    """Whether the table's labels speak of something else."""
    source = table.source
    measures = [source.columns.get(role, "") for role in ("events", "rate")]
    words = column_names.words(" ".join([source.name, source.title, *measures]))
    if re.search(r"birth|fertil", words):
        return False
    return bool(_LIKE_BIRTHS.search(words) or all_causes.contrary_label(table))


_FERTILITY = Headline(
    summary=total_fertility_rate,
    options={},
    name="The total fertility rate",
    unit=" births for each woman",
    events="births",
    definition="The total fertility rate is the number of children that a woman would have at one "
    "period's rates.",
)


def _life_expectancies(table: Table) -> list[Headline]:
    """Over all of life if the last group is open, and else up to the last age that is known."""
    low, high = age_coverage.all_groups(table)
    first = low[0]
    is_open = np.isinf(high[-1])
    last = low[-1] if is_open else high[-1]
    whole = Headline(
        summary=life_expectancy,
        options={"age": first},
        name=f"Life expectancy at age {first:g}" if first else "Life expectancy at birth",
        unit=" years",
        events="deaths",
        definition="Life expectancy is the years that a person would go on to live at one period's "
        "death rates.",
    )
    partial = whole._replace(
        options={"age": first, "to_age": last},
        name=f"Life expectancy between ages {first:g} and {last:g}",
        definition=f"{whole.definition} Years after age {last:g} are not counted.",
    )
    return [whole, partial] if is_open else [partial]


def _standardised_rate(table: Table) -> Headline:
    unit = table.unit
    return Headline(
        summary=age_standardised_rate,
        options={},
        name="The age-standardised rate",
        unit=unit.removeprefix("rate") if unit.startswith("rate per ") else "",
        events="events",
        definition="The age-standardised rate is what the rate would be if the mix of ages were "
        "always that of the WHO's standard population, so ageing does not move it.",
    )
