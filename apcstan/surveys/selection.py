"""`select`: survey models ranked by ABIC."""

import inspect
import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import pandas as pd

from apcstan import sampling
from apcstan.display import Printed, describe, tabulated
from apcstan.errors import ConvergenceWarning, InputError, check_choice, listing, warn
from apcstan.files import PathLike
from apcstan.models import priors
from apcstan.progress import progress_bar
from apcstan.surveys import fitting, formula, sample
from apcstan.surveys.formula import Formula
from apcstan.surveys.model import Abic, SurveyModel
from apcstan.surveys.predictor import Predictor
from apcstan.surveys.regression import Regression, survey_posterior
from apcstan.tables.grid import TERMS

AS_GOOD = 2  # a model whose ABIC is less than this above the least is about as good as the best
_MOST_PRINTED = 12  # models


@dataclass(frozen=True, eq=False, repr=False)
class Selection(Printed):
    """Made by `apcstan.select`. `best` is the fit of the model with the least ABIC.

    Examples:
        >>> import apcstan
        >>> women = apcstan.datasets.gss()
        >>> options = {"family": "poisson", "ages": (20, 79), "age_width": 20, "seed": 1}
        >>> chosen = apcstan.select(women, "kids", **options)
        >>> chosen.best.model == chosen.table["model"][0]
        True
    """

    best: Regression
    stepwise: bool
    _table: pd.DataFrame

    @property
    def table(self) -> pd.DataFrame:
        """model, parameters, scales, abic, and its `difference` from the least; best first."""
        return self._table.copy()

    def _summary_text(self) -> str:
        survey = survey_posterior(self.best).survey
        search = "visited by a stepwise search" if self.stepwise else "which is all of them"
        lines = survey.lines()
        lines.append(("models", f"{len(self._table)}, {search}"))
        rivals = self._table.iloc[1:]
        as_good = rivals.loc[rivals["difference"] < AS_GOOD, "model"]
        if len(as_good):
            lines.append(("as good", f"within {AS_GOOD} of the least: {listing(as_good)}"))
        lines += [("note", note) for note in survey.notes]
        return describe(f"Least ABIC: {self.best.model}", lines)

    def _tables(self) -> list[pd.DataFrame]:
        return [self.table]

    def __repr__(self) -> str:
        shown = self._table.head(_MOST_PRINTED).copy()
        for column in ("abic", "difference"):
            shown[column] = shown[column].map("{:.2f}".format)
        return f"{self._summary_text()}\n\n{tabulated(shown, index=False)}"


def select(
    frame: pd.DataFrame | PathLike,
    outcome: str,
    covariates: str | Sequence[str] = (),
    *,
    family: str = "binomial",
    prior: priors.PriorOption = "rw1",
    **options: Any,
) -> Selection:
    """Rank models of the terms, covariates and interactions by ABIC, all on the same rows.

    No covariate gives 8 candidates and one gives 35, which are all fitted. For more, the search
    starts from all main effects, and adds or drops one part at a time while ABIC falls.

    Args:
        frame: A file or a frame with a row for each respondent.
        outcome: The column to explain.
        covariates: The columns that a model may have, alone and in interactions.
        family: "binomial", "poisson", "negbin" or "normal".
        prior: As for `regress`, but ABIC is not defined for "rw2".
        **options: Those of `regress` for columns, weights, groups and sampling. `clusters` is
            refused, since ABIC takes respondents as independent.

    Returns:
        The ranking, and the fit of the best model.

    Examples:
        >>> import apcstan
        >>> women = apcstan.datasets.gss()
        >>> options = {"family": "poisson", "ages": (20, 79), "age_width": 20, "seed": 1}
        >>> chosen = apcstan.select(women, "kids", **options)
        >>> len(chosen.table)
        8
    """
    if options.get("clusters") is not None:
        raise InputError(
            "select() cannot allow for clusters. ABIC counts each respondent as independent, so it "
            "would take chance differences between clusters for effects. Fit the model that you "
            "have in mind by regress() with clusters=, and judge its parts by their intervals."
        )
    reading_options, sampling_options = _split_options(options)
    if "rw2" in formula.kinds(prior).values():
        raise InputError('ABIC is not defined for rw2 priors. Use prior="rw1" or "iid".')
    covariates = sample.column_names(covariates, "covariate")
    survey = sample.prepare(frame, outcome, family, covariates, **reading_options)
    main_effects = formula.formula_of("apc", covariates, None, None)
    start = fitting.checked_model(survey, main_effects, prior, None)

    stepwise = len(covariates) > 1
    scores = _search(start, stepwise, sampling_options.progress)
    unsettled = [candidate.name for candidate in scores if not scores[candidate].converged]
    if unsettled:
        warn(f"ABIC may be too high for {listing(unsettled)}: not converged.", ConvergenceWarning)
    best = fitting.fit_survey(_with_formula(start, _best_formula(scores)), sampling_options)
    best.diagnostics.warn()
    return Selection(best, stepwise, _ranking(scores))


