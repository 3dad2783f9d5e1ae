"""`compare`: did change come with the times, or with the generations?"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from apcstan import sampling
from apcstan.analysis import area, criteria, verdict
from apcstan.analysis.evidence import evidence
from apcstan.analysis.rivals import rank_rivals
from apcstan.display import Printed, paragraph
from apcstan.errors import (
    ApcWarning,
    ConvergenceWarning,
    DataWarning,
    DispersionWarning,
    InputError,
    warn,
)
from apcstan.immutable import FrozenDict
from apcstan.models import fitting
from apcstan.models.diagnostics import failure_text, overdispersion
from apcstan.models.fit import Fit
from apcstan.reading.reader import Data
from apcstan.reading.two_sources import takes_exposure_second
from apcstan.tables.table import Table

MODELS = ("a", "ap", "ac", "apc")
ANSWERS = ("verdict", "by_rss", "by_area", "tipping_share")


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Printed):
    """Made by `apcstan.compare`. Each answer is "period", "cohort" or "mixed".

    The verdict may also be "neither".

    Examples:
        >>> import apcstan
        >>> table = apcstan.datasets.puerto_rico()
        >>> result = apcstan.compare(table, family="negbin", method="laplace", draws=100, seed=1)
        >>> list(result.fits)
        ['a', 'ap', 'ac', 'apc']
    """

    fits: Mapping[str, Fit]
    table: pd.DataFrame
    area: pd.DataFrame
    prob_cohort: Mapping[str, float]  # that the cohort's area is the larger, for each kind of area
    tipping_share: float | None

    @property
    def by_rss(self) -> str:
        """Which of AP and AC fits better on every scale. No assumption about the trend enters."""
        return verdict.by_fit(self.table)

    @property
    def by_area(self) -> str:
        """Which effect of the APC fit has the larger area per year. The drift share enters."""
        return verdict.by_area(self.area)

    @cached_property
    def evidence(self) -> pd.DataFrame:
        """Does each of period and cohort bend, given the other two terms? An F test for each."""
        full = self.fits["apc"]
        with sampling.one_blas_thread():
            return evidence(full.table, full.family)

    @cached_property
    def rivals(self) -> pd.DataFrame:
        """Accounts in which change may differ by age, the best first.

        The columns are `side`, `parameters` and `bic`, less that of the best, which is NaN where
        the table is too small. `attrs["note"]` says if cells were merged for them.
        """
        full = self.fits["apc"]
        with sampling.one_blas_thread():
            return rank_rivals(full.table, full.family)

    @property
    def verdict(self) -> str:
        """The side whose account is clearly the better. The drift share does not enter."""
        by_bends = verdict.by_bends(self.evidence, self.by_rss, self.prob_cohort["detrended"])
        return verdict.by_rivals(self.rivals) or by_bends

    def reasons(self) -> list[str]:
        """Explain the answers.

        Returns:
            Sentences on the fit, the area and the detrended area, then the verdict's grounds.
        """
        return [*self._criteria(), *self._grounds(), verdict.WHY_ANSWERS_DIFFER]

    def cautions(self) -> list[str]:
        """Say what limits trust in the comparison.

        Returns:
            A sentence or two for each limit. The list is empty if none was found.
        """
        cautions = verdict.cautions(self.rivals, self.evidence, self.verdict)
        cautions += _convergence_failures(self.fits).values()
        if misfit := misfit_caution(self.fits["apc"]):
            cautions.append(misfit)
        unreliable = [model for model in MODELS if not self.table.loc[model, "loo_reliable"]]
        if unreliable:
            cautions.append(
                f"elpd_loo is unreliable for {', '.join(unreliable)}: single cells sway the fit "
                "too much (high Pareto k). The verdict does not use it."
            )
        return cautions

    def __repr__(self) -> str:
        lines = ["", _models_text(self.table)]
        if note := verdict.deviance_note(self.table, self.fits["apc"].family):
            lines += ["", paragraph(note)]
        return self._text_around(lines)

    def _summary_text(self) -> str:
        return self._text_around([])

    def _tables(self) -> list[pd.DataFrame]:
        return [self.rivals, self.evidence, self.table, self.area]

    def _text_around(self, table_lines: list[str]) -> str:
        """The verdict and its reasons, then these lines, then the cautions."""
        reasons = [*self._grounds(), *self._criteria(), verdict.WHY_ANSWERS_DIFFER]
        lines = [
            f"Verdict: {self.verdict} ({self.fits['apc'].family} family)",
            "",
            *(paragraph(reason, "- ") for reason in reasons),
            *table_lines,
            "",
            *(paragraph(caution, "! ") for caution in self.cautions()),
        ]
        return "\n".join(lines).rstrip()

    def _grounds(self) -> list[str]:
        return verdict.grounds(self.rivals, self.evidence, self.verdict)

    def _criteria(self) -> list[str]:
        share = self.fits["apc"].implied_drift_share
        return [
            verdict.fit_reason(self.table),
            verdict.area_reason(self.area, self.prob_cohort, share, self.tipping_share),
            verdict.detrended_reason(self.area, self.prob_cohort),
        ]


@takes_exposure_second
def compare(data: Data, **fit_options: Any) -> Comparison:
    """Fit the A, AP, AC and APC models, and weigh period against cohort.

    docs/period-or-cohort.md defines the criteria.

    Args:
        data: A file, a frame or a `Table` of one population.
        **fit_options: The options of `fit` and `read`, but for a model, program, interaction,
            strata or covariates.

    Returns:
        The verdict, its rivals and evidence, and the four fits.

    Examples:
        >>> import apcstan
        >>> table = apcstan.datasets.puerto_rico()
        >>> result = apcstan.compare(table, family="negbin", method="laplace", draws=100, seed=1)
        >>> result.by_rss
        'cohort'
    """
    result = compare_table(*fitting.table_and_options(data, fit_options))
    for failure in _convergence_failures(result.fits).values():
        warn(failure, ConvergenceWarning)
    for caution in verdict.too_small_cautions(result.evidence):
        warn(caution, DataWarning)
    full = result.fits["apc"]
    # Misfit that lasts is only a caution: the verdict allows for it, and no option here mends it.
    if full.diagnostics.overdispersed:
        warn(misfit_caution(full), DispersionWarning)
    if full.diagnostics.drift_problem:
        warn(full.diagnostics.drift_problem, ApcWarning)
    return result


def misfit_caution(full: Fit) -> str:
    """Why the APC fit's intervals are too narrow, with advice that suits `compare`, or nothing."""
    checks = full.diagnostics
    sentences = []
    if checks.overdispersed:
        sentences.append(overdispersion(checks.dispersion, full.family))
    if checks.persistence_problem:
        sentences.append(
            "What the APC fit misses at an age lasts from one period to the next (correlation "
            f"{checks.persistence:.2f}), so its intervals are too narrow. For drifts, rates and "
            "forecasts, use fit with interaction=True."
        )
    return " ".join(sentences)


