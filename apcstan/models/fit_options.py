"""The options of `fit` that made a posterior, for fitting the same model to another table."""

from typing import Any

import numpy as np

from apcstan.models.model_choice import choose_model
from apcstan.models.posterior import Posterior
from apcstan.tables.table import Table


def table_of(posterior: Posterior) -> Table:
    """The table as `fit` read it: a stack only if it has strata or covariates."""
    stack = posterior.stack
    return stack if stack.by or stack.covariates else stack.part(0)


def options_of(posterior: Posterior) -> dict[str, Any]:
    """Its model, family, priors and way of sampling. An edited program is not among them."""
    run = posterior.run
    model = {
        "model": posterior.model,
        "family": posterior.family,
        "interaction": posterior.has_interaction,
    }
    sampler = {"method": run.method, "chains": run.chains, "draws": run.draws, "seed": run.seed}
    return model | sampler | {"prior": _chosen_priors(posterior, model) or None}


def additive_options_of(posterior: Posterior, table: Table) -> dict[str, Any]:
    """Those that suit the plain additive models of one population, which `compare` fits."""
    options = options_of(posterior)
    additive, _ = choose_model(table, {"family": posterior.family})
    chosen = {} if posterior.model.startswith("ridge") else options["prior"] or {}
    prior = {name: value for name, value in chosen.items() if name in additive.prior}
    del options["model"], options["interaction"]
    return options | {"prior": prior or None, "drift_share": posterior.drift_share}


def _chosen_priors(posterior: Posterior, model: dict[str, Any]) -> dict[str, Any]:
    """Those that are not the defaults, which are scaled to a table and must be made afresh."""
    default, _ = choose_model(table_of(posterior), model)
    return {
        name: value
        for name, value in posterior.prior.items()
        if name in default.prior and not _is_same(value, default.prior[name])
    }


def _is_same(first: Any, second: Any) -> bool:
    if isinstance(first, str):
        return bool(first == second)
    return np.allclose(first, second, rtol=1e-9, atol=0)
