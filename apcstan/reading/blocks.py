"""Tables in blocks, whose sex, place or year is written once: over the block, or beside it."""

import re

import numpy as np

from apcstan.arrays import Array, positions
from apcstan.reading import column_names, numbers
from apcstan.reading.formats import Sheet, text_of_rows
from apcstan.reading.notes import Notes

_SEXES = re.compile(
    r"mannlich|weiblich|manner|frauen|hommes?|femmes?|hombres?|varones|mujer(es)?|homens|mulheres"
    r"|mas[ck]ulino?|femm?[ei]nino?|maschi|femmine|uomini|donne|mannen|vrouwen|m[aæ]n|mænd|menn"
    r"|kvin(nor|der|ner)|miehet|naiset|boys|girls|[男女][性子]?|мужчины|женщины"
)


def headings(sheet: Sheet, header: int, cells: Array, is_prose: Array) -> Array | None:
    """Each data row's heading, where lines such as 'Males' part blocks that share their labels."""
    if not is_prose.any():
        return None
    rows = positions(~is_prose)
    starts = positions(np.diff(rows, prepend=-2) > 1)
    above_header = sheet.cells[header - 1 : header]
    titles = [text_of_rows(cells[row - 1 : row] if row else above_header) for row in rows[starts]]
    if len(starts) < 2 or not all(titles) or len(set(titles)) < len(titles):
        return None
    # A note between two years also parts rows with the same ages, but then the years go on.
    time_columns = [
        column
        for column, heading in enumerate(sheet.cells[header])
        if column_names.is_time_scale(heading)
    ]
    labels = [tuple(row) for row in cells[rows][:, time_columns or [0]]]
    if not set(labels[: starts[1]]) & set(labels[starts[1] :]):
        return None
    return np.repeat(np.array(titles, dtype=object), np.diff(starts, append=len(rows)))


def column_name(texts: Array) -> str:
    """The name of a column of blocks that the file leaves without one."""
    return "sex" if sum(map(_is_sex, set(texts))) > 1 else "block"


def first_rows(texts: Array, name: str, beside: list[Array], notes: Notes) -> Array | None:
    """For a column that names each block in its first row alone, that row for every row.

    Flags look alike, so either the name must say that the column tells populations apart, or the
    labels of a time scale `beside` it must begin again with each block.
    """
    filled = texts != ""
    starts = positions(filled)
    titles = texts[starts]
    if not filled[:1].any() or len(starts) > len(filled) / 2 or (titles[1:] == titles[:-1]).any():
        return None
    are_numbers = all(numbers.is_value(str(title)) for title in titles[:20])
    holds_labels = column_names.is_time_scale(name) or column_names.is_code(name)
    if (column_names.role_of(name) or are_numbers) and not holds_labels:
        return None
    are_sexes = all(len(title) > 1 and _is_sex(title) for title in map(str, titles))
    if not (column_names.is_stratum(name) or are_sexes or _labels_begin_again(starts, beside)):
        return None
    notes.add(f"Each empty cell of the column {name!r} was taken to repeat the one above it.")
    return last_filled(filled)


def last_filled(filled: Array) -> Array:
    """For each position, the last one so far that is filled."""
    return np.maximum.accumulate(np.where(filled, np.arange(len(filled)), 0))


def _is_sex(text: str) -> bool:
    return column_names.is_sex(text) or bool(_SEXES.fullmatch(column_names.words(text)))


def _labels_begin_again(starts: Array, columns: list[Array]) -> bool:
    """Whether, in some column, most blocks begin with a label that the first block has."""
    if len(starts) < 2:
        return False
    for column in columns:
        first_block = set(column[: starts[1]])
        repeats = [label in first_block for label in column[starts[1:]]]
        if len(first_block) > 1 and np.mean(repeats) >= 0.5:
            return True
    return False
