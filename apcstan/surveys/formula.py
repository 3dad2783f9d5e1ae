"""Which terms a survey model has, and their priors."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from apcstan.errors import InputError, check_choice, check_number, check_whole
from apcstan.models import priors
from apcstan.models.families import NOISE_NAMES
from apcstan.models.smoothing import ORDERS
from apcstan.surveys.coding import Coding
from apcstan.surveys.sample import Survey, column_names
from apcstan.tables.grid import TERMS

KINDS = (*ORDERS, "normal", "flat")

NOT_IDENTIFIED = (
    "The model is not identified. Cohort is period minus age, so a straight line can be added to "
    "the age and cohort effects and taken from the period effect without changing the likelihood, "
    'and these priors do not choose among such lines. Use prior="rw1", "rw2" or "normal", or '
    "leave out a term."
)


@dataclass(frozen=True)
class Smooth:
    """An effect over the nodes of `term`; in an interaction, times a covariate's `column`."""

    term: str
    column: int | None
    name: str  # in tables
    variable: str  # in the posterior


@dataclass(frozen=True)
class Formula:
    terms: tuple[str, ...]
    covariates: tuple[str, ...] = ()
    interactions: tuple[tuple[str, str], ...] = ()  # term and covariate
    age_degree: int = 0  # of a polynomial in place of the age effect

    @property
    def all_terms(self) -> tuple[str, ...]:
        """The smooth terms, and age too where it is a polynomial."""
        return ("age", *self.terms) if self.age_degree else tuple(self.terms)

    @property
    def name(self) -> str:
        """The model's name as Huq et al. write it, such as G{x}A{x}PC."""
        parts = ["G" + _in_braces(self.covariates)]
        if self.age_degree:
            parts.append(f"A^{self.age_degree}")
        for term in self.terms:
            crossed = [name for name in self.covariates if (term, name) in self.interactions]
            parts.append(term[0].upper() + _in_braces(crossed))
        return "".join(parts)

    def columns(self, coding: Coding) -> list[int]:
        """The coded columns that belong to this model's covariates."""
        columns = range(len(coding.column_names))
        return [column for column in columns if coding.owner(column).name in self.covariates]

    def smooths(self, coding: Coding) -> list[Smooth]:
        """The main effects, then an interaction for each term and column that are crossed."""
        smooths = [Smooth(term, None, term, term) for term in self.terms]
        for term in self.terms:
            for column, column_name in enumerate(coding.column_names):
                if (term, coding.owner(column).name) not in self.interactions:
                    continue
                variable = re.sub(r"\W+", "_", f"{term}_by_{column_name}").rstrip("_")
                if any(smooth.variable == variable for smooth in smooths):
                    variable += f"_{column + 1}"
                smooths.append(Smooth(term, column, f"{term}:{column_name}", variable))
        return smooths


def _in_braces(covariates: Sequence[str]) -> str:
    return "{" + ",".join(covariates) + "}" if covariates else ""


def formula_of(
    terms: str | Sequence[str],
    covariates: Sequence[Any],
    interactions: Mapping[str, str | Sequence[str]] | None,
    age_degree: int | None,
) -> Formula:
    """Check the options of `regress` that say what the model has."""
    chosen = _check_terms(terms)
    degree = 0 if age_degree is None else check_whole("age_degree", age_degree, 1, 6)
    if degree:
        chosen.discard("age")
    smooth_terms = tuple(term for term in TERMS if term in chosen)
    pairs = _check_interactions(interactions, smooth_terms, covariates)
    return Formula(smooth_terms, tuple(map(str, covariates)), pairs, degree)


def _check_terms(terms: str | Sequence[str]) -> set[str]:
    """The terms that are named: in a list, alone, or by their first letters."""
    unreadable = f'terms is {terms!r}. Give some of the letters of "apc", such as "ac".'
    if not isinstance(terms, Sequence):
        raise InputError(unreadable)
    if not isinstance(terms, str):
        return {check_choice("term", term, TERMS) for term in terms}
    if terms in TERMS:
        return {terms}
    by_letter = {term[0]: term for term in TERMS}
    if not set(terms.lower()) <= set(by_letter):
        raise InputError(unreadable)
    return {by_letter[letter] for letter in terms.lower()}


def _check_interactions(
    interactions: Mapping[str, str | Sequence[str]] | None,
    smooth_terms: Sequence[str],
    covariates: Sequence[Any],
) -> tuple[tuple[str, str], ...]:
    """The interactions as pairs of a term and a covariate, both of which the model has."""
    if interactions is None:
        return ()
    if not isinstance(interactions, Mapping):
        raise InputError('interactions must map terms to covariates, as in {"age": ["sex"]}.')
    pairs = [
        (term, name)
        for term, crossed in interactions.items()
        for name in column_names(crossed, "covariate")
    ]
    for term, name in pairs:
        if check_choice("term", term, TERMS) not in smooth_terms:
            raise InputError(f"{name!r} cannot interact with {term}, which has no smooth effect.")
        if name not in covariates:
            raise InputError(f"{name!r} is in interactions and not in covariates. Add it there.")
    return tuple((term, str(name)) for term, name in pairs)


def kinds(option: priors.PriorOption) -> dict[str, str]:
    """The kind of prior of each term. An interaction has that of its term."""
    named = (
        dict.fromkeys(TERMS, option)
        if isinstance(option, str)
        else priors.as_mapping(option, "rw1")
    )
    return {term: check_choice(f"{term} prior", named.get(term, "rw1"), KINDS) for term in TERMS}


def resolve_prior(option: priors.PriorOption, survey: Survey) -> dict[str, Any]:
    """Every prior, by name, whichever terms a model has."""
    centre, spread = survey.scale
    requested = dict(option) if isinstance(option, Mapping) else {}
    survey_sds = {}
    for name, default in {"coefficient_sd": 5 * spread, "effect_sd": 2.5 * spread}.items():
        survey_sds[name] = check_number(name, requested.pop(name, default), above=0)

    smoothing = {name: value for name, value in requested.items() if name not in TERMS}
    # A few noisy steps say little about an sd, so its prior gets a heavier tail than a table's.
    smoothing.setdefault("precision", (0.5, 1.0, 100 / spread**2))
    has_noise = survey.family in NOISE_NAMES
    prior = priors.smoothing(smoothing, TERMS, has_noise, centre=centre, spread=spread)
    if has_noise and "precision" not in requested and "noise_precision" not in requested:
        prior["noise_precision"] = (1.0, 1.0, 1 / spread**2)  # people differ more than cells do
    return prior | kinds(option) | survey_sds
