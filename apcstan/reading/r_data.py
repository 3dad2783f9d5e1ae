"""R's .rds and .rda files: their data frames, and their matrices and arrays that have dimnames.

rdata parses a file into a tree and runs nothing. Only those kinds of object are taken from it, so
a function or a model beside them does no harm.
"""

import math
import sys
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from apcstan.arrays import Array
from apcstan.errors import InputError, check_choice
from apcstan.reading.dataset import Dataset, check_shape, dates_of, frame_of
from apcstan.reading.raw_table import VALUE
from apcstan.tables import limits
from apcstan.tables.labels import text_of

_ATOMIC = ("LGL", "INT", "REAL", "STR")
_DEEPEST_LIST = 4
_MOST_NESTING = 20_000  # rdata makes a nested call for each object in a workspace
_UTF8_FLAG = 8
_LATIN1_FLAG = 4


def read(name: str, data: bytes, wanted: str | None, encoding: str | None) -> list[Dataset]:
    """The object that is wanted, or all that are tables. One in a list is named as in `a$b`."""
    import rdata

    sys.setrecursionlimit(_MOST_NESTING)
    is_workspace = data.startswith(b"RD")
    tree = rdata.parser.parse_data(
        data,
        altrep_constructor_dict=_expanders(name, dict(rdata.parser.DEFAULT_ALTREP_MAP)),
        extension=".rda" if is_workspace else ".rds",
    )
    root = _Object(tree.object, encoding or tree.extra.encoding or "utf-8")
    objects = root.pairs() if is_workspace else {"": root}
    tables = dict(table for key, value in objects.items() for table in _tables(key, value, 0))
    if not tables:
        raise InputError(
            f"{name} holds no data frame, and no matrix with dimnames. In R, save the table as one."
        )
    if wanted is not None and list(tables) != [""]:
        tables = {wanted: tables[check_choice("sheet", wanted, tables)]}
    datasets = []
    fields = 0
    for tab, table in tables.items():
        is_frame = table.kind == "VEC"
        datasets.append(_data_frame(name, tab, table) if is_frame else _array(name, tab, table))
        fields += datasets[-1].frame.size
        limits.check(f"{name}, with all its tables,", fields, "fields")
    return datasets


def _expanders(name: str, expanders: dict[bytes, Any]) -> dict[bytes, Any]:
    """rdata's ways to expand R's compact vectors, with a check: 1:1e9 is stored in a few bytes."""
    fields = 0

    def counting(expand: Any) -> Any:
        def count_and_expand(state: Any) -> Any:
            nonlocal fields
            fields += abs(int(state.value[0]))
            limits.check(f"{name}, unpacked,", fields, "fields")
            return expand(state)

        return count_and_expand

    for sequence in (b"compact_intseq", b"compact_realseq"):
        expanders[sequence] = counting(expanders[sequence])
    # Numbers that R has yet to turn into text stay numbers, since rdata would spell out an NA.
    expanders[b"deferred_string"] = expanders[b"wrap_real"]
    return expanders


class _Object:
    """A node of rdata's tree."""

    def __init__(self, node: Any, encoding: str) -> None:
        self.node = node.referenced_object or node
        self.encoding = encoding  # of text that is not marked with its own
        self.kind: str = self.node.info.type.name
        self.attributes: dict[str, _Object] = {}
        if self.node.attributes and self.kind in (*_ATOMIC, "VEC"):
            self.attributes = _Object(self.node.attributes, encoding).pairs()

    def pairs(self) -> dict[str, "_Object"]:
        """The members of a pairlist, by name."""
        members = {}
        node = self.node
        while node.info.type.name == "LIST":
            symbol = node.tag.referenced_object or node.tag
            member, node = node.value
            members[self._text(symbol.value) or ""] = _Object(member, self.encoding)
        return members

    def members(self) -> list["_Object"]:
        return [_Object(node, self.encoding) for node in self.node.value]

    def values(self) -> Array:
        """An atomic vector, with NaN or None for NA."""
        values = self.node.value
        if self.kind == "STR":
            return np.array([self._text(node) for node in values], object)
        if not np.ma.is_masked(values):
            return np.asarray(values)
        if self.kind == "LGL":
            return np.array(values.tolist(), object)
        return values.astype(float).filled(np.nan)

    def texts(self, attribute: str) -> list[str]:
        """The values of an attribute, of which there are none if it is absent."""
        vector = self.attributes.get(attribute)
        return list(map(text_of, vector.values())) if vector and vector.kind in _ATOMIC else []

    def _text(self, node: Any) -> str | None:
        if node.value is None:
            return None
        encoding = self.encoding
        if node.info.gp & _UTF8_FLAG:
            encoding = "utf-8"
        elif node.info.gp & _LATIN1_FLAG:
            encoding = "cp1252"
        try:
            return node.value.decode(encoding)
        except (LookupError, UnicodeError):
            return node.value.decode("utf-8" if _is_utf8(node.value) else "cp1252", "replace")


def _is_utf8(stored: bytes) -> bool:
    return stored.decode(errors="ignore").encode() == stored


