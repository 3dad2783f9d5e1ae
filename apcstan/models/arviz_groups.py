"""A fit's observations as ArviZ takes them: the data, their log densities and replicates."""

from typing import TYPE_CHECKING

import numpy as np

from apcstan.errors import ApcWarning, warn
from apcstan.models import observations
from apcstan.models.fit_view import FitView

if TYPE_CHECKING:
    import xarray

_NO_LOG_LIK = (
    "The edited program has a likelihood of its own and no log_lik, so there is no pointwise log "
    "likelihood. Add vector[M] log_lik to its generated quantities."
)


def observation_groups(
    view: FitView, densities: bool, replicates: bool
) -> dict[str, "xarray.Dataset"]:
    import xarray

    posterior = view.posterior
    stack = posterior.stack
    cells = stack.observed
    likelihood = observations.likelihood_of(stack, posterior.family)
    # Only Poisson counts add up to counts of their own family.
    if view.scope.is_total and (posterior.family != "poisson" or posterior.own_likelihood):
        densities = replicates = False
    if not len(cells):  # a stratum without data, or a total that it leaves incomplete
        densities = replicates = False

    draws = {}
    if densities and not posterior.has_log_likelihood:
        warn(_NO_LOG_LIK, ApcWarning)
    elif densities:
        blocks = observations.blocks(cells, posterior.size)
        parts = [posterior.log_likelihood(block) for block in blocks]
        draws["log_likelihood"] = np.concatenate(parts, axis=-1)
    if replicates and not posterior.own_likelihood:
        rng = np.random.default_rng([posterior.run.seed, 1])
        predictor = posterior.predictor(cells)
        draws["posterior_predictive"] = likelihood.replicate(predictor, posterior.noise_sd, rng)

    name = "y" if posterior.family == "normal" else "events"
    chain_count, draw_count = posterior.shape
    coords = {"chain": range(chain_count), "draw": range(draw_count), "observed": cells}
    data = xarray.Dataset({name: ("observed", likelihood.y)}, {"observed": cells})
    groups = {"observed_data": data}
    for group, values in draws.items():
        groups[group] = xarray.Dataset({name: (list(coords), values)}, coords)
    if not stack.by:
        return groups
    stratum = ("observed", np.array(stack.names)[stack.stratum[cells]])
    return {group: dataset.assign_coords(stratum=stratum) for group, dataset in groups.items()}
