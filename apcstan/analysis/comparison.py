"""`compare`: did change come with the times, or with the generations?"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from apcstan.analysis import area, criteria
from apcstan.display import Printed, paragraph
from apcstan.errors import ConvergenceWarning, InputError, warn
from apcstan.models import fitting, sampling
from apcstan.models.result import FrozenDict
from apcstan.models.table_fit import Fit
from apcstan.tables.reading import Data
from apcstan.tables.table import Table

MODELS = ("a", "ap", "ac", "apc")
ANSWERS = ("verdict", "by_rss", "by_area", "tipping_share")
_SCALES = {"rss_log": "log rates", "rss_rate": "rates", "deviance": "deviance"}


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Printed):
    """Made by `apcstan.compare`. Each answer is "period", "cohort" or "mixed"."""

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

    @property
    def verdict(self) -> str:
        return self.by_rss if self.by_rss == self.by_area else "mixed"

    def reasons(self) -> list[str]:
        """The grounds for the verdict, as sentences."""
        winners, share = self._winners(), self.fits["apc"].implied_drift_share
        if self.by_rss == "mixed":
            split = ", ".join(f"{term} on {_SCALES[scale]}" for scale, term in winners.items())
            by_fit = f"By fit, it is mixed: the better second term beside age is {split}."
        else:
            other = "period" if self.by_rss == "cohort" else "cohort"
            by_fit = f"By fit, {self.by_rss}: age with {self.by_rss} beats age with {other} on "
            by_fit += "every scale. The data alone determine this."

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
        """What limits trust in the comparison, as sentences."""
        found = _failures(self.fits)
        if self.fits["apc"].diagnostics.overdispersed:
            found.append(self.fits["apc"].diagnostics.dispersion_problem)
        if shaky := [model for model in MODELS if not self.table.loc[model, "loo_reliable"]]:
            found.append(
                f"elpd_loo is unreliable for {', '.join(shaky)}: single cells sway the fit too "
                "much (high Pareto k). The verdict does not use it."
            )
        return found

    def __repr__(self) -> str:
        shown = self.table[list(_SCALES)].map(lambda v: f"{v:,.0f}" if v >= 1000 else f"{v:.4g}")
        flags = self.table["loo_reliable"].map({True: " ", False: "!"})
        shown["elpd_loo"] = self.table["elpd_loo"].map("{:,.1f}".format) + flags
        return self._summary_text("", shown.rename_axis(None).to_string(col_space=12))

    def _summary_text(self, *middle: str) -> str:
        lines = [f"Verdict: {self.verdict} ({self.fits['apc'].family} family)", ""]
        lines += [*(paragraph(text, "- ") for text in self.reasons()), *middle, ""]
        return "\n".join(lines + [paragraph(text, "! ") for text in self.cautions()]).rstrip()

    def _tables(self) -> list[pd.DataFrame]:
        return [self.table, self.area]

    def _winners(self) -> dict[str, str]:
        gain = (self.table.loc["ap", list(_SCALES)] - self.table.loc["ac", list(_SCALES)]).dropna()
        return {str(scale): "cohort" if value > 0 else "period" for scale, value in gain.items()}


def compare(data: Data, **fit_options: Any) -> Comparison:
    """Fit the A, AP, AC and APC models, and weigh period against cohort.

    Takes the options of `fit` and `read`. docs/period-or-cohort.md defines the criteria.
    """
    result = compare_table(*fitting.table_and_options(data, fit_options))
    for failure in _failures(result.fits):
        if "APC" not in failure:
            warn(failure, ConvergenceWarning)
    result.fits["apc"].diagnostics.warn("The APC fit")
    return result


def compare_table(table: Table, fit_options: Mapping[str, Any]) -> Comparison:
    """`compare`, without its warnings."""
    check_options(fit_options)
    given = dict(fit_options)
    if given.get("seed") is None:
        given["seed"] = sampling.new_seed()
    # APC first: it is the one that can refuse an option.
    full = fitting.fit_as_given(table, given | {"model": "apc"})
    fits = {
        m: fitting.fit_as_given(table, given | {"model": m, "drift_share": None})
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


def check_options(given: Mapping[str, Any]) -> None:
    for name in ("model", "stan_file", "stan_data", "prior_only"):
        if given.get(name):
            raise InputError(f"compare fits a, ap, ac and apc to the data, so takes no {name}=.")


def _failures(fits: Mapping[str, Fit]) -> list[str]:
    return [
        f"The {model.upper()} fit has not converged. {' '.join(fit.diagnostics.problems)}"
        for model, fit in fits.items()
        if not fit.diagnostics.ok
    ]
