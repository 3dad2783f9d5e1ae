"""The rows under a header: which are data, and which are units, headings or footnotes.

A row is judged only in the columns that hold numbers or labels, so that no amount of text beside
them can turn data into a footnote.
"""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from apcstan.arrays import Array, positions
from apcstan.errors import counted, listing
from apcstan.reading import column_names, numbers
from apcstan.reading.formats import Sheet
from apcstan.reading.notes import Notes
from apcstan.tables import labels

_SAMPLED = 60  # rows that show what each column holds
_FLAGGED = re.compile(r"[(\[<>~]?\d[\d.,' ]*[(\[]?([^\W\d]{0,3}|[*†‡%]+)[)\]]?")
_UNIT = re.compile(r"-|\(?['’]?000s?\)?|\(?1[,. ]?000s?\)?")
_SEXES = re.compile(
    r"mannlich|weiblich|manner|frauen|hommes?|femmes?|hombres?|varones|mujer(es)?|homens|mulheres"
    r"|mas[ck]ulino?|femm?[ei]nino?|maschi|femmine|uomini|donne|mannen|vrouwen|m[aæ]n|mænd|menn"
    r"|kvin(nor|der|ner)|miehet|naiset|boys|girls|[男女][性子]?|мужчины|женщины"
)


@dataclass(frozen=True, eq=False)
class Body:
    cells: Array
    lines: Array
    units: Array  # the text between the header and the data, for each column
    blocks: Array | None  # the heading under which each row stands, if there are headings
    below: str


def is_datum(text: str) -> bool:
    return numbers.is_value(text) or bool(labels.parse(text) or _FLAGGED.fullmatch(text))


def text_of(rows: Array) -> str:
    return "\n".join(" ".join(" ".join(row).split()) for row in rows)


