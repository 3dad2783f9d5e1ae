"""The rows under a header: which are data, and which are units, headings or footnotes.

A row is judged only in the columns that hold numbers or labels, so that no amount of text beside
them can turn data into a footnote.
"""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from apcstan.arrays import Array, positions
from apcstan.errors import InputError, count_of, listing
from apcstan.reading import blocks, column_names, numbers
from apcstan.reading.label_meanings import Meanings
from apcstan.reading.notes import Notes
from apcstan.reading.sheet import Sheet, text_of_rows

_SAMPLED = 60  # rows that show what each column holds
_FLAGGED = re.compile(r"[(\[<>~]?\d[\d.,' ]*[(\[]?([^\W\d]{0,3}|[*†‡%]+)[)\]]?")
_UNIT = re.compile(r"-|\(?['’]?000s?\)?|\(?1[,. ]?000s?\)?")


@dataclass(frozen=True, eq=False)
class Body:
    """The rows of data, with the line on which each stands."""

    cells: Array
    lines: Array
    units: Array  # the text between the header and the data, for each column
    blocks: Array | None  # the heading under which each row stands, if there are headings
    times: Array | None  # the year or age under which it stands, where those are headings
    below: str


def is_datum(text: str, meanings: Meanings) -> bool:
    """Whether a cell holds a number, a mark for one, or a label."""
    return numbers.is_value(text) or bool(meanings.parse(text)) or _is_figure(text)


def _is_figure(text: str) -> bool:
    """Whether a text is a number, perhaps with a flag."""
    return len(text) <= numbers.LONGEST and bool(_FLAGGED.fullmatch(text))


def find_body(
    sheet: Sheet, header: int, meanings: Meanings, notes: Notes, survey: bool = False
) -> Body:
    """The data under the row `header`, of which there must be some.

    In a survey any answer can be missing, and a row set aside may be a respondent.
    """
    headings = sheet.cells[header]
    cells, lines = _rows_under(sheet, header)
    end = _end_of_data(cells, headings, meanings, lenient=survey and sheet.separator != " ")
    if not end:
        if survey and len(cells):
            return Body(cells, lines, np.full(len(headings), "", object), None, None, "")
        raise _no_data_error(sheet, header)
    _note_footer(sheet, cells[end:], lines[end:], notes, survey)
    below = text_of_rows(cells[end:])
    cells, lines = cells[:end], lines[:end]

    widths = np.count_nonzero(cells != "", axis=1)
    times = None
    above_header = sheet.cells[header - 1 : header]
    if not survey and (headed := blocks.time_headings(above_header, cells, widths == 1, meanings)):
        is_heading, times = headed
        cells, lines, widths, times = (rows[~is_heading] for rows in (cells, lines, widths, times))
        titles = listing(dict.fromkeys(times), 6)
        notes.add(f"{titles} were taken as headings of the rows under them.")

    start = _start_of_data(cells, meanings, survey)
    is_prose = np.arange(len(cells)) < start
    block_headings = None
    if not survey:
        is_prose |= _is_short_text(cells, widths, meanings)
        block_headings = blocks.headings(sheet, header, cells, is_prose, times)
    unit_rows = cells[:start]
    # The last row before the data is the first block's heading, unless that is above the header.
    if block_headings is not None and block_headings[0] == text_of_rows(unit_rows[-1:]):
        unit_rows = unit_rows[:-1]
    units = np.array([" ".join(filter(None, column)) for column in unit_rows.T], dtype=object)

    if len(unit_rows):
        text = text_of_rows(unit_rows)[:200]
        notes.add(
            f"The row under the header ({text}) was taken as units or headings.", caution=survey
        )
    inner_prose = positions(is_prose)[start:]
    if block_headings is not None:
        titles = listing(dict.fromkeys(block_headings), 6)
        notes.add(f"{titles} were taken as headings of the rows under them.")
    elif len(inner_prose):
        text = text_of_rows(cells[inner_prose[:1]])[:60]
        notes.add(
            f"{count_of(len(inner_prose), sheet.unit)} of text within the table in {sheet.name} "
            f"set aside (first: {sheet.unit} {lines[inner_prose[0]]}, {text!r})."
        )
    if is_prose.any():
        cells, lines = cells[~is_prose], lines[~is_prose]
        times = None if times is None else times[~is_prose]
    if not len(cells):
        raise _no_data_error(sheet, header)
    return Body(cells, lines, units, block_headings, times, below)


def _no_data_error(sheet: Sheet, header: int) -> InputError:
    headings = filter(None, sheet.cells[header])
    return InputError(f"{sheet.name} has no rows of data under {listing(headings)}.")


def _rows_under(sheet: Sheet, header: int) -> tuple[Array, Array]:
    """The cells and the lines under the header, less any rows that repeat it."""
    headings = sheet.cells[header]
    cells, lines = sheet.cells[header + 1 :], sheet.lines[header + 1 :]
    candidates = positions(cells[:, -1] == headings[-1])  # one column first, for speed
    repeats = candidates[(cells[candidates] == headings).all(axis=1)]
    if len(repeats):
        return np.delete(cells, repeats, axis=0), np.delete(lines, repeats)
    return cells, lines


