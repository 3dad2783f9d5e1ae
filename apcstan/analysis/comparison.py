"""`compare`: did change come with the times, or with the generations?"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from apcstan import sampling
from apcstan.analysis import area, criteria
from apcstan.analysis.evidence import LEVEL, evidence
from apcstan.display import Printed, paragraph
from apcstan.errors import ConvergenceWarning, DataWarning, InputError, warn
from apcstan.immutable import FrozenDict
from apcstan.models import fitting
from apcstan.models.diagnostics import failure_text
from apcstan.models.fit import Fit
from apcstan.reading.reader import Data
from apcstan.tables.table import Table

MODELS = ("a", "ap", "ac", "apc")
ANSWERS = ("verdict", "by_rss", "by_area", "tipping_share")
RULE = "bends"  # names the rule of the verdict, so that a batch resumes no verdict of another
_SURE = 0.9  # the probability that a detrended area must have of being the larger
_SCALES = {"rss_log": "log rates", "rss_rate": "rates", "deviance": "deviance"}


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
        winners = set(self._winners().values())
        return winners.pop() if len(winners) == 1 else "mixed"

    @property
    def by_area(self) -> str:
        """Which effect of the APC fit has the larger area per year. The drift share enters."""
        return str(self.area["per_year"].idxmax())

    @cached_property
    def evidence(self) -> pd.DataFrame:
        """Does each of period and cohort bend, given the other two terms? An F test for each."""
        with sampling.one_blas_thread():
            return evidence(self.fits["apc"].table, self.fits["apc"].family)

    @property
    def verdict(self) -> str:
        """The term that bends, or of two the clearly larger. The drift share does not enter."""
        bending = self._bending()
        if len(bending) < 2:
            return bending[0] if bending else "neither"
        chance = self.prob_cohort["detrended"]
        larger = "cohort" if chance >= _SURE else "period" if 1 - chance >= _SURE else "mixed"
        return larger if larger == self.by_rss else "mixed"

    def reasons(self) -> list[str]:
        """Explain the answers.

        Returns:
            Sentences on the fit, the area and the detrended area, then the verdict's grounds.
        """
        return [*self._criteria(), *self._grounds(), *self._differences()]

    def _bending(self) -> list[str]:
        return [term for term in area.RIVALS if self.evidence["p"][term] < LEVEL]

    def _untested(self) -> list[str]:
        return [term for term in area.RIVALS if pd.isna(self.evidence["p"][term])]

    def _grounds(self) -> list[str]:
        bending, found = self._bending(), []
        for term, row in self.evidence.iterrows():
            name = str(term).capitalize()
            if term in self._untested():
                found.append(f"{name} cannot be tested for a bend.")
                continue
            p = "p < 0.0001" if row["p"] < 1e-4 else f"p = {row['p']:.2g}"
            finding = "bends" if term in bending else "shows no clear bend"
            test = f"F = {row['statistic']:,.2f} on {row['df']:.0f} and {row['residual_df']:.0f} df"
            found.append(f"{name} {finding} ({test}, {p}).")
        if not bending:
            rule = "Any trend is then a drift, which belongs to period and cohort alike."
        elif len(bending) == 1:
            rule = f"Only {bending[0]} is needed beside age and a drift, which belongs to both."
        elif self.verdict == "mixed":
            rule = "Neither is the larger both by fit and, with a probability of "
            rule += f"{_SURE:.0%}, by its area with straight lines removed."
        else:
            rule = f"Of the two, {self.verdict} is the larger both by fit and by its area with "
            rule += "straight lines removed."
        how = f"Each is tested at {LEVEL:.0%} given the other two terms, allowing for extra noise."
        return [" ".join([*found, how]), f"{rule} No assumption about the trend enters."]

    def _differences(self) -> list[str]:
        return [
            "The answers by fit and by area may differ from the verdict. They cannot say that "
            "there is no effect, and both lean to cohort: it has more parameters to fit with, and "
            "a straight line has more area a year over its longer span."
        ]

    def _criteria(self) -> list[str]:
        winners, share = self._winners(), self.fits["apc"].implied_drift_share
        if self.by_rss == "mixed":
            split = ", ".join(f"{term} on {_SCALES[scale]}" for scale, term in winners.items())
            by_fit = f"Which term adds more to age depends on the measure: {split}."
        else:
            other = "period" if self.by_rss == "cohort" else "cohort"
            by_fit = (
                f"A model of age and {self.by_rss} comes closer to the data than one of age and "
                f"{other}, on all three measures."
            )

        def versus(kind: str) -> str:
            period, cohort = self.area[kind]
            chance = self.prob_cohort[kind]
            odds = "over 99%" if chance > 0.99 else "under 1%" if chance < 0.01 else f"{chance:.0%}"
            return f"cohort {cohort:.3g}, period {period:.3g}; P(cohort larger) {odds}"

        tipping = (
            "No share from 0 to 1 changes that answer."
            if self.tipping_share is None
            else f"The answer flips at a share of {self.tipping_share:.2f}."
        )
        return [
            by_fit,
            f"By area per year, {self.by_area} ({versus('per_year')}). This assumes that a share "
            f"of {share:.2f} of the common trend is period, which no data can test. {tipping}",
            f"With straight lines removed, which takes no assumption, "
            f"{self.area['detrended'].idxmax()} is larger ({versus('detrended')}).",
        ]

    def cautions(self) -> list[str]:
        """Say what limits trust in the comparison.

        Returns:
            A sentence or two for each limit. The list is empty if none was found.
        """
        found = self._too_small() + _failures(self.fits)
        if self.fits["apc"].diagnostics.overdispersed:
            found.append(self.fits["apc"].diagnostics.dispersion_problem)
        if shaky := [model for model in MODELS if not self.table.loc[model, "loo_reliable"]]:
            found.append(
                f"elpd_loo is unreliable for {', '.join(shaky)}: single cells sway the fit too "
                "much (high Pareto k). The verdict does not use it."
            )
        return found

    def _too_small(self) -> list[str]:
        if not (untested := self._untested()):
            return []
        return [
            f"The table has too few cells or events to tell a bend in {' or '.join(untested)} "
            "from noise, so the verdict does not rule one out. Give more ages or periods."
        ]

    def __repr__(self) -> str:
        shown = self.table[list(_SCALES)].map(lambda v: f"{v:,.0f}" if v >= 1000 else f"{v:.4g}")
        flags = self.table["loo_reliable"].map({True: " ", False: "!"})
        shown["elpd_loo"] = self.table["elpd_loo"].map("{:,.1f}".format) + flags
        return self._summary_text("", shown.rename_axis(None).to_string(col_space=12))

    def _summary_text(self, *middle: str) -> str:
        lines = [f"Verdict: {self.verdict} ({self.fits['apc'].family} family)", ""]
        reasons = [*self._grounds(), *self._criteria(), *self._differences()]
        lines += [*(paragraph(text, "- ") for text in reasons), *middle, ""]
        return "\n".join(lines + [paragraph(text, "! ") for text in self.cautions()]).rstrip()

    def _tables(self) -> list[pd.DataFrame]:
        return [self.evidence, self.table, self.area]

    def _winners(self) -> dict[str, str]:
        gain = (self.table.loc["ap", list(_SCALES)] - self.table.loc["ac", list(_SCALES)]).dropna()
        return {str(scale): "cohort" if value > 0 else "period" for scale, value in gain.items()}


def compare(data: Data, **fit_options: Any) -> Comparison:
    """Fit the A, AP, AC and APC models, and weigh period against cohort.

    docs/period-or-cohort.md defines the criteria.

    Args:
        data: A file, a frame or a `Table` of one population.
        **fit_options: The options of `fit` and `read`, but for a model, program, strata or
            covariates.

    Returns:
        The verdict, its evidence and the four fits.

    Examples:
        >>> import apcstan
        >>> table = apcstan.datasets.puerto_rico()
        >>> result = apcstan.compare(table, family="negbin", method="laplace", draws=100, seed=1)
        >>> result.by_rss
        'cohort'
    """
    result = compare_table(*fitting.table_and_options(data, fit_options))
    for failure in _failures(result.fits):
        if "APC" not in failure:
            warn(failure, ConvergenceWarning)
    for text in result._too_small():
        warn(text, DataWarning)
    result.fits["apc"].diagnostics.warn("The APC fit")
    return result


def compare_table(table: Table, fit_options: Mapping[str, Any]) -> Comparison:
    """`compare`, without its warnings."""
    check_options(fit_options)
    given = dict(fit_options)
    if given.get("seed") is None:
        given["seed"] = sampling.new_seed()
    # APC first: it is the one that can refuse an option.
    full = _full_fit(table, given | {"model": "apc"})
    fits = {
        m: fitting.fit_quietly(table, given | {"model": m, "drift_share": None})
        for m in MODELS[:-1]
    }
    fits["apc"] = full
    with sampling.one_blas_thread():
        rows = [
            criteria.residuals(fit) | criteria.loo(fit) | {"converged": fit.diagnostics.ok}
            for fit in fits.values()
        ]
        areas, larger = area.criteria(fits["apc"], 0.95)
        tipping = area.tipping_share(fits["apc"])
    frame = pd.DataFrame(rows, index=pd.Index(MODELS, name="model"))
    return Comparison(FrozenDict(fits), frame, areas, FrozenDict(larger), tipping)


def _full_fit(table: Table, given: dict[str, Any]) -> Fit:
    """Every drift share gets the same draws, so that not even their noise can move the verdict."""
    fit, share = (
        fitting.fit_quietly(table, given | {"drift_share": None}),
        given.get("drift_share"),
    )
    if share is None:
        return fit
    if fit.drift_share is None:  # the prior splits the trend, and `fit` says why it takes no share
        return fitting.fit_quietly(table, given)
    return fit.with_drift_share(share)


def check_options(given: Mapping[str, Any]) -> None:
    for name in ("model", "stan_file", "stan_data", "prior_only"):
        if given.get(name):
            raise InputError(f"compare fits a, ap, ac and apc to the data, so takes no {name}=.")
    for name in (name for name in ("strata", "covariates") if given.get(name) is not None):
        raise InputError(
            f"compare is for one population without covariates, so takes no {name}=. Pick one "
            "with where=, or compare each stratum by itself with fit_many."
        )


def _failures(fits: Mapping[str, Fit]) -> list[str]:
    return [
        failure_text(fit.diagnostics, f"The {model.upper()} fit")
        for model, fit in fits.items()
        if not fit.diagnostics.ok
    ]