def under(sheet: Sheet, header: int, notes: Notes, survey: bool = False) -> Body:
    """In a survey any answer can be missing, and a row set aside may be a respondent."""
    heads, cells, lines = sheet.cells[header], sheet.cells[header + 1 :], sheet.lines[header + 1 :]
    alike = positions(cells[:, -1] == heads[-1])
    if len(repeated := alike[(cells[alike] == heads).all(axis=1)]):
        cells, lines = np.delete(cells, repeated, axis=0), np.delete(lines, repeated)
    numeric = _numeric(cells)
    times = np.array([column_names.role_of(head) in column_names.AXES for head in heads])

    def is_data(row: Array) -> bool:
        return _is_data(row, numeric, times, survey and sheet.separator != " ")

    end = len(cells)
    while end and not is_data(cells[end - 1]):
        end -= 1
    if survey and not end:
        return Body(cells, lines, np.full(len(heads), "", object), None, "")
    _report_footer(sheet, cells[end:], lines[end:], notes, survey)
    below, cells, lines = text_of(cells[end:]), cells[:end], lines[:end]
    start = 0
    while start < end and _is_units(cells[start], survey):
        start += 1
    start = start if start < end else 0
    prose = np.arange(end) < start
    if not survey:
        few = positions(np.count_nonzero(cells != "", axis=1) <= max(1, min(3, len(heads) // 2)))
        codes, texts = pd.factorize(cells[few].ravel())
        data = np.array([is_datum(text) for text in texts], dtype=bool)[codes]
        prose[few] |= ~data.reshape(-1, len(heads)).any(axis=1)
    blocks = None if survey else _blocks(sheet, header, cells, prose)
    # The last row before the data is the first block's heading, unless that is above the header.
    stated = cells[
        : start - (blocks is not None and blocks[0] == text_of(cells[start - 1 : start]))
    ]
    units = np.array([" ".join(filter(None, column)) for column in stated.T], dtype=object)
    say = notes.caution if survey else notes.add
    if len(stated):
        say(f"The row under the header ({text_of(stated)[:200]}) was taken as units or headings.")
    if blocks is not None:
        say(f"{listing(dict.fromkeys(blocks), 6)} were taken as headings of the rows under them.")
    elif len(inner := positions(prose)[start:]):
        say(
            f"{counted(len(inner), sheet.unit)} of text within the table in {sheet.name} set aside "
            f"(first: {sheet.unit} {lines[inner[0]]}, {text_of(cells[inner[:1]])[:60]!r})."
        )
    if prose.any():
        cells, lines = cells[~prose], lines[~prose]
    return Body(cells, lines, units, blocks, below)


def block_name(blocks: Array) -> str:
    """The name of a column that the file leaves without one."""
    return "sex" if sum(map(_is_sex, set(blocks))) > 1 else "block"


def _is_sex(text: str) -> bool:
    return column_names.is_sex(text) or bool(_SEXES.fullmatch(column_names.words(text)))


def block_starts(texts: Array, name: str, beside: list[Array], notes: Notes) -> Array | None:
    """For a column that names each block in its first row alone, that row for every row.

    Flags look alike, so either the name must say that the column tells populations apart, or the
    labels of a time scale `beside` it must begin again with each block.
    """
    filled = texts != ""
    starts = positions(filled)
    named = texts[starts]
    if not filled[:1].any() or len(starts) > len(filled) / 2 or (named[1:] == named[:-1]).any():
        return None
    role = column_names.role_of(name)
    figures = all(numbers.is_value(str(text)) for text in named[:20])
    if role not in column_names.AXES and (role or figures) and not column_names.is_code(name):
        return None
    known = any(
        re.search(pattern, column_names.words(name)) for pattern in column_names.STRATA.values()
    )
    known |= all(len(str(t)) > 1 and _is_sex(str(t)) for t in named)
    if not known and not _begin_again(starts, beside):
        return None
    notes.add(f"Each empty cell of the column {name!r} was taken to repeat the one above it.")
    return np.maximum.accumulate(np.where(filled, np.arange(len(filled)), 0))


def _begin_again(starts: Array, beside: list[Array]) -> bool:
    """Whether most blocks begin with a label that the first block has."""
    return len(starts) > 1 and any(
        len(first := set(column[: starts[1]])) > 1
        and np.mean([label in first for label in column[starts[1:]]]) >= 0.5
        for column in beside
    )


def _numeric(cells: Array) -> Array:
    """Which columns hold numbers or labels. One that is empty so far may yet do so."""
    sample = cells[:_SAMPLED]
    data = np.array([[is_datum(c) for c in row] for row in sample], bool).reshape(sample.shape)
    rows = data.sum(axis=1) >= max(1, data.sum(axis=1).max(initial=0) / 2)
    return 2 * data[rows].sum(axis=0) >= (sample[rows] != "").sum(axis=0)


def _is_units(row: Array, survey: bool) -> bool:
    """Whether a row has no data. Among units, 1000 is one, and a dash stands for none."""
    data = [text for text in row if is_datum(text)]
    if survey or not data:
        return not data
    worded = sum(map(bool, row)) - len(data) > 1 or any("000" in text for text in data)
    return worded and all(map(_UNIT.fullmatch, data)) and not any(map(labels.is_aside, row))


def _is_data(row: Array, numeric: Array, times: Array, lenient: bool) -> bool:
    if sum(bool(labels.parse(text)) for text in row[times]) > 1:
        return True
    texts = [text for text in row if text]
    judged = [is_datum(text) for text in row[numeric] if text]
    data, words = sum(judged), judged.count(False)
    if data and lenient and not (data == 1 and _is_dated(row)):
        return True
    if data > 1:
        return 2 * data >= words or is_datum(texts[0])
    if not data or len(texts) < 2 or _is_dated(row):
        return False
    if is_datum(texts[0]):  # a footnote's number, unless other cells are filled as a record's are
        return len(texts) > 2 and not words
    labelled = labels.is_aside(texts[0]) or bool(re.search(r"\d", texts[0]))
    return (not words and len(texts) > 2) or (labelled and len(texts[0]) < 60)


def _is_dated(row: Array) -> bool:
    """Whether a row is a sentence cut at its commas, such as 'Source: an office, 2020'."""
    texts = [text for text in row if text]
    figures = [text for text in texts if _FLAGGED.fullmatch(text)]
    years = all(re.fullmatch(r"(19|20)\d\d[.)]*", text) for text in figures)
    return years and ":" in row[0] and all(row[: len(texts)])


def _report_footer(sheet: Sheet, cells: Array, lines: Array, notes: Notes, survey: bool) -> None:
    if not len(cells):
        return
    text = f"{counted(len(cells), sheet.unit)} of text under the table in {sheet.name} set aside"
    # Between spaces, every year in a sentence is a cell of its own.
    numbered = [
        sheet.separator != " "
        and not _is_dated(row)
        and any(map(_FLAGGED.fullmatch, [c for c in row if c][1:]))
        for row in cells
    ]
    if survey or any(numbered):
        i = int(np.argmax(numbered))
        notes.caution(
            f"{text}, among them {sheet.unit} {lines[i]}: {text_of(cells[i : i + 1])[:60]!r}. If "
            "that is data, fill in its age and year."
        )
    else:
        notes.add(f"{text}.")


def _blocks(sheet: Sheet, header: int, cells: Array, prose: Array) -> Array | None:
    """Each data row's heading, where lines such as 'Males' part blocks that share their labels."""
    if not prose.any():
        return None
    rows = positions(~prose)
    starts = positions(np.diff(rows, prepend=-2) > 1)
    above = sheet.cells[header - 1 : header]
    titles = [text_of(cells[i - 1 : i] if i else above) for i in rows[starts]]
    if len(starts) < 2 or not all(titles) or len(set(titles)) < len(titles):
        return None
    # A note between two years also parts rows with the same ages, but then the years go on.
    timed = [
        j for j, h in enumerate(sheet.cells[header]) if column_names.role_of(h) in column_names.AXES
    ]
    keys = [tuple(row) for row in cells[rows][:, timed or [0]]]
    if not set(keys[: starts[1]]) & set(keys[starts[1] :]):
        return None
    return np.repeat(np.array(titles, dtype=object), np.diff(starts, append=len(rows)))
