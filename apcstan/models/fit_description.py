"""A fit in words: the lines that it prints, which forecasts and reports quote too."""

import numpy as np

from apcstan.display import describe
from apcstan.errors import listing
from apcstan.models import confounding, drift, edit_description, observed_rates, priors
from apcstan.models.bayesian import run_lines
from apcstan.models.fit_view import FitView
from apcstan.models.posterior import Posterior

Lines = list[tuple[str, str]]  # a name and a text for each
_MOST_STRATA_NAMED = 8


def summary(view: FitView) -> str:
    posterior = view.posterior
    lines = data_lines(view)
    if posterior.own_likelihood:
        lines.append(("likelihood", edit_description.AS_WRITTEN))
    lines += prior_lines(posterior)
    if note := effects_note(view):
        lines.append(("effects", note))
    if len(posterior.terms) == 3:
        lines.append(("trend", assumption(posterior)))
    if posterior.covariates:  # which a total has not
        lines += confounding.lines(view.joint.stack)
    lines += run_lines(posterior)
    if misfit := _misfit(view):
        lines.append(("misfit", misfit))
    lines += [("note", note) for note in view.table.source.notes]
    kind = "Prior" if posterior.prior_only else "Fit"
    text = describe(f"{kind} of the {title(view)}", lines)
    return text + edit_description.text(posterior.other_variables)


def title(view: FitView) -> str:
    """The model and its family, as in "apc model, poisson family"."""
    if view.scope.is_total:
        name = f"total of {len(view.scope.indices):,} strata in the {view.joint.name}"
    else:
        name = view.posterior.name
    if view.joint.own_likelihood:
        return f"{name}, with its own likelihood"
    return f"{name}, {view.joint.family} family"


def data_lines(view: FitView) -> Lines:
    stack = view.joint.stack
    if strata := view.scope.strata:
        names = "; ".join(strata[:_MOST_STRATA_NAMED])
        if len(strata) > _MOST_STRATA_NAMED:
            names += f" and {len(strata) - _MOST_STRATA_NAMED:,} more"
        text = (
            f"{listing(stack.by)}: {names}. stratum() and total() give a population, and effects() "
            "what they share."
        )
        return [("data", stack.describe()), ("strata", text)]
    lines = [("data", view.table.describe())]
    if view.scope.aggregate:
        members = stack.listed(view.scope.summands.names, _MOST_STRATA_NAMED)
        lines.append(("stratum", f"{view.scope.name}, as the total of {members}"))
    elif view.scope.name is not None:
        text = f"{view.scope.name}, one of {stack.count:,} that were fitted together"
        lines.append(("stratum", text))
    return lines


def prior_lines(posterior: Posterior) -> Lines:
    return edit_description.prior_lines(priors.describe(posterior.prior), posterior.own_priors)


def effects_note(view: FitView) -> str:
    """How to read the effects, where they do not simply add up to the predictor."""
    if view.scope.is_total:
        return (
            "The total's rates are the strata's, added up by exposure. These effects are the "
            "least-squares projection of each draw of their logs on age, period and cohort."
        )
    if view.posterior.is_projected:
        return (
            "The program has no effects of its own. These are the least-squares projection of "
            "each draw of log_rate on age, period and cohort."
        )
    if view.posterior.own_predictor:
        return "These are the program's own, and log_rate is not their sum."
    if view.posterior.has_interaction:
        return _interaction_note(view.posterior)
    return ""


def _interaction_note(posterior: Posterior) -> str:
    values = np.abs(posterior.mean_interaction)
    cell = int(values.argmax())
    sizes = [np.sqrt(np.mean(values**2)), values[cell]]
    if posterior.stack.kind == "outcome":
        typical, largest = (f"{size:.3g}" for size in sizes)
    else:
        typical, largest = (f"{np.expm1(size):.1%}" for size in sizes)
    return (
        f"They leave out the interaction, which moves a cell by {typical} as a rule, and by "
        f"{largest} at most ({posterior.stack.name_cell(cell)})."
    )


def assumption(posterior: Posterior) -> str:
    """What splits the common trend among age, period and cohort."""
    if len(posterior.terms) < 3:
        return drift.describe_missing_terms(posterior.terms)
    if posterior.drift_share is None and not posterior.is_projected:
        cause = "program" if posterior.run.stan_file else "prior"
        return (
            f"split by the {cause}, which implies a drift share of "
            f"{posterior.implied_drift_share:.2f}; the data cannot test this"
        )
    share = posterior.projection_share
    return f"drift share {share:g} to period, by assumption; the data cannot test this"


def _misfit(view: FitView) -> str:
    if view.scope.is_total:
        return ""
    posterior = view.posterior
    index = view.scope.index
    scatter = view.joint.scatter if index is None else view.joint.scatter_in(index)
    return observed_rates.misfit(
        posterior.stack, posterior.family, posterior.mean_predictor, float(scatter.mean())
    )
