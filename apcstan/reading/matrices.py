"""Matrices, with one time scale along the top and another down the side, to a `RawTable`."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from apcstan.arrays import Array, positions
from apcstan.errors import InputError
from apcstan.reading import blocks, column_names, matrix_axes, numbers, time_parts
from apcstan.reading.body import Body, find_body
from apcstan.reading.column_names import UserColumns
from apcstan.reading.label_meanings import Meanings
from apcstan.reading.matrix_axes import Heading
from apcstan.reading.notes import Notes
from apcstan.reading.raw_table import VALUE, RawTable
from apcstan.reading.sheet import Sheet, text_of_rows

_SAMPLED = 200  # rows that show what a column holds


@dataclass(frozen=True, eq=False)
class _Top:
    """The rows over a matrix's values. Each array has a text for each column of the sheet."""

    uppers: Array  # the rows of headings over the header, from the nearest up; one at least
    header: Array
    under: Array  # the text between the header and the values
    unit: str  # the text there, if it is for the whole matrix
    first: int  # the first column of values
    headings: dict[int, Heading]  # of the columns of values, in their order

    def title(self, column: int) -> str:
        texts = self.header[column], self.under[column], *self.uppers[:, column]
        return next(filter(None, texts), "")


class _Side(NamedTuple):
    """The labels down a matrix's side."""

    labels: Array
    title: str
    column: int | None  # None where they are the headings of blocks


def melt(
    sheet: Sheet,
    header: int,
    top_name: str,
    user_columns: UserColumns,
    meanings: Meanings,
    notes: Notes,
) -> RawTable:
    """The matrix under the row `header`, with a row for each of its values.

    `top_name` is the name of a frame's columns, if the sheet was made of one.
    """
    body = find_body(sheet, header, meanings, notes)
    top = _read_top(sheet, header, body, meanings)
    columns = list(top.headings)
    titles = {
        column: top.title(column)
        for column in range(len(top.header))
        if column not in top.headings and (body.cells[:, column] != "").any()
    }
    top_labels = [heading.label for heading in top.headings.values()]
    side = _side_of(sheet, body, top, titles, user_columns, meanings)
    strata = _strata_columns(sheet, body, top, titles, side, notes)

    side_labels = side.labels
    first_rows = blocks.first_rows(side_labels, "period", list(strata.values()), notes)
    if first_rows is not None:
        side_labels = side_labels[first_rows]
    if body.blocks is not None:
        strata = {blocks.column_name(body.blocks): body.blocks} | strata
    if body.times is not None and side.column is not None:
        strata = {"block": body.times} | strata
    words = _words_of_columns(top)
    top_titles = [top_name, *words, *top.uppers[0, columns]]
    stated = matrix_axes.stated_scales(side.title, top_titles, user_columns)
    scales = matrix_axes.settle_scales(sheet.name, side_labels, top_labels, stated, meanings)

    row_count = len(body.cells)
    records = {
        scales.rows: np.repeat(side_labels, len(columns)),
        scales.columns: np.tile(top_labels, row_count),
    }
    unused = [
        column
        for column, title in titles.items()
        if column != side.column and _is_other_measure(body, column, title)
    ]
    at_left = [column for column in range(top.first) if column not in unused]
    corner_texts = [top.unit, *top.header[at_left], *top.under[at_left]]
    corner_texts += filter(None, [top.headings[columns[0]].shared])
    if len(set(words)) > 1:
        name = "sex" if all(map(blocks.is_sex, words)) else "group"
        records[name] = np.tile(words, row_count)
    else:
        corner_texts.append(words[0])
    for title, texts in strata.items():
        records.setdefault(title, np.repeat(texts, len(columns)))
    records[VALUE] = body.cells[:, columns].ravel()
    corner = " ".join(corner_texts)
    return RawTable(
        sheet.name,
        pd.DataFrame(records, index=np.repeat(body.lines, len(columns)), dtype=object),
        layout=f"matrix, {scales.rows}s in rows and {scales.columns}s in columns",
        unit=sheet.unit,
        tab=sheet.tab,
        separator=sheet.separator,
        above=text_of_rows(sheet.cells[:header]),
        below=body.below,
        heading=corner,
        unused=tuple(titles[column] for column in unused),
        axes=(scales.rows, scales.columns),
        measure=column_names.subject(corner),
        per=column_names.per_in(corner),
    )


