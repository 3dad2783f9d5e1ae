"""Warnings that one call gives once, however many strata it summarises."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple, TypeVar

from apcstan.errors import ApcWarning, warn
from apcstan.models.scope import Scope

Result = TypeVar("Result")


class Caveat(NamedTuple):
    topic: str
    scope: Scope
    gravity: float  # of the caveats on one topic, the gravest is said
    message: str
    category: type[ApcWarning]


_pending: ContextVar[list[Caveat]] = ContextVar("pending caveats")


def add(caveat: Caveat) -> None:
    """Hold a caveat until the end of the work that `say_once` is running."""
    _pending.get().append(caveat)


def say_once(work: Callable[[], Result]) -> Result:
    """Do the work, then warn once on each topic. Within another such call, leave that to it.

    As a context manager, this would point its warnings at contextlib and not at the user's line.
    """
    if _pending.get(None) is not None:
        return work()
    with _collect() as caveats:
        result = work()
    for topic in dict.fromkeys(caveat.topic for caveat in caveats):
        _warn_of_gravest([caveat for caveat in caveats if caveat.topic == topic])
    return result


@contextmanager
def silence() -> Iterator[None]:
    """Drop the caveats and other warnings of a summary that is only being run again."""
    with _collect(), warnings.catch_warnings():
        warnings.simplefilter("ignore", ApcWarning)
        yield


def for_stratum(scope: Scope) -> str:
    """' for Spain', or nothing where the population is not one of several."""
    return f" for {scope.name}" if scope.name else ""


@contextmanager
def _collect() -> Iterator[list[Caveat]]:
    caveats: list[Caveat] = []
    token = _pending.set(caveats)
    try:
        yield caveats
    finally:
        _pending.reset(token)


def _warn_of_gravest(caveats: list[Caveat]) -> None:
    gravest = max(caveats, key=lambda caveat: caveat.gravity)
    strata = {caveat.scope.name for caveat in caveats if not caveat.scope.is_total}
    message = gravest.message
    if len(strata) > 1:
        message += f" This concerns {len(strata):,} strata in all."
    warn(message, gravest.category)
