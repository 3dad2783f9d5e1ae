"""What the default forecast assumes of the trend, in words: where it goes, and how fast."""

from collections.abc import Sequence

import numpy as np

from apcstan.arrays import Array
from apcstan.forecasting.long_term import SLOWEST_FADING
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
    table = projection.joint.stack
    if long_term.kind == "stated":
        return f"{_stated_rates(slopes, table.grid.age.labels)}, as given"
    if table.kind == "outcome":
        return f"{_change(slopes[0], f'{abs(slopes[0]):.3g}')}, the table's mean drift"
    if not long_term.is_default:
        return f"{_percent_change(slopes[0])}, the table's mean drift"
    if not slopes.any():
        return "no change, as these rates look like deaths from all causes and have not fallen"
    return (
        f"{_percent_change(slopes[0])}, the table's mean drift, as these rates look like deaths "
        "from all causes"
    )


def _stated_rates(slopes: Array, ages: Sequence[str]) -> str:
    """One rate; or else those of the first and last ages, and of any that goes beyond both."""
    if np.ptp(slopes) == 0:
        return _percent_change(slopes[0])
    ends = slopes[[0, -1]]
    shown = {0, len(slopes) - 1}
    if slopes.min() < ends.min():
        shown.add(int(slopes.argmin()))
    if slopes.max() > ends.max():
        shown.add(int(slopes.argmax()))
    return ", ".join(f"{_percent_change(slopes[age])} at age {ages[age]}" for age in sorted(shown))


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
