"""The rule of the verdict, period or cohort, and its wording.

The functions take the tables of a `Comparison`: `evidence` has the F test of each term, `models`
the misfit of each model, and `areas` the size of each effect. docs/period-or-cohort.md has the
method.
"""

from collections.abc import Mapping

import pandas as pd

from apcstan.analysis import area
from apcstan.analysis.evidence import LEVEL

RULE = "bends"  # names the rule of the verdict, so that a batch resumes no verdict of another
MEASURES = {"rss_log": "log rates", "rss_rate": "rates", "deviance": "deviance"}  # of misfit
_SURE = 0.9  # the probability that a detrended area must have of being the larger
WHY_ANSWERS_DIFFER = (
    "The answers by fit and by area may differ from the verdict. They cannot say that "
    "there is no effect, and both lean to cohort: it has more parameters to fit with, and "
    "a straight line has more area a year over its longer span."
)


def decide(evidence: pd.DataFrame, fit_answer: str, prob_cohort_larger: float) -> str:
    """The verdict: "period", "cohort", "mixed" or "neither".

    Where both terms bend, one wins only if its detrended area is surely the larger and its model
    also fits better. `prob_cohort_larger` is of that area, and `fit_answer` is from `by_fit`.
    """
    bending = _bending_terms(evidence)
    if not bending:
        return "neither"
    if len(bending) == 1:
        return bending[0]
    if fit_answer == "cohort" and prob_cohort_larger >= _SURE:
        return "cohort"
    if fit_answer == "period" and 1 - prob_cohort_larger >= _SURE:
        return "period"
    return "mixed"


def by_fit(models: pd.DataFrame) -> str:
    """The term whose model with age fits better on every measure, or else "mixed"."""
    winners = set(_winner_by_measure(models).values())
    return winners.pop() if len(winners) == 1 else "mixed"


def by_area(areas: pd.DataFrame) -> str:
    """The term with the larger area per year."""
    return str(areas["per_year"].idxmax())


def _bending_terms(evidence: pd.DataFrame) -> list[str]:
    return [term for term in area.RIVALS if evidence["p"][term] < LEVEL]


def _winner_by_measure(models: pd.DataFrame) -> dict[str, str]:
    """The term that adds more to age, on each measure that the table has."""
    measures = list(MEASURES)
    cohort_gain = (models.loc["ap", measures] - models.loc["ac", measures]).dropna()
    return {
        str(measure): "cohort" if gain > 0 else "period" for measure, gain in cohort_gain.items()
    }


def grounds(evidence: pd.DataFrame, verdict: str) -> list[str]:
    """Two paragraphs: what the tests find, and how the verdict follows."""
    bending = _bending_terms(evidence)
    findings = [_finding(str(term), test, term in bending) for term, test in evidence.iterrows()]
    method = f"Each is tested at {LEVEL:.0%} given the other two terms, allowing for extra noise."
    return [
        " ".join([*findings, method]),
        f"{_conclusion(bending, verdict)} No assumption about the trend enters.",
    ]


def _finding(term: str, test: pd.Series, bends: bool) -> str:
    name = term.capitalize()
    if pd.isna(test["p"]):
        return f"{name} cannot be tested for a bend."
    outcome = "bends" if bends else "shows no clear bend"
    statistic = f"F = {test['statistic']:,.2f} on {test['df']:.0f} and {test['residual_df']:.0f} df"
    p_value = "p < 0.0001" if test["p"] < 1e-4 else f"p = {test['p']:.2g}"
    return f"{name} {outcome} ({statistic}, {p_value})."


def _conclusion(bending: list[str], verdict: str) -> str:
    if not bending:
        return "Any trend is then a drift, which belongs to period and cohort alike."
    if len(bending) == 1:
        return f"Only {bending[0]} is needed beside age and a drift, which belongs to both."
    if verdict == "mixed":
        return (
            f"Neither is the larger both by fit and, with a probability of {_SURE:.0%}, by its "
            "area with straight lines removed."
        )
    return (
        f"Of the two, {verdict} is the larger both by fit and by its area with straight lines "
        "removed."
    )


def too_small_cautions(evidence: pd.DataFrame) -> list[str]:
    """A caution if a term could not be tested. Otherwise the list is empty."""
    untested = [term for term in area.RIVALS if pd.isna(evidence["p"][term])]
    if not untested:
        return []
    return [
        f"The table has too few cells or events to tell a bend in {' or '.join(untested)} "
        "from noise, so the verdict does not rule one out. Give more ages or periods."
    ]


def fit_reason(models: pd.DataFrame) -> str:
    """The answer of `by_fit`, in words."""
    winner = by_fit(models)
    if winner == "mixed":
        winners = _winner_by_measure(models)
        split = ", ".join(f"{term} on {MEASURES[measure]}" for measure, term in winners.items())
        return f"Which term adds more to age depends on the measure: {split}."
    loser = "period" if winner == "cohort" else "cohort"
    return (
        f"A model of age and {winner} comes closer to the data than one of age and {loser}, on "
        "all three measures."
    )


def area_reason(
    areas: pd.DataFrame,
    prob_cohort: Mapping[str, float],
    drift_share: float | None,
    tipping_share: float | None,
) -> str:
    """The answer of `by_area` in words, with the assumption that it rests on."""
    sizes = _sizes_text(areas["per_year"], prob_cohort["per_year"])
    if tipping_share is None:
        tipping = "No share from 0 to 1 changes that answer."
    else:
        tipping = f"The answer flips at a share of {tipping_share:.2f}."
    return (
        f"By area per year, {by_area(areas)} ({sizes}). This assumes that a share of "
        f"{drift_share:.2f} of the common trend is period, which no data can test. {tipping}"
    )


def detrended_reason(areas: pd.DataFrame, prob_cohort: Mapping[str, float]) -> str:
    """The larger of the detrended areas, in words."""
    larger = areas["detrended"].idxmax()
    sizes = _sizes_text(areas["detrended"], prob_cohort["detrended"])
    return f"With straight lines removed, which takes no assumption, {larger} is larger ({sizes})."


def _sizes_text(sizes: pd.Series, prob_cohort_larger: float) -> str:
    return (
        f"cohort {sizes['cohort']:.3g}, period {sizes['period']:.3g}; "
        f"P(cohort larger) {_percentage(prob_cohort_larger)}"
    )


def _percentage(probability: float) -> str:
    if probability > 0.99:
        return "over 99%"
    if probability < 0.01:
        return "under 1%"
    return f"{probability:.0%}"
