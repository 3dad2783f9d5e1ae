"""The subject of a table, for the title of its report: what was counted, and among whom."""

import math
import re
from collections.abc import Iterable

from apcstan.reading import column_names, row_filter, sexes
from apcstan.tables.table import Source, Table

_SELECTED = re.compile(r"Only rows where (.+?) is (.+)\.", re.DOTALL)  # the note that where= leaves
_LETTER = re.compile(r"[^\W\d]")
_FOOTNOTE_MARKS = re.compile(r"( \d\d?){3,}$")
_EXTENSIONS = re.compile(r"(\.[A-Za-z][A-Za-z\d]{0,6}){1,2}$")
_YEARS = re.compile(r"\b(1[6-9]|20)\d\d\b")
_SMALL_WORDS = {"and", "at", "by", "for", "from", "in", "of", "per", "the", "to"}
# Words that a column or a file of any subject might have for its name.
_EMPTY_WORDS = re.compile(
    r"events?|counts?|numbers?|rates?|val(ue)?s?|obs|totals?|percent|successes|dx|mx|\w|\d+"
    r"|data|dataset|frame|table|file|export|download|input|output|results?|sheet|book|untitled"
    r"|copy|of|new|final|my|tmp|temp"
)


def in_words(table: Table) -> str:
    """As in "Anxiety disorders, Incidence: Germany, Female". It is empty if nothing is known."""
    source = table.source
    subjects = _subjects(source)
    groups = _distinct(_groups(source), beside=subjects)
    if subjects:
        return _joined(subjects, groups)
    measure = _measure(source)
    file_words = _file_words(source)
    if not all(map(sexes.is_one_sex, groups)):
        # The file holds other groups too, so its name helps only if it says what was counted.
        if not measure and column_names.subjects(file_words):
            measure = file_words
        return _joined([measure], groups)
    # A sex alone is no subject, so the file's name is the best that is left.
    if name := file_words or measure:
        return f"{_joined([name], _distinct(groups, beside=[name]))}, {_years(table)}"
    return ", ".join(groups)


def selection_notes(source: Source) -> list[str]:
    return [note for note in source.notes if _SELECTED.fullmatch(note)]


def _subjects(source: Source) -> list[str]:
    """The source's own title, and then the cause and the measure that all its rows name."""
    columns = [
        (column, text) for column, text in source.subject if not column_names.is_code(column)
    ]
    causes = [text for column, text in columns if row_filter.is_of_causes(column)]
    others = [text for _, text in columns if says_something(text)]
    title = _source_title(source)
    if causes and not title and set(others) <= set(causes):
        others = [_measure(source)]
    return _distinct([title, *causes, *others])


def _source_title(source: Source) -> str:
    """The title less a stratum's name, which belongs with the groups."""
    title = source.title
    for _, text in reversed(source.population):
        title = "" if title == text else title.removesuffix(f", {text}")
    return _FOOTNOTE_MARKS.sub("", title)


def _groups(source: Source) -> list[str]:
    """The place, the sex and the stratum of all the rows, and whatever else was selected."""
    selections = [match.groups() for match in map(_SELECTED.fullmatch, source.notes) if match]
    return [_group_name(column, text) for column, text in [*source.population, *selections]]


def _group_name(column: str, text: str) -> str:
    """A value such as "Spain" stands alone. A bare code keeps its column's name."""
    is_word = _LETTER.search(text) and (len(text) > 1 or not text.isascii())
    return text if is_word else f"{column} {text}"


def _measure(source: Source) -> str:
    """The name of the column of events, rates or outcomes, if it says what they are."""
    for role in ("events", "rate", "outcome"):
        name = source.columns.get(role, "")
        if says_something(name):
            return _capitalised(name.replace("_", " "))
    return ""


def _file_words(source: Source) -> str:
    """The first file's name as words, without its years, since the table may have fewer."""
    # " and " parts two files only after an extension. Otherwise it is within a name.
    first_name = re.split(r"(?<=\.\w{3}) and |(?<=\.\w{4}) and | and DataFrame$", source.name)[0]
    if first_name.startswith(Source.name):
        return ""
    stem = re.sub(r"[_\W]+", " ", _EXTENSIONS.sub("", first_name))
    words = _YEARS.sub("", stem).split()
    # Any word may be a place, and a file's name seldom has the capitals that would tell.
    name = " ".join(word if word in _SMALL_WORDS else _capitalised(word) for word in words)
    return _capitalised(name) if says_something(name) else ""


def _years(table: Table) -> str:
    first = math.floor(table.grid.period_low.min())
    last = math.ceil(table.grid.period_high.max()) - 1
    return f"{first}–{last}"


def says_something(name: str) -> bool:
    return not all(map(_EMPTY_WORDS.fullmatch, column_names.words(name).split()))


def _capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def _distinct(names: Iterable[str], beside: Iterable[str] = ()) -> list[str]:
    """The names that no earlier one has said already."""
    said = [column_names.words(name) for name in beside]
    distinct = []
    for name in names:
        words = column_names.words(name)
        if name and not any(f" {words} " in f" {earlier} " for earlier in said):
            distinct.append(name)
            said.append(words)
    return distinct


def _joined(subjects: list[str], groups: list[str]) -> str:
    return ": ".join(filter(None, [", ".join(subjects), ", ".join(groups)]))
