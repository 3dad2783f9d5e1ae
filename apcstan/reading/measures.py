"""Which columns or rows of a table hold events, exposure or rates; and those as `Records`."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from apcstan.arrays import Array
from apcstan.errors import InputError, listing
from apcstan.reading import column_names, label_bounds, numbers, row_filter
from apcstan.reading.age_groups import of_births
from apcstan.reading.column_names import UserColumns
from apcstan.reading.notes import Notes
from apcstan.reading.raw_table import VALUE, RawTable
from apcstan.reading.records import Records
from apcstan.tables import labels

_FEMALE = r"\b(wom[ae]n|females?|mujeres|femmes|frauen|mulheres|donne)\b"
_MALE = r"\b(m[ae]n|males?|hombres|varones|hommes|manner|maenner|homens|uomini)\b"
_OF_LIFE_TABLES = r"n?[lqt] ?x|.*\b(surviv(ors|ing)|life expectancy|expectation of life)\b.*"


@dataclass(frozen=True, eq=False)
class Measure:
    found: RawTable  # with only this measure's rows
    column: str
    name: str  # as the file has it
    unit: float | None = None  # the `per` of a rate, or the multiplier of a count


def time_columns(found: RawTable, given: UserColumns) -> dict[str, str]:
    """Two time scales; or all three, in case the cohort marks Lexis triangles."""
    if found.axes:
        return {term: term for term in column_names.AXES if term in found.axes}
    asked = [term for term in column_names.AXES if term in given]
    terms = asked if len(asked) == 2 and "cohort" in asked else column_names.AXES
    columns = {
        term: column for term in terms if (column := column_names.find(found.frame, term, given))
    }
    if len(columns) < 2:
        lack = "period" if "age" in columns else "age"
        raise InputError(
            f"Cannot find the {lack} column of {found.name} among {listing(found.frame, 20)}. Name "
            f"it with {lack}=. A matrix needs ages or years as its headings."
        )
    return columns


def available(
    found: RawTable, given: UserColumns, times: Mapping[str, str], role: str
) -> dict[str, Measure]:
    """The measures in a table, by role. `role` is that of values which nothing names."""
    rest = [column for column in found.frame if column not in times.values()]
    asked = {r: given[r] for r in (*column_names.MEASURES, "outcome") if r in given}
    if found.axes or (
        "sex" in rest
        and VALUE in rest
        and not column_names.named(rest, next(iter(asked.values()), ""))
    ):
        unnamed = [VALUE]
    else:
        unnamed = [c for c in rest if column_names.is_value(c)]
    if unnamed and (in_rows := _in_rows(found, unnamed[0], rest, asked)):
        return in_rows
    if not (unnamed == [VALUE] and (found.axes or "sex" in rest) and len(asked) == 1):
        roles = ["outcome"] if "outcome" in asked else column_names.MEASURES
        if not (asked.keys() >= {"events", "exposure"}) or "rate" in asked:
            wanted = list(roles)
        else:
            wanted = ["events", "exposure"]
        columns: dict[str, str] = {}
        for own in wanted:
            needless = own == "rate" and own not in asked and len(columns) == 2
            column = (
                None
                if needless and _filled(found, columns)
                else column_names.find(rest, own, asked)
            )
            columns |= {own: column} if column else {}
        columns = {r: c for r, c in columns.items() if r in asked or _fits(r, columns, found)}
        if columns:
            empty = {r for r in columns if r not in asked and not _filled(found, {r: columns[r]})}
            kept = set(columns) - empty if "rate" in set(columns) - empty else columns
            return {r: Measure(found, c, c) for r, c in columns.items() if r in kept}
    unnamed = unnamed or rest[: len(rest) == 1]
    if not unnamed:
        return {}
    return {next(iter(asked), None) or role: Measure(found, unnamed[0], unnamed[0])}


def _fits(role: str, columns: Mapping[str, str], found: RawTable) -> bool:
    """Whether a column that was found by its name is what the name says, beside the others."""
    heads = [column_names.words(column) for column in found.frame if column not in columns.values()]
    if role == "events" and "rate" in columns and "exposure" not in columns:
        # A life table's deaths are those of an imagined cohort, whose size is arbitrary.
        titled = re.search(r"\blife ?tables?\b", column_names.words(found.above))
        return not titled and not any(re.fullmatch(_OF_LIFE_TABLES, head) for head in heads)
    if role == "exposure" and not of_births(columns.get("events", ""), columns.get("rate", "")):
        # One sex beside the other is not everyone at risk.
        own, events = (column_names.words(columns.get(r, "")) for r in ("exposure", "events"))
        for sex, other in ((_FEMALE, _MALE), (_MALE, _FEMALE)):
            if re.search(sex, own) and not re.search(sex, events):
                return not any(re.search(other, head) for head in heads)
    return True


def _filled(found: RawTable, columns: Mapping[str, str]) -> bool:
    heads = (found.frame[column] for column in columns.values())
    return all((column.notna() & (column != "")).any() for column in heads)


def _in_rows(
    found: RawTable, value: str, rest: list[str], asked: UserColumns
) -> dict[str, Measure]:
    """Measures that a column names, as GBD's metric does."""
    best: dict[str, Measure] = {}
    for column in sorted(set(rest) - {value}, key=lambda c: ("metric" not in c.lower(), c)):
        codes, texts = row_filter.factorize(found.frame[column])
        if len(texts) > 10 or (len(texts) < 2 and "metric" not in column.lower()):
            continue
        roles = {
            r: [t for t in texts if column_names.role_of(t) == r] for r in column_names.MEASURES
        }
        roles |= {r: column_names.named(texts, name) for r, name in asked.items()}
        chosen = {role: own[0] for role, own in roles.items() if len(own) == 1}
        chosen = {"outcome": chosen["outcome"]} if "outcome" in chosen else chosen
        enough = len(chosen) > 1 or "metric" in column.lower() or set(chosen) & set(asked)
        if enough and len(chosen) > len(best):
            rows = {role: found.frame[codes == texts.index(text)] for role, text in chosen.items()}
            best = {r: Measure(replace(found, frame=rows[r]), value, t) for r, t in chosen.items()}
            if "metric" in column.lower():
                break
    return best