def _tables(path: str, value: _Object, depth: int) -> Iterator[tuple[str, _Object]]:
    is_frame = value.kind == "VEC" and "data.frame" in value.texts("class")
    if is_frame or (value.kind in _ATOMIC and _has_dimnames(value)):
        yield path, value
    elif value.kind == "VEC" and depth < _DEEPEST_LIST:
        keys = value.texts("names")
        uses = Counter(keys)
        for position, member in enumerate(value.members()):
            has_own_name = keys and keys[position] and uses[keys[position]] == 1
            key = keys[position] if has_own_name else str(position + 1)
            yield from _tables(f"{path}${key}" if path else key, member, depth + 1)


def _has_dimnames(value: _Object) -> bool:
    return len(value.texts("dim")) > 1 and "dimnames" in value.attributes


def _data_frame(name: str, tab: str, table: _Object) -> Dataset:
    all_variables = list(zip(table.texts("names"), table.members(), strict=True))
    variables = [(heading, variable) for heading, variable in all_variables if _is_plain(variable)]
    notes = tuple(
        f"The column {heading!r} of {name} is a list or a matrix, and was left out."
        for heading, variable in all_variables
        if not _is_plain(variable)
    )
    row_count = max((len(variable.node.value) for _, variable in variables), default=0)
    check_shape(name, row_count, len(variables))
    headings = [heading for heading, _ in variables]
    columns = [_column(variable) for _, variable in variables]
    return Dataset(
        name,
        frame_of(name, headings, columns, _row_names(table, row_count)),
        title=" ".join(table.texts("label")) or tab,
        tab=tab,
        value_labels={
            heading: dict(zip(labels.values().tolist(), labels.texts("names"), strict=False))
            for heading, variable in variables
            if (labels := variable.attributes.get("labels")) and labels.kind in _ATOMIC
        },
        variable_labels={heading: " ".join(column.texts("label")) for heading, column in variables},
        notes=notes,
    )


def _is_plain(variable: _Object) -> bool:
    """Whether a column has one value for each row, as a matrix of one column has too."""
    return variable.kind in _ATOMIC and set(variable.texts("dim")[1:]) <= {"1"}


def _row_names(table: _Object, row_count: int) -> pd.Index | None:
    stored = table.attributes.get("row.names")
    if stored is None or len(stored.node.value) != row_count:
        return None
    names = stored.values()
    is_automatic = stored.kind != "STR" and np.isnan(names[:1]).any()  # stored as c(NA, -rows)
    return None if is_automatic else pd.Index(names)


def _column(variable: _Object) -> Any:
    values = variable.values()
    classes = variable.texts("class")
    if "factor" in classes:
        level_codes, levels = pd.factorize(np.array(variable.texts("levels"), object))
        codes = np.r_[-1, level_codes][np.nan_to_num(values).astype(int)]
        return pd.Categorical.from_codes(codes, levels)
    if "Date" in classes:
        return dates_of(values, "1970", "D")
    if "POSIXct" in classes:
        return dates_of(values, "1970", "s")
    if "integer64" in classes:  # kept in the bits of a double
        whole = values.view(np.int64)
        return np.where(whole == np.iinfo(np.int64).min, np.nan, whole)
    return _without_user_missing(variable, values)


def _without_user_missing(variable: _Object, values: Array) -> Array:
    """The package haven keeps SPSS's missing values as they are, and lists them in attributes."""
    is_missing = np.zeros(len(values), bool)
    if "na_values" in variable.attributes:
        is_missing |= pd.Index(values).isin(variable.attributes["na_values"].values())
    if "na_range" in variable.attributes:
        low, high = variable.attributes["na_range"].values()
        is_missing |= (low <= values) & (values <= high)
    return np.where(is_missing, np.nan, values) if is_missing.any() else values


def _array(name: str, tab: str, array: _Object) -> Dataset:
    """A matrix as it stands. More dimensions become the levels of an index."""
    shape = [int(size) for size in array.attributes["dim"].values()]
    values = array.values().reshape(shape, order="F")
    dimnames = array.attributes["dimnames"]
    titles = dimnames.texts("names") or [""] * len(shape)
    axes = [
        pd.Index(map(text_of, names.values()), name=title or None)
        if names.kind in _ATOMIC
        else None
        for names, title in zip(dimnames.members(), titles, strict=True)
    ]
    if len(shape) == 2:
        check_shape(name, *shape)
        rows, columns = axes
        if columns is None:
            columns = pd.Index([f"V{column + 1}" for column in range(shape[1])])
        frame = frame_of(name, list(columns), list(values.T), rows)
        return Dataset(name, frame.rename_axis(columns=columns.name), title=tab, tab=tab)
    check_shape(name, math.prod(shape), len(shape) + 1)
    levels = [
        pd.Index([f"[{position + 1}]" for position in range(size)]) if axis is None else axis
        for axis, size in zip(axes, shape, strict=True)
    ]
    frame = frame_of(name, [VALUE], [values.ravel()], pd.MultiIndex.from_product(levels))
    return Dataset(name, frame, title=tab, tab=tab)
