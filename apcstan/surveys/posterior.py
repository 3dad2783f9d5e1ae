"""`SurveyPosterior`: the internal value of a `Regression`, and its saved file."""

from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

from apcstan.arrays import Array
from apcstan.errors import ApcWarning, InputError, warn
from apcstan.models import edit_description, result, storage
from apcstan.models.chains import Chains, Dimensions, saved_fields, warn_of_unmoved
from apcstan.models.families import NOISE_NAMES
from apcstan.surveys import weighting
from apcstan.surveys.clusters import Clusters
from apcstan.surveys.coding import Coding, Covariate, Nodes, Rows
from apcstan.surveys.formula import Formula
from apcstan.surveys.model import Abic, with_share
from apcstan.surveys.predictor import Predictor
from apcstan.surveys.sample import Survey
from apcstan.tables.grid import TERMS

KIND = "survey"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SurveyPosterior(Chains):
    """The draws of a model of survey respondents. Arrays are chain x draw x the rest."""

    survey: Survey
    formula: Formula
    score: Abic | None

    @cached_property
    def predictor(self) -> Predictor:
        return Predictor(self.survey.coding, self.formula)

    @property
    def curves(self) -> dict[str, Array]:
        """The draws of each effect and interaction, by name. A polynomial counts as age."""
        curves = {}
        if degree := self.formula.age_degree:
            curves["age"] = self.draws["coefficient"][..., -degree:] @ self.predictor.age_powers().T
        for smooth in self.predictor.smooths:
            curves[smooth.name] = self.draws[f"{smooth.variable}_effect"]
        return curves

    @property
    def nodes(self) -> result.Nodes:
        """The labels and midpoints of each of `curves`."""
        terms = {"age": "age"} | {smooth.name: smooth.term for smooth in self.predictor.smooths}
        nodes = self.survey.coding.nodes
        return {name: (nodes[term].labels, nodes[term].midpoint) for name, term in terms.items()}

    @property
    def centred_intercept(self) -> Array:
        """The intercept with each covariate at its centre, which is where `curves` hold."""
        coding = self.survey.coding
        centres = [coding.owner(column).centre for column in self.formula.columns(coding)]
        if not centres:
            return self.draws["intercept"]
        return self.draws["intercept"] + self.draws["coefficient"][..., : len(centres)] @ centres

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

    def with_drift_share(self, share: float) -> "SurveyPosterior":
        if self.formula.terms != TERMS or self.survey.coding.nodes["cohort"].rule == "group":
            raise InputError(
                "The trend can be moved only among smooth age, period and cohort effects, with "
                "cohorts that are not grouped."
            )
        if self.own_predictor:
            warn(
                "log_rate is not the sum of this program's terms. The moved effects keep their "
                "sum, but no longer give its predictions if one also enters in another way.",
                ApcWarning,
            )
        warn_of_unmoved(list(self.other_variables), share)
        draws = with_share(dict(self.draws), self.predictor, share)
        return replace(self, draws=draws, drift_share=share)


def serialise(posterior: SurveyPosterior) -> memoryview:
    survey = posterior.survey
    details = {
        "kind": KIND,
        "coding": asdict(survey.coding),
        "formula": asdict(posterior.formula),
        "evidence": asdict(posterior.score) if posterior.score else None,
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
    if survey.clusters:
        details["clusters"] = survey.clusters.columns
        data["cluster"] = survey.clusters.of_respondent
    return posterior.serialise(details, data)


def restore(contents: storage.Contents) -> SurveyPosterior:
    details = contents.details
    return SurveyPosterior(
        **saved_fields(contents),
        survey=_restore_survey(contents),
        formula=Formula(**details["formula"]),
        score=Abic(**details["evidence"]) if details["evidence"] else None,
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
    clusters = Clusters(details["clusters"], data["cluster"]) if "clusters" in details else None
    return Survey(
        details["family"], coding, cells, *respondents, details["notes"], weight_kind, clusters
    )
