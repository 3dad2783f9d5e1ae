"""What the default forecast assumes of the trend, in words: where it goes, and how fast."""

import numpy as np

from apcstan.errors import listing
from apcstan.forecasting.long_term import NO_AGE, OLDEST_AGES, SLOWEST_FADING, LongTerm
from apcstan.forecasting.projection import Projection


def pace(projection: Projection) -> str:
    choices = projection.choices
    damping = projection.shared.damping
    kept = "itself" if choices.long_term.kind == "zero" else "its gap to the long-term rate"
    text = f"keeps {damping:.0%} of {kept} every five years"
    return f"{text}, as estimated from the table" if is_damping_estimated(projection) else text


def is_damping_estimated(projection: Projection) -> bool:
    """It is not where the user gave it, nor where it was held down to reach a stated rate."""
    choices = projection.choices
    is_held = choices.long_term.kind == "stated" and projection.shared.damping == SLOWEST_FADING
    return choices.damping is None and not is_held


def long_term_rate(projection: Projection) -> str:
    """The rate of change towards which the trend fades, and where it came from."""
    long_term = projection.choices.long_term
    slopes = projection.shared.long_term
    if slopes is None or long_term.kind == "zero":
        return "no change"
    if long_term.kind == "stated":
        return f"{_stated_rates(long_term)}, as given"
    if long_term.is_default and not slopes.any():
        return "no change, as these rates look like deaths from all causes and have not fallen"
    if projection.joint.stack.kind == "outcome":
        text = f"{_change(slopes[0], f'{abs(slopes[0]):.3g}')}, the table's mean drift"
    else:
        text = f"{_percent_change(slopes[0])}, the table's mean drift"
    if np.ptp(slopes):
        text += " (from age {} to {} it gives way to each age's own)".format(*OLDEST_AGES)
    if long_term.is_default:
        text += ", as these rates look like deaths from all causes"
    return text


def _stated_rates(long_term: LongTerm) -> str:
    rates = [_change(percent, f"{abs(percent):g}%") for percent in long_term.percents]
    if len(set(rates)) == 1:
        return rates[0]
    points = zip(rates, long_term.ages, strict=True)
    return listing((f"{rate} at age {age:g}" for rate, age in points if age < NO_AGE), 6)


def _percent_change(slope: float) -> str:
    return _change(slope, f"{abs(100 * np.expm1(slope)):.3g}%")


def _change(slope: float, size: str) -> str:
    if slope == 0:
        return "no change"
    return f"a {'fall' if slope < 0 else 'rise'} of {size} a year"


def slow_fading_notes(projection: Projection) -> list[str]:
    """`long_term=0` keeps the table's own pace, so it may end further from 0 than -1 would."""
    choices = projection.choices
    is_given = choices.long_term.kind == "zero" and not choices.long_term.is_default
    if is_given and choices.damping is None and projection.shared.damping > SLOWEST_FADING:
        return [
            "With long_term=0 the trend fades at the table's own pace, and more slowly than it "
            "would towards any other rate. To compare rates, give them all "
            f"damping={SLOWEST_FADING}."
        ]
    return []