def _end_of_data(cells: Array, headings: Array, meanings: Meanings, lenient: bool) -> int:
    """The row after the last that holds data."""
    is_numeric = _numeric_columns(cells, meanings)
    is_time = np.array([column_names.is_time_scale(heading) for heading in headings])
    end = len(cells)
    while end and not _is_data(cells[end - 1], is_numeric, is_time, meanings, lenient):
        end -= 1
    return end


def _start_of_data(cells: Array, meanings: Meanings, survey: bool) -> int:
    """The first row that is not one of units; 0 if all seem to be."""
    for row in range(len(cells)):
        if not _is_units(cells[row], meanings, survey):
            return row
    return 0


def _is_short_text(cells: Array, widths: Array, meanings: Meanings) -> Array:
    """Whether each row has only a few cells, and no datum among them. `widths` counts them."""
    width = cells.shape[1]
    is_short = widths <= max(1, min(3, width // 2))
    codes, texts = pd.factorize(cells[is_short].ravel())
    are_data = np.array([is_datum(text, meanings) for text in texts], dtype=bool)[codes]
    is_text = np.zeros(len(cells), bool)
    is_text[is_short] = ~are_data.reshape(-1, width).any(axis=1)
    return is_text


def _numeric_columns(cells: Array, meanings: Meanings) -> Array:
    """Which columns hold numbers or labels. One that is empty so far may yet do so."""
    sample = cells[:_SAMPLED]
    are_data = np.array([is_datum(text, meanings) for text in sample.ravel()], bool)
    are_data = are_data.reshape(sample.shape)
    data_counts = are_data.sum(axis=1)
    full_rows = data_counts >= max(1, data_counts.max(initial=0) / 2)
    return 2 * are_data[full_rows].sum(axis=0) >= (sample[full_rows] != "").sum(axis=0)


def _is_units(row: Array, meanings: Meanings, survey: bool) -> bool:
    """Whether a row has no data. Among units, 1000 is one, and a dash stands for none."""
    data = [text for text in row if is_datum(text, meanings)]
    if not data:
        return True
    if survey:
        return False
    word_count = sum(map(bool, row)) - len(data)
    looks_like_units = word_count > 1 or any("000" in text for text in data)
    is_total = any(map(meanings.is_aside, row))
    return looks_like_units and all(map(_UNIT.fullmatch, data)) and not is_total


def _is_data(
    row: Array, is_numeric: Array, is_time: Array, meanings: Meanings, lenient: bool
) -> bool:
    if sum(bool(meanings.parse(text)) for text in row[is_time]) > 1:
        return True
    texts = [text for text in row if text]
    judged = [is_datum(text, meanings) for text in row[is_numeric] if text]
    data_count = judged.count(True)
    word_count = judged.count(False)
    if not data_count or (data_count == 1 and _is_dated_sentence(row)):
        return False
    if lenient:
        return True
    first = texts[0]
    if data_count > 1:
        return 2 * data_count >= word_count or is_datum(first, meanings)
    if len(texts) < 2:
        return False
    is_filled_as_a_record = len(texts) > 2 and not word_count
    if is_datum(first, meanings):  # a footnote's number, unless the other cells show otherwise
        return is_filled_as_a_record
    is_labelled = meanings.is_aside(first) or bool(re.search(r"\d", first))
    return is_filled_as_a_record or (is_labelled and len(first) < 60)


def _is_dated_sentence(row: Array) -> bool:
    """Whether a row is a sentence cut at its commas, such as 'Source: an office, 2020'."""
    texts = [text for text in row if text]
    figures = [text for text in texts if _is_figure(text)]
    only_years = all(re.fullmatch(r"(19|20)\d\d[.)]*", text) for text in figures)
    return only_years and ":" in row[0] and all(row[: len(texts)])


def _note_footer(sheet: Sheet, cells: Array, lines: Array, notes: Notes, survey: bool) -> None:
    if not len(cells):
        return
    note = f"{count_of(len(cells), sheet.unit)} of text under the table in {sheet.name} set aside"
    doubtful = []
    if sheet.separator != " ":  # between spaces, every year in a sentence is a cell of its own
        doubtful = [row for row in range(len(cells)) if _has_figures(cells[row])]
    if survey or doubtful:
        row = doubtful[0] if doubtful else 0
        text = text_of_rows(cells[row : row + 1])[:60]
        notes.caution(
            f"{note}, among them {sheet.unit} {lines[row]}: {text!r}. If that is data, fill in its "
            "age and year."
        )
    else:
        notes.add(f"{note}.")


def _has_figures(row: Array) -> bool:
    """Whether a row has a number after its first text, other than a sentence's year."""
    texts = [text for text in row if text]
    return not _is_dated_sentence(row) and any(map(_is_figure, texts[1:]))
