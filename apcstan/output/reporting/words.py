"""A result in plain words: the answer, its cautions, and a paragraph of methods."""

import platform
import re
from typing import Any

from apcstan.analysis.estimable import Estimable
from apcstan.display import number
from apcstan.errors import listing
from apcstan.models import confounding, fit_description
from apcstan.models.edit_description import AS_WRITTEN
from apcstan.models.fit import Fit, fit_view
from apcstan.models.fit_view import FitView
from apcstan.tables.table import Table, file_names

_SELECTED = re.compile(r"Only rows where (.+?) is (.+)\.", re.DOTALL)
_MEANINGS = {
    "has not converged|is a poor approximation": "Do not rely on these figures yet. ",
    "times too narrow": "The figures here look more certain than they are. ",
}
_ROUNDING = 1e-11
FAMILIES = {"poisson": "Poisson", "negbin": "negative binomial"}


def title(table: Table, otherwise: str) -> str:
    """What was selected, after the source's own title. A bare code keeps its column's name."""
    chosen = [match.groups() for match in map(_SELECTED.fullmatch, table.source.notes) if match]
    names = [v if len(v) > 1 and re.search(r"[^\W\d]", v) else f"{k} {v}" for k, v in chosen]
    parts = dict.fromkeys(filter(None, [table.source.title, *names]))
    return ", ".join(parts) or file_names(table.source) or otherwise


def scope(table: Table) -> str:
    ages, periods = table.axis("age").labels, table.axis("period").labels
    said = [f"Ages {ages[0]} to {ages[-1]}; periods {periods[0]} to {periods[-1]}."]
    return " ".join(said + list(filter(_SELECTED.fullmatch, table.source.notes)))


def population(fit: Fit) -> str:
    """Where the fit is part of a larger one, which part."""
    scope = fit_view(fit).scope
    if not scope.is_part:
        return ""
    part = "the total" if scope.is_total else f"{scope.name}, one"
    return f"This is {part} of {scope.stack.count} groups (strata) fitted together."


def some_ages(shown: int, table: Table) -> str:
    count = len(table.axis("age"))
    return f"Only {shown} of the {count} age groups are shown." if shown < count else ""


def figure(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:#.3g}"


def entries(printed: str) -> list[str]:
    """A printed summary as a line for each entry, which a narrow screen can wrap for itself."""
    lines = filter(None, re.sub(r"\n {3,}", " ", printed).splitlines())
    return [re.sub(r"^  (\S+) +", r"\1: ", line) for line in lines]


def plainly(warning: str, flags: bool = True) -> str:
    """A warning to the analyst, after what it means for the reader, and with its flag."""
    meaning = next((text for sign, text in _MEANINGS.items() if re.search(sign, warning)), "")
    flagged = re.sub(r'family="(\w+)"', r"\g<0> (--family \1)", warning)
    return meaning + (flagged if flags else warning)


def covariates(fit: Fit) -> dict[str, Any] | None:
    """The coefficients as rows of a table, and what the data can tell of them."""
    joint = fit_view(fit).joint
    whole = Fit(FitView.whole(joint))
    if not whole.covariates:
        return None
    rows = whole.effects().query("term == 'covariate'")[["label", "mean", "lower", "upper"]]
    scale = "log odds" if fit.family == "binomial" else "log rate"
    return {
        "scale": "outcome" if fit.table.kind == "outcome" else scale,
        "rows": [[label, *map(number, rest)] for label, *rest in rows.itertuples(index=False)],
        "notes": [text for _, text in confounding.lines(joint.table)],
    }


def drift(found: Estimable, subject: str = "") -> list[str]:
    """What the net and local drifts say."""
    net, local, unit = found.net_drift, found.local_drift.dropna(subset="mean"), found.drift_unit
    if net.sd < _ROUNDING and not (local["sd"] >= _ROUNDING).any():
        return ["This model has no change over time."]
    unit = unit if unit.startswith("%") else f" {unit}"
    if subject:
        unit = unit.replace(" in the odds", "")
    subject = subject or ("Rates" if unit.startswith("%") else "Values")
    level = f"{found.prob * 100:g}% interval"
    if net.lower < 0 < net.upper:
        overall = f"{subject} showed no clear overall trend: {net.mean:+.2g}{unit} "
        overall += f"({level} {net.lower:+.2g} to {net.upper:+.2g})."
    else:
        low, high = sorted([abs(net.lower), abs(net.upper)])
        overall = (
            f"{subject} {'rose' if net.mean > 0 else 'fell'} by {figure(abs(net.mean))}{unit} on "
        )
        overall += f"average ({level} {figure(low)} to {figure(high)})."
    if local.empty:
        return [overall]
    least, most = (local.loc[row] for row in (local["mean"].idxmin(), local["mean"].idxmax()))
    if least["upper"] >= most["lower"]:
        return [overall]
    return [
        overall,
        f"The ages differed: the change ranged from {least['mean']:+.2g}{unit} at age "
        f"{least['label']} to {most['mean']:+.2g}{unit} at age {most['label']}.",
    ]


def methods(fit: Fit) -> str:
    view = fit_view(fit)
    whole = Fit(FitView.whole(view.joint))
    run, family = fit.run, FAMILIES.get(fit.family, fit.family)
    edited = f", as edited in {run.stan_file}," if run.stan_file else ""
    model = f"{fit.model} model ({', '.join(fit.terms)}){edited}"
    model = (
        model
        if view.joint.name.startswith(f"{fit.model} model")
        or (not edited and (whole.strata or whole.covariates))
        else view.joint.name
    )
    likelihood = f"a likelihood {AS_WRITTEN}" if fit.own_likelihood else f"a {family} likelihood"
    prior = "; ".join(
        text if name == "priors" else f"{name}: {text}"
        for name, text in fit_description.prior_lines(view.posterior)
    )
    projection = (
        " Local drifts are slopes of the fitted predictor, and the net drift, curves and "
        f"{'effects' if view.posterior.is_projected else 'deviations'} are from the least-squares projection "
        "of each of its draws on age, period and cohort."
    ) * fit.own_predictor
    trend = f" The common trend: {fit.assumption}." if len(fit.terms) == 3 else ""
    table, files = fit.table, file_names(fit.table.source)
    data = (
        f"{len(table.observed):,} cells in {len(table.axis('age'))} age groups and "
        f"{len(table.axis('period'))} periods" + (f", from {files}" if files else "")
    )
    if whole.strata:
        data = f"{len(view.joint.table.observed):,} cells in {data.partition(' cells in ')[2]}"
        data += (
            f". Its {len(whole.strata)} strata of {listing(view.joint.table.by)} share the effects, "
            "and each has its own level and smooth departures from them"
        )
    data += f". The covariates were {listing(whole.covariates, 30)}" * bool(whole.covariates)
    return (
        f"The Bayesian {model} with {likelihood} was fitted "
        f"by apcstan {run.version} to {data}. Priors were {prior}.{projection}{trend} The "
        f"posterior is from {run}. Intervals are equal-tailed. This page was made with Python "
        f"{platform.python_version()}."
    )
