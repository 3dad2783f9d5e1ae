"""Plots of several populations. The truth is that of the closed-form rates below."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import apcstan
from apcstan import plots

AGES, YEARS = np.arange(30, 90, 5), np.arange(1980, 2020, 5)


def table(level, slope, years=YEARS):
    age, year = (grid.ravel() for grid in np.meshgrid(AGES, years))
    mean = 1e8 * level * np.exp(-9 + 0.05 * age + slope * (year - 1980))
    deaths = np.random.default_rng(level).poisson(mean)
    return pd.DataFrame({"age": age, "year": year, "deaths": deaths, "population": 1e8})


@pytest.fixture(autouse=True)
def closed():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def fits():
    return {"Men": apcstan.glm(table(2, 0.01)), "$Women$": apcstan.glm(table(1, -0.01))}


@pytest.fixture(scope="module")
def joint():
    both = pd.concat([table(2, 0.01).assign(sex="Men"), table(1, -0.01).assign(sex="Women")])
    return apcstan.fit(both, strata="sex", method="laplace", seed=1)


def curves(panel):
    return [line for line in panel.lines if len(line.get_xdata()) > 2]


def names(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def test_overlaid_local_drifts_are_each_populations_own(fits, joint):
    for given, women in ((fits, r"\$Women\$"), (joint, "Women")):
        figure = plots.estimable(given, functions="local_drift")
        assert names(figure) == ["Men", women]
        for line, drift in zip(curves(figure.axes[0]), (1.005, -0.995), strict=True):
            assert list(line.get_ydata()) == pytest.approx([drift] * len(AGES), abs=0.1)


def test_an_overlay_gives_the_references_where_they_differ(fits):
    first, second = (apcstan.estimable(fits["Men"], reference_period=y) for y in (1980, 2000))
    figure = plots.estimable({"A": first, "B": second}, functions="period_rate_ratio")
    assert "period 1980-1984" in names(figure)[0]
    assert "period 2000-2004" in names(figure)[1]
    assert "1980" not in figure.axes[0].get_ylabel()


def test_a_contrast_shows_the_true_difference_and_ratio(fits, joint):
    pair = list(fits.values())
    for given in (pair, [apcstan.contrast(*pair)], [joint]):
        drifts, rates = plots.contrast(*given, ages="60-64").axes
        (drift,), (ratio,) = curves(drifts), curves(rates)
        assert list(drift.get_xdata()) == list(AGES + 2.5)
        assert list(drift.get_ydata()) == pytest.approx([2] * len(AGES), abs=0.1)
        assert list(ratio.get_xdata()) == list(YEARS + 2.5)
        assert list(ratio.get_ydata()) == pytest.approx(2 * np.exp(0.02 * (YEARS - 1980)), rel=0.01)


def test_a_population_against_itself_shows_no_difference(fits):
    drifts, rates = plots.contrast(fits["Men"], fits["Men"]).axes
    (drift,) = curves(drifts)
    assert list(drift.get_xdata()) == list(AGES + 2.5)
    assert list(drift.get_ydata()) == pytest.approx([0] * len(AGES), abs=0.01)
    assert len(curves(rates)) == 7
    for line in curves(rates):
        assert list(line.get_xdata()) == list(YEARS + 2.5)
        assert list(line.get_ydata()) == pytest.approx([1] * len(YEARS), abs=1e-3)


def test_a_plot_of_some_ages_says_how_many_it_shows(fits, joint):
    def title(panel):
        return panel.get_legend().get_title().get_text()

    def solid_curves(panel):
        return [line for line in curves(panel) if line.get_linestyle() == "-"]

    contrast = plots.contrast(joint).axes[1]
    assert title(contrast) == "Age (7 of 12 shown)"
    assert len(solid_curves(contrast)) == 7
    fitted = plots.fitted(fits["Men"]).axes[0]
    assert title(fitted) == "Age (10 of 12 shown)"
    assert len(solid_curves(fitted)) == 10
    strata = plots.strata(joint)
    assert strata.subfigs[0].legends[0].get_title().get_text() == "Age (4 of 12 shown)"
    assert len(solid_curves(strata.axes[0])) == 4
    forecasts = plots.forecast(apcstan.forecast(joint.stratum("Men"), 1)).axes
    assert forecasts[0].get_title(loc="right") == "8 of 12 ages shown"
    assert len(forecasts) == 8


def test_what_cannot_be_plotted_together_is_refused(fits):
    odds = apcstan.glm(table(1, 0), family="binomial")
    with pytest.raises(apcstan.InputError, match="cannot share an axis"):
        plots.estimable(fits | {"odds": odds})
    with pytest.raises(apcstan.InputError, match="at least one"):
        plots.estimable({})
    with pytest.raises(apcstan.InputError, match="two populations"):
        plots.contrast(odds)
    with pytest.raises(apcstan.InputError, match="among those shared"):
        plots.contrast(*fits.values(), ages=["0-4"])


def test_a_contrast_of_normal_outcomes_is_a_difference_on_a_linear_axis():
    rng = np.random.default_rng(1)
    times = pd.DataFrame({"age": rng.choice(AGES[:4], 4000), "year": rng.choice(YEARS[:4], 4000)})
    samples = [times.assign(score=rng.normal(mean, size=len(times))) for mean in (1, 3)]
    pair = [apcstan.regress(sample, "score", family="normal", seed=1) for sample in samples]
    panel = plots.contrast(*pair).axes[1]
    assert (panel.get_yscale(), panel.get_ylabel()) == ("linear", "Difference in means")
    assert list(curves(panel)[0].get_ydata()) == pytest.approx([-2] * 4, abs=0.25)
