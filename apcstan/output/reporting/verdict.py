"""A comparison's verdict, its strength and its grounds, for a reader outside statistics."""

import pandas as pd

from apcstan.analysis import verdict as rule
from apcstan.analysis.comparison import Comparison
from apcstan.analysis.evidence import LEVEL
from apcstan.analysis.rivals import CLEAR_LEAD, cohort_lead

_VERDICTS = {
    "period": "Change came more with the times (period) than with the generations (cohort).",
    "cohort": "Change came more with the generations (cohort) than with the times (period).",
    "mixed": "Both the times (period) and the generations (cohort) matter. Neither clearly leads.",
    "neither": "Neither the times (period) nor the generations (cohort) show a clear effect of "
    "their own. Any steady trend belongs to both alike.",
}
_UNDECIDED = "Neither the times (period) nor the generations (cohort) clearly lead."
_NAMES = {"period": "calendar years", "cohort": "generations"}
_OTHER = {"period": "cohort", "cohort": "period"}
_KNOWN = {"period": "the calendar year (period)", "cohort": "their year of birth (cohort)"}
_STRONG_P = LEVEL / 10
_STRONG_PROBABILITY = 0.99
_STRONG_LEAD = 2 * CLEAR_LEAD


def answer(comparison: Comparison) -> list[str]:
    """The verdict, and then how strong the evidence for it is."""
    verdict = comparison.verdict
    if rule.by_rivals(comparison.rivals):
        return _answer_by_rivals(comparison)
    if verdict == "neither" and comparison.evidence["p"].isna().any():
        return ["This table is too small to tell the times (period) from the generations (cohort)."]
    return [_VERDICTS[verdict], _strength(comparison)]


def grounds(comparison: Comparison) -> dict[str, str]:
    """A paragraph for each way of comparing period with cohort."""
    tests = " ".join(_test(str(term), row["p"]) for term, row in comparison.evidence.iterrows())
    rivals = comparison.rivals
    account = rule.best_account(rivals)
    if rule.by_rivals(rivals):
        account += f" {rule.additive_misfit(rivals)}"
    return {
        "account": account,
        "tests": tests,
        "by_fit": _by_fit(comparison),
        "deviance": rule.deviance_note(comparison.table, comparison.fits["apc"].family),
        "by_area": _by_area(comparison),
    }


def _answer_by_rivals(comparison: Comparison) -> list[str]:
    """The answer where change differs by age."""
    verdict = comparison.verdict
    if verdict == "neither":
        return [
            _VERDICTS[verdict],
            "Each age has a steady trend of its own, and the ups and downs around those trends are "
            "too small to need more. That does not prove that there are none.",
        ]
    lead = cohort_lead(comparison.rivals)
    leader = "cohort" if lead > 0 else "period"
    margin = (
        f"Change differs by age. With that allowed for, the best account by {_NAMES[leader]} beats "
        f"the best by {_NAMES[_OTHER[leader]]} by {rule.lead_text(lead)} points of BIC, a score of "
        f"fit on which over {CLEAR_LEAD} counts as clear."
    )
    if verdict == "mixed":
        return [_UNDECIDED, margin]
    strength = "strong" if abs(lead) > _STRONG_LEAD else "moderate"
    return [_VERDICTS[verdict], f"The evidence is {strength}. {margin}"]


def _strength(comparison: Comparison) -> str:
    if comparison.verdict == "neither":
        return (
            "The ups and downs around a steady trend are small enough to be chance. That does not "
            "prove that there are none: more data might show some."
        )
    if (comparison.evidence["p"] < LEVEL).all():
        return _strength_by_size(comparison)
    return _strength_by_test(comparison)


def _strength_by_test(comparison: Comparison) -> str:
    """The evidence where only one term clearly departs from a steady trend."""
    p = comparison.evidence["p"]
    leader = comparison.verdict
    other = _OTHER[leader]
    strength = "strong" if p[leader] < _STRONG_P else "moderate"
    finding = "could not be tested" if pd.isna(p[other]) else "could be chance"
    return (
        f"The evidence is {strength}. Chance alone would give differences this large between "
        f"{_NAMES[leader]} {_how_often(p[leader])}. Those between {_NAMES[other]} {finding}."
    )


def _strength_by_size(comparison: Comparison) -> str:
    """The evidence where both terms depart from a steady trend, so that their sizes decide."""
    is_mixed = comparison.verdict == "mixed"
    sizes = comparison.area["detrended"]
    larger = str(sizes.idxmax())
    both = "Both depart from a steady trend by more than chance would explain."
    if is_mixed and comparison.by_rss != larger:
        return (
            f"{both} The swings are larger between {_NAMES[larger]}, but a second "
            "measure, of which describes the data better, does not agree."
        )
    prob_cohort = comparison.prob_cohort["detrended"]
    probability = prob_cohort if larger == "cohort" else 1 - prob_cohort
    text = (
        f"{both} The swings between {_NAMES[larger]} are {sizes.max() / sizes.min():.2f} times the "
        f"size of those between {_NAMES[_OTHER[larger]]}, and the probability that they are truly "
        f"the larger is {_percent(probability)}."
    )
    checks = comparison.fits["apc"].diagnostics
    if checks.overdispersed or checks.persistence_problem or not checks.ok:
        return f"{text} That probability may be too high, as the warning below explains."
    if is_mixed:
        return text
    strength = "strong" if probability > _STRONG_PROBABILITY else "moderate"
    return f"The evidence is {strength}. {text}"


def _by_fit(comparison: Comparison) -> str:
    better = comparison.by_rss
    if better == "mixed":
        return (
            "Neither age with calendar year (period) nor age with year of birth (cohort) describes "
            "the data better on every measure of error in this table."
        )
    return (
        f"Knowing people's age and {_KNOWN[better]} describes the data better than knowing "
        f"their age and {_KNOWN[_OTHER[better]]}, on every measure of error in this table."
    )


def _by_area(comparison: Comparison) -> str:
    sizes = comparison.area["per_year"]
    share = comparison.fits["apc"].implied_drift_share
    tipping_share = comparison.tipping_share
    if tipping_share is None:
        tipping = "No other split changes which is larger."
    else:
        tipping = f"The two change places when period is given {tipping_share:.0%} of the trend."
    return (
        "The shaded areas below measure the whole size of each effect, with its part of the steady "
        f"trend. If period is given {share:.0%} of that trend, the {comparison.by_area} effect is "
        f"the larger (cohort {sizes['cohort']:.3g}, period {sizes['period']:.3g}). {tipping} This "
        "measure leans towards cohort, which spans more years, and the answer at the top does not "
        "use it."
    )


def _test(term: str, p: float) -> str:
    if pd.isna(p):
        return f"There are too few data to test the {_NAMES[term]} ({term})."
    finding = "do depart from a steady trend" if p < LEVEL else "show no clear departure"
    figure = "p < 0.0001" if p < 1e-4 else f"p = {p:.2g}"
    return f"The {_NAMES[term]} ({term}) {finding} ({figure})."


def _how_often(p: float) -> str:
    tries = next(count for count in (10_000, 1000, round(1 / LEVEL)) if p < 1 / count)
    return f"less than once in {tries:,} tries"


def _percent(probability: float) -> str:
    return "over 99%" if probability > 0.99 else f"{probability:.0%}"
