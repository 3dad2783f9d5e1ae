"""What the default forecast assumes of the trend, in words: where it goes, and how fast."""

import numpy as np

from apcstan.errors import listing
from apcstan.forecasting.extrapolation import changes_with_time
from apcstan.forecasting.long_term import NO_AGE, OLDEST_AGES, SLOWEST_FADING, LongTerm
from apcstan.forecasting.projection import Projection

_LONG = 20.0  # years ahead
_FAR_SHARE = 0.25  # of the gap between the recent trend and the long-term rate


def pace(projection: Projection) -> str:
    choices = projection.choices
    damping = projection.shared.damping
    kept = "itself" if choices.long_term.kind == "zero" else "its gap to the long-term rate"
    text = f"keeps {damping:.0%} of {kept} every five years"
    return f"{text}, as estimated from the table" if is_damping_estimated(projection) else text


def is_damping_estimated(projection: Projection) -> bool:
    """It is not where the user gave it, where the model has no trend, or where it was held down."""
    is_free = projection.choices.damping is None and changes_with_time(projection.joint)
    return is_free and not is_damping_held(projection)


def is_damping_held(projection: Projection) -> bool:
    """Whether it is lower than the table suggests, so that a stated rate is reached."""
    choices = projection.choices
    is_at_limit = projection.shared.damping == SLOWEST_FADING
    return choices.damping is None and choices.long_term.kind == "stated" and is_at_limit


def _progress(projection: Projection) -> str:
    """Words for a long forecast that ends before its trend is near the long-term rate."""
    future = projection.grid
    if not len(future):
        return ""
    years = future.period_high.max() - projection.joint.stack.grid.period_high.max()
    if years < _LONG or projection.shared.damping ** (years / 5) < _FAR_SHARE:
        return ""
    return f"; the trend is still far from that in {future.period_high.max() - 1:g}"


def long_term_rate(projection: Projection) -> str:
    """The rate of change towards which the trend fades, and where it came from."""
    return _rate_and_origin(projection) + _progress(projection)


def _rate_and_origin(projection: Projection) -> str:
    long_term = projection.choices.long_term
    slopes = projection.shared.long_term
    if slopes is None or long_term.kind == "zero":
        return f"no change, as {long_term.objection}" if long_term.objection else "no change"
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
