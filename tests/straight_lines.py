"""Populations whose log rates are straight lines in age and time, so the truth is a formula."""

import numpy as np
import pandas as pd

AGES = [50, 55, 60, 65]
YEARS = list(range(1980, 2020, 5))
LAST_YEAR = YEARS[-1]
FUTURE_YEARS = [2020, 2025]
CELL = ["period_start", "age_start"]
QUICK = {"method": "laplace", "chains": 4, "draws": 250, "seed": 1}

# Age 60-64 has the most events, though it has neither the most people nor the highest rate.
PYRAMID = {50: 1.0, 55: 1.2, 60: 1.1, 65: 0.5}


def population(rate, drift, size, years=YEARS):
    """A row for each cell, with its exposure and its true rate in `truth`.

    `rate` is that of the youngest age in the last year, and `drift` the yearly change in its log.
    `size` is the exposure of the youngest age in the first year, and it grows by 1% of that a year.
    """
    cells = pd.MultiIndex.from_product([years, AGES], names=["year", "age"]).to_frame(index=False)
    growth = 1 + 0.01 * (cells["year"] - YEARS[0])
    cells["exposure"] = (size * growth * cells["age"].map(PYRAMID)).round()
    log_ratio = 0.08 * (cells["age"] - AGES[0]) + drift * (cells["year"] - LAST_YEAR)
    cells["truth"] = rate * np.exp(log_ratio)
    return cells


def with_deaths(*populations):
    """The populations in one table, with Poisson deaths."""
    cells = pd.concat(populations, ignore_index=True)
    cells["deaths"] = np.random.default_rng(0).poisson(cells["truth"] * cells["exposure"])
    return cells


def observations(cells):
    """The table that a user would have: no truth, and labels such as 50-54 and 1980-1984."""
    labels = {name: cells[name].map(five_years) for name in ("age", "year")}
    return cells.drop(columns="truth").assign(**labels)


def five_years(start):
    return f"{start}-{start + 4}"


def draws_by_cell(result, observed):
    """A fit's or a forecast's rates, with a row for each cell and a column for each draw."""
    cells = pd.MultiIndex.from_frame(result.rates()[CELL])
    draws = result.rate_draws(observed=observed).to_numpy()
    return pd.DataFrame(draws.T, index=cells)