def _read_top(sheet: Sheet, row: int, body: Body, meanings: Meanings) -> _Top:
    header = sheet.cells[row].copy()
    starts_with_label = 0 in matrix_axes.find_headings(header, meanings)
    if starts_with_label and not header[-1] and (body.cells[:, -1] != "").any():
        header = np.roll(header, 1)  # R writes no name over its row names
    has_values = [any(map(numbers.is_value, column)) for column in body.cells.T]
    first = min(matrix_axes.find_headings(header, meanings))
    uppers = _rows_over(sheet, row, first)
    for column in positions((header == "") & has_values):
        if meanings.is_aside(uppers[0, column]):  # "Total", in a cell that is merged downwards
            header[column] = uppers[0, column]
    while first > 1 and meanings.is_aside(header[first - 1]) and has_values[first - 1]:
        first -= 1

    # Text under several headings tells their columns apart. Under one, it is the unit of all.
    under = body.units.copy()
    unit = ""
    has_text_under = under[first:] != ""
    if np.count_nonzero(has_text_under) > 1:
        header[first:] = np.where(has_text_under, _unmerge(header[first:]), header[first:])
    else:
        under[first:] = ""
        unit = " ".join(filter(None, body.units))
    headings = _value_headings(header, first, has_values, meanings)
    return _Top(uppers, header, under, unit, first, headings)


def _rows_over(sheet: Sheet, header: int, first: int) -> Array:
    """The row over the header, and those over that which have text above the columns of values."""
    if not header:
        return np.full((1, sheet.cells.shape[1]), "", object)
    rows = sheet.cells[header - 1 :: -1]
    is_heading = np.logical_and.accumulate((rows[:, first:] != "").any(axis=1))
    return rows[: max(1, is_heading.sum())]


def _value_headings(
    header: Array, first: int, has_values: list[bool], meanings: Meanings
) -> dict[int, Heading]:
    """The labels, with any total or mistyped label among them: whoever parses those reports it."""
    headings = matrix_axes.find_headings(header, meanings)
    last = max(headings)
    wordings = {heading.words for heading in headings.values()}
    shared_words = wordings.pop() if len(wordings) == 1 else ""
    for column in range(first, len(header)):
        text = header[column]
        if column in headings or not text or not has_values[column]:
            continue
        is_among_labels = column < last and not column_names.role_of(text)
        is_numbered = re.search(r"\d", text) and not matrix_axes.is_summary(text, headings)
        if is_among_labels or meanings.is_aside(text) or is_numbered:
            headings[column] = Heading(text, shared_words)
    return dict(sorted(headings.items()))


def _words_of_columns(top: _Top) -> list[str]:
    """The words of each column of values, with those above if it takes them to tell two apart."""
    labels = [heading.label for heading in top.headings.values()]
    words = [heading.words or top.under[column] for column, heading in top.headings.items()]
    if _are_told_apart(labels, words):
        return words
    candidates = []
    for row in top.uppers:
        above = _unmerge(row)[list(top.headings)]
        candidates.append([" ".join(pair).strip() for pair in zip(above, words, strict=True)])
    uses = set(Counter(labels).values())
    if len(uses) == 1:  # the whole run comes again, as it does for counts and then rates
        sets = pd.Series(labels).groupby(labels).cumcount() + 1
        candidates.append([f"set {number}" for number in sets])
    telling = (texts for texts in candidates if _are_told_apart(labels, texts))
    return next(telling, candidates[0])


def _are_told_apart(labels: list[str], words: list[str]) -> bool:
    return len(set(zip(labels, words, strict=True))) == len(labels)


def _unmerge(cells: Array) -> Array:
    """Merged cells: each empty one takes the text to its left."""
    return cells[blocks.last_filled(cells != "")]


def _side_of(
    sheet: Sheet,
    body: Body,
    top: _Top,
    titles: Mapping[int, str],
    user_columns: UserColumns,
    meanings: Meanings,
) -> _Side:
    if body.times is not None:
        scale = blocks.scale_of_heading(body.times[0], meanings)
        on_top = {
            blocks.scale_of_heading(heading.label, meanings) for heading in top.headings.values()
        }
        if ("period" in on_top) != (scale == "period"):
            return _Side(body.times, scale, None)
    titles_at_left = {column: title for column, title in titles.items() if column < top.first}
    column = _find_side(sheet, body.cells, titles_at_left or titles, user_columns, meanings)
    return _Side(body.cells[:, column], titles[column], column)


