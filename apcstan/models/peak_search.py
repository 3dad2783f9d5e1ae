"""Whether an edited program's posterior has more than one peak, and what to say if it has.

The chains all start near one peak, so their R-hat cannot show another.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from apcstan.arrays import Array
from apcstan.errors import count_of, listing
from apcstan.models import non_centring
from apcstan.models.dispersed_starts import Starts
from apcstan.models.preparation import PreparedProgram
from apcstan.sampling import peaks
from apcstan.sampling.density import Density, Variables
from apcstan.sampling.peaks import LowerPeak
from apcstan.sampling.target import Target

_STARTS = 8
_FURTHER_STARTS = 32  # where there are several peaks, or a few parameters that often make them
_FEW_NONLINEAR = 5
_LARGE = 200  # parameters, above which there are half as many starts
_NEGLIGIBLE = np.log(100)  # a deficit at which a peak has a hundredth of the mass


class Finding(NamedTuple):
    notes: tuple[str, ...] = ()
    problems: tuple[str, ...] = ()


def at_highest_peak(prepared: PreparedProgram) -> PreparedProgram:
    """The program with the highest mode that dispersed starts lead to."""
    density = prepared.density
    if density is None:
        return prepared
    starts = Starts(prepared, density)
    if density.size <= _LARGE and (narrow := starts.narrow_scales):
        # The search for a scale takes steps of 2%, which for a year is a generation.
        density = density.holding(narrow)
        prepared = replace(prepared, density=density, mode=None, obstacle="no mode was found")
        starts = Starts(prepared, density)
    if prepared.mode:
        target = prepared.mode.target
    elif density.size <= _LARGE and not non_centring.multiplying_scales(prepared):
        # The first start may have been unlucky.
        target = Target.of(density, prepared.start, dimension=None, observations=0)
    else:
        return prepared

    fewer = 2 if density.size > _LARGE else 1
    search = peaks.Search(target, prepared.mode, pinned=starts.nonlinear_places)
    search.climb_from(starts.draw(_STARTS // fewer))
    if search.lower_peaks or 0 < len(starts.nonlinear_places) <= _FEW_NONLINEAR:
        search.climb_from(starts.draw(_FURTHER_STARTS // fewer))
    mode = search.highest
    if mode is None:
        return prepared
    return replace(prepared, mode=mode, start=mode.point, lower_peaks=search.lower_peaks)


def describe(prepared: PreparedProgram, parameters: Variables) -> Finding:
    """What to say of the lower peaks that the draws of these parameters never reach."""
    if not prepared.lower_peaks:
        return Finding()
    assert prepared.density
    points = prepared.density.points(parameters)
    low = points.min(axis=(0, 1))
    high = points.max(axis=(0, 1))

    def distance_beyond(peak: LowerPeak) -> Array:
        return np.maximum(low - peak.point, peak.point - high) / np.maximum(high - low, 1e-300)

    unreached = [peak for peak in prepared.lower_peaks if distance_beyond(peak).max() > 0]
    if not unreached:
        return Finding()
    runner_up = unreached[0]
    names = _farthest_parameters(prepared.density, distance_beyond(runner_up))
    finding = (
        f"Dispersed starts found {count_of(len(unreached), 'other peak')} in the posterior, and "
        "the draws are from the highest alone."
    )
    if runner_up.deficit > _NEGLIGIBLE:
        note = (
            f"{finding} The next differs in {names}, and is {runner_up.deficit:,.0f} log units "
            "lower. A search cannot rule out a higher one."
        )
        return Finding(notes=(note,))
    problem = (
        f"{finding} The next differs in {names}, and has about {np.exp(-runner_up.deficit):.0%} as "
        "much mass: give a prior or a bound that chooses between them, and fit each in turn."
    )
    return Finding(problems=(problem,))


def _farthest_parameters(density: Density, distance: Array) -> str:
    by_name = {
        name: distance[parameter.place].max()
        for name, parameter in density.parameters.items()
        if parameter.place.size
    }
    farthest = sorted(by_name, key=lambda name: -by_name[name])
    return listing([name for name in farthest[:3] if by_name[name] > 0])
