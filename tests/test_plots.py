import io

import matplotlib
import numpy as np
import pytest
import simulate
from conftest import misfitting
from matplotlib import pyplot
from test_grids import GRIDS, frame_on, simulated

import apcstan
from apcstan import plots
from apcstan.output.plots import fonts

QUICK = {"method": "laplace", "seed": 1}


@pytest.fixture(scope="module")
def subjects(negbin_fit, interaction_fit, comparison, ontario, women):
    two = apcstan.datasets.world_fertility().query("place in ['Italy', 'Spain']")
    special = {
        "rivals": comparison,
        "estimable": interaction_fit,
        "strata": misfitting(apcstan.fit, two, strata="place", family="negbin", draws=100, **QUICK),
        "forecast": apcstan.forecast(negbin_fit),
        "backtest": apcstan.backtest(negbin_fit.table, **QUICK),
        "decomposition": apcstan.decompose(negbin_fit),
        "sensitivity": apcstan.sensitivity(negbin_fit, "the period trend is not positive"),
        "gcv": apcstan.ridge(ontario),
        "abic": apcstan.select(women, "many", age_width=8, seed=1),
    }
    return dict.fromkeys(plots.__all__, negbin_fit) | special | {"contrast": special["strata"]}


@pytest.fixture
def default_settings():
    """A setting that an earlier plot has changed would hide the same change by this one."""
    with pyplot.style.context("default"):
        yield dict(matplotlib.rcParams)


def shows_data(ax):
    """Whether a panel has more than reference lines, which `Axes.has_data` would count."""
    lines = [line for line in ax.lines if line.get_transform() == ax.transData]
    has_curve = any(np.isfinite(line.get_xydata()).all(axis=1).any() for line in lines)
    has_shape = any(collection.get_paths() for collection in ax.collections)
    has_bar = bool(ax.containers)
    return has_curve or has_shape or has_bar


@pytest.mark.parametrize("name", plots.__all__)
def test_a_plot_draws_on_given_axes_and_leaves_matplotlib_alone(name, subjects, default_settings):
    plot = getattr(plots, name)
    count = sum(ax.get_label() != "<colorbar>" for ax in plot(subjects[name]).axes)
    figure, axes = pyplot.subplots(1, count)
    assert plot(subjects[name], ax=axes) is figure
    assert all(shows_data(ax) for ax in np.ravel(axes))
    figure.savefig(io.BytesIO(), dpi=30)
    assert dict(matplotlib.rcParams) == default_settings
    with pytest.raises(apcstan.InputError):
        plot(42)


@pytest.mark.parametrize("name", plots.__all__)
def test_a_plot_ends_by_finding_fonts_for_its_figure(name, subjects, monkeypatch):
    figures = []
    monkeypatch.setattr(fonts, "add_fallbacks", figures.append)
    figure = getattr(plots, name)(subjects[name])
    assert figures[-1:] == [figure], "Decorate the plot with fonts.with_fallbacks."


def test_effects_are_drawn_at_their_years(negbin_fit):
    line = plots.effects(negbin_fit).axes[2].lines[0]
    rows = negbin_fit.effects().query("term == 'cohort'")
    np.testing.assert_array_equal(line.get_xydata(), rows[["midpoint", "mean"]])


@pytest.mark.parametrize("name", GRIDS)
def test_each_lexis_cell_is_drawn_round_its_centroid(name):
    table = simulated(name)[0]
    paths = plots.lexis(table).axes[0].collections[0].get_paths()
    centres = [np.unique(path.vertices, axis=0).mean(axis=0) for path in paths]
    np.testing.assert_allclose(centres, np.column_stack([table.grid.period_at, table.grid.age_at]))


@pytest.mark.parametrize("text", ["$x_{", "$x_{$", "_hidden", r"a\$b$\frac"])
def test_users_text_is_not_taken_for_mathematics(text):
    frame = simulate.table().rename(columns={"truth": text})
    fit = apcstan.fit(frame, outcome=text, interaction=True, **QUICK)
    for figure in (plots.effects({text: fit, "other": fit}), plots.lexis(fit), plots.fitted(fit)):
        figure.savefig(io.BytesIO(), dpi=30)
    assert len(plots.effects({text: fit, "other": fit}).axes[0].get_legend().texts) == 2


def test_a_forecast_has_one_colour_in_every_plot(subjects):
    ahead = apcstan.forecast(subjects["forecast"].fit, 1)
    at_one_age = plots.forecast(ahead, ages=20).axes[0].lines[-1]
    summary = plots.summary(ahead, "total_fertility_rate").axes[0].lines
    backtest = plots.backtest(subjects["backtest"]).axes[0].lines
    colours = {line.get_label(): line.get_color() for line in [*summary, *backtest]}
    assert colours.pop("Forecast") == colours.pop("damped trend") == at_one_age.get_color()
    assert at_one_age.get_color() not in colours.values()


def test_period_and_cohort_life_expectancy_have_their_own_titles():
    rates = frame_on(range(0, 20, 5), range(1950, 2000, 5)).assign(events=2000)
    fit = apcstan.fit(rates, "a", draws=50, **QUICK)
    for by in ("period", "cohort"):
        panel = plots.summary(fit, "life_expectancy", by=by, to_age=20).axes[0]
        assert panel.get_title(loc="left") == f"{by.capitalize()} life expectancy, ages 0-19"
