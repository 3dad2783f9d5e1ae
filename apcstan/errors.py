"""The errors and warnings that apcstan raises, and the checks that every option shares."""

import difflib
import inspect
import math
import numbers
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

_PACKAGE = str(Path(__file__).parent)
_LONGEST_VALUE = 60  # characters, in a listing


class InputError(ValueError):
    """Bad data or a bad option. The message says what is wrong, where, and how to mend it."""


class WriteError(InputError, OSError):
    """A file could not be written whole. It is caught as either kind."""


class StanError(RuntimeError):
    """A Stan program could not be compiled or run."""


class ApcWarning(UserWarning):
    """The base of every warning from apcstan."""


class DataWarning(ApcWarning):
    """Some of the data were missing, set aside, or read under an assumption."""


class ConvergenceWarning(ApcWarning):
    """The draws may not represent the posterior."""


class DispersionWarning(ApcWarning):
    """The data vary more than the model allows, or its misfit lasts: intervals are too narrow."""


def warn(message: str, category: type[ApcWarning]) -> None:
    """Warn at the first caller outside apcstan, which is the line that the user can change."""
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def listing(values: Iterable[object], most: int = 12) -> str:
    """Values for a message, cut short where there are many."""
    texts = [_shorten(str(value)) for value in values]
    shown = ", ".join(texts[:most])
    if len(texts) > most:
        return f"{shown} and {len(texts) - most:,} more"
    return shown


def quoted(value: object) -> str:
    """A cell's value for a message, cut short if it is a long text."""
    return repr(_shorten(value) if isinstance(value, str) else value)


def _shorten(text: str) -> str:
    if len(text) <= _LONGEST_VALUE:
        return text
    return f"{text[: _LONGEST_VALUE - 3]}..."


def count_of(number: int, noun: str) -> str:
    """A number with its noun: '1 cell', '1,200 cells'."""
    ending = "" if number == 1 else "s"
    return f"{number:,} {noun}{ending}"


def suggestion(value: object, choices: Iterable[object]) -> str:
    """' Did you mean ...?' where a choice is close to the value, else nothing."""
    by_lower = {str(choice).lower(): str(choice) for choice in choices}
    close = difflib.get_close_matches(str(value).lower(), by_lower, n=1)
    return f" Did you mean {by_lower[close[0]]!r}?" if close else ""


def check_choice(name: str, value: Any, choices: Iterable[str]) -> str:
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise InputError(
            f"Unknown {name} {value!r}.{suggestion(value, choices)} "
            f"Choose from: {listing(choices, 30)}."
        )
    return value


def check_whole(name: str, value: Any, least: int, most: int = 2**31 - 1) -> int:
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not whole or not least <= value <= most:
        raise InputError(f"{name} is {value!r}. Give a whole number from {least} to {most:,}.")
    return int(value)


def check_number(
    name: str, value: Any, *, above: float = -math.inf, below: float = math.inf
) -> float:
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if real and above < value < below:
        return float(value)
    limits = []
    if above > -math.inf:
        limits.append(f" above {above:g}")
    if below < math.inf:
        limits.append(f" below {below:g}")
    raise InputError(f"{name} is {value!r}. Give a finite number{' and'.join(limits)}.")


def check_range(name: str, value: Any) -> tuple[float, float]:
    """A first and a last value, where None leaves that end open."""
    if not isinstance(value, tuple | list) or len(value) != 2:
        example = (1990, 2019) if name == "periods" else (15, 49)
        raise InputError(f"{name} is {value!r}. Give the first and the last, as in {example}.")
    first = 0.0 if value[0] is None else check_number(name, value[0])
    last = math.inf if value[1] is None else check_number(name, value[1])
    if first > last:
        raise InputError(f"{name} is {value!r}. Give the lower one first.")
    return first, last
