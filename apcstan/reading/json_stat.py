"""JSON-stat, versions 1 and 2: a cube of values, as a row for each.

A link to a dataset or a dimension that is kept elsewhere is never followed.
"""

import json
import math
from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from apcstan.arrays import Array
from apcstan.errors import InputError, check_choice, listing
from apcstan.reading import units
from apcstan.reading.dataset import Dataset, check_shape, frame_of
from apcstan.reading.raw_table import VALUE
from apcstan.tables import limits

# The standard leaves the meaning of a status to the publisher. These are the usual ones.
_STATUS_MARKS = {"c": "suppressed", "confidential": "suppressed", "x": "suppressed", "-": "-"}
_NOT_AVAILABLE = ".."


class _Dimension(NamedTuple):
    key: str
    heading: str
    labels: dict[str, str]  # by code, in the order of the cube
    unit: str  # of its one category, if it has no others


def read(name: str, text: str, wanted: str | None) -> list[Dataset]:
    """The dataset that is wanted, or all of a bundle or a collection."""
    limits.check(name, text.count(","), "fields")
    document = json.loads(text)
    cubes = _cubes(document)
    if not cubes:
        raise _other_json_error(name, document)
    if wanted is not None and list(cubes) != [""]:
        cubes = {wanted: cubes[check_choice("sheet", wanted, cubes)]}
    fields = 0
    for cube in cubes.values():
        sizes = _sizes(name, cube)
        check_shape(name, math.prod(sizes), len(sizes) + 1)
        fields += math.prod(sizes) * (len(sizes) + 1)
    limits.check(f"{name}, with all its datasets,", fields, "fields")
    is_chosen = len(cubes) > 1 or wanted is not None
    return [_dataset(name, key if is_chosen else "", cube) for key, cube in cubes.items()]


def _cubes(document: Any) -> dict[str, Any]:
    if _is_cube(document):
        return {"": document}
    if not isinstance(document, dict):
        return {}
    if document.get("class") != "collection":
        return {key: cube for key, cube in document.items() if _is_cube(cube)}
    items = [item for item in document.get("link", {}).get("item", []) if _is_cube(item)]
    uses = Counter(item.get("label") for item in items)
    return {
        item["label"] if item.get("label") and uses[item["label"]] == 1 else str(position): item
        for position, item in enumerate(items, 1)
    }


def _is_cube(value: Any) -> bool:
    return isinstance(value, dict) and isinstance(value.get("dimension"), dict) and "value" in value


def _other_json_error(name: str, document: Any) -> InputError:
    keys = document if isinstance(document, dict) else {}
    if keys.get("format") == "apcstan batch":
        return InputError(
            f"{name} is a record that apcstan keeps of a batch, not data. Open a fit, which is a "
            ".nc file beside it, with apcstan.load. Here, give the data's own file."
        )
    if keys.get("class") in ("dataset", "collection", "dimension"):
        return InputError(
            f"{name} is JSON-stat without values, and links are not followed. Download the "
            "dataset itself."
        )
    return InputError(
        f"{name} is JSON, but not JSON-stat. Export the table as JSON-stat or CSV, or give a "
        "DataFrame from pandas.read_json. A saved fit is a .nc file, which apcstan.load opens."
    )


def _property(cube: dict[str, Any], key: str) -> Any:
    """Version 1 keeps `id`, `size` and `role` among the dimensions."""
    return cube[key] if "id" in cube and key in cube else cube["dimension"].get(key)


def _sizes(name: str, cube: dict[str, Any]) -> list[int]:
    sizes = [int(size) for size in _property(cube, "size")]
    if min(sizes, default=0) < 1:
        raise InputError(f"{name} is empty. Check the export.")
    limits.check_columns(name, len(sizes))
    return sizes


