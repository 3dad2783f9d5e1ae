"""Rates and counts from different rows, side by side, so that each place's rate has its weight."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from apcstan.arrays import Array
from apcstan.reading import parts, row_filter
from apcstan.reading.measures import Measure
from apcstan.reading.request import SumOver
from apcstan.tables import labels


def in_same_rows(measures: Mapping[str, Measure], sum_over: SumOver) -> dict[str, Measure]:
    """The measures in one table, if one is a rate and each row has its match; else as they are."""
    unchanged = dict(measures)
    if not sum_over or "rate" not in measures or len(measures) < 2:
        return unchanged
    (first_role, first), (second_role, second) = measures.items()
    columns = [parts.columns_in(measure.table, sum_over) for measure in (first, second)]
    are_alike = list(columns[0]) == list(columns[1]) and list(first.times) == list(second.times)
    if first.table is second.table or second.table.stock_at is not None or not are_alike:
        return unchanged
    keys, other_keys = _keys_of(first, columns[0]), _keys_of(second, columns[1])
    if not other_keys.is_unique:
        return unchanged
    match = other_keys.get_indexer(keys)
    # Totals and rows of unknown age may be without a match. Their value is then missing.
    if np.mean(match < 0) > 0.1:
        return unchanged
    values = second.table.frame[second.column].to_numpy(object)[match]
    name = f"{second_role} (paired)"
    frame = first.table.frame.assign(**{name: np.where(match < 0, "", values)})
    table = replace(first.table, frame=frame)
    return {
        first_role: replace(first, table=table),
        second_role: replace(second, table=table, times=first.times, column=name),
    }


def _keys_of(measure: Measure, columns: Mapping[str, str]) -> pd.MultiIndex:
    """Each row's stratum, age, period and parts, in a form that spelling does not change."""
    table = measure.table
    keys = [
        _plain_texts(table.frame[name]) for name in (*measure.times.values(), *columns.values())
    ]
    if table.marks:
        keys.append(table.marks.stratum[table.frame.index.to_numpy()])
    return pd.MultiIndex.from_arrays(keys)


def _plain_texts(column: pd.Series) -> Array:
    codes, texts = row_filter.factorize(column)
    plain = [str(labels.parse(text) or labels.plain_spelling(text)) for text in texts]
    return np.array(plain, object)[codes]
