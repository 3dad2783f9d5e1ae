"""What a column holds, going by its name; and what a file holds, going by its title."""

import re
from collections.abc import Iterable, Mapping
from functools import lru_cache

from apcstan.errors import InputError, listing, suggestion
from apcstan.reading import units

UserColumns = Mapping[str, object]  # the columns that a user has named, by role
AXES = ("age", "period", "cohort")
MEASURES = ("events", "exposure", "rate")
ROLES = (*AXES, *MEASURES, "outcome")

_LONGEST_NAME = 500  # characters of a heading in which its role is sought

# Whole names, without spaces or accents. They outrank names that only contain a telling word.
_WHOLE_NAMES = {
    "age": "age ages agegroup agegrp agegp ageband ageclass agecat agename edad idade alter alder "
    "eta leeftijd altersgruppe grupodeedad",
    "period": "period periods year years yr time timeperiod calendaryear periodo periode ano anio "
    "anno annee jahr jaar ar aar",
    "cohort": "cohort cohorts birthcohort birthyear yearofbirth yob cohorte kohorte",
    "events": "events event births deaths death cases case count counts number successes dx "
    "nacimientos defunciones muertes casos naissances deces cas geburten falle obitos",
    "exposure": "exposure exposures women personyears pyears pyrs pyr py population pop trials "
    "offset atrisk poblacion populacao mujeres femmes bevolkerung",
    "rate": "rate rates asfr mx tasa taxa taux",
}
# In order: the first that matches a name decides. A word under "" rules out every role.
_TELLING_WORDS = {
    "": r"\b(lower|upper|se|ci|error|adjusted|standardi[sz]ed|percent|start|span|width|mid)\b",
    "rate": r"\b(rates?|asfr)\b",
    "exposure": r"\b(population|pop|exposures?|person ?years|wom[ae]n ?years|at risk)\b",
    "cohort": r"\b(cohort|year of birth|birth year)\b",
    "age": r"\b(ages?|ageof|edad)\b",
    "period": r"\b(year|period|date)\b",
    "events": r"\b(births|deaths|cases|events|count)\b",
}
# One end of a group stands for its time scale, where no other column does.
_SCALE = r"(?P<scale>age|year|period|cohort)(?: ?(?:group|grp|band|interval))?"
_START = 4
_END = 5
_ENDS = {
    _START: r"start|starting|begin|lower(?: bound| limit)?",
    _END: r"end|ending|stop|to|max|hi|high",
}
_TITLE_WORDS = {
    "rate": r"\b(f?rates?|asfr|mx)\b",
    "events": r"\b(births|deaths|cases|events|counts)\b",
    "exposure": r"\b(population|pop|exposures?|expos|person ?years|pyrs?|pjan)\b",
}
_CODE = re.compile(r"\b(code|id)$")
_VALUE = re.compile(r"value|val|obs(ervation)? value|total|estimate")
_SEX = re.compile(r"(fe)?males?|(wo)?men|total|both( sexes)?|persons|all|[mf]")
# Names for where= that publishers' own names answer to.
STRATA = {
    "sex": r"\b(sex|gender|sexo|sexe|sesso|geschlecht|geslacht)\b",
    "place": r"\b(place|location|country|region|area|geo|county|state|entity)\b|^name$",
    "cause": r"\b(causes?|site|disease|causas?|todesursachen?)\b",
}


@lru_cache(maxsize=4096)
def words(name: str) -> str:
    """'FemalePopulation (n)' is 'female population n'."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z\d])|(?<=\d)(?=[A-Za-z])", " ", units.scanned_part(name))
    folded = units.without_accents(spaced).casefold()
    return " ".join(re.sub(r"[\W_]+", " ", folded).split())


def is_code(name: str) -> bool:
    return bool(_CODE.search(words(name)))


def is_time_scale(name: str) -> bool:
    return role_of(name) in AXES


def is_start(name: str) -> bool:
    """Whether a name is one such as start_age, which will do only for want of another."""
    return rank_of(name) == _START


def is_measure(name: str) -> bool:
    return role_of(name) in MEASURES


def is_sex(name: str) -> bool:
    return bool(_SEX.fullmatch(words(name)))


def is_value(name: str) -> bool:
    """Whether a name says no more than that its column holds the table's numbers."""
    return bool(_VALUE.fullmatch(words(name)))


