"""The most that is read. Past these comes a refusal, not a hang. docs/data.md states them."""

from apcstan.errors import InputError

_SPLIT = "Export or save only the part that you need."
_GROUP = (
    "Check the ages and years for a mistake, or use fewer: ages=, periods=, age_width=, "
    "period_width=. For a row for each person, use regress()."
)
MOST = {"bytes": 250_000_000, "fields": 100_000_000, "cells": 500_000, "effects": 3_000}
_MENDS = {"bytes": _SPLIT, "fields": _SPLIT, "cells": _GROUP, "effects": _GROUP}
YEARS_APART = 500


def check(subject: str, count: int, unit: str) -> None:
    if count > MOST[unit]:
        raise InputError(f"{subject} is over the limit of {MOST[unit]:,} {unit}. {_MENDS[unit]}")
