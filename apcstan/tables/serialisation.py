"""A table, with any strata and covariates, as the values and arrays of a saved file."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from apcstan.arrays import Array
from apcstan.tables.covariates import Covariates
from apcstan.tables.grid import Grid
from apcstan.tables.stack import Stack
from apcstan.tables.table import Source, Table


def parts(table: Table, covariates: Covariates | None) -> tuple[dict[str, Any], dict[str, Array]]:
    about = {"kind": table.kind, "per": table.per, "shape": table.grid.shape}
    details: dict[str, Any] = {"table": about, "source": asdict(table.source)}
    arrays = table.arrays()
    if isinstance(table, Stack):
        details["strata"] = {"by": table.by, "labels": table.labels, "futures": table.futures}
    if covariates:
        details["covariates"] = covariates.levels
        arrays |= {"covariates": covariates.values, "centre": covariates.centre}
    return details, arrays


def whole(details: Mapping[str, Any], data: Mapping[str, Array]) -> tuple[Table, Covariates | None]:
    about, arrays, levels = details["table"], dict(data), details.get("covariates")
    events, exposure, value = (arrays.pop(name) for name in ("events", "exposure", "value"))
    own = Covariates(levels, arrays.pop("covariates"), arrays.pop("centre")) if levels else None
    grid, source = Grid(**arrays, shape=about["shape"]), Source(**details["source"])
    fields = grid, about["kind"], events, exposure, value, about["per"], source
    if "strata" in details:
        return Stack(*fields, **details["strata"], covariates=own), own
    return Table(*fields), own
