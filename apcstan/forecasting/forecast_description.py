"""A forecast in words: the lines that it prints, which reports quote too."""

from apcstan.display import describe
from apcstan.errors import listing
from apcstan.forecasting import strata, trend_description
from apcstan.forecasting.choices import STARTS
from apcstan.forecasting.forecast_view import ForecastView
from apcstan.forecasting.projection import Projection
from apcstan.models import fit_description
from apcstan.models.fit_description import Lines

_MERGED_YEARS = (
    "period_width has merged single years, which hides the latest trend. A fit to the single years "
    "usually forecasts better."
)
_PROGRAM_NOT_RUN = (
    "The program is not run ahead. Its log_rate is split into age, period and cohort effects, a "
    "trend for each age and a remainder, and each is carried forward. A shock or a covariate is "
    "not told apart from any other change."
)
_OWN_LIKELIHOOD = (
    "The program has its own likelihood, so the forecast is of its rates and not of the raw "
    "counts. Their noise is its noise_sd or, if it has none, how rough the table is from cell to "
    "cell. The intervals leave out any lasting misfit."
)


def summary(view: ForecastView) -> str:
    projection = view.projection
    joint = projection.joint
    periods = projection.grid.cell_labels("period")
    lines = _data_lines(view)
    lines.append(("periods", f"{periods[0]} to {periods[-1]}" if len(periods) else "none"))
    lines += _method_lines(projection)
    if joint.stack.kind == "counts":
        lines += _exposure_lines(view)
    lines += [("note", note) for note in notes(projection)]
    if joint.stack.source.merged_years:
        lines.append(("note", _MERGED_YEARS))
    shared = projection.shared
    cautions = [*view.warnings, *shared.problems, *joint.diagnostics.problems]
    lines += [("warning", text) for text in cautions]
    return describe(f"Forecast from the {fit_description.title(view.past)}", lines)


def assumptions(view: ForecastView) -> str:
    """The summary without its data and warnings, which the command line has shown already."""
    projection = view.projection
    lines = _method_lines(projection) + [("note", note) for note in notes(projection)]
    return describe("Forecast", lines)


def notes(projection: Projection) -> list[str]:
    """What the forecast assumes of strata, of covariates and of an edited program."""
    joint = projection.joint
    texts = [*projection.shared.notes, *trend_description.slow_fading_notes(projection)]
    if projection.shared.method == "lee-carter":
        texts = _lee_carter_notes(projection) + texts
    if joint.stack.by:
        fading = min(projection.shared.damping, strata.FADING)
        texts.append(
            "The strata share one future. Each keeps its last departure from it, and its own "
            f"trend keeps {fading:.0%} of itself every five years."
        )
    if joint.covariates and projection.scenario:
        manner = "as given" if projection.scenario.is_given else "to stay as last seen"
        texts.append(
            f"The forecast takes {listing(joint.covariates.columns)} {manner}. Its intervals "
            "leave out any doubt about that."
        )
    if joint.own_predictor and projection.shared.method == "damped":
        texts.append(_PROGRAM_NOT_RUN)
    if joint.own_likelihood:
        texts.append(_OWN_LIKELIHOOD)
    return texts


def _lee_carter_notes(projection: Projection) -> list[str]:
    """What the model is fitted to, where that is not simply the table."""
    joint = projection.joint
    texts = []
    if joint.stack.by:
        texts.append(
            "Lee-Carter is fitted to the strata's pool, and the start is the pool's. Their "
            "departures from it come from the joint fit."
        )
    if joint.covariates:
        texts.append("Lee-Carter is fitted to the rates without the fit's effects of covariates.")
    if joint.own_predictor and not joint.own_likelihood:
        texts.append("Lee-Carter is fitted to the data, and does not follow the edited program.")
    return texts


def _data_lines(view: ForecastView) -> Lines:
    if not view.scope.strata:
        return fit_description.data_lines(view.past)
    names = listing(map(repr, view.scope.strata), 8)
    return [
        ("data", view.scope.stack.describe()),
        ("strata", f"{names}. stratum() and total() give one population."),
    ]


def _method_lines(projection: Projection) -> Lines:
    shared = projection.shared
    choices = projection.choices
    if shared.method == "model":
        method = "the program's own priors, carried on over empty cells, with no damping"
        lines = [("method", method)]
    elif shared.method == "lee-carter":
        method = "Lee-Carter, whose index goes on as a random walk with drift, with no damping"
        if choices.lookback is not None:
            method += f"; fitted to the last {choices.lookback:g} years"
        start = STARTS[shared.start]
        if shared.shocks:
            start += " that are not those of a shock"
        lines = [("method", method), ("starts at", start)]
    else:
        trend = trend_description.pace(projection)
        if choices.lookback is not None:
            trend += f"; judged on the last {choices.lookback:g} years"
        lines = [
            ("starts at", STARTS[shared.start]),
            ("trend", trend),
            ("long term", trend_description.long_term_rate(projection)),
        ]
    if shared.shocks:
        lines.append(("shocks", listing(shared.shocks)))
    return lines


def _exposure_lines(view: ForecastView) -> Lines:
    is_assumed = view.exposure_is_assumed
    if not is_assumed.any():
        return []
    if is_assumed.all():
        return [("exposure", "each age keeps its last")]
    return [("exposure", "as given where it is, and elsewhere each age keeps its last")]
