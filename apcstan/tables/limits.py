"""The most that is read. Past these comes a refusal, not a hang. docs/data.md states them."""

from apcstan.errors import InputError

MOST = {"bytes": 250_000_000, "fields": 100_000_000, "cells": 500_000, "effects": 3_000}
MOST_COLUMNS = 100_000  # each takes time of its own, however few the rows
YEARS_APART = 500

_READ_A_PART = "Export or save only the part that you need."
_USE_FEWER_GROUPS = (
    "Check the ages and years for a mistake, or use fewer: ages=, periods=, age_width=, "
    "period_width=. For a row for each person, use regress()."
)
_REMEDIES = {
    "bytes": _READ_A_PART,
    "fields": _READ_A_PART,
    "cells": _USE_FEWER_GROUPS,
    "effects": _USE_FEWER_GROUPS,
}


def check(subject: str, count: int, unit: str) -> None:
    if count > MOST[unit]:
        raise InputError(f"{subject} is over the limit of {MOST[unit]:,} {unit}. {_REMEDIES[unit]}")


def check_columns(name: str, count: int) -> None:
    if count > MOST_COLUMNS:
        raise InputError(
            f"{name}, at {count:,} columns, is over the limit of {MOST_COLUMNS:,} columns. "
            f"{_READ_A_PART}"
        )
