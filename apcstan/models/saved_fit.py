"""A fit of a table as the contents of a saved file. A stratum or a total saves the whole fit."""

from dataclasses import asdict, replace

from apcstan.models import storage
from apcstan.models.chains import saved_fields
from apcstan.models.diagnostics import StratumChecks
from apcstan.models.fit_view import FitView
from apcstan.models.posterior import Posterior
from apcstan.reading import shared_exposure
from apcstan.tables import serialisation

KINDS = ("table", "strata")


def serialise(view: FitView) -> memoryview:
    joint = view.joint
    details, data = serialisation.serialise(joint.stack)
    details["kind"] = "strata" if joint.stack.by else "table"
    details["model"] = joint.model
    details["prior_only"] = joint.prior_only
    if joint.stratum_checks:
        details["stratum_checks"] = [asdict(checks) for checks in joint.stratum_checks]
    if view.scope.name is not None:
        details["stratum"] = view.scope.name
    elif view.scope.is_total:
        details["total"] = True
    return joint.serialise(details, data)


def restore(contents: storage.Contents) -> FitView:
    details = contents.details
    stack = serialisation.restore(details, contents.data)
    if stack.by and "people" not in details["strata"]:
        stack = replace(stack, people=shared_exposure.people_by_name(stack))
    joint = Posterior(
        **saved_fields(contents),
        stack=stack,
        model=details["model"],
        prior_only=details["prior_only"],
        stratum_checks=tuple(StratumChecks(**one) for one in details.get("stratum_checks", ())),
    )
    view = FitView.whole(joint)
    if "stratum" in details:
        return view.at(view.scope.stratum(details["stratum"]))
    if details.get("total"):
        return view.at(view.scope.total())
    return view
