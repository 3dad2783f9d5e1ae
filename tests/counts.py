"""Small tables of made-up counts for the tests of the reader, and a check of what was read."""

import numpy as np
import pandas as pd
import pytest

from apcstan import DataWarning

AGES = ["40-44", "45-49", "50-54", "55-59", "60-64", "65-69"]
YEARS = list(range(2001, 2009))


def cells(seed=0, rate=2e-3, people=5e4, **columns):
    """Poisson deaths that rise with age, in a population that varies from cell to cell."""
    rng = np.random.default_rng(seed)
    frame = pd.MultiIndex.from_product([AGES, YEARS], names=["age", "year"]).to_frame(index=False)
    population = np.round(people * rng.uniform(0.6, 1.4, len(frame)))
    risk = rate * np.repeat(1.4 ** np.arange(len(AGES)), len(YEARS))
    return frame.assign(deaths=rng.poisson(population * risk), population=population, **columns)


def matrix(frame, column):
    return frame.pivot(index="age", columns="year", values=column)


def assert_cells(table, frame, events="deaths", exposure="population"):
    """The table has just these rows' numbers, cell by cell."""
    expected = frame.sort_values(["year", "age"])
    np.testing.assert_allclose(table.events, expected[events].astype(float))
    np.testing.assert_allclose(table.exposure, expected[exposure].astype(float))


def warned(match, function, *args, **kwargs):
    with pytest.warns(DataWarning, match=match):
        return function(*args, **kwargs)


def notes_of(table):
    return " ".join(table.source.notes)
