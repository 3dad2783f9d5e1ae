"""What particular publishers' files need beyond the general steps: a short function for each.

`prepare` rewrites a sheet before its table is sought. `interpret` adds what the publisher's
conventions say about the table that was found.
"""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from apcstan.errors import InputError
from apcstan.reading import column_names, numbers
from apcstan.reading.formats import Sheet, trim
from apcstan.reading.notes import Notes
from apcstan.reading.raw_table import VALUE, RawTable
from apcstan.tables import labels
from apcstan.tables.labels import text_of

_NCI = "NCI APC web tool"


def prepare(sheet: Sheet) -> Sheet:
    return trim(_eurostat_sheet(_nci_sheet(sheet))) if sheet.cells.size else sheet


def interpret(found: RawTable, notes: Notes) -> RawTable:
    for step in (_sexes_in_columns, _nci, _human_databases, _wonder, _gbd, _wpp, _eurostat, _epi):
        found = step(found, notes)
    return found


def _nci_sheet(sheet: Sheet) -> Sheet:
    """The NCI web tool's CSV: pairs of counts and populations, labelled only by three settings."""
    settings, end = {}, 0
    for row, cells in enumerate(sheet.cells[:20]):
        if match := re.fullmatch(
            r"(start year|start age|interval)\D*(\d+) *", " ".join(cells).lower()
        ):
            settings[match[1]], end = int(match[2]), row + 1
    if len(settings) < 3 or end == len(sheet.cells):
        return sheet
    numeric = [sum(map(numbers.is_value, cells)) > 1 for cells in sheet.cells[end:]]
    end += numeric.index(True) if True in numeric else 0
    body = sheet.cells[end:]
    data = [row for row, cells in enumerate(body) if sum(map(numbers.is_value, cells)) > 1]
    width = len(np.trim_zeros((body[data] != "").any(axis=0), "b"))
    if width % 2 or not width or not settings["interval"]:
        raise InputError(
            f"{sheet.name} is in the NCI web tool's format, which needs an interval and a count "
            f"and a population for each period. It has {width} columns."
        )

    def label(start: str, position: int) -> str:
        low = settings[start] + settings["interval"] * position
        return labels.written(low, low + settings["interval"])

    cells = np.full((len(sheet.cells) + 1, sheet.cells.shape[1] + 1), "", object)
    cells[:end, :-1], cells[end + 1 :, 1:] = sheet.cells[:end], body
    cells[1:end] = ""
    cells[1:end, 0] = _NCI
    cells[end, 0] = "age"
    for j in range(width):
        cells[end, j + 1] = f"{label('start year', j // 2)} {('events', 'exposure')[j % 2]}"
    for position, row in enumerate(data):
        text = body[row, 0]
        cells[end + 1 + row, 0] = text if labels.is_aside(text) else label("start age", position)
    return replace(sheet, cells=cells, lines=np.insert(sheet.lines, end, sheet.lines[end]))


def _eurostat_sheet(sheet: Sheet) -> Sheet:
    """Several columns packed into the first, and flags after the values."""
    rows = [
        i for i, c in enumerate(sheet.cells[:9, 0]) if re.fullmatch(r"(?i)[\w,]+,\w+\\time\w*", c)
    ]
    if not rows:
        return sheet
    heads = sheet.cells[rows[0], 0].split("\\")[0].split(",")
    keys = [[*cell.split(","), *[""] * len(heads)][: len(heads)] for cell in sheet.cells[:, 0]]
    keys[rows[0]] = heads
    codes, texts = pd.factorize(sheet.cells[:, 1:].ravel())
    bare = [
        "suppressed" if t == ": c" else re.sub(r"(?<=[\d:]) +[a-z@A-Z]{1,4}$", "", t) for t in texts
    ]
    values = np.array(bare, dtype=object)[codes].reshape(len(keys), -1)
    return replace(sheet, cells=np.hstack([np.array(keys, dtype=object), values]))


