"""Lets an analysis take events and exposure as its first two arguments, as `read` does."""

import functools
import os
import re
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from apcstan.errors import InputError
from apcstan.tables.table import Table

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

# A name that ends so is a file's even if there is no such file, and the error should say that.
_DATA_ENDING = re.compile(
    r"\.(csv|tsv|txt|xls[xm]?|ods|json|parquet|dta|sav|rds|rda|rdata|zip|gz)$", re.IGNORECASE
)


def takes_exposure_second(analysis: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """A file or a frame in second place becomes `exposure_source`, and what follows moves up."""

    @functools.wraps(analysis)
    def with_two_sources(*arguments: Any, **keywords: Any) -> Returned:
        if len(arguments) < 2 or not _is_source(arguments[1]):
            return analysis(*arguments, **keywords)
        events, exposure, *others = arguments
        if isinstance(events, Table) or isinstance(exposure, Table):
            raise InputError(
                f"{analysis.__name__}() was given two tables, and one has been read already. Read "
                "them together, with read(events, exposure), and give that one Table."
            )
        if keywords.get("exposure_source") is not None:
            raise InputError(
                "There are two tables of exposure: the second argument and exposure_source=. "
                "Give one."
            )
        keywords["exposure_source"] = exposure
        return analysis(*(events, *others), **keywords)

    return with_two_sources


def _is_source(value: Any) -> bool:
    """Whether it is a table or a file's name, and not that of a model, a coding or a column."""
    if not isinstance(value, str):
        return isinstance(value, Table | os.PathLike) or getattr(value, "ndim", None) == 2
    if value.isidentifier() or value.endswith(".stan"):
        return False
    return bool(_DATA_ENDING.search(value)) or os.path.isfile(os.path.expanduser(value))
