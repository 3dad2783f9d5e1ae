"""A dataset's variables as the columns of a table or a survey, with their labels applied."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import pandas as pd

from apcstan.arrays import Array
from apcstan.reading import column_names, units, value_labels
from apcstan.reading.column_names import UserColumns
from apcstan.reading.dataset import Dataset
from apcstan.reading.notes import Notes
from apcstan.reading.value_labels import Codebook, Variable
from apcstan.tables.labels import text_of

_WITHHELD = ".."  # a mark that `numbers` knows


def survey_frame(dataset: Dataset) -> pd.DataFrame:
    """The respondents, with a codebook of what became of each labelled variable."""
    columns = dict(dataset.frame.items())
    readings = {}
    for name, labels in dataset.value_labels.items():
        if labels and _may_have_labels(columns[name]):
            columns[name], readings[name] = value_labels.for_survey(columns[name], labels)
    arrays = {name: getattr(column, "array", column) for name, column in columns.items()}
    frame = pd.DataFrame(arrays, dataset.frame.index, copy=False)
    Codebook(readings).attach(frame)
    return frame


def for_table(dataset: Dataset, user_columns: UserColumns, notes: Notes) -> Dataset:
    """The dataset with labels in its cells, its headings and its title."""
    headings = _headings(dataset, user_columns)
    roles = {name: column_names.role_of(heading) for name, heading in headings.items()}
    for role, wanted in user_columns.items():
        roles |= dict.fromkeys(column_names.matching_columns(headings, wanted), role)
    columns = {}
    code_columns = {}
    for name, column in dataset.frame.items():
        columns[headings[name]] = column.array
        if not dataset.value_labels.get(name) or not _may_have_labels(column):
            continue
        variable = Variable.of(column, dataset.value_labels[name])
        if not variable.labels:
            continue
        is_measure = roles[name] in (*column_names.MEASURES, "outcome")
        is_time = roles[name] in column_names.AXES
        if is_measure and not variable.is_text:
            columns[headings[name]] = _measure(variable, notes)
        elif is_time or variable.is_categorical or column_names.is_stratum(name):
            names = variable.category_names()
            columns[headings[name]] = variable.categories(names)
            codes = {code: text_of(code) for code in names}
            code_name = dataset.code_names.get(name, name)
            if not is_time and codes != names:
                code_columns[f"{code_name} code"] = variable.categories(codes)
        else:
            columns[headings[name]] = variable.numbers()
            remarks, doubts = variable.number_remarks()
            for remark in (*variable.missing_remarks(), *remarks, *doubts):
                notes.add(remark)
    columns |= {name: codes for name, codes in code_columns.items() if name not in columns}
    frame = pd.DataFrame(columns, dataset.frame.index, copy=False)
    frame = frame.rename_axis(columns=dataset.frame.columns.name)
    title = "\n".join(filter(None, [dataset.title, *_unit_lines(dataset, headings, roles)]))
    return replace(dataset, frame=frame, title=title, value_labels={}, variable_labels={})


def covariate_frame(
    dataset: Dataset, levels: Mapping[str, Sequence[str]], notes: Notes
) -> pd.DataFrame:
    """A table of covariates, each as the fit has it: a number, unless it has `levels`."""
    columns = {}
    for covariate, categories in levels.items():
        for name in column_names.matching_columns(dataset.frame, covariate):
            variable = Variable.of(dataset.frame[name], dataset.value_labels.get(name, {}))
            if variable.labels and (categories or variable.is_text):
                columns[name] = variable.categories(variable.category_names()).astype(object)
            elif variable.labels:
                columns[name] = variable.numbers()
                _, doubts = variable.number_remarks()
                for remark in (*variable.missing_remarks(), *doubts):
                    notes.caution(remark)
    frame = for_table(replace(dataset, variable_labels={}), {}, notes).frame
    return frame.assign(**columns).astype(object)


def _may_have_labels(column: pd.Series) -> bool:
    return column.dtype.kind != "M"


def _measure(variable: Variable, notes: Notes) -> Array:
    """Counts or rates, with a mark wherever a label says that there is no value."""
    remarks, doubts = variable.number_remarks()
    for remark in (*variable.missing_remarks(), *remarks, *doubts):
        notes.caution(remark)
    if not variable.no_answers:
        return variable.numbers()
    values = dict(zip(variable.codes, variable.codes, strict=True))
    for code in variable.no_answers:
        is_suppressed = "suppressed" in variable.labels[code].lower()
        values[code] = "suppressed" if is_suppressed else _WITHHELD
    return variable.categories(values).astype(object)


def _headings(dataset: Dataset, user_columns: UserColumns) -> dict[str, str]:
    """Each variable's name; after its label, where only that shows a role which is still open."""
    headings = {name: name for name in dataset.frame}
    taken = {column_names.role_of(name) for name in headings} | set(user_columns)
    if {"age", "period"} <= taken:
        taken.add("cohort")
    if {"events", "exposure"} <= taken or "outcome" in taken:
        taken.update(column_names.MEASURES)
    named_by_user = {
        name
        for wanted in user_columns.values()
        for name in column_names.matching_columns(headings, wanted)
    }
    for name, label in dataset.variable_labels.items():
        says_nothing = not column_names.role_of(name) and not column_names.is_stratum(name)
        role = column_names.role_of(label)
        if says_nothing and name not in named_by_user and role and role not in taken:
            headings[name] = f"{label} ({name})"
    return headings


def _unit_lines(dataset: Dataset, headings: dict[str, str], roles: dict[str, str]) -> list[str]:
    """The labels that give a measure's unit, such as "Population in thousands", for the title."""
    return [
        f"{name}: {label}"
        for name, label in dataset.variable_labels.items()
        if roles[name] in column_names.MEASURES
        and headings[name] == name
        and units.mentions_unit(label)
    ]
