"""What particular publishers' files need beyond the general steps: a short function for each.

`prepare` rewrites a sheet before its table is sought. `interpret` adds what the publisher's
conventions say about the table that was found.
"""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from apcstan.arrays import Array
from apcstan.errors import InputError
from apcstan.reading import column_names, numbers, twins, who
from apcstan.reading.label_meanings import Meanings
from apcstan.reading.notes import Notes
from apcstan.reading.raw_table import VALUE, RawTable
from apcstan.reading.sheet import Sheet, trim
from apcstan.tables import labels
from apcstan.tables.labels import text_of

_NCI = "NCI APC web tool"
_NCI_SETTING = re.compile(r"(start year|start age|interval)\D*(\d+) *")
_EUROSTAT_CORNER = re.compile(r"(?i)[\w,]+,\w+\\time\w*")
_WONDER_HIDDEN = re.compile(r"Show (Zero Values|Suppressed): (?:False|Disabled)")
_STMF_KEYS = ["CountryCode", "Year", "Week", "Sex"]
_STMF_AGES = ["0-14", "15-64", "65-74", "75-84", "85+"]
_STMF_HEADINGS = [*_STMF_KEYS, "age", "deaths", "rate"]
_MALES = ("male", "males", "men", "m")


def prepare(sheet: Sheet, meanings: Meanings) -> Sheet:
    if not sheet.cells.size:
        return sheet
    return trim(_stmf_sheet(_eurostat_sheet(_nci_sheet(sheet, meanings))))


def interpret(table: RawTable, notes: Notes) -> RawTable:
    of_publishers = _nci, _human_databases, _stmf, _wonder, _gbd, _wpp, _eurostat, who.interpret
    for step in (_sexes_in_columns, *of_publishers, _epi):
        table = step(table, notes)
    return table


