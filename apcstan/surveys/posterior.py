"""`SurveyPosterior`: the internal value of a `Regression`, and its saved file."""

from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

from apcstan.arrays import Array
from apcstan.models import edit_description, storage
from apcstan.models.chains import Chains, Dimensions, saved_fields
from apcstan.models.families import NOISE_NAMES
from apcstan.surveys import weighting
from apcstan.surveys.coding import Coding, Covariate, Nodes, Rows
from apcstan.surveys.formula import Formula
from apcstan.surveys.model import Abic
from apcstan.surveys.predictor import Predictor
from apcstan.surveys.sample import Survey
from apcstan.tables.grid import TERMS

KIND = "survey"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SurveyPosterior(Chains):
    survey: Survey
    formula: Formula
    evidence: Abic | None

    @cached_property
    def predictor(self) -> Predictor:
        return Predictor(self.survey.coding, self.formula)

    @property
    def other_variables(self) -> dict[str, Array]:
        """The variables that an edit has added."""
        if not self.run.stan_file:
            return {}
        shown = ["intercept", "coefficient", *NOISE_NAMES.values()]
        if self.family == "negbin":
            shown.append("shape")
        for smooth in self.predictor.smooths:
            shown += [f"{smooth.variable}_effect", f"{smooth.variable}_sd"]
        return edit_description.others(self.draws, shown)

    @property
    def dimensions(self) -> Dimensions:
        dimensions: dict[str, Any] = {
            "coefficient": {"covariate": self.predictor.coefficient_names}
        }
        for smooth in self.predictor.smooths:
            labels = self.survey.coding.nodes[smooth.term].labels
            dimensions[f"{smooth.variable}_effect"] = {smooth.term: labels}
        return dimensions


def serialise(posterior: SurveyPosterior) -> memoryview:
    survey = posterior.survey
    details = {
        "kind": KIND,
        "coding": asdict(survey.coding),
        "formula": asdict(posterior.formula),
        "evidence": asdict(posterior.evidence) if posterior.evidence else None,
        "notes": survey.notes,
        "weight_kind": survey.weight_kind,
    }
    data = {
        "cell": survey.cell,
        "y": survey.y,
        "weight": survey.weight,
        **survey.cells.node,
        "onward": survey.cells.onward,
        "covariates": survey.cells.covariates.ravel(),
    }
    return posterior.serialise(details, data)


def restore(contents: storage.Contents) -> SurveyPosterior:
    details = contents.details
    return SurveyPosterior(
        **saved_fields(contents),
        survey=_restore_survey(contents),
        formula=Formula(**details["formula"]),
        evidence=Abic(**details["evidence"]) if details["evidence"] else None,
    )


def _restore_survey(contents: storage.Contents) -> Survey:
    details = contents.details
    data = contents.data
    saved_coding = details["coding"]
    coding = Coding(
        saved_coding["columns"],
        {term: Nodes(**fields) for term, fields in saved_coding["nodes"].items()},
        tuple(Covariate(**fields) for fields in saved_coding["covariates"]),
        saved_coding["age_centre"],
    )
    covariates = data["covariates"].reshape(len(data["onward"]), len(coding.column_names))
    cells = Rows({term: data[term] for term in TERMS}, data["onward"], covariates)
    # Format 1 does not record the kind of weights, since it had only one.
    unrecorded = weighting.MEAN_OF_ONE if "weights" in coding.columns else None
    weight_kind = details.get("weight_kind", unrecorded)
    respondents = (data["cell"], data["y"], data["weight"])
    return Survey(details["family"], coding, cells, *respondents, details["notes"], weight_kind)
