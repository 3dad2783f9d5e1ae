"""`Bayesian`: the public members that `Fit` and `Regression` share."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from apcstan.display import Printed
from apcstan.files import PathLike
from apcstan.models import storage
from apcstan.models.chains import Chains
from apcstan.models.diagnostics import Diagnostics, failure_text, misfit_text
from apcstan.models.run import Run

if TYPE_CHECKING:
    import xarray


class Bayesian(Printed, ABC):
    @property
    def family(self) -> str:
        """The distribution of the outcome, such as "poisson"."""
        return self._chains.family

    @property
    def prior(self) -> Mapping[str, Any]:
        """Every prior by its name, with the defaults filled in."""
        return self._chains.prior

    @property
    def run(self) -> Run:
        """How the draws were made."""
        return self._chains.run

    @property
    def diagnostics(self) -> Diagnostics:
        """The checks of convergence, dispersion and persistence."""
        return self._chains.diagnostics

    @property
    def drift_share(self) -> float | None:
        """The share of the common trend that the effects call period.

        It is None where a term is absent or where the program makes the split; see
        `implied_drift_share`.
        """
        return self._chains.drift_share

    @property
    def own_predictor(self) -> bool:
        """Whether `log_rate` is more than the sum of the effects, as an edit can make it."""
        return self._chains.own_predictor

    @property
    def own_likelihood(self) -> bool:
        """Whether an edit has replaced the family's likelihood."""
        return self._chains.own_likelihood

    @property
    def own_priors(self) -> tuple[str, ...]:
        """The priors that an edit has replaced, or "all", or "unverified" for an old file."""
        return self._chains.own_priors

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
        return self._chains.dataset(self._chains.draws)

    @property
    def problems(self) -> tuple[str, ...]:
        """Each reason to distrust the fit, in whole sentences. Empty if none was found."""
        checks = self.diagnostics
        failure = "" if checks.ok else failure_text(checks, "The fit")
        return tuple(filter(None, (failure, misfit_text(checks), checks.drift_problem)))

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

        chains = self._chains
        groups = {"posterior": self.posterior.copy(deep=True)}
        if chains.statistics:
            groups["sample_stats"] = chains.dataset(chains.statistics).copy(deep=True)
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
        storage.write(path, self._serialise(), overwrite)

    @abstractmethod
    def effects(self, prob: float = 0.95) -> pd.DataFrame:
        """A row for each term and label, with equal-tailed intervals."""

    def _tables(self) -> list[pd.DataFrame]:
        return [self.effects()]

    @property
    @abstractmethod
    def _chains(self) -> Chains:
        """The draws that this result shows."""

    @abstractmethod
    def _observation_groups(self, densities: bool, replicates: bool) -> dict[str, "xarray.Dataset"]:
        """ArviZ's observed_data group and, where asked, log_likelihood and posterior_predictive."""

    @abstractmethod
    def _serialise(self) -> memoryview:
        """The bytes of the saved file."""


def chains_of(result: Bayesian) -> Chains:
    return result._chains  # noqa: SLF001 - the one door to the draws of any Bayesian result


def run_lines(chains: Chains) -> list[tuple[str, str]]:
    """The printed lines on the sampler and its checks."""
    checks = chains.diagnostics
    cautions = [
        *checks.problems,
        misfit_text(checks),
        checks.drift_problem,
        checks.undefined_problem,
    ]
    lines = [("sampling", str(chains.run)), ("checks", repr(checks))]
    lines += [("warning", text) for text in cautions if text]
    lines += [("note", note) for note in chains.run.notes if note not in checks.problems]
    return lines
