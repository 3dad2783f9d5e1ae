"""Assumptions in words, as limits on how far a solution may move along the line."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from apcstan.arrays import Array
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


@dataclass(frozen=True, eq=False)
class Limits:
    """One assumption: the solution lies at least (or at most) all these amounts along the line."""

    amounts: Array  # on the last axis, after any draws
    at_least: bool
    reasons: Sequence[str]  # for each amount


@dataclass(frozen=True)
class _Assumption:
    """A sentence, taken apart."""

    term: str
    about_trend: bool  # or else about every step of the effect
    at_least: bool  # or else the slope is at most `slope`
    slope: float
    first: str | None  # the groups between which it holds. None is the end of the axis
    last: str | None


def check_readable(sentences: Sequence[str]) -> None:
    """Refuse a sentence of no known form, for a caller that has yet to wait for a fit."""
    for sentence in sentences:
        _parse(sentence)


def limits_of(sentence: str, effects: drift.Effects, axis_of: Callable[[str], Axis]) -> Limits:
    """The limits that a sentence sets, measured from these effects or from each draw of them."""
    assumption = _parse(sentence)
    term = assumption.term
    bound = _slopes_bound(sentence, assumption, effects[term], axis_of(term))
    slopes, reasons = zip(*bound, strict=True)
    # Going along the line raises the age and cohort slopes, and lowers the period's.
    sign = drift.SIGNS[term]
    amounts = (assumption.slope - np.stack(slopes, axis=-1)) * sign
    at_least = assumption.at_least if sign > 0 else not assumption.at_least
    return Limits(amounts, at_least, reasons)


def _slopes_bound(
    sentence: str, assumption: _Assumption, effect: Array, axis: Axis
) -> Iterator[tuple[Array, str]]:
    """The slopes that an assumption binds, each with the words for it."""
    nodes = _nodes_spanned(assumption, axis)
    midpoints = axis.midpoint[nodes]
    effect = effect[..., nodes]
    labels = axis.labels[nodes]
    if len(midpoints) < 2:
        raise InputError(
            f"{sentence!r} spans only the {assumption.term} {labels[0]}. Span two or more."
        )
    if assumption.about_trend:
        yield effect @ slope_weights(midpoints), f'"{sentence}"'
        return
    for start, end in _stretches(len(midpoints)):
        slope = (effect[..., end] - effect[..., start]) / (midpoints[end] - midpoints[start])
        kind = "at the step " if end == start + 1 else ""
        yield slope, f'"{sentence}" ({kind}from {labels[start]} to {labels[end]})'


def _stretches(count: int) -> Iterator[tuple[int, int]]:
    """Every step between neighbours, and then stretches of 2, 4, 8... steps, which half overlap.

    An effect that falls at no step falls over no stretch. So the stretches assume nothing more,
    but their slopes are known far better than those of short steps.
    """
    steps = count - 1
    lengths = {2**power for power in range(steps.bit_length())} | {steps}
    for length in sorted(lengths):
        last_start = steps - length
        for start in [*range(0, last_start, max(length // 2, 1)), last_start]:
            yield start, start + length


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
