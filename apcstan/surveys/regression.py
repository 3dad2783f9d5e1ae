"""`Regression`: the posterior of a model of survey respondents."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from apcstan.display import tabulated
from apcstan.errors import check_number
from apcstan.files import PathLike
from apcstan.models import drift, result
from apcstan.models.bayesian import Bayesian
from apcstan.surveys import arviz_groups, description, effect_tables, prediction
from apcstan.surveys.posterior import SurveyPosterior, serialise

if TYPE_CHECKING:
    import xarray


@dataclass(frozen=True, eq=False, repr=False)
class Regression(Bayesian):
    """The posterior of a model of survey respondents. It is a `Result`.

    It is made by `apcstan.regress`, `ccrem` and `ccfem`.

    Examples:
        >>> import apcstan
        >>> women = apcstan.datasets.gss()
        >>> fit = apcstan.regress(women, "kids", family="poisson", age_width=10, ages=(20, 79),
        ...                       terms="ap", seed=1)
        >>> fit.assumption
        'no cohort effect, so the whole drift is period'
    """

    _posterior: SurveyPosterior

    @property
    def model(self) -> str:
        """The model's name as Huq et al. write it, such as G{x}A{x}PC."""
        return self._posterior.formula.name

    @property
    def abic(self) -> float | None:
        """Smaller is better. None where it is undefined: with rw2, clusters or an edit."""
        score = self._posterior.score
        return score.abic if score else None

    @property
    def terms(self) -> tuple[str, ...]:
        """Those of "age", "period" and "cohort" that the model has. A polynomial counts as age."""
        return self._posterior.formula.all_terms

    @property
    def assumption(self) -> str:
        """In words, what splits the common trend among age, period and cohort."""
        return description.assumption(self._posterior)

    @property
    def implied_drift_share(self) -> float | None:
        """The period slope over the period and cohort slopes together, at the posterior mean."""
        if len(self.terms) < 3:
            return None
        curves = self.curves()
        return drift.implied_share(curves.estimate, curves.midpoints)

    def curves(self) -> result.Curves:
        """Give the draws of the intercept and the effects, for computing with.

        They add up to the predictor of a respondent with each category at its first level, each
        0/1 covariate at 0 and each other number at its mean. So the intercept differs from that
        of `effects`, which has every number at 0.

        Returns:
            The draws and their means, with the labels and midpoints of the groups.
        """
        posterior = self._posterior
        effects = {"intercept": posterior.centred_intercept} | posterior.curves
        return result.of_draws(effects, {term: posterior.nodes[term] for term in self.terms})

    def effects(
        self, prob: float = 0.95, *, by: str | None = None, levels: Sequence[Any] | None = None
    ) -> pd.DataFrame:
        """Give the intercept, coefficients, effects and interactions, on the predictor's scale.

        Args:
            prob: The probability that each interval holds.
            by: A covariate. The result is then the age, period and cohort effects at each level.
            levels: The levels of `by`. By default they are all of a category's, or a number's mean
                and one sd to each side.

        Returns:
            A row for each group of each term: term, label, midpoint, mean, sd, lower and upper.
            With `by` there is also a column `level`.
        """
        if by is None:
            return effect_tables.effects(self._posterior, prob)
        return effect_tables.effects_by(self._posterior, by, levels, prob)

    def ratios(self, prob: float = 0.95) -> pd.DataFrame:
        """Give each covariate's odds ratio or, for a count, its ratio of means.

        It is for one more unit of a number, or for a level against the first.

        Args:
            prob: The probability that each interval holds.

        Returns:
            A row for each coefficient: term, label, ratio, lower and upper.
        """
        return effect_tables.ratios(self._posterior, prob)

    def scales(self, prob: float = 0.95) -> pd.DataFrame:
        """The smoothing sds, or variance components, and the family's own sd.

        `variance` is the posterior mean of the square. `maximum` is the sd at which ABIC is
        least: 0 says that the data show no sign of the term.

        Args:
            prob: The probability that each interval holds.

        Returns:
            A row for each sd: term, mean, sd, lower, upper, variance and maximum.
        """
        return effect_tables.scales(self._posterior, prob)

    def predict(
        self, frame: pd.DataFrame | PathLike, prob: float = 0.95, *, sheet: str | None = None
    ) -> pd.DataFrame:
        """Give the probability or the mean of the outcome for people whom you describe.

        Args:
            frame: A DataFrame or path, with each person's age, period and covariates.
            prob: The probability that each interval holds.
            sheet: Of a file that holds several sheets, datasets or R objects.

        Returns:
            Those columns, with the mean, sd, lower and upper of each prediction.
        """
        return prediction.predict(self._posterior, frame, prob, sheet)

    def with_drift_share(self, share: float) -> "Regression":
        """Split the common trend in another way. No prediction changes.

        Args:
            share: How much of the trend to call period: 0 is all cohort, and 1 is all period.

        Returns:
            A new fit with the effects moved.
        """
        return Regression(self._posterior.with_drift_share(check_number("drift_share", share)))

    def __repr__(self) -> str:
        effects = self.effects()
        coefficients = effects[effects["midpoint"].isna()].drop(columns=["term", "midpoint"])
        tables = [table for table in (coefficients, self.scales()) if len(table)]
        texts = [tabulated(table, index=False) for table in tables]
        return "\n\n".join([self._summary_text(), *texts])

    def _summary_text(self) -> str:
        return description.summary(self._posterior)

    def _tables(self) -> list[pd.DataFrame]:
        return [self.effects(), self.scales()]

    @property
    def _chains(self) -> SurveyPosterior:
        return self._posterior

    def _observation_groups(self, densities: bool, replicates: bool) -> dict[str, "xarray.Dataset"]:
        return arviz_groups.observation_groups(self._posterior, densities, replicates)

    def _serialise(self) -> memoryview:
        return serialise(self._posterior)


def survey_posterior(fit: Regression) -> SurveyPosterior:
    return fit._posterior  # noqa: SLF001 - the one door to a survey fit's internal value
