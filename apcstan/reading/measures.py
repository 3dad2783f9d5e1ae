"""Which columns or rows of a table hold the time scales, and events, exposure or rates."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from apcstan.errors import InputError, listing
from apcstan.reading import column_names, row_filter, sexes, twins
from apcstan.reading.column_names import UserColumns
from apcstan.reading.raw_table import VALUE, RawTable

_OTHER_SEX = {"female": "male", "male": "female"}
_OF_LIFE_TABLES = r"n?[lqt] ?x|.*\b(surviv(ors|ing)|life expectancy|expectation of life)\b.*"
_MOST_METRICS = 10  # distinct texts in a column that says which measure each row holds
# IHME's names for its youngest groups.
_INFANTS = {
    "early neonatal": "0-6 days",
    "late neonatal": "7-27 days",
    "neonatal": "0-27 days",
    "post neonatal": "28-364 days",
}


@dataclass(frozen=True, eq=False)
class Measure:
    """Where the events, the exposure, the rates or an outcome are."""

    table: RawTable  # with only this measure's rows
    times: Mapping[str, str]  # the column of each time scale
    column: str
    name: str  # as the file has it
    unit: float | None = None  # the `per` of a rate, or the multiplier of a count


def time_columns(table: RawTable, user_columns: UserColumns) -> dict[str, str]:
    """Two time scales; or all three, in case the cohort marks Lexis triangles."""
    if table.axes:
        return {term: term for term in column_names.AXES if term in table.axes}
    named = [term for term in column_names.AXES if term in user_columns]
    terms = named if len(named) == 2 and "cohort" in named else column_names.AXES
    columns = {}
    for term in terms:
        candidates = list(table.frame)
        if term not in user_columns:
            candidates = _columns_of_scale(table, term, user_columns)
        if column := column_names.find(candidates, term, user_columns):
            columns[term] = column
    plainly_named = {
        term: column
        for term, column in columns.items()
        if term in user_columns or not column_names.is_start(column)
    }
    if len(plainly_named) == 2:
        return plainly_named
    if len(columns) < 2:
        lacking = "period" if "age" in columns else "age"
        raise InputError(
            f"Cannot find the {lacking} column of {table.name} among {listing(table.frame, 20)}. "
            f"Name it with {lacking}=. A matrix needs ages or years as its headings."
        )
    return columns


def _columns_of_scale(table: RawTable, term: str, user_columns: UserColumns) -> list[str]:
    free = column_names.free_columns(table.frame, user_columns)
    named = [column for column in free if column_names.role_of(column) == term]
    return twins.distinct_scales(table.frame, named)


def find_all(
    table: RawTable, user_columns: UserColumns, times: Mapping[str, str], default_role: str
) -> dict[str, Measure]:
    """The measures in a table, by role. `default_role` is that of values which nothing names."""
    columns = [column for column in table.frame if column not in times.values()]
    roles = (*column_names.MEASURES, "outcome")
    asked = {role: user_columns[role] for role in roles if role in user_columns}
    value_columns = _value_columns(table, columns, asked)
    if value_columns:
        in_rows = _find_in_rows(table, times, value_columns[0], columns, asked)
        if in_rows:
            return in_rows
    # A reshaped table has one column of values, so one role that the user names is theirs.
    is_reshaped = value_columns == [VALUE] and (table.axes or "sex" in columns)
    if not (is_reshaped and len(asked) == 1):
        by_role = _find_in_columns(table, columns, asked)
        if by_role:
            return {role: Measure(table, times, name, name) for role, name in by_role.items()}
    columns = twins.filled_columns(table.frame, columns)
    if not value_columns and len(columns) != 1:
        return {}
    column = value_columns[0] if value_columns else columns[0]
    role = next(iter(asked), default_role)
    return {role: Measure(table, times, column, column)}


def _value_columns(table: RawTable, columns: list[str], asked: UserColumns) -> list[str]:
    """The columns of numbers whose name does not say what they are."""
    if table.axes:
        return [VALUE]
    had_sexes_in_columns = "sex" in columns and VALUE in columns
    if had_sexes_in_columns and not column_names.matching_columns(
        columns, next(iter(asked.values()), "")
    ):
        return [VALUE]
    return twins.filled_columns(table.frame, filter(column_names.is_value, columns))


def _find_in_columns(table: RawTable, columns: list[str], asked: UserColumns) -> dict[str, str]:
    """The column of each measure that has one to itself."""
    by_role: dict[str, str] = {}
    for role in _roles_to_seek(asked):
        rate_is_spare = role == "rate" and role not in asked and len(by_role) == 2
        if rate_is_spare and _are_filled(table, by_role.values()):
            continue
        candidates = columns
        if role not in asked:
            named = [column for column in columns if column_names.role_of(column) == role]
            candidates = twins.filled_columns(table.frame, named)
        if column := column_names.find(candidates, role, asked):
            by_role[role] = column
    by_role = {
        role: column
        for role, column in by_role.items()
        if role in asked or _is_as_named(role, by_role, table)
    }
    filled = {
        role: column
        for role, column in by_role.items()
        if role in asked or _are_filled(table, [column])
    }
    return filled if "rate" in filled else by_role


def _roles_to_seek(asked: UserColumns) -> tuple[str, ...]:
    if "events" in asked and "exposure" in asked and "rate" not in asked:
        return "events", "exposure"
    return ("outcome",) if "outcome" in asked else column_names.MEASURES


def _is_as_named(role: str, by_role: Mapping[str, str], table: RawTable) -> bool:
    """Whether a column that was found by its name is what the name says, beside the others."""
    others = [
        column_names.words(column) for column in table.frame if column not in by_role.values()
    ]
    if role == "events" and "rate" in by_role and "exposure" not in by_role:
        # A life table's deaths are those of an imagined cohort, whose size is arbitrary.
        titled = re.search(r"\blife ?tables?\b", column_names.words(table.above))
        return not titled and not any(re.fullmatch(_OF_LIFE_TABLES, other) for other in others)
    events = by_role.get("events", "")
    if role == "exposure" and not column_names.speak_of_births(events, by_role.get("rate", "")):
        # One sex beside the other is not everyone at risk.
        sex = sexes.named_in(by_role["exposure"])
        if sex in _OTHER_SEX and sexes.named_in(events) not in (sex, "both"):
            return not any(sexes.named_in(other) in (_OTHER_SEX[sex], "both") for other in others)
    return True


def _are_filled(table: RawTable, columns: Iterable[str]) -> bool:
    """Whether each of the columns has a value in some row."""
    return all(twins.is_filled(table.frame[column]) for column in columns)


def _find_in_rows(
    table: RawTable,
    times: Mapping[str, str],
    value_column: str,
    columns: list[str],
    asked: UserColumns,
) -> dict[str, Measure]:
    """Measures that a column names row by row, as GBD's metric does."""
    best: dict[str, Measure] = {}
    candidates = set(columns) - {value_column}
    for column in sorted(candidates, key=lambda name: ("metric" not in name.lower(), name)):
        is_metric = "metric" in column.lower()
        codes, texts = row_filter.factorize(table.frame[column])
        if len(texts) > _MOST_METRICS or (len(texts) < 2 and not is_metric):
            continue
        names = _names_of_measures(texts, asked)
        is_convincing = len(names) > 1 or is_metric or set(names) & set(asked)
        if is_convincing and len(names) > len(best):
            best = {}
            for role, name in names.items():
                rows = replace(table, frame=table.frame[codes == texts.index(name)])
                best[role] = Measure(rows, times, value_column, name)
            if is_metric:
                break
    return best