def records(
    measures: Mapping[str, Measure], times: Mapping[str, str], decimal: str | None, notes: Notes
) -> Records:
    """Measures that share their rows, parsed."""
    found = next(iter(measures.values())).found
    scales = list(times)[:2]
    found = label_bounds.without_totals(found, {term: times[term] for term in scales}, notes)
    if found.frame.empty:
        raise InputError(f"{found.name} has no rows of data. Check the export, and where=.")
    bounds = {}
    for term in scales:
        if term == "period" and found.stock_at is not None:
            instants = label_bounds.stock_times(found, times[term])
            bounds[term] = instants, instants
        else:
            bounds[term] = label_bounds.bounds(found, times[term], term, notes)
    size = len(found.frame)
    made = Records(
        bounds, np.zeros(size, int), {}, np.zeros(size, bool), np.arange(size), found.place
    )
    used = {times[term] for term in scales} | {measure.column for measure in measures.values()}
    if marks := found.marks:
        rows, used = found.frame.index.to_numpy(), used | set(marks.fixed)
        own = None if marks.covariates is None else marks.covariates[rows]
        made = replace(made, stratum=marks.stratum[rows], covariates=own)
    if len(times) == 3 and len(made.cells()[1]) < size:
        made = replace(made, half=_halves(found, times["cohort"], made))
        used |= {times["cohort"]} if made.half.any() else set()
    row_filter.check_one_population(found, made.cells()[0], used, notes)
    decimal = decimal or numbers.decimal_mark(
        [found.frame[measure.column] for measure in measures.values()],
        found.separator,
        found.name,
        [measure.column for role, measure in measures.items() if role in ("events", "exposure")],
    )
    values, excused = {}, np.full(size, found.rounded_exposure)
    for role, measure in measures.items():
        parsed = numbers.parse(found.frame[measure.column], role, decimal, found.place, notes)
        values[role] = parsed.values
        if (scale := measure.unit or 1) != 1 and role in ("events", "exposure"):
            notes.add(f"The {role} in {found.name} multiplied by {scale:,.10g}, the file's unit.")
            values[role] = parsed.values * scale
        excused |= parsed.withheld & (role == "exposure")
    made = replace(made, values=values, excused=excused)
    made.check()
    return made


def _halves(found: RawTable, column: str, made: Records) -> Array:
    """Which triangle each row is, where two cohorts a cell's width apart share the cells."""
    codes, texts = row_filter.factorize(found.frame[column])
    parsed = [labels.parse(text) for text in texts]
    born = np.array([label.first if label else np.nan for label in parsed])[codes]
    (age, old), (period, end) = made.bounds.values()
    known = np.isfinite(born) & np.isfinite(age)
    offset = np.where(known, born - period + np.where(known, age, 0), np.nan).round(6)
    offsets = np.unique(offset[known])
    widths = np.r_[(end - period)[known], (old - age)[known & np.isfinite(old)]]
    if len(offsets) != 2 or not np.allclose(widths, offsets[1] - offsets[0]):
        return made.half
    return np.select([offset == offsets[1], offset == offsets[0]], [1, -1], 0)
