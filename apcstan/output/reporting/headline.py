"""`Headline`: the summary that people quote for a table, chosen from what its rates look like."""

from typing import Any, NamedTuple

import numpy as np

from apcstan.errors import InputError, listing
from apcstan.forecasting import all_causes
from apcstan.models.fit import Fit, fit_view
from apcstan.output.reporting import subject
from apcstan.reading import column_names
from apcstan.summaries import age_coverage, catalogue
from apcstan.summaries.catalogue import Summary
from apcstan.summaries.fertility import rates_by_age, total_fertility_rate
from apcstan.summaries.life_tables import life_expectancy
from apcstan.summaries.paper_table import per_suffix
from apcstan.summaries.standardised_rates import age_standardised_rate
from apcstan.tables.table import Table

_BIRTHS = (0.4, 12.0)  # to a woman: wider than any population's
_PEAK_AGES = (18, 38)
_MOST_AT_LAST_AGE = 0.4  # of the peak's rate


class Headline(NamedTuple):
    summary: Summary
    options: dict[str, Any]
    name: str  # as the subject of a sentence
    unit: str  # as it follows a figure
    events: str  # what they are called
    definition: str
    is_asked_for: bool = False  # so that a refusal is an error, and not a remark on the page


def candidates(
    fit: Fit, summary: str | Summary | None = None, standard: Any = "who"
) -> list[Headline]:
    """The summaries that suit a fit's table, the best first, unless one is asked for."""
    if fit.table.kind == "outcome":
        return []
    by_summary: dict[Summary, list[Headline]] = {
        total_fertility_rate: [_FERTILITY],
        life_expectancy: _life_expectancies(fit.table),
        age_standardised_rate: [_standardised_rate(fit.table, standard)],
    }
    if summary is None:
        return by_summary[_usual_summary(fit)] + by_summary[age_standardised_rate]
    if (function := catalogue.function_of(summary)) not in by_summary:
        names = listing(known.__name__ for known in by_summary)
        raise InputError(f"A report cannot lead with that summary. Give one of {names}.")
    *others, last = by_summary[function]
    return [*others, last._replace(is_asked_for=True)]


def _usual_summary(fit: Fit) -> Summary:
    stack = fit_view(fit).scope.stack
    table = stack if fit.strata else fit.table
    are_causes = bool(fit.strata) and stack.shares_people
    if _has_birth_rates(fit.table) and _may_be_births(table):
        return total_fertility_rate
    if all_causes.is_all_cause_mortality(table) and not are_causes:
        return life_expectancy
    return age_standardised_rate


def _has_birth_rates(table: Table) -> bool:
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


def _may_be_births(table: Table) -> bool:
    """Whether the labels name births, or nothing. Marriages and arrests have the same hump."""
    source = table.source
    measures = [source.columns.get(role, "") for role in ("events", "rate")]
    measures += [text for _, text in source.subject]
    if column_names.speak_of_births(*measures):
        return True
    if any(map(subject.says_something, measures)):
        return False
    is_said = column_names.speak_of_births(source.name, source.title)
    return is_said or not (source.title or all_causes.contrary_label(table))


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
    closed = whole._replace(
        options={"age": first, "to_age": last},
        name=f"Life expectancy between ages {first:g} and {last:g}",
        definition=f"{whole.definition} Years after age {last:g} are not counted.",
    )
    return [whole, closed] if is_open else [closed]


def _standardised_rate(table: Table, standard: Any) -> Headline:
    return Headline(
        summary=age_standardised_rate,
        options={"standard": standard},
        name="The age-standardised rate",
        unit=per_suffix(table.unit),
        events="events",
        definition="The age-standardised rate is what the rate would be if the mix of ages were "
        f"always that of {name_of_standard(standard)}, so ageing does not move it.",
        is_asked_for=not (isinstance(standard, str) and standard == "who"),
    )


def name_of_standard(standard: Any) -> str:
    if not isinstance(standard, str):
        return "a standard population of the author's"
    return "the WHO's standard population" if standard == "who" else f'the standard "{standard}"'