def _names_of_measures(texts: list[str], asked: UserColumns) -> dict[str, str]:
    """The text that stands for each measure, where just one does. An outcome stands alone."""
    matches = {
        role: [text for text in texts if column_names.role_of(text) == role]
        for role in column_names.MEASURES
    }
    for role, name in asked.items():
        matches[role] = column_names.matching_columns(texts, name)
    names = {role: matching[0] for role, matching in matches.items() if len(matching) == 1}
    return {"outcome": names["outcome"]} if "outcome" in names else names


def find_exposure(
    table: RawTable, user_columns: UserColumns, times: Mapping[str, str], default_role: str
) -> Measure | None:
    """The exposure in a table of it. `user_columns` names its column, or is empty."""
    ihme_columns = column_names.matching_columns(table.frame, "val")
    names_another = user_columns and not column_names.matching_columns(
        ihme_columns, user_columns["exposure"]
    )
    if not ihme_columns or names_another:
        return find_all(table, user_columns, times, default_role).get("exposure")
    frame = table.frame
    # IHME calls a population's metric Number, as it does that of deaths.
    for column in table.frame:
        if column_names.words(column) not in ("measure", "measure name"):
            continue
        codes, texts = row_filter.factorize(frame[column])
        is_population = np.array([column_names.subject(text) == "exposure" for text in texts], bool)
        if is_population.any():
            frame = frame[is_population[codes]]
        elif not user_columns:
            return None
    if "age" in times:
        codes, texts = row_filter.factorize(frame[times["age"]])
        ages = np.array([_INFANTS.get(column_names.words(text), text) for text in texts], object)
        frame = frame.assign(**{times["age"]: ages[codes]})
    return Measure(replace(table, frame=frame), times, ihme_columns[0], "population")
