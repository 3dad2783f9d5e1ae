"""Long tables, with a row for each record, to a `RawTable`."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from apcstan.arrays import Array, positions
from apcstan.errors import InputError
from apcstan.reading import blocks, column_names, units
from apcstan.reading.body import Body, find_body
from apcstan.reading.label_meanings import Meanings
from apcstan.reading.notes import Notes
from apcstan.reading.raw_table import RawTable
from apcstan.reading.sheet import Sheet, text_of_rows
from apcstan.tables.labels import text_of


def from_sheet(
    sheet: Sheet, header: int, meanings: Meanings, notes: Notes, survey: bool = False
) -> RawTable:
    """The table under the row `header`."""
    body = find_body(sheet, header, meanings, notes, survey)
    headings = list(sheet.cells[header])
    if not survey:
        headings = list(map(_heading_with_unit, headings, body.units))
    headings = _align_headings(sheet, headings, body)
    cells = body.cells
    if body.blocks is not None:
        headings.append(blocks.column_name(body.blocks))
        cells = np.c_[cells, body.blocks]
    if body.times is not None:
        scale = blocks.scale_of_heading(body.times[0], meanings)
        is_taken = scale in map(column_names.role_of, headings)
        headings.append("block" if is_taken else scale)
        cells = np.c_[cells, body.times]
    return RawTable(
        sheet.name,
        pd.DataFrame(cells, index=body.lines, columns=unique_names(headings), dtype=object),
        unit=sheet.unit,
        tab=sheet.tab,
        separator=sheet.separator,
        above=text_of_rows(sheet.cells[:header]),
        below=body.below,
    )


def fill_blocks(table: RawTable, notes: Notes) -> RawTable:
    """The table with a sex, place or year that is written once for each block filled in."""
    frame = table.frame
    time_columns = [column for column in frame if column_names.is_time_scale(column)]
    for name in table.frame:
        if all(map(text_of, frame[name].iloc[:4])):
            continue
        texts = frame[name].to_numpy(object, na_value="")
        beside = [frame[column].to_numpy() for column in time_columns if column != name]
        first_rows = blocks.first_rows(texts, name, beside, notes)
        if first_rows is not None:
            frame = frame.copy()
            frame[name] = frame[name].to_numpy()[first_rows]
    return replace(table, frame=frame)


def unique_names(headings: Sequence[str]) -> list[str]:
    """Names that differ. A repeated one gains spaces, so it is still seen to be repeated."""
    uses: Counter[str] = Counter()
    names = []
    for position, heading in enumerate(headings, 1):
        name = heading or f"column {position}"
        names.append(name + " " * uses[name])
        uses[name] += 1
    return names


def _heading_with_unit(heading: str, unit: str) -> str:
    """A heading with the unit under it, if that speaks of a scale, understood or not."""
    unit = unit.strip("()[]")
    if units.mentions_unit(f"({unit})") and not column_names.is_time_scale(heading):
        return f"{heading} ({unit})"
    return heading


def _align_headings(sheet: Sheet, headings: list[str], body: Body) -> list[str]:
    """The headings over their columns. A line of a text file may have no field beyond them."""
    named_width = len(np.trim_zeros(np.array(headings) != "", "b"))
    surplus = body.cells[:, named_width:] != ""
    is_too_wide = surplus.any(axis=1)
    if is_too_wide.all() and not surplus[:, 1:].any() and _are_distinct(body.cells[:, 0]):
        return ["", *headings[:-1]]  # R writes no name over its row names
    if sheet.unit == "line" and is_too_wide.any():
        line = body.lines[positions(is_too_wide)[0]]
        raise InputError(
            f"{sheet.name}, line {line}, has more fields than the header. Name every "
            "column, and put quotation marks round a value that contains the separator."
        )
    return headings


def _are_distinct(texts: Array) -> bool:
    return len(set(texts)) == len(texts)
