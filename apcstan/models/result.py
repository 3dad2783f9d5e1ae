"""`Result`: what a fit of a table, a fit of a survey and a classical estimate have in common."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np
import pandas as pd

from apcstan.arrays import Array, flat, frozen
from apcstan.immutable import FrozenDict

Nodes = Mapping[str, tuple[Sequence[str], Array]]


@dataclass(frozen=True, eq=False, repr=False)
class Curves:
    """The intercept and the effects as read-only arrays, on the scale of the linear predictor.

    Every result's `curves()` gives one. `estimate` and `draws` have the key "intercept" and then
    the terms in order; `labels` and `midpoints` have the terms alone.

    Attributes:
        labels: The names of each term's groups.
        midpoints: The middle of each group, in years.
        estimate: The posterior mean, or the classical estimate.
        draws: Posterior draws, in rows, with the chains end to end. None for a classical estimate.
        covariance: That of a classical `estimate` laid end to end. None where there are draws.
        df: The degrees of freedom of a classical estimate's t intervals. It is infinite where
            they are normal, and where there are draws.

    Examples:
        >>> import apcstan
        >>> curves = apcstan.glm(apcstan.datasets.puerto_rico(), family="quasipoisson").curves()
        >>> list(curves.estimate)
        ['intercept', 'age', 'period', 'cohort']
        >>> curves.labels["age"][0], float(curves.midpoints["age"][0])
        ('15-19', 17.5)
    """

    labels: Mapping[str, tuple[str, ...]]
    midpoints: Mapping[str, Array]
    estimate: Mapping[str, Array]
    draws: Mapping[str, Array] | None = None
    covariance: Array | None = None
    df: float = float("inf")

    def __repr__(self) -> str:
        sizes = "".join(f", {len(labels)} {term}s" for term, labels in self.labels.items())
        held = "a covariance" if self.draws is None else f"{len(self.draws['intercept']):,} draws"
        return f"Curves(intercept{sizes}; {held})"


def of_draws(effects: Mapping[str, Array], nodes: Nodes) -> Curves:
    """`effects` are by chain and draw."""
    draws = {term: flat(effects[term]) for term in ("intercept", *nodes)}
    means = {term: values.mean(axis=0) for term, values in draws.items()}
    return Curves(_labels(nodes), _midpoints(nodes), _read_only(means), _read_only(draws))


def of_estimate(effects: Mapping[str, Array], nodes: Nodes, covariance: Array, df: float) -> Curves:
    estimate = _read_only(effects)
    return Curves(_labels(nodes), _midpoints(nodes), estimate, covariance=frozen(covariance), df=df)


def _labels(nodes: Nodes) -> FrozenDict:
    return FrozenDict({term: tuple(map(str, labels)) for term, (labels, _) in nodes.items()})


def _midpoints(nodes: Nodes) -> FrozenDict:
    return _read_only({term: midpoint for term, (_, midpoint) in nodes.items()})


def _read_only(arrays: Mapping[str, Array]) -> FrozenDict:
    return FrozenDict({name: frozen(np.asarray(values)) for name, values in arrays.items()})


@runtime_checkable
class Result(Protocol):
    """What `Fit`, `Regression` and `Estimate` share, so that one function can take any of them.

    Examples:
        >>> import apcstan
        >>> result = apcstan.glm(apcstan.datasets.puerto_rico(), family="quasipoisson")
        >>> isinstance(result, apcstan.Result)
        True
        >>> result.terms, result.problems
        (('age', 'period', 'cohort'), ())
    """

    @property
    def family(self) -> str:
        """The distribution of the outcome, such as "poisson"."""

    @property
    def terms(self) -> tuple[str, ...]:
        """Those of "age", "period" and "cohort" that the model has, in that order."""

    @property
    def assumption(self) -> str:
        """In words, what splits the common trend among age, period and cohort."""

    @property
    def implied_drift_share(self) -> float | None:
        """The share of the common trend that the effects call period. None if a term is absent."""

    @property
    def problems(self) -> tuple[str, ...]:
        """Each reason to distrust the result, in whole sentences. Empty if none was found."""

    def effects(self, prob: float = 0.95) -> pd.DataFrame:
        """The intercept and the effects, on the scale of the linear predictor.

        Args:
            prob: The probability that each interval holds.

        Returns:
            A row for each group of each term: term, label, midpoint, mean, sd, lower and upper.
        """

    def with_drift_share(self, share: float) -> "Result":
        """Split the common trend in another way, which fits the data exactly as well.

        Args:
            share: How much of the trend to call period: 0 is all cohort, and 1 is all period.

        Returns:
            A new result of the same kind.
        """

    def summary(self) -> str:
        """Describe the data, the model, its assumption and its checks.

        Returns:
            The lines that the printed result starts with, without its tables.
        """

    def curves(self) -> Curves:
        """Give the intercept and the effects as arrays, for computing with.

        Returns:
            Their draws, or their estimate and covariance, with labels and midpoints.
        """
