"""`load`: a saved file to the result that it holds."""

from typing import Any

from apcstan.errors import InputError
from apcstan.files import PathLike
from apcstan.models import saved_fit, storage
from apcstan.models.fit import Fit
from apcstan.surveys import posterior as survey_posterior
from apcstan.surveys.regression import Regression


def load(path: PathLike) -> Any:
    """Open a result written by `save`. Nothing in the file is run.

    Args:
        path: The file, from this release or an earlier one.

    Returns:
        The `Fit` or `Regression` that was saved.

    Examples:
        >>> import apcstan
        >>> births = apcstan.datasets.puerto_rico()
        >>> fit = apcstan.fit(births, family="negbin", interaction=True, method="laplace", seed=1)
        >>> saved = fit.save("births.nc")
        >>> apcstan.load("births.nc").effects().equals(fit.effects())
        True
    """
    try:
        contents = storage.read(path)
        kind = contents.details["kind"]
        if kind == survey_posterior.KIND:
            return Regression(survey_posterior.restore(contents))
        if kind not in saved_fit.KINDS:
            raise KeyError(kind)
        return Fit(saved_fit.restore(contents))
    except InputError:
        raise
    except (KeyError, OSError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged ({error!r}). Use a copy, or fit again.") from error
