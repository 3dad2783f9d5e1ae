"""A survey model as the Stan data of regression.stan, and its ABIC."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from apcstan.arrays import Array, positions
from apcstan.errors import StanError
from apcstan.models import drift, smoothing
from apcstan.models.families import CODES, Likelihood
from apcstan.models.priors import Prior
from apcstan.sampling.density import Variables
from apcstan.surveys import marginal
from apcstan.surveys.predictor import Predictor
from apcstan.surveys.sample import Survey
from apcstan.tables.grid import TERMS

# ABIC has no prior on the unpenalised coefficients. Their prior precision is multiplied by this.
_VAGUE = 1e-7


@dataclass(frozen=True)
class Abic:
    """A model's ABIC, and where the search for it ended."""

    abic: float
    parameters: int
    sds: tuple[float, ...]  # the scales that maximise the marginal likelihood
    converged: bool


class Moments(NamedTuple):
    mean: Array
    spread: Array  # the change that priors take as 1


class Basis(NamedTuple):
    """Directions in which a smooth sums to zero and its penalty is diagonal."""

    vectors: Array  # nodes x directions
    penalties: Array


@dataclass(frozen=True, eq=False)
class SurveyModel:
    """theta is the unpenalised coefficients, then each smooth's in a basis that sums to zero."""

    survey: Survey
    predictor: Predictor
    prior: Prior
    share: float | None

    @cached_property
    def kinds(self) -> list[str]:
        """The kind of prior of each smooth."""
        return [self.prior[smooth.term] for smooth in self.predictor.smooths]

    @cached_property
    def orders(self) -> list[int]:
        """The order of the differences that each smooth's prior penalises."""
        return [smoothing.ORDERS.get(kind, 0) for kind in self.kinds]

    @property
    def fixed_count(self) -> int:
        """The number of unpenalised coefficients, with the intercept."""
        return 1 + len(self.predictor.coefficient_names)

    @cached_property
    def moments(self) -> Moments:
        """The mean and spread of each unpenalised column. A 0/1 column has a spread of 1."""
        columns = self.predictor.fixed_columns(self.survey.cells)
        size = self.survey.likelihood.size
        mean = size @ columns / size.sum()
        sd = np.sqrt(size @ (columns - mean) ** 2 / size.sum())
        is_binary = ((columns == 0) | (columns == 1)).all(axis=0)
        return Moments(mean, np.where(is_binary, 1, sd))

    @cached_property
    def bases(self) -> list[Basis]:
        bases = []
        for smooth, order in zip(self.predictor.smooths, self.orders, strict=True):
            vectors, penalties = smoothing.eigenbasis(self.predictor.midpoints(smooth.term), order)
            bases.append(Basis(vectors[:, 1:], penalties[1:]))  # the first is constant
        return bases

    @cached_property
    def node_counts(self) -> list[int]:
        return [len(basis.vectors) for basis in self.bases]

    @cached_property
    def places(self) -> list[slice]:
        """The place of each smooth in theta, where it has one element fewer than it has nodes."""
        return [
            slice(block.start - earlier, block.stop - earlier - 1)
            for earlier, block in enumerate(self.predictor.blocks)
        ]

    @cached_property
    def scaled_smooths(self) -> list[int]:
        """The smooths whose sd is estimated."""
        return [i for i, kind in enumerate(self.kinds) if kind in smoothing.ORDERS]

    @cached_property
    def fixed_sds(self) -> Array:
        """Each smooth's sd, or 0 if it is estimated. Flat is as wide as the intercept's prior."""
        sds = {"normal": self.prior["effect_sd"], "flat": self.prior["intercept_sd"]}
        pairs = zip(self.predictor.smooths, self.kinds, strict=True)
        return np.array([sds.get(kind, 0) / self.predictor.unit(smooth) for smooth, kind in pairs])

    @cached_property
    def coefficient_sds(self) -> Array:
        return np.r_[self.prior["intercept_sd"], self.prior["coefficient_sd"] / self.moments.spread]

    @cached_property
    def slope_priors(self) -> Array:
        """Rows R such that R @ stacked values is standard normal, as in apc.stan."""
        size = self.fixed_count + sum(self.node_counts)
        rows = [np.empty((0, size))]
        for members in self.predictor.smooth_sets.values():
            slope = self._slope_weights(members, size)
            if any(self.kinds[i] == "rw2" for i in members.values()):
                # The two sums of slopes that the data identify.
                rows.append((slope["period"] + slope["cohort"]) / self.prior["slope_sd"])
                rows.append((slope["period"] + slope["age"]) / self.prior["slope_sd"])
            if self.share is not None and len(members) == 3:
                excess = (1 - self.share) * slope["period"] - self.share * slope["cohort"]
                rows.append(excess / self.prior["constraint_sd"])
        return np.vstack(rows)

    def _slope_weights(self, members: Mapping[str, int], size: int) -> dict[str, Array]:
        """Weights on the stacked values that give each term's slope in one set of smooths."""
        predictor = self.predictor
        weights = {term: np.zeros(size) for term in TERMS}
        for term, i in members.items():
            unit = predictor.unit(predictor.smooths[i])
            slope = smoothing.slope_weights(predictor.midpoints(term))
            weights[term][predictor.blocks[i]] = unit * slope
        return weights

    @cached_property
    def precisions(self) -> Array:
        """The p, q and b of each estimated sd."""
        rows = []
        for i in self.scaled_smooths:
            smooth = self.predictor.smooths[i]
            p, q, b = self.prior[f"{smooth.term}_precision"]
            rows.append((p, q, b * self.predictor.unit(smooth) ** 2))
        if self.survey.likelihood.has_noise:
            rows.append(self.prior["noise_precision"])
        return np.reshape(rows, (-1, 3))

    @cached_property
    def guesses(self) -> dict[str, Array]:
        """Values to start from: the level of all respondents together, and the priors' sds."""
        pooled = self.survey.likelihood
        if pooled.family == "normal":
            overall_y = pooled.y @ pooled.size / pooled.size.sum()
        else:
            overall_y = pooled.y.sum()
        one_cell = Likelihood(pooled.family, np.array([overall_y]), pooled.size.sum(keepdims=True))
        coefficient = np.r_[one_cell.start(), np.zeros(self.fixed_count - 1)]
        return {"coefficient": coefficient, "sds": self.precisions[:, 2] ** -0.5}

    @cached_property
    def problem(self) -> marginal.Problem:
        """The model in terms of theta, for its marginal likelihood."""
        term_bases = [basis.vectors for basis in self.bases]
        basis = block_diag(np.eye(self.fixed_count), *term_bases)
        size = basis.shape[1]

        penalties = np.zeros((size, len(self.scaled_smooths)))
        for scale, i in enumerate(self.scaled_smooths):
            penalties[self.places[i], scale] = self.bases[i].penalties

        fixed_precision = np.zeros(size)
        fixed_precision[: self.fixed_count] = self.coefficient_sds**-2
        for i in positions(self.fixed_sds):
            fixed_precision[self.places[i]] = self.fixed_sds[i] ** -2
        slope_rows = self.slope_priors @ basis
        shift = np.zeros(size)
        shift[0] = fixed_precision[0] * self.prior["intercept_mean"]

        penalised = np.zeros(size, bool)
        for place, kind in zip(self.places, self.kinds, strict=True):
            penalised[place] = kind != "flat"
        return marginal.Problem(
            design=self.predictor.design(self.survey.cells, basis, self.moments.mean),
            likelihood=self.survey.likelihood,
            penalties=penalties,
            precision=np.diag(fixed_precision) + slope_rows.T @ slope_rows,
            shift=shift,
            integrated=positions(penalised),
        )

    def least_abic(self) -> Abic:
        """Huq et al. (2009), equations 2.7 and 3.1. It needs proper smoothing priors: no rw2."""
        problem = self.problem
        fixed_precision = problem.precision.diagonal()
        penalised = np.isin(np.arange(len(fixed_precision)), problem.integrated)
        precision = np.diag(np.where(penalised, fixed_precision, _VAGUE * fixed_precision))
        best = self._highest_mode(
            replace(problem, precision=precision, shift=_VAGUE * problem.shift)
        )
        unit_precision = problem.penalties.sum(axis=1) + fixed_precision
        prior_constant = np.log(unit_precision[penalised]).sum() / 2
        log_likelihood = best.log_marginal + prior_constant + self.survey.likelihood.constant
        maximised_count = len(best.h) + (~penalised).sum()
        # A scale is zero if it was still falling when it had ceased to matter.
        fading = (best.gradient < 0) & (best.hessian.diagonal() > -0.02)
        return Abic(
            abic=float(-2 * log_likelihood + 2 * maximised_count),
            parameters=len(penalised),
            sds=tuple(np.where(fading, 0, np.exp(best.h)).tolist()),
            converged=best.converged,
        )

    def _highest_mode(self, problem: marginal.Problem) -> marginal.Mode:
        """The highest of the peaks, one for each way in which the terms can share the trend."""
        log_sds = np.log(self.guesses["sds"])
        floor = float(np.min(log_sds, initial=0)) - 7
        all_wide = log_sds + 1
        starts = [all_wide]
        for members in self.predictor.smooth_sets.values():
            if len(members) < 3:
                continue
            for i in members.values():
                if i in self.scaled_smooths:
                    one_narrow = all_wide.copy()
                    one_narrow[self.scaled_smooths.index(i)] -= 3
                    starts.append(one_narrow)
        modes = [marginal.maximum(problem, start, floor) for start in starts]
        return max(modes, key=lambda mode: mode.log_marginal)

    @cached_property
    def data(self) -> dict[str, Any]:
        """The data block of regression.stan, which says what each entry is."""
        return {
            **self._outcome_data(),
            **self._coefficient_data(),
            **self._smooth_data(),
            "H": len(self.precisions),
            "precision": self.precisions,
            "S": len(self.slope_priors),
            **self.constraint_data,
        }

    @property
    def constraint_data(self) -> dict[str, Any]:
        """The entries that depend on constraint_sd."""
        units = [self.predictor.unit(smooth) for smooth in self.predictor.smooths]
        return {
            "constraint_sd": [self.prior["constraint_sd"] / unit for unit in units],
            "slope_priors": self.slope_priors[:, self.fixed_count :],
        }

    def _outcome_data(self) -> dict[str, Any]:
        pooled = self.survey.likelihood
        return {
            "N": len(self.survey.cells),
            "family": CODES[pooled.family],
            "y": pooled.y,
            "weight": pooled.size,
            "within": pooled.within.sum(),
            "V": len(pooled.count),
            "count": pooled.count,
            "frequency": pooled.frequency,
        }

    def _coefficient_data(self) -> dict[str, Any]:
        cells = self.survey.cells
        centred = self.predictor.fixed_columns(cells) - self.moments.mean
        prior_means = np.zeros(self.fixed_count)
        prior_means[0] = self.prior["intercept_mean"]
        return {
            "F": self.fixed_count,
            "X": np.column_stack([np.ones(len(cells)), centred]),
            "coefficient_mean": prior_means,
            "coefficient_sd": self.coefficient_sds,
        }

    def _smooth_data(self) -> dict[str, Any]:
        cells = self.survey.cells
        predictor = self.predictor
        smooths = predictor.smooths
        first = np.array([block.start - self.fixed_count for block in predictor.blocks], dtype=int)
        node = np.zeros((len(smooths), len(cells)), int)
        times = np.zeros(node.shape)
        onward = np.zeros(node.shape)
        for i, smooth in enumerate(smooths):
            node[i] = first[i] + cells.node[smooth.term]
            times[i] = predictor.multiplier(smooth, cells)
            if smooth.term == "cohort":
                onward[i] = cells.onward
        midpoints = [predictor.midpoints(smooth.term) for smooth in smooths]
        scale = np.zeros(len(smooths), int)
        scale[self.scaled_smooths] = np.arange(len(self.scaled_smooths)) + 1
        return {
            "T": len(smooths),
            "E": sum(self.node_counts),
            "first": first + 1,  # Stan counts from 1
            "nodes": np.array(self.node_counts, dtype=int),
            "node": node + 1,
            "times": times,
            "onward": onward,
            "midpoint": np.hstack([[], *midpoints]),
            "order": np.array(self.orders, dtype=int),
            "scale": scale,
            "fixed_sd": self.fixed_sds,
        }

    def split_by_term(self, variables: Variables) -> Variables:
        """The program's vectors, as a variable for each term."""
        self._check_has_vectors(variables)
        others = dict(variables)
        coefficient = others.pop("coefficient")
        effect = others.pop("effect", np.empty(0))
        sds = others.pop("sds", np.empty(0))

        # The program's intercept is at the means of the columns, and the one reported is at zero.
        named = {"intercept": coefficient[..., 0] - coefficient[..., 1:] @ self.moments.mean}
        if self.fixed_count > 1:
            named["coefficient"] = coefficient[..., 1:]
        smooths = self.predictor.smooths
        for smooth, block in zip(smooths, self.predictor.blocks, strict=True):
            nodes = slice(block.start - self.fixed_count, block.stop - self.fixed_count)
            named[f"{smooth.variable}_effect"] = effect[..., nodes]
        for scale, i in enumerate(self.scaled_smooths):
            named[f"{smooths[i].variable}_sd"] = sds[..., scale]
        if self.survey.likelihood.has_noise:
            named["noise_sd"] = sds[..., -1]
        return named | others

    def _check_has_vectors(self, variables: Variables) -> None:
        needed = ["coefficient"]
        if self.predictor.smooths:
            needed.append("effect")
        if len(self.precisions):
            needed.append("sds")
        for name in needed:
            if name not in variables:
                raise StanError(f"The program has no {name}. Keep it, as in regression.stan.")


def with_share(draws: Variables, predictor: Predictor, share: float) -> Variables:
    """Draws in which each full set of age, period and cohort effects has this drift share."""
    moved = dict(draws)
    midpoints = {term: predictor.midpoints(term) for term in TERMS}
    for column, members in predictor.smooth_sets.items():
        if len(members) < 3:
            continue
        names = {term: f"{predictor.smooths[i].variable}_effect" for term, i in members.items()}
        effects = {"intercept": np.zeros(())} | {term: moved[name] for term, name in names.items()}
        effects = drift.with_share(effects, midpoints, share)
        for term, name in names.items():
            moved[name] = effects[term]
        level = effects["intercept"]
        if column is not None:  # the level that an interaction gives up goes to its covariate
            moved["coefficient"] = moved["coefficient"].copy()
            moved["coefficient"][..., predictor.coefficient_of(column)] += level
            level = -level * predictor.coding.owner(column).centre
        moved["intercept"] = moved["intercept"] + level
    return moved
