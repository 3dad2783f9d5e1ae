"""Finding the row that heads a table, and whether that is a long table or a matrix."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from apcstan.arrays import Array
from apcstan.errors import InputError
from apcstan.reading import blocks, body, column_names, long_headings, matrix_axes, who
from apcstan.reading.column_names import UserColumns
from apcstan.reading.label_meanings import Meanings
from apcstan.reading.sheet import Sheet

_SEARCHED = 100  # rows in which a header is sought


class Header(NamedTuple):
    row: int
    is_matrix: bool


def find_header(sheet: Sheet, user_columns: UserColumns, meanings: Meanings) -> Header | None:
    """The first row that names two time scales, or is a run of ages or years."""
    widths = (sheet.cells[: _SEARCHED + 5] != "").sum(axis=1)
    follows_names = False  # under a row of names, a run of numbers is data
    for row, cells in enumerate(sheet.cells[:_SEARCHED]):
        texts = [cell for cell in cells if cell]
        if who.is_header(texts):
            return Header(row, is_matrix=False)
        if _heads_block(cells, meanings):
            continue
        is_full = len(texts) >= 0.6 * widths[row : row + 4].max()
        if (
            is_full
            and names_two_scales(texts, user_columns, meanings)
            and len(texts) > 2
            and _has_data_or_nothing(sheet.cells[row + 1 : row + 4], user_columns, meanings)
        ):
            return Header(row, is_matrix=False)
        if matrix_axes.is_axis(texts, meanings) and not follows_names:
            return Header(row, is_matrix=True)
        next_row = row + 2 if _heads_block(sheet.cells[row + 1 : row + 2], meanings) else row + 1
        as_wide_as_next = widths[next_row : next_row + 1].tolist() == [len(texts)]
        are_names = len(texts) > 2 and len(set(texts)) == len(texts) and sheet.separator != " "
        follows_names = is_full and as_wide_as_next and are_names
    return None


def has_time_headings(sheet: Sheet, meanings: Meanings) -> bool:
    """Whether the first rows under the names have a year or an age that stands alone."""
    return any(_heads_block(cells, meanings) for cells in sheet.cells[1:3])


def _heads_block(cells: Array, meanings: Meanings) -> bool:
    """Whether a row has a year or an age, and nothing else."""
    texts = cells[cells != ""]
    return len(texts) == 1 and bool(blocks.scale_of_heading(texts[0], meanings))


def first_full_row(sheet: Sheet) -> int:
    """The header of a table whose names say nothing: the first row of about the usual width."""
    widths = (sheet.cells[:_SEARCHED] != "").sum(axis=1)
    if not len(widths):
        raise InputError(f"{sheet.name} is empty. Check the export.")
    return int(np.argmax(widths >= np.median(widths) - 1))


def names_two_scales(texts: Sequence[str], user_columns: UserColumns, meanings: Meanings) -> bool:
    """Whether headings name two of age, period and cohort, as those of a long table do."""
    run = [text for text in texts if meanings.parse(text)]
    names = [text for text in texts if not meanings.parse(text) and not meanings.is_aside(text)]
    # "Deaths at age 40-44", among others like it, heads one age and is no column of ages.
    in_series = {names[position] for position in long_headings.split_series(names)}
    roles = {
        column_names.role_of(name)
        for name in names
        if name not in in_series or not column_names.is_time_scale(name)
    }
    roles |= {
        role for role, name in user_columns.items() if column_names.matching_columns(texts, name)
    }
    names_values = any(role in roles for role in (*column_names.MEASURES, "outcome"))
    # Beside a run of ages, a heading such as "Mean age" does not make a long table.
    if not names_values and len(run) > max(2, len(names)) and matrix_axes.is_axis(run, meanings):
        return False
    return len(roles & set(column_names.AXES)) >= 2


def _has_data_or_nothing(rows: Array, user_columns: UserColumns, meanings: Meanings) -> bool:
    """Whether these rows can follow a header. A title can mention age and year too."""
    data_counts = [sum(body.is_datum(text, meanings) for text in row) for row in rows]
    if not data_counts or data_counts[0] > 2:
        return True
    if max(data_counts) <= 2:
        return False
    next_texts = ([cell for cell in row if cell] for row in rows[:2])
    return not any(names_two_scales(texts, user_columns, meanings) for texts in next_texts)