def _sexes_in_columns(found: RawTable, notes: Notes) -> RawTable:
    """Columns Female, Male and Total, as the Human Mortality Database has."""
    frame = found.frame
    sexes = [c for c in frame if column_names.is_sex(c)]
    named = {column_names.role_of(c) for c in frame if c not in sexes} & set(column_names.MEASURES)
    if (
        named
        or len(sexes) < 2
        or not any(column_names.words(c) in ("male", "males", "men", "m") for c in sexes)
    ):
        return found
    rest = frame.drop(columns=[*sexes, "sex", VALUE], errors="ignore")
    parts = [rest.assign(sex=sex, **{VALUE: frame[sex]}) for sex in sexes]
    return replace(found, frame=pd.concat(parts), layout="long table, a column for each sex")


def _nci(found: RawTable, notes: Notes) -> RawTable:
    return replace(found, layout=_NCI) if _NCI in found.above else found


def _human_databases(found: RawTable, notes: Notes) -> RawTable:
    if "last modified" not in found.above.lower():
        return found
    title = re.split("(?i)last modified", found.above)[0].strip(" ,\n")
    stock = 0.0 if "population size" in title.lower() else None
    mortality = "sex" in found.frame or re.search("(?i)life (table|expect)|death", title)
    layout = f"Human {'Mortality' if mortality else 'Fertility'} Database"
    return replace(found, above=title, layout=layout, stock_at=stock, rounded_exposure=True)


def _wonder(found: RawTable, notes: Notes) -> RawTable:
    """CDC WONDER marks a total in its Notes column, and leaves empty what the total is over."""
    frame, marks = found.frame, column_names.named(found.frame, "notes")
    if not marks or not any(column_names.is_code(column) for column in frame) or found.axes:
        return found
    total = (frame[marks[0]].map(text_of) == "Total").to_numpy()
    if total.any():
        frame = frame.astype(object)
        for column in (c for c in frame if column_names.role_of(c) not in column_names.MEASURES):
            frame[column] = frame[column].mask(total & (frame[column].map(text_of) == ""), "Total")
    if re.search(r"Show (Zero Values|Suppressed): (False|Disabled)", found.below):
        notes.caution(
            "The export hides zero or suppressed rows. Any such cell is taken as missing, which "
            "biases rates upwards; export with Show Zero Values and Show Suppressed."
        )
    return replace(
        found, frame=frame, layout="CDC WONDER export", per=column_names.per_in(found.below)
    )


def _gbd(found: RawTable, notes: Notes) -> RawTable:
    if not all(column_names.named(found.frame, name) for name in ("val", "upper", "lower")):
        return found
    notes.add(
        "GBD figures are modelled estimates; their own uncertainty is not carried into a fit."
    )
    return replace(found, layout="IHME GBD results", per=1e5)


def _wpp(found: RawTable, notes: Notes) -> RawTable:
    """UN World Population Prospects: workbooks, and the files of its R packages."""
    packaged = bool(found.axes) and {"country_code", "name"} <= set(found.frame)
    if not packaged and "World Population Prospects" not in found.above:
        return found
    measure = column_names.subject(found.name if packaged else found.title)
    counted = measure == "exposure"
    return replace(
        found,
        layout=f"UN World Population Prospects ({found.layout})",
        measure=measure,
        scale=1e3 if packaged and counted else None,
        stock_at=0.5 if counted else None,
        mid_year=True,
        last_age_open=True,
    )


def _eurostat(found: RawTable, notes: Notes) -> RawTable:
    if not {"freq", "geo"} <= set(found.frame):
        return found
    january = "pjan" in found.name.lower()
    return replace(found, layout=f"Eurostat ({found.layout})", stock_at=0.0 if january else None)


def _epi(found: RawTable, notes: Notes) -> RawTable:
    """The one-letter names of R's Epi package."""
    letters = {"A": "age", "P": "period", "D": "events", "Y": "exposure"}
    if not set(letters) <= set(found.frame) or set(letters.values()) & set(found.frame):
        return found
    renamed = {letter: f"{role} ({letter})" for letter, role in letters.items()}
    return replace(found, frame=found.frame.rename(columns=renamed))
