"""An analysis of one population, done for each stratum."""

import os
from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from apcstan.errors import InputError, listing
from apcstan.models.strata_fit import StratumFit
from apcstan.reading import column_names, layouts, row_filter
from apcstan.reading.notes import Notes


def has_strata(result: Any) -> bool:
    return bool(getattr(result, "strata", ()))


def by_stratum(result: Any, analysis: Callable[[Any], pd.DataFrame]) -> pd.DataFrame:
    """The rows of every stratum of a fit or a forecast, with the strata's columns first."""
    labels = getattr(result, "fit", result)._stack.frame()
    parts = [analysis(result.stratum(name)) for name in result.strata]
    labels = labels.rename(columns=lambda c: f"{c}_" if c in parts[0] else c)  # as in `rates`
    rows = labels.loc[labels.index.repeat(list(map(len, parts)))].reset_index(drop=True)
    return rows.join(pd.concat(parts, ignore_index=True))


def rows(result: Any, analysis: Callable[[Any], pd.DataFrame]) -> pd.DataFrame:
    """`by_stratum`, or the analysis alone where there are no strata."""
    return by_stratum(result, analysis) if has_strata(result) else analysis(result)


def check_one(result: Any, what: str, instead: str = "") -> None:
    """Refuse strata where one population is needed. Their shared effects describe none."""
    if has_strata(result):
        raise InputError(
            f"{what} is for one population, and this has {len(result.strata)} strata. Give it "
            f".stratum({result.strata[0]!r}), or .total() for all of them added up.{instead}"
        )


def exposure_options(
    fit: Any, exposure: Any, options: dict[str, Any], of_all: bool
) -> dict[str, Any]:
    """The options of `read`, with those that pick a stratum's rows out of a table of exposure.

    `of_all` says that it was given for every stratum, and so must tell them apart.
    """
    given = options.get("where") or {}
    if exposure is None or not isinstance(fit, StratumFit) or not isinstance(given, Mapping):
        return options
    stack, present = fit._joint._stack, strata_in(exposure, fit, options)
    # Everyone is at risk of every cause, so a population has no column for one.
    lacking = [c for c in stack.by if c not in present and not row_filter.is_of_events(c)]
    if of_all and lacking:
        raise InputError(
            f"Each stratum has an exposure of its own. Give a table with {listing(lacking)} among "
            "its columns."
        )
    own = {
        c: text for c, text in zip(stack.by, stack.labels[fit._index], strict=True) if c in present
    }
    return options | {"where": own | dict(given)} if own else options


def strata_in(exposure: Any, fit: Any, options: Mapping[str, Any]) -> list[str]:
    """Those of the strata's columns that a table of exposure has."""
    labelled = isinstance(exposure, pd.Series) and exposure.index.nlevels > 1
    if not (labelled or isinstance(exposure, pd.DataFrame | str | os.PathLike)):
        return []
    axes = {term: options[term] for term in column_names.AXES if options.get(term) is not None}
    found = layouts.locate(exposure, axes, options.get("sheet"), options.get("encoding"), Notes())
    return [c for c in fit._joint._stack.by if row_filter.columns_for(found.frame, c)]
