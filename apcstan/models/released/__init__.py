"""Users' copies of the programs that include coordinates.stan, and take its coordinates as data.

They come from the release that saves fits in format 1. They get that release's data and includes,
with coordinates that change nothing. Their z and u are then ordinary coefficients and log scales,
for which the sampler derives coordinates as for any.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from apcstan.arrays import Array
from apcstan.models.families import CODES, NOISE_NAMES
from apcstan.models.smoothing import gaps
from apcstan.sampling.source import Program

LIBRARY = Path(__file__).parent
LOG_SCALES = ("u",)
# The names that the variables have in a fit. Those that only served the sampler have none.
NAMES = dict.fromkeys(("z", "u", "log_sd", "log_jacobian", "log_likelihood"), "")
NAMES["kept_log_rate"] = "log_rate"


def is_released(program: Program) -> bool:
    return {"scale_mode", "axes"} <= set(program.declarations("data"))


def table_data(
    current: Mapping[str, Any], terms: Sequence[str], guesses: Mapping[str, Any]
) -> dict[str, Any]:
    """The data of that release's table programs, from those of the current ones."""
    data = {
        name: value
        for name, value in current.items()
        if not name.endswith(("_order", "_precision", "_gamma"))
    }
    interpolate = current["cohort_onward"].any()
    data["interpolate"] = int(interpolate)
    data["cohort_onward"] = current["cohort_onward"][: current["N"] if interpolate else 0]

    sizes = [current[term[0].upper()] for term in terms]  # A, P and C
    mode = np.r_[guesses["intercept"], guesses["age_effect"], np.zeros(sum(sizes[1:]))]
    if "noise_gamma" in current:
        return data | _ridge_data(current, guesses, mode, sizes)
    return data | _smoothing_data(current, guesses, mode, terms)


def _ridge_data(
    current: Mapping[str, Any], guesses: Mapping[str, Any], mode: Array, sizes: Sequence[int]
) -> dict[str, Any]:
    gammas = np.array([value for name, value in current.items() if name.endswith("penalty_gamma")])
    noise_shape, noise_rate = current["noise_gamma"]
    data = {
        "penalty_shape": gammas[:, 0],
        "penalty_rate": gammas[:, 1],
        "noise_shape": noise_shape,
        "noise_rate": noise_rate,
    }
    axes = block_diag(1.0, *map(_sum_to_zero_axes, sizes))
    sds = np.full(len(gammas) + 1, guesses["noise_sd"])
    return data | _coordinates(mode, axes, sds)


def _smoothing_data(
    current: Mapping[str, Any], guesses: Mapping[str, Any], mode: Array, terms: Sequence[str]
) -> dict[str, Any]:
    has_noise = current["family"] in [CODES[family] for family in NOISE_NAMES]
    scales = [*terms, "noise"] if has_noise else terms
    data: dict[str, Any] = {f"{term}_gap": gaps(current[f"{term}_midpoint"]) for term in terms}
    data["order"] = [current[f"{term}_order"] for term in terms]
    data["by_margins"] = 0
    data["margins"] = np.zeros_like(mode)
    data |= _precisions([current[f"{scale}_precision"] for scale in scales])
    sds = [guesses[f"{scale}_sd"] for scale in scales]
    return data | _coordinates(mode, np.eye(len(mode)), sds)


def survey_data(current: Mapping[str, Any], guesses: Mapping[str, Any]) -> dict[str, Any]:
    """The data of that release's regression program, from those of the current one."""
    data = {
        name: value
        for name, value in current.items()
        if name not in ("midpoint", "precision", "constraint_sd")
    }
    interpolate = current["onward"].any()
    data["interpolate"] = int(interpolate)
    data["onward"] = current["onward"][:, : current["N"] if interpolate else 0]

    # Each term's gaps are padded to its number of nodes. There may be no terms.
    midpoints = np.split(current["midpoint"], current["nodes"].cumsum())[:-1]
    padded_gaps = [np.r_[gaps(midpoint), 1] for midpoint in midpoints]
    data["gap"] = np.hstack([np.empty(0), *padded_gaps])

    axes = block_diag(np.eye(current["F"]), *map(_sum_to_zero_axes, current["nodes"]))
    mode = np.r_[guesses["coefficient"], np.zeros(current["E"])]
    return data | _precisions(current["precision"]) | _coordinates(mode, axes, guesses["sds"])


def _precisions(rows: ArrayLike) -> dict[str, Array]:
    """A vector for each constant of the precisions' priors, from a row for each scale."""
    p, q, b = np.reshape(rows, (-1, 3)).T
    return {"precision_p": p, "precision_q": q, "precision_b": b}


def _sum_to_zero_axes(size: int) -> Array:
    return np.vstack([np.eye(size - 1), -np.ones(size - 1)])


def _coordinates(mode: Array, axes: Array, sds: Array | Sequence[float]) -> dict[str, Any]:
    """Coordinates that only shift to the mode and turn onto the axes, whatever the scales are."""
    size = axes.shape[1]
    scales = len(sds)
    return {
        "K": size,
        "H": scales,
        "L": 0,
        "R": 0,
        "mode": mode,
        "axes": axes,
        "share": np.zeros((size, scales)),
        "pull": np.zeros((size, scales)),
        "scale_spread": np.ones(scales),
        "reach": np.ones(scales),
        "root": np.empty(0),
        "block": np.empty(0),
        "coupling": np.empty(0),
        "block_terms": np.zeros((1, scales)),
        "scale_mode": np.log(sds),
        "keep_log_rate": 1,
    }
