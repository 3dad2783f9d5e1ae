"""A fit of a table as the contents of a saved file. A stratum or a total saves the whole fit."""

from apcstan.models import storage
from apcstan.models.chains import saved_fields
from apcstan.models.fit_view import FitView
from apcstan.models.posterior import Posterior
from apcstan.tables import serialisation

KINDS = ("table", "strata")


def serialise(view: FitView) -> memoryview:
    joint = view.joint
    details, data = serialisation.serialise(joint.stack)
    details["kind"] = "strata" if joint.stack.by else "table"
    details["model"] = joint.model
    details["prior_only"] = joint.prior_only
    if view.scope.is_total:
        details["total"] = True
    if view.scope.name is not None:
        details["stratum"] = view.scope.name
    return joint.serialise(details, data)


def restore(contents: storage.Contents) -> FitView:
    details = contents.details
    joint = Posterior(
        **saved_fields(contents),
        stack=serialisation.restore(details, contents.data),
        model=details["model"],
        prior_only=details["prior_only"],
    )
    view = FitView.whole(joint)
    if "stratum" in details:
        return view.at(view.scope.stratum(details["stratum"]))
    if details.get("total"):
        return view.at(view.scope.total())
    return view
