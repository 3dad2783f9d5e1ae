"""The rule of the verdict, period or cohort, and its wording.

The functions take the tables of a `Comparison`: `rivals` has the BIC of each account, `evidence`
the F test of each term, `models` the misfit of each model, and `areas` the size of each effect.
docs/period-or-cohort.md has the method.
"""

from collections.abc import Mapping

import pandas as pd

from apcstan.analysis import area
from apcstan.analysis.evidence import LEVEL
from apcstan.analysis.rivals import CLEAR_LEAD, additive_gap, best_of, cohort_lead

RULE = "rivals"  # names the rule of the verdict, so that a batch resumes no verdict of another
MEASURES = {"rss_log": "log rates", "rss_rate": "rates", "deviance": "deviance"}  # of misfit
_SURE = 0.9  # the probability that a detrended area must have of being the larger
WHY_ANSWERS_DIFFER = (
    "The answers by fit and by area may differ from the verdict. They cannot say that "
    "there is no effect, and both lean to cohort: it has more parameters to fit with, and "
    "a straight line has more area a year over its longer span."
)
_NESTED = (("ap", "a"), ("ac", "a"), ("apc", "ap"), ("apc", "ac"))  # each fuller model and its part


def by_rivals(rivals: pd.DataFrame) -> str | None:
    """The verdict where change differs by age. None where the additive model is left to decide."""
    best = best_of(rivals)
    if best is None or best.is_additive:
        return None
    if best.side == "neither":
        return "neither"
    lead = cohort_lead(rivals)
    if abs(lead) <= CLEAR_LEAD:
        return "mixed"
    return "cohort" if lead > 0 else "period"


def by_bends(evidence: pd.DataFrame, fit_answer: str, prob_cohort_larger: float) -> str:
    """The verdict within the additive model, whose F tests see weak bends that BIC does not.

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


def grounds(rivals: pd.DataFrame, evidence: pd.DataFrame, verdict: str) -> list[str]:
    """Paragraphs: which account fits best, how the verdict follows, and what the tests find."""
    bending = _bending_terms(evidence)
    findings = [_finding(str(term), test, term in bending) for term, test in evidence.iterrows()]
    method = f"Each is tested at {LEVEL:.0%} given the other two terms, allowing for extra noise."
    tests = " ".join([*findings, method])
    no_assumption = "No assumption about the trend enters."
    if by_rivals(rivals) is None:
        return [best_account(rivals), tests, f"{_conclusion(bending, verdict)} {no_assumption}"]
    return [
        best_account(rivals),
        f"{_conclusion_of_rivals(rivals, verdict)} {no_assumption}",
        f"{additive_misfit(rivals)} The rest is about those models, and does not set the verdict.",
        tests,
    ]


def best_account(rivals: pd.DataFrame) -> str:
    """Which of the rivals fits best, in words."""
    best = best_of(rivals)
    if best is None:
        return "The table has too few cells or events to tell whether change differs by age."
    sentences = [f"Of {len(rivals)} accounts of the table, the best by BIC has {best.description}."]
    if best.is_additive:
        sentences.append(
            "That model is additive, so the verdict is left to the tests of each term, which see "
            "weaker bends than BIC does."
        )
    elif best.side == "both":
        sentences.append("Both may act, and the verdict asks which comes closer by itself.")
    if note := rivals.attrs.get("note"):
        sentences.append(note)
    return " ".join(sentences)


def additive_misfit(rivals: pd.DataFrame) -> str:
    """How the additive models fare, where another account is the best."""
    gap = additive_gap(rivals)
    if gap <= CLEAR_LEAD:
        return f"The additive models fit nearly as well: the best of them is {gap:.1f} behind."
    return (
        f"The additive models fit badly: the best of them is {gap:,.0f} behind. They take change "
        "that differs by age for a cohort effect, so the size of that curve is no measure of "
        "generations."
    )


def _conclusion_of_rivals(rivals: pd.DataFrame, verdict: str) -> str:
    if verdict == "neither":
        return "A steady trend belongs to period and cohort alike, and no more is needed."
    lead = cohort_lead(rivals)
    leader, other = ("cohort", "period") if lead > 0 else ("period", "cohort")
    return (
        f"The best {leader} account leads the best {other} account by {lead_text(lead)} in BIC, "
        f"where over {CLEAR_LEAD} decides."
    )


def lead_text(lead: float) -> str:
    """The size of a lead, with a decimal where rounding could hide which side of clear it is."""
    return f"{abs(lead):.1f}" if abs(lead) < CLEAR_LEAD + 1 else f"{abs(lead):,.0f}"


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


def cautions(rivals: pd.DataFrame, evidence: pd.DataFrame, verdict: str) -> list[str]:
    """All that limits trust in the verdict itself, apart from the fits."""
    return too_small_cautions(evidence) + opposed_cautions(rivals, evidence, verdict)


def too_small_cautions(evidence: pd.DataFrame) -> list[str]:
    """A caution if a term could not be tested. Otherwise the list is empty."""
    untested = [term for term in area.RIVALS if pd.isna(evidence["p"][term])]
    if not untested:
        return []
    return [
        f"The table has too few cells or events to tell a bend in {' or '.join(untested)} "
        "from noise, so the verdict does not rule one out. Give more ages or periods."
    ]


def opposed_cautions(rivals: pd.DataFrame, evidence: pd.DataFrame, verdict: str) -> list[str]:
    """A caution if both terms bend, and the rivals clearly favour the one that lost by size."""
    if verdict not in area.RIVALS or len(_bending_terms(evidence)) < 2 or best_of(rivals) is None:
        return []
    lead = cohort_lead(rivals)
    leader = "cohort" if lead > 0 else "period"
    if leader == verdict or abs(lead) <= CLEAR_LEAD:
        return []
    return [
        f"Both period and cohort act. By itself, the best {leader} account leads the best "
        f"{verdict} account by {lead_text(lead)} in BIC, so do not report {verdict} alone."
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
        "every measure."
    )


def deviance_note(models: pd.DataFrame, family: str) -> str:
    """Why a model with more terms has the larger deviance. Empty where none has."""
    deviance = models["deviance"]
    pairs = [(full, part) for full, part in _NESTED if deviance[full] > 1.0005 * deviance[part]]
    if not pairs:
        return ""
    full, part = (model.upper() for model in pairs[-1])
    if family == "negbin":
        cause = (
            "The deviance is the Poisson one, which the largest counts rule, while a negative "
            "binomial fit weighs the cells more evenly."
        )
    else:
        cause = "The priors smooth each effect, so no fit seeks the least deviance."
    return f"{full} has more terms than {part}, and yet a larger deviance. {cause}"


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
        tipping = f"That answer flips at a share of {tipping_share:.2f}."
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
