import os
import warnings
from pathlib import Path

# ArviZ writes a stamp on its first import of the day, which fails if two workers do so at once.
import arviz  # noqa: F401
import matplotlib
import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

import apcstan
from apcstan.sampling import engine_choice

ROOT = Path(__file__).parents[1]
OUTSIDE = Path(os.environ.get("APCSTAN_TEST_DATA", ROOT.parent / "shared"))

# The workers of `pytest -n` inherit this. Their idle BLAS threads would spin against each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
matplotlib.use("agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


def outside(name):
    """A file that cannot be shipped."""
    if not (OUTSIDE / name).exists():
        pytest.skip(f"{name} is not here")
    return OUTSIDE / name


def reference(name):
    return pd.read_csv(ROOT / "tests" / "reference" / f"{name}.csv")


def real_table(name):
    shipped = ROOT / "data" / f"{name}.csv"
    return apcstan.read(shipped if shipped.exists() else outside(f"data/{name}.csv"))


def edited(folder, model, changes=(), more=""):
    """A copy of a shipped program, or of the one at a path, with replacements and an ending."""
    text = (ROOT / "stan" / f"{model}.stan" if isinstance(model, str) else model).read_text()
    for old, new in changes:
        assert text.count(old) == 1
        text = text.replace(old, new)
    path = folder / "my models" / "mine.stan"
    path.parent.mkdir(exist_ok=True)
    path.write_text(text + more)
    return path


def assert_same_posterior(first, second, within=0.15):
    """Chain x draw x element: means agree `within` a share of an sd, and sds within that share."""
    first, second = np.asarray(first), np.asarray(second)
    sd = second.std(axis=(0, 1))
    assert (np.abs(first.mean(axis=(0, 1)) - second.mean(axis=(0, 1))) / sd).max() < within
    np.testing.assert_allclose(first.std(axis=(0, 1)), sd, rtol=within)


def expecting(category, function, *args, **kwargs):
    """Call a function of real data that rightly warns, or may, of something beside the point."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", category)
        return function(*args, **kwargs)


def misfitting(function, *args, **kwargs):
    """Call a function of real data that the additive model misses, and that warns of it."""
    with pytest.warns(apcstan.DispersionWarning, match="interaction=True"):
        return function(*args, **kwargs)


def events_in_last_population(ahead, **options):
    """The expected events of a forecast that has no future population, and warns of it."""
    with pytest.warns(apcstan.DataWarning, match="No future population"):
        return apcstan.expected_events(ahead, **options)


def require_engine(name):
    """Skip where the engine cannot run. With APCSTAN_TEST_CMDSTAN set, fail instead."""
    try:
        engine_choice.choose(name)
    except apcstan.InputError as error:
        if os.environ.get("APCSTAN_TEST_CMDSTAN"):
            raise
        pytest.skip(str(error).split(".")[0])


@pytest.fixture(
    scope="session", params=["stanli", pytest.param("cmdstan", marks=pytest.mark.cmdstan)]
)
def engine(request):
    require_engine(request.param)
    return request.param


@pytest.fixture(scope="session")
def puerto_rico():
    return apcstan.read(apcstan.datasets.puerto_rico())


@pytest.fixture(scope="session")
def negbin_fit(puerto_rico):
    with pytest.warns(apcstan.DispersionWarning, match="interaction=True"):
        return apcstan.fit(puerto_rico, family="negbin", seed=1)


@pytest.fixture(scope="session")
def interaction_fit(puerto_rico):
    return apcstan.fit(puerto_rico, family="negbin", interaction=True, seed=1)


@pytest.fixture(scope="session")
def comparison(puerto_rico):
    with pytest.warns(apcstan.DispersionWarning):
        return apcstan.compare(puerto_rico, seed=1)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")


@pytest.fixture(scope="session")
def ontario():
    return apcstan.read(apcstan.datasets.ontario())


def beside_published(result):
    """Effects joined to Xu's tables, which leave out the last categories."""
    effects = result.effects()
    effects["position"] = effects.groupby("term").cumcount() + 1
    joined = effects.merge(reference("ontario_published"))
    assert len(joined) == 39
    return joined


@pytest.fixture(scope="session")
def women():
    frame = apcstan.datasets.gss()
    return frame.assign(many=frame["kids"] >= 3, x=(frame["city16"] == "yes").astype(int))
