#!/usr/bin/env python
"""Numbers of children in the US General Social Survey, by age, period and cohort.

The analysis follows Austin Rochford's post on Bayesian APC models.
"""

from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

import apcstan
from apcstan.output import export, script
from apcstan.output.plots import style

PRIORS = {"Normal(0, 2.5)": "normal", "First differences": "rw1", "Second differences": "rw2"}


def describe(women: pd.DataFrame) -> pd.DataFrame:
    """The mean and the index of dispersion (variance over mean) along each time scale."""
    scales = {"age": women["age"], "period": women["year"], "cohort": women["year"] - women["age"]}
    parts = {t: women["kids"].groupby(by).agg(["size", "mean", "var"]) for t, by in scales.items()}
    table = pd.concat(parts, names=["term", "value"]).reset_index()
    return table.assign(dispersion=table.pop("var") / table["mean"])


def draw(table: pd.DataFrame) -> Figure:
    figure, axes = style.panels(None, 6, columns=3, size=(3.8, 2.6))
    for i, (term, rows) in enumerate(table.groupby("term", sort=False)):
        for panel, column in zip(axes[i::3], ("mean", "dispersion"), strict=True):
            sizes = 2 + 40 * rows["size"] / rows["size"].max()
            panel.scatter(rows["value"], rows[column], sizes, color=style.COLOURS[0])
            panel.set_ylim(0, 1.05 * table[column].max())
            style.years_axis(panel, term)
        axes[i + 3].axhline(1, color=style.GREY, linestyle="--", linewidth=0.8)
    axes[0].set_ylabel("Mean number of children")
    axes[3].set_ylabel("Variance / mean (Poisson: 1)")
    figure.suptitle("Children of 9,120 US women; larger points stand for more women")
    return figure


def main(out: Path, seed: int) -> int:
    women = apcstan.datasets.gss()
    table, kids = describe(women), women["kids"]
    print(f"Mean {kids.mean():.2f} children; index of dispersion {kids.var() / kids.mean():.2f}")
    print(table.query("term == 'period'").round(2).to_string(index=False), end="\n\n")
    try:
        apcstan.regress(women, "kids", family="negbin", prior="flat")
    except apcstan.InputError as error:
        print(f"With flat priors: {error}\n")
    fits = {}
    for name, prior in PRIORS.items():
        fit = apcstan.regress(women, "kids", family="negbin", prior=prior, method="nuts", seed=seed)
        print(f"== {name} ==\n{fit}\nshape {float(fit.posterior['shape'].mean()):.1f}\n")
        fits[name] = fit
    figure = apcstan.plots.effects(fits)
    figure.suptitle("Log mean number of children: three priors, three splits of one trend")
    frames = pd.concat(fit.effects().assign(prior=name) for name, fit in fits.items())
    outputs = {"gss_means.csv": table, "gss_means.png": draw(table)}
    export.write_all(out, outputs | {"gss_effects.csv": frames, "gss_effects.png": figure})
    return 0 if all(fit.diagnostics.ok for fit in fits.values()) else 3


if __name__ == "__main__":
    script.run(main, script.parser(__doc__))
