"""`Regression`: the posterior of a model of survey respondents."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import expit

from apcstan.arrays import Array, flat
from apcstan.display import described, tabulated
from apcstan.errors import ApcWarning, InputError, check_choice, check_number, warn
from apcstan.models import drift, edit_description, intervals, observations, result
from apcstan.models.bayesian import Bayesian, run_lines
from apcstan.models.chains import warn_of_unmoved
from apcstan.models.families import NOISE_NAMES, Likelihood, bounded_exp
from apcstan.reading import respondents
from apcstan.reading.layouts import as_frame
from apcstan.surveys import description, model
from apcstan.surveys.posterior import SurveyPosterior, serialise
from apcstan.tables.grid import TERMS

if TYPE_CHECKING:
    import xarray

_MOST_POINTWISE = 100_000_000  # draws times respondents: 800 MB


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
        """Smaller is better. None for rw2 priors and edited programs, where it is undefined."""
        return self._posterior.evidence.abic if self._posterior.evidence else None

    @property
    def terms(self) -> tuple[str, ...]:
        """Those of "age", "period" and "cohort" that the model has. A polynomial counts as age."""
        return ("age",) * bool(self._posterior.formula.age_degree) + tuple(
            self._posterior.formula.terms
        )

    @property
    def assumption(self) -> str:
        """In words, what splits the common trend among age, period and cohort."""
        if len(self.terms) < 3:
            return drift.describe_missing_terms(self.terms)
        return description.trend(self._posterior.predictor, self.prior, self.drift_share)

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
        code, nodes, intercept = (
            self._posterior.survey.coding,
            self._nodes(),
            self._posterior.draws["intercept"],
        )
        if centres := [code.owner(j).centre for j in self._posterior.formula.columns(code)]:
            intercept = (
                intercept + self._posterior.draws["coefficient"][..., : len(centres)] @ centres
            )
        effects = {"intercept": intercept} | self._curves()
        return result.of_draws(effects, {term: nodes[term] for term in self.terms})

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
        if by is not None:
            return self._effects_by(by, levels, prob)
        draws = {"intercept": self._posterior.draws["intercept"]} | self._curves()
        nodes = self._nodes()
        code, columns = (
            self._posterior.survey.coding,
            self._posterior.formula.columns(self._posterior.survey.coding),
        )
        owners = [code.owner(j).name for j in columns] + [
            "age polynomial"
        ] * self._posterior.formula.age_degree
        for owner in dict.fromkeys(owners):
            own = [i for i, name in enumerate(owners) if name == owner]
            term = f"{owner} (covariate)" if owner in draws else owner
            draws[term] = self._posterior.draws["coefficient"][..., own]
            names = [self._posterior.predictor.coefficient_names[i] for i in own]
            nodes[term] = names, np.full(len(own), np.nan)
        parts = {term: intervals.summarise(flat(values), prob) for term, values in draws.items()}
        return intervals.effects_frame(parts, nodes)

    def scales(self, prob: float = 0.95) -> pd.DataFrame:
        """The smoothing sds, or variance components, and the family's own sd.

        `variance` is the posterior mean of the square. `maximum` is the sd at which ABIC is
        least: 0 says that the data show no sign of the term.

        Args:
            prob: The probability that each interval holds.

        Returns:
            A row for each sd: term, mean, sd, lower, upper, variance and maximum.
        """
        names = {s.name: f"{s.variable}_sd" for s in self._posterior.predictor.smooths}
        names |= {n.removesuffix("_sd"): n for n in NOISE_NAMES.values()}
        draws = {
            term: flat(self._posterior.draws[n])
            for term, n in names.items()
            if n in self._posterior.draws
        }
        rows = [
            {"term": term} | intervals.summarise(sd, prob) | {"variance": np.mean(sd**2)}
            for term, sd in draws.items()
        ]
        frame = pd.DataFrame(rows, columns=["term", "mean", "sd", "lower", "upper", "variance"])
        return frame.assign(
            maximum=self._posterior.evidence.sds if self._posterior.evidence else np.nan
        )

    def predict(self, frame: pd.DataFrame, prob: float = 0.95) -> pd.DataFrame:
        """Give the probability or the mean of the outcome for people whom you describe.

        Args:
            frame: A row for each person, with an age, a period and the model's covariates.
            prob: The probability that each interval holds.

        Returns:
            Those columns, with the mean, sd, lower and upper of each prediction.
        """
        if self.own_predictor:
            raise InputError(f"predict cannot follow the predictor of {self.run.stan_file}.")
        frame, code = as_frame(frame), self._posterior.survey.coding
        found = [
            respondents.column(frame, code.columns[t] if code.columns[t] in frame else t, t)
            for t in ("age", "period")
        ]
        used = [c for c in code.covariates if c.name in self._posterior.formula.covariates]
        found += [respondents.column(frame, c.name, "covariate") for c in used]
        if note := respondents.complete(found)[1]:
            raise InputError(
                f"To predict, fill in every row: {note.replace('left out for', 'have')}"
            )
        pattern, example = respondents.combinations(column.codes for column in found)
        age, period = (respondents.spans_at(c, example) for c in found[:2])
        given = {c: c.matrix(f)[f.codes[example]] for c, f in zip(used, found[2:], strict=True)}
        unused = {c: np.zeros((len(example), len(c.columns))) for c in code.covariates}
        rows = code.rows(age, period, list((unused | given).values()))
        stacked = flat(self._posterior.predictor.stack(self._posterior.draws))
        link: Any = {"binomial": expit, "normal": np.asarray}.get(self.family, bounded_exp)
        parts = [
            intervals.summarise(
                link(self._posterior.predictor.evaluate(rows.take(block), stacked)), prob
            )
            for block in observations.blocks(np.arange(len(rows)), len(stacked))
        ]
        figures = {n: np.concatenate([part[n] for part in parts])[pattern] for n in parts[0]}
        return frame[list(dict.fromkeys(column.name for column in found))].assign(**figures)

    def with_drift_share(self, share: float) -> "Regression":
        """Split the common trend in another way. No prediction changes.

        Args:
            share: How much of the trend to call period: 0 is all cohort, and 1 is all period.

        Returns:
            A new fit with the effects moved.
        """
        share = check_number("drift_share", share)
        if (
            self._posterior.formula.terms != TERMS
            or self._posterior.survey.coding.nodes["cohort"].rule == "group"
        ):
            raise InputError(
                "The trend can be moved only among smooth age, period and cohort effects, with "
                "cohorts that are not grouped."
            )
        if self.own_predictor:
            warn(
                "log_rate is not the sum of this program's terms. The moved effects keep their "
                "sum, but no longer give its predictions if one also enters in another way.",
                ApcWarning,
            )
        warn_of_unmoved(list(self._posterior.other_variables), share)
        draws = model.with_share(dict(self._posterior.draws), self._posterior.predictor, share)
        return Regression(replace(self._posterior, draws=draws, drift_share=share))

    def __repr__(self) -> str:
        shown = self.effects().query("midpoint != midpoint").drop(columns=["term", "midpoint"])
        tables = [tabulated(t, index=False) for t in (shown, self.scales()) if len(t)]
        return "\n\n".join([self._summary_text(), *tables])

    def _summary_text(self) -> str:
        survey = self._posterior.survey
        edited = f" as edited in {self.run.stan_file}" if self.run.stan_file else ""
        lines = survey.lines()
        lines += description.lines(
            self._posterior.predictor, self.prior, self.drift_share, self.own_priors
        )
        if self._posterior.evidence:
            sizes = f"{self._posterior.evidence.parameters} parameters, {len(self._posterior.evidence.sds)} scales"
            lines.append(("ABIC", f"{self.abic:,.2f}; {sizes}"))
        lines += run_lines(self._posterior) + [("note", note) for note in survey.notes]
        subject = f"{self.model} model of {survey.coding.columns['outcome']}{edited}"
        family = "with its own likelihood" if self.own_likelihood else f"{self.family} family"
        return described(f"{subject}, {family}", lines) + edit_description.text(
            self._posterior.other_variables
        )

    def _tables(self) -> list[pd.DataFrame]:
        return [self.effects(), self.scales()]

    @property
    def _chains(self) -> SurveyPosterior:
        return self._posterior

    def _nodes(self) -> dict[str, tuple[Sequence[str], Array]]:
        terms = {"age": "age"} | {s.name: s.term for s in self._posterior.predictor.smooths}
        nodes = self._posterior.survey.coding.nodes
        return {name: (nodes[term].labels, nodes[term].midpoint) for name, term in terms.items()}

    def _curves(self) -> dict[str, Array]:
        curves = {
            s.name: self._posterior.draws[f"{s.variable}_effect"]
            for s in self._posterior.predictor.smooths
        }
        if degree := self._posterior.formula.age_degree:
            polynomial = (
                self._posterior.draws["coefficient"][..., -degree:]
                @ self._posterior.predictor.age_powers().T
            )
            return {"age": polynomial} | curves
        return curves

    def _effects_by(self, by: str, levels: Sequence[Any] | None, prob: float) -> pd.DataFrame:
        code = self._posterior.survey.coding
        check_choice("covariate", by, self._posterior.formula.covariates)
        covariate = next(c for c in code.covariates if c.name == by)
        if levels is None:
            around = covariate.centre + covariate.spread * np.arange(-1, 2)
            binary = (covariate.centre, covariate.spread) == (0, 1)
            levels = covariate.levels or ([0, 1] if binary else around.tolist())
        column = respondents.column(pd.DataFrame({by: list(levels)}), by, "covariate")
        own = [j for j in range(len(code.column_names)) if code.owner(j) == covariate]
        frames = []
        for level, row in zip(column.values, covariate.matrix(column), strict=True):
            value = dict(zip(own, row - covariate.centre, strict=True))
            every = self._curves()
            curves = {term: every[term] for term in TERMS if term in every}
            for smooth in self._posterior.predictor.smooths:
                if smooth.column in value:
                    curves[smooth.term] = (
                        curves[smooth.term] + value[smooth.column] * every[smooth.name]
                    )
            parts = {term: intervals.summarise(flat(v), prob) for term, v in curves.items()}
            frames.append(intervals.effects_frame(parts, self._nodes()).assign(level=level))
        return pd.concat(frames, ignore_index=True)

    def _observation_groups(self, densities: bool, replicates: bool) -> dict[str, "xarray.Dataset"]:
        import xarray

        survey, run = self._posterior.survey, self.run
        groups = {"observed_data": xarray.Dataset({"y": ("respondent", survey.y)})}
        large = run.chains * run.draws * len(survey.y) > _MOST_POINTWISE
        if (densities or replicates) and (large or self.own_likelihood):
            why = (
                "they would be too large; use fewer draws" if large else "the likelihood is edited"
            )
            warn(f"The log likelihood and the replicates are left out: {why}.", ApcWarning)
            return groups
        wanted = {"log_likelihood": densities, "posterior_predictive": replicates}
        shape = (run.chains, run.draws, len(survey.y))
        drawn = {group: np.empty(shape) for group in wanted if wanted[group]}
        rng, stacked = (
            np.random.default_rng([self.seed, 1]),
            self._posterior.predictor.stack(self._posterior.draws),
        )
        for block in observations.blocks(np.arange(shape[2] if drawn else 0), shape[0] * shape[1]):
            cells, noise = survey.cell[block], self._posterior.noise_sd
            if "log_rate" in self._posterior.draws:
                eta = self._posterior.draws["log_rate"][..., cells]
            else:
                eta = self._posterior.predictor.evaluate(survey.cells.take(cells), stacked)
            single = Likelihood(self.family, survey.y[block], np.ones(len(block)))
            if densities:
                drawn["log_likelihood"][..., block] = survey.weight[block] * single.pointwise(
                    eta, noise
                )
            if replicates:
                drawn["posterior_predictive"][..., block] = single.replicate(eta, noise, rng)
        coords = {"chain": range(run.chains), "draw": range(run.draws)}
        dims = [*coords, "respondent"]
        return groups | {g: xarray.Dataset({"y": (dims, v)}, coords) for g, v in drawn.items()}

    def _serialise(self) -> memoryview:
        return serialise(self._posterior)


def survey_posterior(fit: Regression) -> SurveyPosterior:
    return fit._posterior  # noqa: SLF001 - the one door to a survey fit's internal value
