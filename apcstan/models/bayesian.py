"""What every Bayesian result has: draws, diagnostics, ArviZ and a file."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from apcstan.arrays import Array, frozen
from apcstan.display import Printed
from apcstan.files import PathLike
from apcstan.models import storage
from apcstan.models.diagnostics import Diagnostics
from apcstan.models.families import NOISE_NAMES
from apcstan.models.run import Run

if TYPE_CHECKING:
    import xarray


class FrozenDict(dict[str, Any]):
    """A mapping that refuses changes and, unlike a mapping proxy, can be sent to a worker."""

    def _refuse(self, *args: Any, **kwargs: Any) -> Any:
        raise TypeError("Results are immutable. Make a copy with dict().")

    __setitem__ = __delitem__ = __ior__ = _refuse
    clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return FrozenDict, (dict(self),)


@dataclass(frozen=True, eq=False, repr=False)
class Bayesian(Printed, ABC):
    family: str
    prior: Mapping[str, Any]
    run: Run
    diagnostics: Diagnostics
    _draws: Mapping[str, Array]
    _statistics: Mapping[str, Array]
    # The lines of `priors.describe` that the program does not follow, or "all", or "unverified".
    own_priors: tuple[str, ...] = field(default=(), kw_only=True)

    _KIND: ClassVar[str]

    def __post_init__(self) -> None:
        object.__setattr__(self, "prior", FrozenDict(self.prior))
        object.__setattr__(self, "_draws", {k: frozen(v) for k, v in self._draws.items()})

    @property
    def seed(self) -> int:
        """The seed that repeats this fit, whether it was given or drawn."""
        return self.run.seed

    @property
    def posterior(self) -> "xarray.Dataset":
        """Every variable's draws, by chain and draw.

        A dimension whose name a variable has taken ends in an underscore. ArviZ needs `chain` and
        `draw` as dimensions, so there it is the variable that gets the underscore.
        """
        return self._dataset(self._draws)

    @property
    def problems(self) -> tuple[str, ...]:
        """Each reason to distrust the fit, in whole sentences. Empty if none was found."""
        checks = self.diagnostics
        failure = "" if checks.ok else f"The fit {checks._failure}"
        return tuple(filter(None, (failure, checks.dispersion_problem, checks.drift_problem)))

    def summary(self) -> str:
        """Describe the data, the model, its assumption and its checks.

        Returns:
            The lines that the printed fit starts with, without its tables.
        """
        return self._summary_text()

    def to_arviz(self, *, log_likelihood: bool = True, posterior_predictive: bool = True) -> Any:
        """Hand the draws to ArviZ.

        Each of the two optional groups holds a number for every draw and observation.

        Args:
            log_likelihood: Whether to include each observation's log density.
            posterior_predictive: Whether to include a replicate of each observation.

        Returns:
            An InferenceData under ArviZ 0.x, and a DataTree under 1.x.
        """
        import arviz
        import xarray

        groups = {"posterior": self.posterior.copy(deep=True)}
        if self._statistics:
            groups["sample_stats"] = self._dataset(self._statistics).copy(deep=True)
        groups |= self._observation_groups(log_likelihood, posterior_predictive)
        if arviz.__version__.startswith("0."):
            return arviz.InferenceData(**groups)  # type: ignore[arg-type, unused-ignore]
        return xarray.DataTree.from_dict(groups)

    def save(self, path: PathLike, *, overwrite: bool | None = None) -> None:
        """Write a netCDF file that `apcstan.load` opens. It appears whole or not at all.

        Args:
            path: The file to write.
            overwrite: True replaces any file and False none. By default an earlier saved fit is
                replaced with a warning, and any other file is refused.
        """
        storage.write(path, self._serialised(), overwrite)

    def _serialised(self, **more: Any) -> memoryview:
        details, data = self._stored()
        common = {"family": self.family, "prior": self.prior, "run": asdict(self.run)}
        common |= {"kind": self._KIND, "diagnostics": asdict(self.diagnostics)}
        common |= {"own_priors": self.own_priors, "renamed": _renamed(self._draws)}
        groups = {"posterior": self.posterior, "sample_stats": self._dataset(self._statistics)}
        return storage.serialised(common | details | more, groups, data)

    def _run_lines(self) -> list[tuple[str, str]]:
        checks = self.diagnostics
        lines = [("sampling", str(self.run)), ("checks", repr(checks))]
        cautions = *checks.problems, checks.dispersion_problem, checks.drift_problem
        lines += [("warning", text) for text in cautions if text]
        return lines + [("note", note) for note in self.run.notes if note not in checks.problems]

    def _tables(self) -> list[pd.DataFrame]:
        return [self.effects()]

    def _noise_sd(self) -> Array | float:
        """Draws of the family's own scale, shaped to broadcast over observations, or 0."""
        sd = self._draws.get(NOISE_NAMES.get(self.family, ""))
        return 0.0 if sd is None or sd.ndim != 2 else sd[..., None]

    def _dataset(self, variables: Mapping[str, Array]) -> "xarray.Dataset":
        import xarray

        coords: dict[str, Any] = {"chain": range(self.run.chains), "draw": range(self.run.draws)}
        described, renamed = {}, _renamed(variables)
        for name, values in variables.items():
            label = renamed.get(name, name)
            dims = [_free(f"{label}_dim_{i}", variables) for i in range(values.ndim - 2)]
            axes = {_free(dim, variables): np.array(own) for dim, own in self._axes_of(name)}
            if values.shape[2:] == tuple(map(len, axes.values())):
                dims, coords = list(axes), coords | axes
            described[label] = (["chain", "draw", *dims], values)
        return xarray.Dataset(described, coords)

    def _axes_of(self, variable: str) -> list[tuple[str, Sequence[Any]]]:
        return [axis] if (axis := self._axis_of(variable)) else []

    @abstractmethod
    def effects(self, prob: float = 0.95) -> pd.DataFrame:
        """A row for each term and label, with equal-tailed intervals."""

    @abstractmethod
    def _axis_of(self, variable: str) -> tuple[str, Sequence[Any]] | None:
        """The name and labels of a vector variable's dimension."""

    @abstractmethod
    def _observation_groups(self, densities: bool, replicates: bool) -> dict[str, "xarray.Dataset"]:
        """ArviZ's observed_data group and, where asked, log_likelihood and posterior_predictive."""

    @abstractmethod
    def _stored(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """What else a file must hold: values for JSON, and arrays."""


def _free(name: str, variables: Mapping[str, Array]) -> str:
    return _free(f"{name}_", variables) if name in variables else name


def _renamed(variables: Mapping[str, Array]) -> dict[str, str]:
    return {name: _free(name, variables) for name in ("chain", "draw") if name in variables}