def _nci_sheet(sheet: Sheet, meanings: Meanings) -> Sheet:
    """The NCI web tool's CSV: pairs of counts and populations, labelled only by three settings."""
    settings = {}
    after_settings = 0
    for row, texts in enumerate(sheet.cells[:20]):
        if match := _NCI_SETTING.fullmatch(" ".join(texts).lower()):
            settings[match[1]] = int(match[2])
            after_settings = row + 1
    if len(settings) < 3 or after_settings == len(sheet.cells):
        return sheet
    data_rows = [
        row
        for row in range(after_settings, len(sheet.cells))
        if sum(map(numbers.is_value, sheet.cells[row])) > 1
    ]
    width = len(np.trim_zeros((sheet.cells[data_rows] != "").any(axis=0), "b"))
    if width % 2 or not width or not settings["interval"]:
        raise InputError(
            f"{sheet.name} is in the NCI web tool's format, which needs an interval and a count "
            f"and a population for each period. It has {width} columns."
        )

    def label(start: str, position: int) -> str:
        low = settings[start] + settings["interval"] * position
        return labels.label_of(low, low + settings["interval"])

    # The data move down to make room for a header, and right to make room for the ages.
    header = data_rows[0]
    cells = np.full((len(sheet.cells) + 1, sheet.cells.shape[1] + 1), "", object)
    cells[0, :-1] = sheet.cells[0]
    cells[1:header, 0] = _NCI
    cells[header, 0] = "age"
    for period in range(width // 2):
        cells[header, 2 * period + 1] = f"{label('start year', period)} events"
        cells[header, 2 * period + 2] = f"{label('start year', period)} exposure"
    cells[header + 1 :, 1:] = sheet.cells[header:]
    for age, row in enumerate(data_rows):
        text = sheet.cells[row, 0]
        cells[row + 1, 0] = text if meanings.is_aside(text) else label("start age", age)
    return replace(sheet, cells=cells, lines=np.insert(sheet.lines, header, sheet.lines[header]))


def _eurostat_sheet(sheet: Sheet) -> Sheet:
    """Several columns packed into the first, and flags after the values."""
    packed = sheet.cells[:, 0]
    corners = [row for row, text in enumerate(packed[:9]) if _EUROSTAT_CORNER.fullmatch(text)]
    if not corners:
        return sheet
    header = corners[0]
    headings = packed[header].split("\\")[0].split(",")
    keys = np.full((len(packed), len(headings)), "", object)
    for row, text in enumerate(packed):
        parts = text.split(",")[: len(headings)]
        keys[row, : len(parts)] = parts
    keys[header] = headings
    return replace(sheet, cells=np.hstack([keys, _without_eurostat_flags(sheet.cells[:, 1:])]))


def _without_eurostat_flags(cells: Array) -> Array:
    codes, texts = pd.factorize(cells.ravel())
    unflagged = [
        "suppressed" if text == ": c" else re.sub(r"(?<=[\d:]) +[a-z@A-Z]{1,4}$", "", text)
        for text in texts
    ]
    return np.array(unflagged, dtype=object)[codes].reshape(len(cells), -1)


def _stmf_sheet(sheet: Sheet) -> Sheet:
    """HMD's weekly series: deaths by age and a total, and then rates under the same headings."""
    header = next((row for row, texts in enumerate(sheet.cells[:9]) if _heads_stmf(texts)), None)
    if header is None:
        return sheet
    rows = sheet.cells[header + 1 :]
    count = len(_STMF_AGES)
    records = np.column_stack(
        [
            np.repeat(rows[:, :4], count, axis=0),
            np.tile(np.array(_STMF_AGES, object), len(rows)),
            rows[:, 4:9].ravel(),
            rows[:, 10:15].ravel(),
        ]
    )
    lines = np.append(sheet.lines[header], np.repeat(sheet.lines[header + 1 :], count))
    return replace(sheet, cells=np.vstack([_STMF_HEADINGS, records]), lines=lines)


def _heads_stmf(texts: Array) -> bool:
    if len(texts) < 15 or list(texts[:4]) != _STMF_KEYS:
        return False
    # They are written 0-14, or D0_14 and R0_14.
    firsts = [re.match(r"[DR]?(\d*)", text) for text in (*texts[4:9], *texts[10:15])]
    return [match and match[1] for match in firsts] == ["0", "15", "65", "75", "85"] * 2


def _sexes_in_columns(table: RawTable, notes: Notes) -> RawTable:
    """Columns Female, Male and Total, as the Human Mortality Database has."""
    frame = table.frame
    sexes = [column for column in frame if column_names.is_sex(column)]
    has_measure = any(column_names.is_measure(column) for column in frame if column not in sexes)
    has_males = any(column_names.words(sex) in _MALES for sex in sexes)
    if has_measure or len(sexes) < 2 or not has_males:
        return table
    shared = frame.drop(columns=[*sexes, "sex", VALUE], errors="ignore")
    parts = [shared.assign(sex=sex, **{VALUE: frame[sex]}) for sex in sexes]
    return replace(table, frame=pd.concat(parts), layout="long table, a column for each sex")


def _nci(table: RawTable, notes: Notes) -> RawTable:
    return replace(table, layout=_NCI) if _NCI in table.above else table


def _human_databases(table: RawTable, notes: Notes) -> RawTable:
    """The Human Mortality Database and the Human Fertility Database."""
    if "last modified" not in table.above.lower():
        return table
    title = re.split("(?i)last modified", table.above)[0].strip(" ,\n")
    stock_at = 0.0 if "population size" in title.lower() else None
    mortality = "sex" in table.frame or re.search("(?i)life (table|expect)|death", title)
    layout = f"Human {'Mortality' if mortality else 'Fertility'} Database"
    return replace(table, above=title, layout=layout, stock_at=stock_at, rounded_exposure=True)


def _stmf(table: RawTable, notes: Notes) -> RawTable:
    if list(table.frame) != _STMF_HEADINGS:
        return table
    return replace(table, layout="Short-term Mortality Fluctuations", per=1.0, yearly_rates=True)


def _wonder(table: RawTable, notes: Notes) -> RawTable:
    """CDC WONDER marks a total in its Notes column, and leaves empty what the total is over."""
    frame = table.frame
    notes_columns = column_names.matching_columns(frame, "notes")
    if not notes_columns or not any(map(column_names.is_code, frame)) or table.axes:
        return table
    is_total = (frame[notes_columns[0]].map(text_of) == "Total").to_numpy()
    if is_total.any():
        frame = frame.astype(object)
        for column in table.frame:
            if not column_names.is_measure(column):
                is_empty = frame[column].map(text_of) == ""
                frame[column] = frame[column].mask(is_total & is_empty, "Total")
    return replace(
        table,
        frame=frame,
        layout="CDC WONDER export",
        per=column_names.per_in(table.below),
        hidden_rows=tuple(_WONDER_HIDDEN.findall(table.below)),
    )


def _gbd(table: RawTable, notes: Notes) -> RawTable:
    """IHME's Global Burden of Disease."""
    if not all(
        column_names.matching_columns(table.frame, name) for name in ("val", "upper", "lower")
    ):
        return table
    notes.add(
        "GBD figures are modelled estimates; their own uncertainty is not carried into a fit."
    )
    return replace(table, layout="IHME GBD results", per=1e5)


def _wpp(table: RawTable, notes: Notes) -> RawTable:
    """UN World Population Prospects: workbooks, and the files of its R packages."""
    from_r_package = bool(table.axes) and {"country_code", "name"} <= set(table.frame)
    if not from_r_package and "World Population Prospects" not in table.above:
        return table
    measure = column_names.subject(table.name if from_r_package else table.title)
    is_population = measure == "exposure"
    return replace(
        table,
        layout=f"UN World Population Prospects ({table.layout})",
        measure=measure,
        scale=1e3 if from_r_package and is_population else None,
        stock_at=0.5 if is_population else None,
        mid_year=True,
        last_age_open=True,
    )


def _eurostat(table: RawTable, notes: Notes) -> RawTable:
    if not {"freq", "geo"} <= {name.removesuffix(" code") for name in table.frame}:
        return table
    # Its CSV repeats the name and the code of the dataset in every row.
    about = {
        name: text_of(table.frame[name].iloc[0])
        for name in ("STRUCTURE_NAME", "STRUCTURE_ID", "DATAFLOW")
        if name in table.frame and twins.is_filled(table.frame[name])
    }
    names = " ".join([table.name, table.title, *about.values()]).lower()
    is_on_1_january = "pjan" in names or "population on 1 january" in names
    return replace(
        table,
        layout=f"Eurostat ({table.layout})",
        above=table.above or about.get("STRUCTURE_NAME", ""),
        stock_at=0.0 if is_on_1_january else None,
    )


def _epi(table: RawTable, notes: Notes) -> RawTable:
    """The one-letter names of R's Epi package."""
    letters = {"A": "age", "P": "period", "D": "events", "Y": "exposure"}
    if not set(letters) <= set(table.frame) or set(letters.values()) & set(table.frame):
        return table
    renamed = {letter: f"{role} ({letter})" for letter, role in letters.items()}
    return replace(table, frame=table.frame.rename(columns=renamed))
