"""What `prior=` may be, and the named values that it resolves to."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from apcstan.arrays import Array
from apcstan.errors import InputError, check_choice, check_number
from apcstan.models.smoothing import ORDERS, innovations, slope_weights
from apcstan.tables.grid import TERMS

PriorOption = str | Mapping[str, Any] | Sequence[str] | None
Prior = Mapping[str, Any]

CONSTRAINT_SD = 0.001
# What differs between strata, each with an sd of its own, and how `describe` introduces it.
BETWEEN = {
    **{f"{term}_deviation": "rw2 in each stratum, " for term in TERMS},
    "level": "Normal(0, sd) between strata, ",
    "drift": "Normal(0, sd) a year between strata, ",
    "age_slope": "Normal(0, sd) a year between strata, ",
}
WALKS = "walks"  # the name of the line on the interaction

# The constants of normal priors, each with the value that it must be above.
_NORMALS = {"intercept_mean": -np.inf, "intercept_sd": 0, "slope_sd": 0, "constraint_sd": 0}
_PRECISIONS = ["precision", *(f"{name}_precision" for name in (*TERMS, "noise"))]


def smoothing(
    option: PriorOption,
    terms: Sequence[str],
    noise: bool,
    *,
    default: str = "rw2",
    centre: float = 0.0,
    spread: float = 1.0,
) -> dict[str, Any]:
    """Every prior of a smooth model, by name. `centre` and `spread` scale the defaults.

    Names of terms that the model lacks are accepted, so one option serves all four models.
    """
    chosen = {
        name: _check_smoothing(name, value) for name, value in as_mapping(option, default).items()
    }
    precision = chosen.get("precision", (1.0, 1.0, 100 / spread**2))
    scales = [*terms, "noise"] if noise else terms
    defaults = {
        **dict.fromkeys(terms, default),
        **{f"{scale}_precision": precision for scale in scales},
        "intercept_mean": centre,
        "intercept_sd": 10 * spread,
        "slope_sd": spread / 2,
        "constraint_sd": CONSTRAINT_SD * spread,
    }
    return {name: chosen.get(name, value) for name, value in defaults.items()}


def _check_smoothing(name: str, value: Any) -> str | float | tuple[float, ...]:
    """One entry of a smooth model's `prior=`, in the form that the model takes."""
    if name == "interaction_precision":
        raise InputError(f"The prior {name} needs interaction=True. Add that, or leave it out.")
    check_choice("prior name", name, [*TERMS, *_PRECISIONS, *_NORMALS])
    if name in TERMS:
        return check_choice(f"{name} prior", value, ORDERS)
    if name in _PRECISIONS:
        return check_positives(name, value, ("p", "q", "b"))
    return check_number(name, value, above=_NORMALS[name])


def ridge(
    option: PriorOption, separate: bool, *, centre: float = 0.0, spread: float = 1.0
) -> dict[str, Any]:
    """The priors of Xu (2014); with separate penalties, those of Xu's model (a)."""
    if not isinstance(option, Mapping | None):
        raise InputError(
            f"prior is {option!r}, and a ridge model has no smoothing prior. Give the gamma shape "
            'and rate of a penalty, as in {"penalty": (1, 1)}.'
        )
    penalties = [f"{term}_penalty" for term in TERMS] if separate else ["penalty"]
    prior: dict[str, Any] = dict.fromkeys(penalties, (1.0, 1.0))
    if separate:
        prior["cohort_penalty"] = (1.0, 100.0)
    prior["noise_precision"] = (0.001, 0.001 * spread**2)
    prior["intercept_mean"] = centre
    prior["intercept_sd"] = 100 * spread

    chosen = option or {}
    known_names = list(prior) if "penalty" in prior else ["penalty", *prior]
    # The name that sets all penalties goes first, so that one for a single term overrides it.
    for name in sorted(chosen, key=lambda name: name != "penalty"):
        check_choice("prior name", name, known_names)
        if name in _NORMALS:
            prior[name] = check_number(name, chosen[name], above=_NORMALS[name])
        elif name == "penalty":
            prior |= dict.fromkeys(
                penalties, check_positives(name, chosen[name], ("shape", "rate"))
            )
        else:
            prior[name] = check_positives(name, chosen[name], ("shape", "rate"))
    return prior


def as_mapping(option: PriorOption, default: str) -> dict[str, Any]:
    """The option as a mapping from names to values."""
    if option is None or isinstance(option, str):
        return dict.fromkeys(TERMS, check_choice("prior", option or default, ORDERS))
    if isinstance(option, Mapping):
        return dict(option)
    if isinstance(option, Sequence) and len(option) == len(TERMS):
        return dict(zip(TERMS, option, strict=True))
    raise InputError(
        f'prior is {option!r}. Give "rw2", "rw1" or "iid", or a mapping such as '
        '{"period": "rw1", "cohort_precision": (1, 1, 100)}.'
    )