def is_stratum(name: str) -> bool:
    """Whether a name is that of a sex, a place or a cause, which tell populations apart."""
    return any(re.search(pattern, words(name)) for pattern in STRATA.values())


def role_of(name: str) -> str:
    """The role that a name suggests, or ""."""
    return _role_and_rank(name)[0]


def rank_of(name: str) -> int:
    """How sure a name's role is: 0 for a whole name, 1 beside brackets, 2 for a word, 3 a code.

    The start of a group has 4, and its end 5.
    """
    return _role_and_rank(name)[1]


@lru_cache(maxsize=4096)
def _role_and_rank(name: str) -> tuple[str, int]:
    name = name[:_LONGEST_NAME]
    plain = words(name)
    if _is_rate(name) and not re.search(_TELLING_WORDS[""], plain):
        return "rate", 1 if plain.startswith("rate ") and "(" in name else 2
    unbracketed = words(re.sub(r"[(\[].*[)\]]", "", name))
    for rank, text in enumerate([plain, unbracketed]):
        for role, whole_names in _WHOLE_NAMES.items():
            if text.replace(" ", "") in whole_names.split():
                return role, rank
    for rank, end in _ENDS.items():
        match = re.fullmatch(rf"(?:{end})(?: of)? ?{_SCALE}", unbracketed)
        if match := match or re.fullmatch(rf"{_SCALE} ?(?:{end})", unbracketed):
            return match["scale"].replace("year", "period"), rank
    rank = 3 if is_code(name) else 2
    for role, pattern in _TELLING_WORDS.items():
        if re.search(pattern, plain):
            return role, rank
    return "", rank


def _is_rate(text: str) -> bool:
    """Whether a text says per so many. A percentage is as often a share of something else."""
    return any(
        size.kind == "per" and not re.search("%|cent|zent", size.text) for size in units.sizes(text)
    )


def matching_columns(columns: Iterable[str], wanted: object) -> list[str]:
    """The columns that have this name, in any letter case or spacing."""
    columns = list(columns)
    key = words(str(wanted)).replace(" ", "")
    exact = [column for column in columns if column == str(wanted)]
    if exact or not key:
        return exact
    return [column for column in columns if words(column).replace(" ", "") == key]


def free_columns(columns: Iterable[str], user_columns: UserColumns) -> list[str]:
    """The columns to which the user has given no role."""
    columns = list(columns)
    taken = {column for name in user_columns.values() for column in matching_columns(columns, name)}
    return [column for column in columns if column not in taken]


def find(columns: Iterable[str], role: str, user_columns: UserColumns) -> str | None:
    """The column for a role: the one that the user named, else the one with the surest name."""
    columns = list(columns)
    if role in user_columns:
        wanted = user_columns[role]
        matches = matching_columns(columns, wanted)
        if not matches:
            raise InputError(
                f"There is no column {wanted!r} among {listing(columns, 20)}."
                f"{suggestion(wanted, columns)} Correct {role}=."
            )
    else:
        free = free_columns(columns, user_columns)
        ranks = {column: rank_of(column) for column in free if role_of(column) == role}
        matches = [column for column, rank in ranks.items() if rank == min(ranks.values())]
    if len(matches) > 1:
        raise InputError(
            f"The {role} could be {listing(map(repr, matches))}. Name one with {role}=."
        )
    return matches[0] if matches else None


def subjects(text: str) -> list[str]:
    """The measures that a title or a file's name speaks of."""
    return [role for role, pattern in _TITLE_WORDS.items() if re.search(pattern, words(text))]


def subject(text: str) -> str | None:
    """The measure that a title or a file's name most likely stands for."""
    return "rate" if _is_rate(text) else next(iter(subjects(text)), None)


def per_in(text: str) -> float | None:
    """The 100,000 of 'Rate per 100,000'."""
    return units.stated_size(text, "per") if _is_rate(text) else None


def speak_of_births(*texts: str) -> bool:
    """Whether the names of a table's files and columns speak of births."""
    pattern = r"\b(births|fertility|asfr|nacimientos|naissances|geburten|lebendgeborene)\b"
    return bool(re.search(pattern, words(" ".join(texts))))
