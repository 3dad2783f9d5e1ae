"""The words for women, men and both sexes, in the languages of statistical offices."""

import re
from collections.abc import Collection
from typing import Literal

from apcstan.reading import column_names

Sex = Literal["female", "male", "both", ""]

# Without accents, as `column_names.words` leaves a text.
_WORDS: dict[Sex, str] = {
    "female": r"females?|wom[ae]n|girls|weiblich|frauen|femmes?|mujer(es)?|mulheres|femm?[ei]nino?"
    r"|femmine|donne|vrouwen|kvin(nor|der|ner)|naiset|女[性子]?|женщины",
    "male": r"males?|m[aæe]n|boys|ma?e?nnlich|mae?nner|hommes?|hombres?|varones|homens"
    r"|mas[ck]ulino?|maschi|uomini|mannen|mænd|menn|miehet|男[性子]?|мужчины",
    "both": r"both( sexes| genders)?|all sexes|sex (all|total)|ambos sexos|deux sexes|begge kjønn",
}
_TOTAL = re.compile(r"totals?|totaal|all|persons|people|(ins)?gesamt|zusammen|ensemble|ambos")
_INITIALS: dict[str, Sex] = {"f": "female", "m": "male", "b": "both", "t": "both"}


def is_one_sex(text: str) -> bool:
    """Whether a text is a word for women or for men."""
    words = column_names.words(text)
    return any(re.fullmatch(_WORDS[sex], words) for sex in ("female", "male"))


def named_in(text: str) -> Sex:
    """The sex that a heading or a title speaks of: both if it names the two."""
    words = column_names.words(text)
    named = [sex for sex, pattern in _WORDS.items() if re.search(rf"\b({pattern})\b", words)]
    if not named:
        return ""
    return named[0] if len(named) == 1 else "both"


def of_value(text: str, column_texts: Collection[str] = ()) -> Sex:
    """The sex that a value in a column of sexes stands for."""
    words = column_names.words(text)
    if _TOTAL.fullmatch(words):
        return "both"
    if words == "m" and "h" in map(column_names.words, column_texts):
        return "female"  # mujer, beside hombre
    return _INITIALS.get(words) or named_in(text)


def is_column(name: str) -> bool:
    return bool(re.search(column_names.STRATA["sex"], column_names.words(name)))