def compare_table(table: Table, fit_options: Mapping[str, Any]) -> Comparison:
    """`compare`, without its warnings."""
    check_options(fit_options)
    fits = _fit_models(table, fit_options)
    with sampling.one_blas_thread():
        rows = [_model_row(fit) for fit in fits.values()]
        areas, prob_cohort = area.summarise_areas(fits["apc"], 0.95)
        tipping_share = area.tipping_share(fits["apc"])
    return Comparison(
        fits=FrozenDict(fits),
        table=pd.DataFrame(rows, index=pd.Index(MODELS, name="model")),
        area=areas,
        prob_cohort=FrozenDict(prob_cohort),
        tipping_share=tipping_share,
    )


def check_options(options: Mapping[str, Any]) -> None:
    """Refuse the options of `fit` that a comparison cannot take."""
    for name in ("model", "stan_file", "stan_data", "prior_only"):
        if options.get(name):
            raise InputError(f"compare fits a, ap, ac and apc to the data, so takes no {name}=.")
    if options.get("interaction"):
        raise InputError(
            "compare fits the four additive models, so takes no interaction=True. Its verdict "
            "allows already for change that differs by age. Leave it out, and give it to fit."
        )
    for name in ("strata", "covariates"):
        if options.get(name) is not None:
            raise InputError(
                f"compare is for one population without covariates, so takes no {name}=. Pick one "
                "with where=, or compare each stratum by itself with fit_many."
            )


def _fit_models(table: Table, fit_options: Mapping[str, Any]) -> dict[str, Fit]:
    """A fit of each of `MODELS`, all with one seed."""
    options = dict(fit_options)
    if options.get("seed") is None:
        options["seed"] = sampling.new_seed()
    # APC first: it is the one that can refuse an option.
    full = _full_fit(table, options | {"model": "apc"})
    fits = {
        model: fitting.fit_quietly(table, options | {"model": model, "drift_share": None})
        for model in MODELS
        if model != "apc"
    }
    return fits | {"apc": full}


def _full_fit(table: Table, options: dict[str, Any]) -> Fit:
    """The APC fit, moved to its drift share after sampling.

    Every share then gets the same draws, so that not even their noise can move the verdict.
    """
    fit = fitting.fit_quietly(table, options | {"drift_share": None})
    share = options.get("drift_share")
    if share is None:
        return fit
    if fit.drift_share is None:  # the prior splits the trend, and `fit` says why it takes no share
        return fitting.fit_quietly(table, options)
    return fit.with_drift_share(share)


def _model_row(fit: Fit) -> dict[str, Any]:
    return criteria.residuals(fit) | criteria.loo(fit) | {"converged": fit.diagnostics.ok}


def _convergence_failures(fits: Mapping[str, Fit]) -> dict[str, str]:
    """For each model whose draws fail their checks, the reason in words."""
    return {
        model: failure_text(fit.diagnostics, f"The {model.upper()} fit")
        for model, fit in fits.items()
        if not fit.diagnostics.ok
    }


def _models_text(models: pd.DataFrame) -> str:
    """The printed table of the models. A "!" marks an unreliable elpd_loo."""
    shown = models[list(verdict.MEASURES)].map(_misfit_text)
    marks = models["loo_reliable"].map({True: " ", False: "!"})
    shown["elpd_loo"] = models["elpd_loo"].map("{:,.1f}".format) + marks
    return shown.rename_axis(None).to_string(col_space=12)


def _misfit_text(misfit: float) -> str:
    return f"{misfit:,.0f}" if misfit >= 1000 else f"{misfit:.4g}"