def _dataset(name: str, tab: str, cube: dict[str, Any]) -> Dataset:
    sizes = _sizes(name, cube)
    count = math.prod(sizes)
    dimensions = [_dimension(key, cube["dimension"][key]) for key in _property(cube, "id")]
    headings = _headings(dimensions)
    columns: list[Any] = []
    run = count  # the last dimension changes fastest
    for dimension, size in zip(dimensions, sizes, strict=True):
        if len(dimension.labels) != size:
            raise ValueError(f"{dimension.key} does not have {size:,} categories")
        run //= size
        positions = np.tile(np.repeat(np.arange(size), run), count // (size * run))
        columns.append(pd.Categorical.from_codes(positions, list(dimension.labels), ordered=True))
    values, notes = _values(name, cube, count)

    roles = _property(cube, "role") or {}
    title = [str(cube.get("label") or "")]
    variable_labels = {}
    for heading, dimension in zip(headings, dimensions, strict=True):
        if dimension.key in roles.get("metric", ()) and len(dimension.labels) == 1:
            title += dimension.labels.values()
        title.append(dimension.unit)
        variable_labels[heading] = (
            "year" if dimension.key in roles.get("time", ()) else dimension.key
        )
    return Dataset(
        name,
        frame_of(name, [*headings, VALUE], [*columns, values]),
        title="\n".join(filter(None, title)),
        tab=tab,
        value_labels={
            heading: dimension.labels
            for heading, dimension in zip(headings, dimensions, strict=True)
        },
        variable_labels=variable_labels,
        code_names={
            heading: dimension.key for heading, dimension in zip(headings, dimensions, strict=True)
        },
        notes=notes,
    )


def _dimension(key: str, description: dict[str, Any]) -> _Dimension:
    if "category" not in description:
        raise ValueError(f"{key} has no categories, and links are not followed")
    category = description["category"]
    stated = category.get("label") or {}
    index = category.get("index", list(stated))
    codes = [str(code) for code in index]
    if isinstance(index, dict):
        if sorted(map(int, index.values())) != list(range(len(index))):
            raise ValueError(f"the index of {key} has gaps")
        codes.sort(key=lambda code: int(index[code]))
    labels = {code: str(stated.get(code) or code) for code in codes}
    heading = str(description.get("label") or key)
    scales = {code: _scale((category.get("unit") or {}).get(code)) for code in codes}
    if len(codes) == 1:
        return _Dimension(key, heading, labels, scales[codes[0]])
    for code, scale in scales.items():
        if scale and not units.mentions_unit(labels[code]):
            labels[code] += f" ({scale})"
    return _Dimension(key, heading, labels, "")


def _scale(unit: Any) -> str:
    """What a category's unit says of a scale, such as "thousands" or "per 100,000", if anything."""
    if not isinstance(unit, dict):
        return ""
    for text in (unit.get("label"), unit.get("base")):
        if text and units.mentions_unit(f"({text})"):
            return str(text)
    power = int(unit.get("multiplier") or 0)
    if abs(power) > 12:
        raise ValueError(f"a unit has the multiplier {power}")
    return f"x {10**power}" if power else ""


def _headings(dimensions: list[_Dimension]) -> list[str]:
    uses = Counter([VALUE, *(dimension.heading for dimension in dimensions)])
    return [
        dimension.heading
        if uses[dimension.heading] == 1
        else f"{dimension.heading} ({dimension.key})"
        for dimension in dimensions
    ]


def _values(name: str, cube: dict[str, Any], count: int) -> tuple[Array, tuple[str, ...]]:
    """The values, with a mark where a status explains a gap; and a note of other statuses."""
    values = _spread(cube["value"], count)
    status = cube.get("status") or {}
    if isinstance(status, list) and len(status) == 1:
        status = status[0]
    statuses = np.full(count, status, object) if isinstance(status, str) else _spread(status, count)
    is_absent = pd.isna(values)
    has_status = ~pd.isna(statuses) & (statuses != "")
    is_explained = is_absent & has_status
    values[is_explained] = [
        _STATUS_MARKS.get(str(text).strip("|: ").lower(), _NOT_AVAILABLE)
        for text in statuses[is_explained]
    ]
    flags = Counter(map(str, statuses[has_status & ~is_absent]))
    notes: tuple[str, ...] = ()
    if flags:
        counts = listing(f"{flag!r} on {number:,}" for flag, number in flags.items())
        notes = (f"Values of {name} that have a status ({counts}) are taken as they stand.",)
    if not any(isinstance(value, str) for value in values):
        return values.astype(float), notes
    return values, notes


def _spread(entries: Any, count: int) -> Array:
    """An entry for each cell, from a full list, or from an object that has only some positions."""
    spread = np.full(count, None, object)
    if isinstance(entries, dict):
        positions = [int(position) for position in entries]
        entries = list(entries.values())
        if min(positions, default=0) < 0 or max(positions, default=0) >= count:
            raise ValueError(f"it has a value outside its {count:,} cells")
    elif len(entries) == count:
        positions = list(range(count))
    else:
        raise ValueError(f"it has {len(entries):,} values for {count:,} cells")
    if not set(map(type, entries)) <= {int, float, str, type(None)}:
        raise ValueError("a value is neither a number nor text")
    spread[positions] = np.array(entries, object)
    return spread
