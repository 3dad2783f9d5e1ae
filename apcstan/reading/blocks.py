"""Tables in blocks, whose sex, place or year is written once: over the block, or beside it."""

import re

import numpy as np

from apcstan.arrays import Array, positions
from apcstan.reading import column_names, matrix_axes, numbers, sexes
from apcstan.reading.label_meanings import Meanings
from apcstan.reading.notes import Notes
from apcstan.reading.sheet import Sheet, text_of_rows
from apcstan.tables.labels import LEAST_YEAR

_LONGEST_HEADING = 30  # characters
_YEAR_IN_WORDS = re.compile(r"\D*(1[5-9]|2[01])\d\d\D*")


def time_headings(
    above_header: Array, cells: Array, is_lone: Array, meanings: Meanings
) -> tuple[Array, Array] | None:
    """Where years, or ages, stand alone over their blocks: which rows those are, and each row's.

    `is_lone` marks the rows that have only one cell. The first heading may be above the header.
    """
    rows = positions(is_lone)
    columns = (cells[rows] != "").argmax(axis=1)
    texts = np.array([text.rstrip(":") for text in cells[rows, columns]], object)
    scale_of = {text: scale_of_heading(text, meanings) for text in set(texts)}
    scales = np.array([scale_of[text] for text in texts], object)
    scale = "period" if "period" in scales else "age"
    rows, columns, texts = (values[scales == scale] for values in (rows, columns, texts))
    if len(set(columns)) != 1:
        return None
    is_heading = np.isin(np.arange(len(cells)), rows)
    # Where the column has other such labels, these rows are data without values.
    if any(_scale_of_label(text, meanings) == scale for text in set(cells[~is_lone, columns[0]])):
        return None
    if not is_lone[: rows[0]].all():
        first = text_of_rows(above_header).rstrip(":")
        if scale_of_heading(first, meanings) != scale:
            return None
        texts = np.array([first, *texts], object)
        rows = np.append(-1, rows)
    if len(set(texts)) < 2:
        return None
    block = np.searchsorted(rows, np.arange(len(cells)), side="right") - 1
    return is_heading, texts[block.clip(0)]


def scale_of_heading(text: str, meanings: Meanings) -> str:
    """The time scale of a line such as "2016", "Berichtsjahr 2016" or "40-44 years", or ""."""
    if len(text) <= _LONGEST_HEADING and _YEAR_IN_WORDS.fullmatch(text) and len(text.split()) < 3:
        return "period"
    return _scale_of_label(text, meanings)


def _scale_of_label(text: str, meanings: Meanings) -> str:
    """A bare 3 is a footnote's number, and no age."""
    heading = matrix_axes.split_heading(text.rstrip(":"), meanings)
    label = heading and meanings.parse(heading.label)
    if not heading or not label or (heading.words and not column_names.role_of(heading.words)):
        return ""
    if label.first >= LEAST_YEAR:
        return "period"
    return "age" if label.first <= matrix_axes.OLDEST and not text.isdigit() else ""


def headings(
    sheet: Sheet, header: int, cells: Array, is_prose: Array, times: Array | None
) -> Array | None:
    """Each data row's heading, where lines such as 'Males' part blocks that share their labels.

    `times` has each row's year or age, where those head blocks too.
    """
    if not is_prose.any():
        return None
    rows = positions(~is_prose)
    starts = positions(np.diff(rows, prepend=-2) > 1)
    above_header = sheet.cells[header - 1 : header]
    titles = [text_of_rows(cells[row - 1 : row] if row else above_header) for row in rows[starts]]
    names = titles if times is None else list(zip(titles, times[rows[starts]], strict=True))
    if len(starts) < 2 or not all(titles) or len(set(names)) < len(names):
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
    return "sex" if sum(map(is_sex, set(texts))) > 1 else "block"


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
    are_sexes = all(len(title) > 1 and is_sex(title) for title in map(str, titles))
    if not (column_names.is_stratum(name) or are_sexes or _labels_begin_again(starts, beside)):
        return None
    notes.add(f"Each empty cell of the column {name!r} was taken to repeat the one above it.")
    return last_filled(filled)


def last_filled(filled: Array) -> Array:
    """For each position, the last one so far that is filled."""
    return np.maximum.accumulate(np.where(filled, np.arange(len(filled)), 0))


def is_sex(text: str) -> bool:
    return column_names.is_sex(text) or sexes.is_one_sex(text)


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
