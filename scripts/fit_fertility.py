#!/usr/bin/env python
"""Did fertility change with the times (period) or with the generations (cohort)?

With no arguments this analyses Puerto Rico, 1950-2019. Births and exposure may be in one file,
or in two, as the Human Fertility Database gives them.
"""

import os

from apcstan.output import interruption

# Before NumPy loads. The matrices are small, so further BLAS threads would only spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

with interruption.quiet_exit():
    import warnings
    from pathlib import Path

    import pandas as pd
    from matplotlib.figure import Figure

    import apcstan
    from apcstan import plots
    from apcstan.models.interaction_model import MOST_VALUES
    from apcstan.output import export, script
    from apcstan.output.plots import style

FAMILIES = {"poisson": "Poisson", "negbin": "Negative binomial"}
# The Poisson fits are shown only for contrast, and no conclusion rests on them.
CHAINS = {"poisson": 2, "negbin": 4, "normal": 4}
MOST_FOR_NUTS = 600  # ages x periods, past which it would take minutes
CREDIT = (
    "The data are UN estimates, not registered births: derived from the United Nations'\n"
    "World Population Prospects 2022 and 2024 (CC BY 3.0 IGO)."
)


def main(
    csv: Path | None,
    exposure: Path | None,
    place: str | None,
    ages: list[float] | None,
    out: Path,
    seed: int,
) -> int:
    # Every warning is part of the printed table or answer.
    warnings.simplefilter("ignore", apcstan.ApcWarning)
    bundled = apcstan.datasets.world_fertility if place else apcstan.datasets.puerto_rico
    where = {"place": place} if place else None
    table = apcstan.read(
        csv or bundled(), exposure, where=where, ages=(ages[0], ages[1]) if ages else None
    )
    name = place or (csv.name if csv else "Puerto Rico")
    groups, periods = (table.axis(term).labels for term in ("age", "period"))
    print(f"Fertility in {name}: ages {groups[0]} to {groups[-1]}, {periods[0]} to {periods[-1]}")
    print(*([] if csv else [CREDIT]), *table.source.notes, sep="\n")

    families = FAMILIES if table.kind == "counts" else {"normal": "Normal"}
    results = {}
    for family, title in families.items():
        results[title] = apcstan.compare(table, family=family, chains=CHAINS[family], seed=seed)
        print(f"\n== {title} ==\n{results[title]}")
    print(f"\n== Side by side ==\n{side_by_side(results).to_string(col_space=19)}")
    fit = fit_with_interaction(list(results.values())[-1], seed)
    print(f"\n== How rates changed ==\n{fit.summary()}\n\n{apcstan.estimable(fit)}\n")
    if (cohorts := completed_fertility(fit)) is not None:
        shown = cohorts[["cohort", "mean", "lower", "upper"]].round(3).to_string(index=False)
        print(f"== Births for each woman, by cohort ==\n{shown}")
        print("A forecast completes younger cohorts too: see docs/summaries.md.\n")

    write(name, results, fit, out, "" if csv else CREDIT)
    converged = all(result.table["converged"].all() for result in results.values())
    return 0 if converged and fit.diagnostics.ok else 3


def fit_with_interaction(comparison: apcstan.Comparison, seed: int) -> apcstan.Fit:
    """The fit whose intervals can be trusted. A table too large for it keeps the additive one."""
    additive = comparison.fits["apc"]
    table = additive.table
    values = len(table.axis("age")) * len(table.axis("period"))
    if values > MOST_VALUES["laplace"]:
        print("\nThe table is too large for an interaction. With fewer --ages it may have one.")
        return additive
    method = "nuts" if values <= MOST_FOR_NUTS else "laplace"
    return apcstan.fit(table, family=additive.family, interaction=True, method=method, seed=seed)


def completed_fertility(fit: apcstan.Fit) -> pd.DataFrame | None:
    """None where no cohort passes through every age."""
    try:
        return apcstan.completed_fertility(fit)
    except apcstan.InputError:
        return None