def _split_options(options: Mapping[str, Any]) -> tuple[dict[str, Any], sampling.Options]:
    """The options for reading the survey, and those for sampling. Any other is refused."""
    reading_names = [
        name
        for name, parameter in inspect.signature(sample.prepare).parameters.items()
        if parameter.kind is parameter.KEYWORD_ONLY and name != "may_group"
    ]
    sampling_names = [field.name for field in fields(sampling.Options) if field.name != "stan_data"]
    for name in options:
        check_choice("option", name, reading_names + sampling_names)
    reading_options = {name: options[name] for name in reading_names if name in options}
    return reading_options, sampling.Options.from_keywords({"method": "laplace", **options})


def _search(start: SurveyModel, stepwise: bool, show_progress: bool | None) -> dict[Formula, Abic]:
    """The ABIC of each model visited. The search ends when the best has no unvisited neighbour."""
    main_effects = start.predictor.formula
    covariates = main_effects.covariates
    candidates = [main_effects] if stepwise else list(_all_candidates(covariates))
    total = None if stepwise else len(candidates)
    scores: dict[Formula, Abic] = {}
    with sampling.one_blas_thread(), progress_bar(show_progress, total, "Models") as progress:
        while candidates:
            for candidate in candidates:
                scores[candidate] = _with_formula(start, candidate).least_abic()
                if progress:
                    progress(len(scores))
            neighbours = _neighbours(_best_formula(scores), covariates)
            candidates = [neighbour for neighbour in neighbours if neighbour not in scores]
    return scores


def _with_formula(model: SurveyModel, candidate: Formula) -> SurveyModel:
    """A model of the same rows, with the same priors."""
    return replace(model, predictor=Predictor(model.survey.coding, candidate))


def _best_formula(scores: Mapping[Formula, Abic]) -> Formula:
    return min(scores, key=lambda candidate: scores[candidate].abic)


def _ranking(scores: Mapping[Formula, Abic]) -> pd.DataFrame:
    rows = [
        (candidate.name, score.parameters, len(score.sds), score.abic)
        for candidate, score in scores.items()
    ]
    table = pd.DataFrame(rows, columns=["model", "parameters", "scales", "abic"])
    table = table.sort_values("abic", kind="stable", ignore_index=True)
    return table.assign(difference=table["abic"] - table["abic"][0])


def _all_candidates(covariates: tuple[str, ...]) -> Iterator[Formula]:
    """Every model, where there is at most one covariate."""
    for states in itertools.product(("absent", "present"), repeat=len(TERMS)):
        yield _candidate(states, ())
    if covariates:
        for states in itertools.product(("absent", "present", "crossed"), repeat=len(TERMS)):
            yield _candidate(states, covariates)


def _candidate(states: Sequence[str], covariates: tuple[str, ...]) -> Formula:
    """Each term is absent, present, or present and crossed with the one covariate."""
    state = dict(zip(TERMS, states, strict=True))
    terms = tuple(term for term in TERMS if state[term] != "absent")
    interactions = tuple((term, covariates[0]) for term in TERMS if state[term] == "crossed")
    return Formula(terms, covariates, interactions)


def _neighbours(model: Formula, covariates: tuple[str, ...]) -> Iterator[Formula]:
    """Models with one part more or less. A main effect takes its interactions out with it."""
    # A part is ("term", its name), ("covariate", its name), or an interaction: (term, covariate).
    parts = {("term", term) for term in model.terms}
    parts |= {("covariate", name) for name in model.covariates}
    parts |= set(model.interactions)
    moves = [("term", term) for term in TERMS]
    moves += [("covariate", name) for name in covariates]
    moves += itertools.product(model.terms, model.covariates)
    for move in moves:
        new_parts = parts ^ {move}
        terms = tuple(term for term in TERMS if ("term", term) in new_parts)
        used = tuple(name for name in covariates if ("covariate", name) in new_parts)
        interactions = tuple(pair for pair in itertools.product(terms, used) if pair in new_parts)
        yield Formula(terms, used, interactions)
