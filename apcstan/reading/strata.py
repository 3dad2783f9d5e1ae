"""Reading a table with its strata and covariates.

Each row is marked, and all are then read at once. So every choice of the reader, such as a
group's width, a unit or a merged last age, is the same in all strata, and is noted once.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from apcstan.errors import InputError
from apcstan.reading import aggregates, shared_exposure
from apcstan.reading.notes import Notes
from apcstan.reading.reader import keys_of, locate_tables
from apcstan.reading.strata_rows import StrataRows
from apcstan.tables.stack import Stack
from apcstan.tables.table import Table


@dataclass(frozen=True)
class StackOptions:
    """The options of `fit` that make a `Stack` of a table."""

    strata: Any = None
    covariates: Any = None
    shared_exposure: Any = None
    aggregates: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.shared_exposure, bool | np.bool_ | str | list | tuple | None):
            raise InputError(
                f"shared_exposure is {self.shared_exposure!r}. Give True or False, or the column "
                "that divides the events."
            )
        if not isinstance(self.aggregates, str | list | tuple | None):
            raise InputError(
                f"aggregates is {self.aggregates!r}. Give a list of the strata that are sums of "
                "others, or aggregates=[] if none is."
            )
        for option in ("shared_exposure", "aggregates"):
            if getattr(self, option) is not None and _names_nothing(self.strata):
                raise InputError(f"{option}= is about strata. Give strata=, or leave it out.")

    @classmethod
    def of(cls, keywords: Mapping[str, Any]) -> "StackOptions":
        return cls(**{name: keywords[name] for name in STACK_OPTIONS if name in keywords})

    @property
    def is_plain(self) -> bool:
        """Whether they ask for one population without covariates."""
        return _names_nothing(self.strata) and _names_nothing(self.covariates)


STACK_OPTIONS = tuple(option.name for option in fields(StackOptions))


def _names_nothing(columns: Any) -> bool:
    return columns is None or (isinstance(columns, list | tuple) and not columns)


def read_stack(
    source: Any,
    asked: StackOptions,
    options: Mapping[str, Any],
    other: list[str],
    quiet: bool = False,
) -> Stack:
    """`options` are those of `read`, and `other` the caller's, for a suggestion.

    If `quiet`, cautions are kept in the table's notes and not warned of.
    """
    if isinstance(source, Table):
        raise InputError(
            "A Table is one population, and has no other columns. For strata= or covariates=, "
            "give the DataFrame or the file."
        )
    notes = Notes(quiet=quiet)
    located = locate_tables(source, options, other, notes, keys_of(asked.strata))
    shared = asked.shared_exposure
    if isinstance(shared, str):
        shared = [shared]
    elif isinstance(shared, np.bool_):
        shared = bool(shared)
    rows = StrataRows.of(located, asked.strata, asked.covariates, bool(shared), notes)
    stack = aggregates.read_apart(rows, asked.aggregates, notes)
    stack = shared_exposure.with_people(stack, shared)
    return replace(stack, source=replace(stack.source, notes=notes.close() + stack.source.notes))
