"""The section of a report that gives its methods, for the specialist."""

import platform
import re

from apcstan.errors import listing
from apcstan.models import fit_description
from apcstan.models.edit_description import AS_WRITTEN
from apcstan.models.fit import Fit, fit_view
from apcstan.models.fit_view import FitView
from apcstan.models.posterior import Posterior
from apcstan.tables.table import file_names

_FAMILIES = {"poisson": "Poisson", "negbin": "negative binomial"}
_MOST_COVARIATES_NAMED = 30


def paragraph(fit: Fit) -> str:
    """The model, the data, the priors and the sampler of a fit of a table."""
    view = fit_view(fit)
    posterior = view.posterior
    sentences = [
        f"The Bayesian {_model(view)} with {_likelihood(posterior)} was fitted by apcstan "
        f"{fit.run.version} to {_data(view)}."
    ]
    stack = view.joint.stack
    if stack.by:
        sentences.append(
            f"Its {stack.count} strata of {listing(stack.by)} share the effects, and each has its "
            "own level and smooth departures from them."
        )
    if posterior.has_interaction:
        sentences.append(
            "An interaction let each age depart from the effects by a random walk over the "
            "periods. Rates and local drifts include it, and the net drift and curves do not."
        )
    if stack.covariates:
        names = listing(stack.covariates.columns, _MOST_COVARIATES_NAMED)
        sentences.append(f"The covariates were {names}.")
    sentences.append(f"Priors were {_priors(posterior)}.")
    if fit.own_predictor:
        projected = "effects" if posterior.is_projected else "deviations"
        sentences.append(
            "Local drifts are slopes of the fitted predictor, and the net drift, curves and "
            f"{projected} are from the least-squares projection of each of its draws on age, "
            "period and cohort."
        )
    if len(fit.terms) == 3:
        sentences.append(f"The common trend: {fit.assumption}.")
    sentences.append(
        f"The posterior is from {fit.run}. Intervals are equal-tailed. This page was made with "
        f"Python {platform.python_version()}."
    )
    return " ".join(sentences)


def entries(summary: str) -> list[str]:
    """A printed summary as a line for each entry, which a narrow screen can wrap for itself."""
    unwrapped = re.sub(r"\n {3,}", " ", summary)
    return [re.sub(r"^  (\S+) +", r"\1: ", line) for line in unwrapped.splitlines() if line]


def _model(view: FitView) -> str:
    """The model with its terms. A program that has no effects of its own goes by its file."""
    joint = view.joint
    file = joint.run.stan_file
    has_effects = joint.name.startswith(f"{joint.model} model")
    is_shipped_joint_model = not file and (joint.stack.by or joint.covariates)
    if not (has_effects or is_shipped_joint_model):
        return joint.name
    name = f"{joint.model} model ({', '.join(view.posterior.terms)})"
    return f"{name}, as edited in {file}," if file else name


def _likelihood(posterior: Posterior) -> str:
    if posterior.own_likelihood:
        return f"a likelihood {AS_WRITTEN}"
    return f"a {_FAMILIES.get(posterior.family, posterior.family)} likelihood"


def _data(view: FitView) -> str:
    """The size and source of the table. With strata, the cells of all of them are counted."""
    table = view.table
    stack = view.joint.stack
    cells = stack.observed if stack.by else table.observed
    size = (
        f"{len(cells):,} cells in {len(table.axis('age'))} age groups and "
        f"{len(table.axis('period'))} periods"
    )
    files = file_names(table.source)
    return f"{size}, from {files}" if files else size


def _priors(posterior: Posterior) -> str:
    lines = fit_description.prior_lines(posterior)
    return "; ".join(text if name == "priors" else f"{name}: {text}" for name, text in lines)