def check_positives(name: str, value: Any, parts: Sequence[str]) -> tuple[float, ...]:
    """The value, checked to be a positive number for each of the parts."""
    if not isinstance(value, list | tuple | np.ndarray) or len(value) != len(parts):
        raise InputError(f"{name} is {value!r}. Give {len(parts)} numbers: ({', '.join(parts)}).")
    return tuple(
        check_number(f"{name} {part}", number, above=0)
        for part, number in zip(parts, value, strict=True)
    )


def describe(prior: Prior) -> list[tuple[str, str]]:
    """A line for each prior."""
    lines = [("intercept", f"Normal({_numbers(prior['intercept_mean'], prior['intercept_sd'])})")]
    for key, value in prior.items():
        name, _, role = key.rpartition("_")
        if role == "penalty":
            text = f"Normal(0, residual sd / √λ), λ ~ Gamma({_numbers(*value)})"
            lines.append((name or "effects", text))
        elif role == "precision":
            kind = f"{prior[name]}, " if name in prior else BETWEEN.get(name, "")
            family = "ScaledBeta2" if len(value) == 3 else "Gamma"
            if name == "interaction":
                name = WALKS
                kind = "the interaction at each age, with steps of sd in a year, "
            lines.append((name, f"{kind}1/sd² ~ {family}({_numbers(*value)})"))
    if "rw2" in prior.values():
        lines.append(("slopes", f"Normal({_numbers(0, prior['slope_sd'])}) a year"))
    if prior.get("coefficient_sd"):
        text = f"Normal({_numbers(0, prior['coefficient_sd'])}) for one sd of each"
        lines.append(("covariates", text))
    return lines


def _numbers(*values: float) -> str:
    return ", ".join(f"{value:.4g}" for value in values)


def parameters_by_line(prior: Prior, terms: Sequence[str]) -> dict[str, list[str]]:
    """The parameters that each line of `describe` speaks of."""
    effects = [f"{term}_effect" for term in terms]
    parameters = {"intercept": ["intercept"]}
    if "penalty" in prior:
        parameters["effects"] = [*effects, "effect_sd"]
    else:
        for term in terms:
            parameters[term] = [f"{term}_effect", f"{term}_sd"]
    if "noise_precision" in prior:
        parameters["noise"] = ["noise_sd"]
    if "rw2" in prior.values():
        parameters["slopes"] = effects
    return parameters


def normal_log_density(values: Array, sd: Array | float, count: int = 1) -> Array:
    """The log density, up to a constant, of centred normals with `count` degrees of freedom."""
    return -np.sum(values**2, axis=-1) / (2 * sd**2) - count * np.log(sd)


def precision_log_density(value: Array, constants: Sequence[float]) -> Array:
    """The log density of log(value), up to a constant: gamma, or with 3 constants scaled beta2."""
    if len(constants) == 2:
        shape, rate = constants
        return shape * np.log(value) - rate * value
    p, q, b = constants
    return p * np.log(value) - (p + q) * np.log1p(value / b)


def log_density(prior: Prior, draws: Mapping[str, Array], midpoints: Mapping[str, Array]) -> Array:
    """The log density that the lines of `describe` claim, up to a constant.

    Each sd is on its log scale. No fit uses it. A program is held against it, so that a line is
    printed only where it is true.
    """
    total = normal_log_density(
        draws["intercept"][..., None] - prior["intercept_mean"], prior["intercept_sd"]
    )
    if "noise_precision" in prior:
        noise_sd = draws["noise_sd"].reshape(total.shape)
        total = total + precision_log_density(noise_sd**-2, prior["noise_precision"])

    slope = dict.fromkeys(TERMS, np.zeros_like(total))
    for term, midpoint in midpoints.items():
        effect = draws[f"{term}_effect"]
        sd = draws["effect_sd" if "penalty" in prior else f"{term}_sd"]
        slope[term] = effect @ slope_weights(midpoint)
        if term in prior:  # it is smoothed
            order = ORDERS[prior[term]]
            steps = effect @ innovations(midpoint, order).T
            total = total + normal_log_density(steps, sd, len(midpoint) - max(order, 1))
            total = total + precision_log_density(sd**-2, prior[f"{term}_precision"])
        else:  # it has a ridge penalty
            total = total + normal_log_density(effect[..., :-1], sd, len(midpoint) - 1)
            if "penalty" not in prior:
                total = total + precision_log_density(
                    (noise_sd / sd) ** 2, prior[f"{term}_penalty"]
                )
            elif term == "age":  # a penalty that the terms share counts once
                total = total + precision_log_density((noise_sd / sd) ** 2, prior["penalty"])

    if "rw2" in prior.values():
        drift = slope["period"] + slope["cohort"]
        age_slope = slope["period"] + slope["age"]
        total = total + normal_log_density(np.stack([drift, age_slope], axis=-1), prior["slope_sd"])
    return total
