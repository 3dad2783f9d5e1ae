"""`select`: survey models ranked by ABIC."""

import inspect
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from typing import Any

import pandas as pd

from apcstan import sampling
from apcstan.display import Printed, described, tabulated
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
        search = "visited by a stepwise search" if self.stepwise else "which is all of them"
        close = self._table.query("difference < 2")["model"][1:]
        lines = survey_posterior(self.best).survey.lines()
        lines += [("models", f"{len(self._table)}, {search}")]
        lines += [("as good", f"within 2 of the least: {listing(close)}")] * bool(len(close))
        lines += [("note", note) for note in survey_posterior(self.best).survey.notes]
        return described(f"Least ABIC: {self.best.model}", lines)

    def _tables(self) -> list[pd.DataFrame]:
        return [self.table]

    def __repr__(self) -> str:
        shown = self._table.head(12).assign(
            **{name: self._table[name].map("{:.2f}".format) for name in ("abic", "difference")}
        )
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
        **options: Those of `regress` for columns, weights, groups and sampling.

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
    running = [field.name for field in fields(sampling.Options) if field.name != "stan_data"]
    reading = [
        n for n in list(inspect.signature(sample.prepare).parameters)[4:] if n != "may_group"
    ]
    for name in options:
        check_choice("option", name, reading + running)
    options.setdefault("method", "laplace")
    run = sampling.Options.from_keywords(options)
    if "rw2" in formula.kinds(prior).values():
        raise InputError('ABIC is not defined for rw2 priors. Use prior="rw1" or "iid".')
    covariates = sample.covariate_names(covariates)
    given = {name: options[name] for name in reading if name in options}
    survey = sample.prepare(frame, outcome, family, covariates, **given)
    start = formula.formula_of("apc", covariates, None, None)
    resolved = fitting.checked_model(survey, start, prior, None).prior
    found: dict[Formula, Abic] = {}

    def model_of(terms: Formula) -> SurveyModel:
        return SurveyModel(survey, Predictor(survey.coding, terms), resolved, None)

    stepwise = len(covariates) > 1
    todo = [start] if stepwise else list(_all(start.covariates))
    total = None if stepwise else len(todo)
    with sampling.one_blas_thread(), progress_bar(run.progress, total, "Models") as progress:
        while todo:
            for candidate in todo:
                found[candidate] = model_of(candidate).evidence()
                if progress:
                    progress(len(found))
            best = min(found, key=lambda terms: found[terms].abic)
            todo = [n for n in _neighbours(best, start.covariates) if n not in found]
    if unsettled := [terms.name for terms, evidence in found.items() if not evidence.converged]:
        warn(f"ABIC may be too high for {listing(unsettled)}: not converged.", ConvergenceWarning)
    rows = [(terms.name, e.parameters, len(e.sds), e.abic) for terms, e in found.items()]
    table = pd.DataFrame(rows, columns=["model", "parameters", "scales", "abic"])
    table = table.sort_values("abic", kind="stable", ignore_index=True)
    result = fitting.fit_survey(model_of(best), run)
    result.diagnostics.warn()
    return Selection(result, stepwise, table.assign(difference=table["abic"] - table["abic"][0]))


def _all(covariates: tuple[str, ...]) -> Iterator[Formula]:
    """Each term is absent, present, or (with the covariate) present with its interaction."""
    for used in dict.fromkeys([(), covariates]):
        for states in itertools.product(range(2 + len(used)), repeat=3):
            state = dict(zip(TERMS, states, strict=True))
            crossed = tuple((term, used[0]) for term in TERMS if state[term] == 2)
            yield Formula(tuple(term for term in TERMS if state[term]), used, crossed)


def _neighbours(model: Formula, covariates: tuple[str, ...]) -> Iterator[Formula]:
    """Models with one part more or less. A main effect takes its interactions out with it."""
    parts = {("term", term) for term in model.terms} | set(model.interactions)
    parts |= {("covariate", name) for name in model.covariates}
    moves = [("term", term) for term in TERMS] + [("covariate", name) for name in covariates]
    for move in moves + list(itertools.product(model.terms, model.covariates)):
        changed = parts ^ {move}
        terms = tuple(term for term in TERMS if ("term", term) in changed)
        used = tuple(name for name in covariates if ("covariate", name) in changed)
        yield Formula(terms, used, tuple(p for p in itertools.product(terms, used) if p in changed))
