"""Regions whose true death rates are a formula, and tables made of them."""

import numpy as np
import pandas as pd

AGES = np.arange(35, 80, 5)
YEARS = np.arange(1980, 2020, 5)
QUICK = {"method": "laplace", "draws": 100, "seed": 1}


def region(name, size=1e5, *, drift=-0.01, level=0.0, years=YEARS):
    """A row for each cell, in the order of a table's, with the true rate in `truth`."""
    cells = pd.MultiIndex.from_product([years, AGES], names=["period", "age"]).to_frame(index=False)
    pyramid = np.exp(-0.006 * (cells["age"] - 40) + 0.004 * (cells["period"] - 1980))
    wobble = np.random.default_rng(list(name.encode())).uniform(0.9, 1.1, len(cells))
    cells["exposure"] = (size * pyramid * wobble).round()
    cells["truth"] = np.exp(-10.6 + level + 0.08 * cells["age"] + drift * (cells["period"] - 2000))
    return cells.assign(region=name)


def counted(*regions, seed=0):
    """The regions in one table, with Poisson events in place of the truth."""
    cells = pd.concat(regions, ignore_index=True)
    expected = cells.pop("truth") * cells["exposure"]
    cells["age"] = [f"{age}-{age + 4}" for age in cells["age"]]
    return cells.assign(events=np.random.default_rng(seed).poisson(expected))


def sum_of(cells, name, members):
    """The rows of a region that is made up of others."""
    rows = cells[cells["region"].isin(members)]
    sums = rows.groupby(["period", "age"], as_index=False)[["events", "exposure"]].sum()
    return sums.assign(region=name)
