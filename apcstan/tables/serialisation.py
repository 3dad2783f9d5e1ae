"""A table, with any strata and covariates, as the values and arrays of a saved file."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

from apcstan.arrays import Array
from apcstan.tables.covariates import Covariates
from apcstan.tables.grid import Grid
from apcstan.tables.stack import Aggregate, Stack
from apcstan.tables.table import Source, Table

_OF_STRATA = ("by", "labels", "futures", "people", "repeats", "doubts")


def serialise(stack: Stack) -> tuple[dict[str, Any], dict[str, Array]]:
    """Values for JSON, and arrays."""
    table = stack if stack.by else stack.part(0)
    details: dict[str, Any] = {
        "table": {"kind": table.kind, "per": table.per, "shape": table.grid.shape},
        "source": asdict(table.source),
    }
    arrays = table.arrays()
    if stack.by:
        details["strata"] = {name: getattr(stack, name) for name in _OF_STRATA}
        details["strata"]["aggregates"] = [asdict(aggregate) for aggregate in stack.aggregates]
    if stack.covariates:
        details["covariates"] = stack.covariates.levels
        arrays |= {"covariates": stack.covariates.values, "centre": stack.covariates.centre}
    return details, arrays


def restore(details: Mapping[str, Any], data: Mapping[str, Array]) -> Stack:
    arrays = dict(data)
    covariates = None
    if levels := details.get("covariates"):
        covariates = Covariates(levels, arrays.pop("covariates"), arrays.pop("centre"))
    values = {name: arrays.pop(name) for name in ("events", "exposure", "value")}
    table = Table(
        grid=Grid(**arrays, shape=details["table"]["shape"]),
        kind=details["table"]["kind"],
        per=details["table"]["per"],
        source=Source(**details["source"]),
        **values,
    )
    strata = dict(details.get("strata", {}))
    aggregates = tuple(Aggregate(**fields) for fields in strata.pop("aggregates", ()))
    return replace(Stack.of(table, covariates), aggregates=aggregates, **strata)
