"""`load`: a saved file to the result that it holds."""

from typing import Any

from apcstan.errors import InputError
from apcstan.files import PathLike
from apcstan.models import storage
from apcstan.models.diagnostics import Diagnostics
from apcstan.models.edit_description import UNVERIFIED
from apcstan.models.fit import Fit
from apcstan.models.run import Run
from apcstan.models.strata_fit import StrataFit
from apcstan.surveys.regression import Regression

_KINDS: dict[str, Any] = {kind._KIND: kind for kind in (Fit, StrataFit, Regression)}


def load(path: PathLike) -> Any:
    """Open a result written by `save`. Nothing in the file is run.

    Args:
        path: The file, from this release or an earlier one.

    Returns:
        The `Fit` or `Regression` that was saved.

    Examples:
        >>> import apcstan
        >>> births = apcstan.datasets.puerto_rico()
        >>> fit = apcstan.fit(births, family="negbin", method="laplace", seed=1)
        >>> saved = fit.save("births.nc")
        >>> apcstan.load("births.nc").effects().equals(fit.effects())
        True
    """
    try:
        contents = storage.read(path)
        details = contents.details
        kind = _KINDS[details["kind"]]
        approximate = details["run"]["method"] == "laplace"
        unrecorded = (UNVERIFIED,) if details["run"].get("stan_file") else ()  # as in format 1
        names = {label: name for name, label in details.get("renamed", {}).items()}
        result = kind(
            family=details["family"],
            prior=details["prior"],
            run=Run(**details["run"]),
            diagnostics=Diagnostics(**details["diagnostics"] | {"approximate": approximate}),
            _draws={names.get(label, label): values for label, values in contents.draws.items()},
            _statistics=contents.statistics,
            own_priors=details.get("own_priors", unrecorded),
            **kind._restored(details, contents.data),
        )
        if "stratum" in details:
            return result.stratum(details["stratum"])
        return result.total() if details.get("total") else result
    except InputError:
        raise
    except (KeyError, OSError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged ({error!r}). Use a copy, or fit again.") from error