def _find_side(
    sheet: Sheet,
    cells: Array,
    titles: Mapping[int, str],
    user_columns: UserColumns,
    meanings: Meanings,
) -> int:
    """The column of row labels: the one that the user names, or a title does, or that has them."""
    names = [user_columns[term] for term in column_names.AXES if term in user_columns]
    for name in names:
        for column, title in titles.items():
            if column_names.matching_columns([title], name):
                return column
    of_time = [column for column, title in titles.items() if column_names.is_time_scale(title)]
    if of_time:
        return min(of_time, key=lambda column: column_names.rank_of(titles[column]))

    candidates = _columns_of_labels(cells, list(titles), meanings)
    if not candidates:
        raise InputError(
            f"{sheet.name} has ages or years along the top, and no column of labels down the side. "
            "Add one; in a DataFrame, name the index, as in rename_axis('age'). If the labels are "
            "words, say what they mean with labels=."
        )
    # Of two, one may be a row number, a code or a total.
    worded = [column for column in candidates if not all(map(numbers.is_value, cells[:, column]))]
    candidates = worded or candidates
    runs = [
        column
        for column in candidates
        if matrix_axes.is_axis(list(dict.fromkeys(cells[:, column])), meanings)
    ]
    return runs[-1] if runs else candidates[0]


def _columns_of_labels(cells: Array, columns: list[int], meanings: Meanings) -> list[int]:
    """The columns that are mostly labels or, if there are none, mostly texts with a number."""
    readable = []
    numbered = []
    for column in columns:
        texts = [text for text in cells[:_SAMPLED, column] if text] or [""]
        if sum(bool(matrix_axes.split_heading(text, meanings)) for text in texts) > len(texts) / 2:
            readable.append(column)
        if sum(bool(re.search(r"\d", text)) for text in texts) > len(texts) / 2:
            numbered.append(column)
    # Labels in unknown words still have a number each, and whoever parses them judges the rest.
    return readable or numbered


def _strata_columns(
    sheet: Sheet, body: Body, top: _Top, titles: Mapping[int, str], side: _Side, notes: Notes
) -> dict[str, Array]:
    """The texts of the other columns beside the values, which may tell populations apart."""
    side_labels = side.labels
    strata = {}
    for column in titles:
        if column == side.column:
            continue
        title = titles[column] or f"column {column + 1}"
        texts = body.cells[:, column]
        filled = texts != ""
        is_at_right = column > top.first
        if is_at_right and (texts[filled] == side_labels[filled]).mean() >= 0.8:
            continue  # the row labels again
        holds_numbers = _holds_numbers(texts)
        if is_at_right and holds_numbers and not top.header[column]:
            raise InputError(
                f"{sheet.name}, {sheet.unit} {body.lines[positions(filled)[0]]}, has a value in "
                f"column {column + 1}, which has no heading. Label the column, or remove it."
            )
        if column >= top.first - 1 and holds_numbers and _may_be_values(title, texts, side_labels):
            notes.caution(
                f"The column {title!r} holds numbers and was not used, since its heading is no "
                "age or year. If they belong in the table, say which with labels=."
            )
        has_role = column_names.role_of(title) or column_names.is_value(title)
        if (is_at_right and has_role) or _is_other_measure(body, column, title):
            notes.add(f"The column {title!r} was not used.")
            continue
        first_rows = blocks.first_rows(texts, title, [side_labels], notes)
        if not top.header[column] and blocks.column_name(texts) == "sex":
            title = "sex"
        strata[title] = texts if first_rows is None else texts[first_rows]
    return strata


def _holds_numbers(texts: Array) -> bool:
    return bool(np.mean([numbers.is_value(text) for text in texts[texts != ""][:_SAMPLED]]) > 0.5)


def _is_other_measure(body: Body, column: int, title: str) -> bool:
    """Whether a column beside the values is such as a crude rate, and so says nothing of them."""
    return column_names.is_measure(title) and _holds_numbers(body.cells[:, column])


def _may_be_values(title: str, texts: Array, side_labels: Array) -> bool:
    """Whether numbers beside a matrix may be a part of it, and are not codes or row numbers."""
    is_remark = re.search(r"\b(index|notes?|flags?|no)\b", column_names.words(title))
    if is_remark or column_names.is_code(title) or column_names.is_stratum(title):
        return False
    if column_names.role_of(title) == "rate" or time_parts.unit_of_name(title):
        return False
    counts_rows = all(
        before.isdecimal() and after == str(int(before) + 1) for before, after in pairwise(texts)
    )
    populations = len(side_labels) / len(set(side_labels))
    is_constant_in_each = 1 < len(set(texts)) <= populations
    return not (counts_rows or is_constant_in_each or column_names.is_time_scale(title))
