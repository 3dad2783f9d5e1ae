"""A table of many populations, found once and read one population at a time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from apcstan.arrays import Array
from apcstan.errors import InputError, listing, suggestion
from apcstan.files import PathLike
from apcstan.reading import row_filter
from apcstan.reading.notes import QUIET, Notes
from apcstan.reading.raw_table import RawTable
from apcstan.reading.reader import located, read
from apcstan.reading.strata import read_stack
from apcstan.tables.table import Table

Name = tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Populations:
    by: tuple[str, ...]
    labels: pd.DataFrame  # a row for each name, with the values as the source has them
    _rows: Mapping[Name, Array]
    _sources: Sequence[RawTable]
    _options: Mapping[str, Any]

    @classmethod
    def of(
        cls, source: pd.DataFrame | PathLike, by: Any, options: Mapping[str, Any], other: list[str]
    ) -> "Populations":
        """`options` are those of `read`. `other` names the caller's, for a suggestion."""
        notes = Notes()
        found, _, options = located(source, options, other, notes)
        frame, keys = found[0].frame, tuple(map(str, by if isinstance(by, list | tuple) else [by]))
        if not keys or frame.empty:
            raise InputError("There are no populations. Give rows, and a column as by=.")
        for key in (key for key in keys if not row_filter.columns_for(frame, key)):
            raise InputError(
                f"There is no column {key!r} for by=.{suggestion(key, frame.columns)} The columns "
                f"are {listing(frame.columns, 20)}."
            )
        columns = [row_filter.columns_for(frame, key)[0] for key in keys]
        texts = (row_filter.factorize(frame[column]) for column in columns)
        plain = pd.DataFrame({i: pd.Categorical.from_codes(*pair) for i, pair in enumerate(texts)})
        groups = plain.groupby(list(plain), observed=True).indices.items()
        rows = dict(sorted((n if isinstance(n, tuple) else (n,), own) for n, own in groups))
        labels = frame[columns].iloc[[own[0] for own in rows.values()]].set_axis(keys, axis=1)
        notes.close()
        return cls(keys, labels.reset_index(drop=True), rows, found, options)

    @property
    def names(self) -> list[Name]:
        return list(self._rows)

    def read(self, name: Name, strata: Any = None, covariates: Any = None) -> Table:
        """Without warnings: they are the table's notes."""
        main: Any = replace(self._sources[0], frame=self._sources[0].frame.iloc[self._rows[name]])
        second: Any = self._sources[1] if len(self._sources) > 1 else None
        token = QUIET.set(True)
        try:
            options = {**self._options, "where": dict(zip(self.by, name, strict=True))}
            if strata is None and covariates is None:
                return read(main, second, **options)
            return read_stack(main, strata, covariates, options | {"exposure_source": second}, [])
        finally:
            QUIET.reset(token)
