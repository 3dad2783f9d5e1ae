"""Finding a stratum's rows in a table of exposure that a user gives to a forecast or a summary."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from apcstan.errors import InputError, listing
from apcstan.models.scope import Scope
from apcstan.reading import column_names, layouts, row_filter
from apcstan.reading.notes import Notes
from apcstan.tables.stack import Stack


def read_options_for(
    scope: Scope, exposure: Any, options: dict[str, Any], *, for_all_strata: bool
) -> dict[str, Any]:
    """The options of `read`, with a `where` that picks the stratum's rows out of `exposure`.

    An exposure that was given `for_all_strata` must tell them apart.
    """
    where = options.get("where") or {}
    if exposure is None or scope.name is None or not isinstance(where, Mapping):
        return options
    present = strata_columns_in(exposure, scope.stack, options)
    lacking = [column for column in _columns_of_people(scope.stack) if column not in present]
    if for_all_strata and lacking:
        raise InputError(
            f"Each stratum has an exposure of its own. Give a table with {listing(lacking)} among "
            "its columns."
        )
    if not present:
        return options
    of_stratum = {column: scope.label[column] for column in present}
    return options | {"where": of_stratum | dict(where)}


def _columns_of_people(stack: Stack) -> list[str]:
    """The strata's columns, less those that divide only events: a population has no such column."""
    most_values = stack.frame().groupby(np.array(stack.people)).nunique().max()
    return [
        column
        for column in stack.by
        if most_values[column] == 1 and not row_filter.is_of_events(column)
    ]


def strata_columns_in(exposure: Any, stack: Stack, options: Mapping[str, Any]) -> list[str]:
    """Those of the strata's columns that a table of exposure has."""
    is_labelled_series = isinstance(exposure, pd.Series) and exposure.index.nlevels > 1
    if not (is_labelled_series or isinstance(exposure, pd.DataFrame | str | os.PathLike)):
        return []
    axes = {term: options[term] for term in column_names.AXES if options.get(term) is not None}
    table = layouts.locate(exposure, axes, options.get("sheet"), options.get("encoding"), Notes())
    return [column for column in stack.by if row_filter.columns_for(table.frame, column)]
