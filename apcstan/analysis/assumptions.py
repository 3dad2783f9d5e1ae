"""Assumptions in words, as limits on how far a solution may move along the line."""

import re
from dataclasses import dataclass

import numpy as np

from apcstan.classical.solution import Solution
from apcstan.errors import InputError
from apcstan.models import drift
from apcstan.models.smoothing import slope_weights
from apcstan.tables.grid import Axis

_UP = (
    "does not (?:fall|decrease|decline)|never falls|rises|increases"
    "|is (?:not negative|positive|non-?decreasing|increasing)|is at least|>="
)
_DOWN = (
    "does not (?:rise|increase)|never rises|falls|decreases|declines"
    "|is (?:not positive|negative|non-?increasing|decreasing)|is at most|<="
)
_SENTENCE = re.compile(
    rf"(?:the )?(?P<term>age|period|cohort)(?: (?P<what>effect|trend|slope))? "
    rf"(?P<verb>(?P<up>{_UP})|{_DOWN})(?: (?P<limit>[-+]?\d*\.?\d+(?:e-?\d+)?))?"
    r"(?: (?:between|from) (?P<first>\S+))?(?: (?:and|to|until) (?P<last>\S+))?"
)
_FORMS = (
    '"the age effect does not fall between 40 and 70" (or: does not rise), "the period trend is '
    'not positive" (or: is not negative), "the cohort trend is at least -0.01" (or: is at most)'
)


@dataclass(frozen=True)
class Limit:
    """The solution lies at least (or at most) `amount` along the line, because of `reason`."""

    amount: float
    at_least: bool
    reason: str


@dataclass(frozen=True)
class _Assumption:
    """A sentence, taken apart."""

    term: str
    about_trend: bool  # or else about every step of the effect
    at_least: bool  # or else the slope is at most `slope`
    slope: float
    first: str | None  # the groups between which it holds. None is the end of the axis
    last: str | None


def limit_of(sentence: str, solution: Solution) -> Limit:
    """The limit that a sentence sets, measured from `solution`.

    An assumption about an effect binds every step of it; one about a trend, its slope.
    """
    assumption = _parse(sentence)
    term = assumption.term
    axis = solution.table.axis(term)
    nodes = _nodes_spanned(assumption, axis)
    midpoints = axis.midpoint[nodes]
    effect = solution.effects[term][nodes]
    labels = axis.labels[nodes]
    if len(midpoints) < 2:
        raise InputError(f"{sentence!r} spans only the {term} {labels[0]}. Span two or more.")

    reason = f'"{sentence}"'
    if assumption.about_trend:
        slope = effect @ slope_weights(midpoints)
    else:
        steps = np.diff(effect) / np.diff(midpoints)
        binding = int(steps.argmin() if assumption.at_least else steps.argmax())
        slope = steps[binding]
        reason += f" (at the step from {labels[binding]} to {labels[binding + 1]})"

    # Going along the line raises the age and cohort slopes, and lowers the period's.
    sign = drift.SIGNS[term]
    amount = (assumption.slope - slope) * sign
    at_least = assumption.at_least if sign > 0 else not assumption.at_least
    # Rounded, so that two assumptions that pin one solution do not cross by a last digit.
    return Limit(round(float(amount), 14), at_least, reason)


def _parse(sentence: str) -> _Assumption:
    words = " ".join(str(sentence).lower().split()).rstrip(".")
    unreadable = f"Cannot read the assumption {sentence!r}. Write one like {_FORMS}."
    match = _SENTENCE.fullmatch(words)
    if not match:
        raise InputError(unreadable)
    about_trend = match["what"] in ("trend", "slope")
    needs_number = match["verb"] in ("is at least", "is at most", ">=", "<=")
    about_sign = match["verb"].endswith(("positive", "negative"))
    if needs_number != bool(match["limit"]):
        raise InputError(unreadable)
    if (needs_number or about_sign) and not about_trend:
        raise InputError(unreadable)
    return _Assumption(
        term=match["term"],
        about_trend=about_trend,
        at_least=bool(match["up"]),
        slope=float(match["limit"] or 0),
        first=match["first"],
        last=match["last"],
    )


def _nodes_spanned(assumption: _Assumption, axis: Axis) -> slice:
    """The nodes over which an assumption holds, in whichever order it names their ends."""
    first = axis.position(assumption.first, assumption.term) if assumption.first else 0
    last = axis.position(assumption.last, assumption.term) if assumption.last else len(axis) - 1
    return slice(min(first, last), max(first, last) + 1)