def side_by_side(results: dict[str, apcstan.Comparison]) -> pd.DataFrame:
    """The criteria of the additive models, in a column for each family."""

    def column(result: apcstan.Comparison) -> dict[str, str]:
        checks = result.fits["apc"].diagnostics
        share = result.tipping_share
        rows = {"verdict": result.verdict}
        rows |= {f"{term} bends, p": f"{p:.2g}" for term, p in result.evidence["p"].items()}
        rows |= {"by fit": result.by_rss, "by area": result.by_area}
        for term, row in result.area.iterrows():
            interval = f"({row.per_year_lower:.3f}, {row.per_year_upper:.3f})"
            rows[f"{term} area per year"] = f"{row.per_year:.3f} {interval}"
            rows[f"{term} area, total"] = f"{row.total:.2f}"
        rows["tipping share"] = "none" if share is None else f"{share:.2f}"
        rows["dispersion (1 is right)"] = f"{checks.dispersion:.1f}"
        rows["persistence (0 is right)"] = f"{checks.persistence:.2f}"
        rows["largest R-hat"] = f"{checks.max_rhat:.3f}"
        rows["limit of R-hat"] = f"{checks.rhat_limit:.3f}"
        return rows

    return pd.DataFrame({title: column(result) for title, result in results.items()})


def write(
    name: str, results: dict[str, apcstan.Comparison], fit: apcstan.Fit, out: Path, credit: str
) -> None:
    """`fit` stands in for the APC fit of the last family."""
    *others, last = results
    comparison = results[last]
    fits = {title: results[title].fits["apc"] for title in others}
    has_interaction = fit is not comparison.fits["apc"]
    fits[f"{last}, with interaction" if has_interaction else last] = fit
    tables = {
        "effects.csv": pd.concat(f.effects().assign(family=f.family) for f in fits.values()),
        "rates.csv": pd.concat(f.rates().assign(family=f.family) for f in fits.values()),
        "rivals.csv": comparison.rivals,
        "evidence.csv": comparison.evidence,
    }
    if (cohorts := completed_fertility(fit)) is not None:
        tables["completed_fertility.csv"] = cohorts
    figures = {
        "verdict.png": verdict_figure(comparison, fit),
        "effects.png": plots.effects(fits),
        "rates.png": rates_figure(fits),
        "areas.png": plots.areas(comparison),
    }
    if has_interaction:
        figures["interaction.png"] = plots.lexis(fit, "interaction")
    figures["effects.png"].suptitle(f"{style.plain(name)}: log-rate effects, drift share 0.5")
    figures["rates.png"].suptitle(f"{style.plain(name)}: observed (points) and fitted rates")
    export.write_all(out, tables | figures)
    page = out / "report.html"
    verb = "Replaced" if page.exists() else "Wrote"
    title = f"Fertility in {name}"
    print(verb, apcstan.report(comparison, page, title=title, credit=credit, fit=fit))


def verdict_figure(comparison: apcstan.Comparison, fit: apcstan.Fit) -> Figure:
    """The rival accounts, where the table can rank them, and the trends with intervals."""
    has_rivals = comparison.rivals["bic"].notna().all()
    figure, axes = style.panels(None, 3 if has_rivals else 2, size=(4.3, 3.8))
    if has_rivals:
        plots.rivals(comparison, ax=axes[0])
    plots.estimable(fit, functions=["local_drift", "period_rate_ratio"], ax=axes[-2:])
    return figure


def rates_figure(fits: dict[str, apcstan.Fit]) -> Figure:
    figure, axes = style.panels(None, len(fits), size=(5.8, 4.5))
    for panel, (title, fit) in zip(axes, fits.items(), strict=True):
        plots.fitted(fit, ax=panel)
        panel.set_title(title, loc="left")
    return figure


if __name__ == "__main__":
    parser = script.parser(__doc__)
    parser.add_argument("csv", nargs="?", type=Path, help="columns age, period, births and women")
    parser.add_argument(
        "exposure", nargs="?", type=Path, help="a second file with the women, if the first has none"
    )
    parser.add_argument("--place", help="one of the 126 places in data/, or a place in your CSV")
    parser.add_argument("--ages", nargs=2, type=float, metavar=("FIRST", "LAST"), help="to keep")
    script.run(main, parser)
