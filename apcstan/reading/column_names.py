"""What a column holds, going by its name; and what a file holds, going by its title."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from functools import lru_cache

from apcstan.errors import InputError, listing, suggestion
from apcstan.reading import units

Given = Mapping[str, object]  # the columns that a user has named, by role
AXES = ("age", "period", "cohort")
MEASURES = ("events", "exposure", "rate")

# Whole names, without spaces or accents. They outrank names that only contain a telling word.
_WHOLE = {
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
# In order: the first that matches a name decides.
_TELLING = {
    "": r"\b(lower|upper|se|ci|error|adjusted|standardi[sz]ed|percent|start|span|width|mid)\b",
    "rate": r"\b(rates?|asfr)\b",
    "exposure": r"\b(population|pop|exposures?|person ?years|wom[ae]n ?years|at risk)\b",
    "cohort": r"\b(cohort|year of birth|birth year)\b",
    "age": r"\b(ages?|ageof|edad)\b",
    "period": r"\b(year|period|date)\b",
    "events": r"\b(births|deaths|cases|events|count)\b",
}
_CODE = re.compile(r"\b(code|id)$")
VALUE = re.compile(r"value|val|obs value|total|estimate")
SEX = re.compile(r"(fe)?males?|(wo)?men|total|both( sexes)?|persons|all|[mf]")
# Names for where= that publishers' own names answer to.
STRATA = {
    "sex": r"\b(sex|gender|sexo|sexe)\b",
    "place": r"\b(place|location|country|region|area|geo|county|state|entity)\b|^name$",
    "cause": r"\b(causes?|site|disease)\b",
}


@lru_cache(maxsize=4096)
def words(name: str) -> str:
    """'FemalePopulation (n)' is 'female population n'."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z\d])|(?<=\d)(?=[A-Za-z])", " ", name)
    bare = (c for c in unicodedata.normalize("NFKD", spaced) if not unicodedata.combining(c))
    return " ".join(re.sub(r"[\W_]+", " ", "".join(bare).casefold()).split())


def is_code(name: str) -> bool:
    return bool(_CODE.search(words(name)))


def role_of(name: str) -> tuple[str, int]:
    """The role that a name suggests, or "", and a rank that is lower for a surer one."""
    plain = words(name)
    if _is_rate(name) and not re.search(_TELLING[""], plain):
        return "rate", 1 if plain.startswith("rate ") and "(" in name else 2
    for rank, text in enumerate([plain, words(re.sub(r"[(\[].*[)\]]", "", name))]):
        for role, whole in _WHOLE.items():
            if text.replace(" ", "") in whole.split():
                return role, rank
    role = next((role for role, pattern in _TELLING.items() if re.search(pattern, plain)), "")
    return role, 2 + is_code(name)


def _is_rate(text: str) -> bool:
    """Whether a text says per so many. A percentage is as often a share of something else."""
    return any(s.kind == "per" and not re.search("%|cent|zent", s.text) for s in units.sizes(text))


def named(columns: Iterable[str], wanted: object) -> list[str]:
    """The columns that have this name, in any letter case or spacing."""
    columns, key = list(columns), words(str(wanted)).replace(" ", "")
    exact = [c for c in columns if c == str(wanted)]
    return exact or [c for c in columns if key and words(c).replace(" ", "") == key]


def find(columns: Iterable[str], role: str, given: Mapping[str, object]) -> str | None:
    """The column for a role: the one given, else the one with the surest name."""
    columns = list(columns)
    if role in given:
        found = named(columns, given[role])
        if not found:
            raise InputError(
                f"There is no column {given[role]!r} among {listing(columns, 20)}."
                f"{suggestion(given[role], columns)} Correct {role}=."
            )
    else:
        taken = {c for name in given.values() for c in named(columns, name)}
        ranks = {c: role_of(c)[1] for c in columns if role_of(c)[0] == role and c not in taken}
        found = [c for c, rank in ranks.items() if rank == min(ranks.values())]
    if len(found) > 1:
        raise InputError(f"The {role} could be {listing(map(repr, found))}. Name one with {role}=.")
    return found[0] if found else None


def subjects(text: str) -> list[str]:
    """The measures that a title or a file's name speaks of."""
    patterns = {
        "rate": r"\b(f?rates?|asfr|mx)\b",
        "events": r"\b(births|deaths|cases|events|counts)\b",
        "exposure": r"\b(population|pop|exposures?|expos|person ?years|pyrs?|pjan)\b",
    }
    return [role for role in patterns if re.search(patterns[role], words(text))]


def subject(text: str) -> str | None:
    return "rate" if _is_rate(text) else next(iter(subjects(text)), None)


def per_in(text: str) -> float | None:
    """The 100,000 of 'Rate per 100,000'."""
    return units.stated(text, "per") if _is_rate(text) else None
