"""`Chains`: the draws of a Stan program, with how they were made and checked."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from apcstan.arrays import Array, frozen
from apcstan.errors import ApcWarning, listing, warn
from apcstan.immutable import FrozenDict
from apcstan.models import storage
from apcstan.models.diagnostics import Diagnostics
from apcstan.models.edit_description import UNVERIFIED
from apcstan.models.families import NOISE_NAMES
from apcstan.models.run import Run

if TYPE_CHECKING:
    import xarray

Dimensions = Mapping[str, Mapping[str, Sequence[Any]]]  # by variable: each dimension's labels


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Chains:
    """The part that the posteriors of tables and of surveys have in common."""

    family: str
    prior: Mapping[str, Any]
    run: Run
    diagnostics: Diagnostics
    draws: Mapping[str, Array]  # by variable: chain x draw x its own shape
    statistics: Mapping[str, Array]  # of the sampler
    drift_share: float | None
    own_predictor: bool = False  # an edit has made log_rate more than the sum of the effects
    own_likelihood: bool = False  # an edit has replaced the family's likelihood
    # The lines of `priors.describe` that the program does not follow, or "all", or "unverified".
    own_priors: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        draws = {name: frozen(values) for name, values in self.draws.items()}
        object.__setattr__(self, "draws", draws)
        object.__setattr__(self, "prior", FrozenDict(self.prior))

    @property
    def shape(self) -> tuple[int, int]:
        """The number of chains, and of draws in each."""
        return self.run.chains, self.run.draws

    @property
    def size(self) -> int:
        """The number of draws in all."""
        return self.run.chains * self.run.draws

    @property
    def noise_sd(self) -> Array | float:
        """Draws of the family's own scale, shaped to broadcast over observations, or 0."""
        sd = self.draws.get(NOISE_NAMES.get(self.family, ""))
        if sd is None or sd.ndim != 2:
            return 0.0
        return sd[..., None]

    @property
    def dimensions(self) -> Dimensions:
        """The names and labels of the dimensions that the model knows."""
        return {}

    def dataset(self, variables: Mapping[str, Array]) -> "xarray.Dataset":
        """The draws or the statistics, with labelled dimensions."""
        import xarray

        coords: dict[str, Any] = {"chain": range(self.run.chains), "draw": range(self.run.draws)}
        renamed = _reserved_names(variables)
        known_dimensions = self.dimensions
        arrays = {}
        for name, values in variables.items():
            label = renamed.get(name, name)
            axes = {
                _free_name(dimension, variables): np.array(labels)
                for dimension, labels in known_dimensions.get(name, {}).items()
            }
            if values.shape[2:] == tuple(map(len, axes.values())):
                dims = list(axes)
                coords |= axes
            else:
                dims = [_free_name(f"{label}_dim_{i}", variables) for i in range(values.ndim - 2)]
            arrays[label] = (["chain", "draw", *dims], values)
        return xarray.Dataset(arrays, coords)

    def serialise(self, details: Mapping[str, Any], data: Mapping[str, Array]) -> memoryview:
        """The bytes of a saved file, with the model's own values for JSON and its own arrays."""
        common = {
            "family": self.family,
            "prior": self.prior,
            "run": asdict(self.run),
            "diagnostics": asdict(self.diagnostics),
            "drift_share": self.drift_share,
            "own_predictor": self.own_predictor,
            "own_likelihood": self.own_likelihood,
            "own_priors": self.own_priors,
            "renamed": _reserved_names(self.draws),
        }
        groups = {
            "posterior": self.dataset(self.draws),
            "sample_stats": self.dataset(self.statistics),
        }
        return storage.serialise(common | dict(details), groups, data)


def saved_fields(contents: storage.Contents) -> dict[str, Any]:
    """The fields of `Chains`, from a saved file."""
    details = contents.details
    run = Run(**details["run"])
    checks = details["diagnostics"] | {"approximate": run.method == "laplace"}
    names = {label: name for name, label in details.get("renamed", {}).items()}
    # Format 1 does not record which priors an edited program follows.
    unrecorded = (UNVERIFIED,) if run.stan_file else ()
    return {
        "family": details["family"],
        "prior": details["prior"],
        "run": run,
        "diagnostics": Diagnostics(**checks),
        "draws": {names.get(label, label): values for label, values in contents.draws.items()},
        "statistics": contents.statistics,
        "drift_share": details["drift_share"],
        "own_predictor": details["own_predictor"],
        "own_likelihood": details["own_likelihood"],
        "own_priors": details.get("own_priors", unrecorded),
    }


def warn_of_unmoved(variables: Sequence[str], share: float) -> None:
    """Say which of an edited program's variables a new drift share has left behind."""
    if variables:
        warn(
            f"Only the effects were moved, and not {listing(variables)}. Whatever the program "
            "computes from its effects is still at the old split. To move that too, fit "
            f"again with drift_share={share:g}.",
            ApcWarning,
        )


def _free_name(name: str, variables: Mapping[str, Array]) -> str:
    while name in variables:
        name += "_"
    return name


def _reserved_names(variables: Mapping[str, Array]) -> dict[str, str]:
    """New names for variables that are called as ArviZ's dimensions are."""
    return {name: _free_name(name, variables) for name in ("chain", "draw") if name in variables}
