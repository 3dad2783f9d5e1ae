"""`Request`: the options of `read` that say how to take a table's rows, checked."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from apcstan.errors import InputError, check_choice, check_number
from apcstan.reading import column_names
from apcstan.reading.column_names import UserColumns
from apcstan.reading.label_meanings import Meanings
from apcstan.reading.regrouping import Regrouping

SECOND_ROLES = ("exposure", "rate")
ABSENT_READINGS = ("zero", "missing")
EXPOSURE_RULES = ("add", "average")

SumOver = Mapping[str, str | None]  # for each column, what the user says of its exposure


@dataclass(frozen=True)
class Request:
    user_columns: UserColumns
    per: float | None
    decimal: str | None
    scale: Any  # checked once the measures are known
    regrouping: Regrouping
    meanings: Meanings
    second: str | None
    absent: str | None
    sum_over: SumOver

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> "Request":
        per = options.get("per")
        decimal = options.get("decimal")
        return cls(
            user_columns=user_columns_of(options),
            per=None if per is None else check_number("per", per, above=0),
            decimal=check_choice("decimal", decimal, ".,") if decimal else None,
            scale=options.get("scale"),
            regrouping=Regrouping.of(options),
            meanings=Meanings.of(options.get("labels"), options.get("ages")),
            second=_choice_or_none("second", options.get("second"), SECOND_ROLES),
            absent=_choice_or_none("absent", options.get("absent"), ABSENT_READINGS),
            sum_over=check_sum_over(options.get("sum_over")),
        )


def user_columns_of(options: Mapping[str, Any]) -> UserColumns:
    return {role: options[role] for role in column_names.ROLES if options.get(role) is not None}


def check_sum_over(sum_over: Any) -> SumOver:
    """The argument `sum_over`, which is a column, a list of them or a mapping, as a mapping."""
    if sum_over is None:
        return {}
    if isinstance(sum_over, str):
        sum_over = [sum_over]
    if isinstance(sum_over, list | tuple):
        sum_over = dict.fromkeys(map(str, sum_over))
    if not isinstance(sum_over, Mapping):
        raise InputError(f"sum_over is {sum_over!r}. Give a column's name, or a list of them.")
    return {
        str(key): _choice_or_none("rule in sum_over", rule, EXPOSURE_RULES)
        for key, rule in sum_over.items()
    }


def _choice_or_none(name: str, value: Any, choices: tuple[str, ...]) -> str | None:
    return None if value is None else check_choice(name, value, choices)
