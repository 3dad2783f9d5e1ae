"""The soft constraints of regression.stan."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from apcstan.models import constraints, drift
from apcstan.models.constraints import ConstraintSet
from apcstan.models.preparation import PreparedProgram
from apcstan.sampling.density import Variables
from apcstan.surveys.model import SurveyModel

_NAMES = ("coefficient", "effect")


def of_survey(model: SurveyModel, prepared: PreparedProgram) -> ConstraintSet:
    variables = prepared.variables_at(prepared.start[None, None], _NAMES)
    shapes = [values.shape[2:] for values in variables.values()]
    if shapes != [(model.fixed_count,), (model.data["E"],)]:
        return ConstraintSet([], [], {})

    members = []
    for column, smooths in model.predictor.smooth_sets.items():
        midpoints = {term: model.predictor.midpoints(term) for term in smooths}
        sd = model.data["constraint_sd"][min(smooths.values())]  # the same throughout a set
        members += constraints.on_effects(
            _SmoothSet(model, column, smooths), midpoints, model.share, sd
        )
    tighter_sd = model.prior["constraint_sd"] / constraints.TIGHTENING
    tighter = replace(model, prior={**model.prior, "constraint_sd": tighter_sd})
    return ConstraintSet(members, _NAMES, tighter.constraint_data)


@dataclass(frozen=True, eq=False)
class _SmoothSet:
    """The main effects, or those that multiply one column. Its intercept is the level given up."""

    model: SurveyModel
    column: int | None
    smooths: Mapping[str, int]  # by term

    def read(self, variables: Variables) -> drift.Effects:
        effects = {term: variables["effect"][..., self._nodes(term)] for term in self.smooths}
        return {"intercept": np.zeros(()), **effects}

    def write(self, variables: Variables, effects: drift.Effects) -> Variables:
        effect = variables["effect"].copy()
        for term in self.smooths.keys() & effects.keys():
            effect[..., self._nodes(term)] = effects[term]

        coefficient = variables["coefficient"].copy()
        level = effects["intercept"]
        if self.column is not None:  # the level that an interaction gives up goes to its covariate
            predictor = self.model.predictor
            position = predictor.coefficient_of(self.column)
            coefficient[..., 1 + position] += level
            centre = predictor.coding.owner(self.column).centre
            level = level * (self.model.moments.mean[position] - centre)
        coefficient[..., 0] += level
        return {"coefficient": coefficient, "effect": effect}

    def _nodes(self, term: str) -> slice:
        block = self.model.predictor.blocks[self.smooths[term]]
        return slice(block.start - self.model.fixed_count, block.stop - self.model.fixed_count)
