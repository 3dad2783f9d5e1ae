"""`Scope`: the strata that a result shows. `by_population` is the one loop over them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol, Self, TypeVar

import pandas as pd

from apcstan.errors import InputError
from apcstan.tables.stack import Aggregate, Stack


@dataclass(frozen=True, eq=False)
class Scope:
    """One stratum, a total of strata, or else all of them side by side."""

    stack: Stack
    index: int | None = None
    is_total: bool = False
    aggregate: Aggregate | None = None  # where the total is of its members, and not of all

    @staticmethod
    def whole(stack: Stack) -> "Scope":
        """The scope of a new fit: every stratum, or the one population."""
        return Scope(stack) if stack.by else Scope(stack, index=0)

    @property
    def strata(self) -> tuple[str, ...]:
        """The names of the strata side by side. It is empty where one population is shown."""
        if self.index is not None or self.is_total:
            return ()
        return self.stack.names

    @property
    def name(self) -> str | None:
        """The name of the stratum, if this is one among several."""
        return ", ".join(self.label.values()) if self.label else None

    @property
    def label(self) -> dict[str, str]:
        """The stratum's value in each of the strata's columns. It is empty for any other scope."""
        if self.aggregate:
            return dict(zip(self.stack.by, self.aggregate.label, strict=True))
        if self.index is None:
            return {}
        return dict(zip(self.stack.by, self.stack.labels[self.index], strict=True))

    @property
    def is_part(self) -> bool:
        """Whether this is a stratum or the total of a fit with strata."""
        return bool(self.stack.by) and not self.strata

    @property
    def is_total_of_all(self) -> bool:
        """Whether this is the total that `total` gives, and not one aggregate."""
        return self.is_total and not self.aggregate

    @property
    def indices(self) -> list[int]:
        """The strata that enter what is shown."""
        if self.aggregate:
            return list(self.aggregate.members)
        if self.is_total:
            return self.stack.counted
        if self.index is None:
            return list(range(self.stack.count))
        return [self.index]

    @property
    def summands(self) -> Stack:
        """The stack of the strata that a total adds up."""
        strata = self.indices if self.aggregate else self.stack.counted
        return self.stack if len(strata) == self.stack.count else self.stack.subset(strata)

    def stratum(self, name: Any) -> "Scope":
        stratum = self.stack.find(name)
        if isinstance(stratum, Aggregate):
            return Scope(self.stack, is_total=True, aggregate=stratum)
        return Scope(self.stack, index=stratum)

    def total(self) -> "Scope":
        if self.stack.kind != "counts":
            raise InputError(
                "Strata are added up by their exposure, and this table has none. Give events and "
                "exposure, or take one at a time with stratum()."
            )
        return Scope(self.stack, is_total=True)


class View(Protocol):
    """The internal value of a fit or of a forecast."""

    @property
    def scope(self) -> Scope: ...

    def at(self, scope: Scope) -> Self:
        """The same joint result in another scope."""


AnyView = TypeVar("AnyView", bound=View)


def strata_of(view: AnyView) -> Iterator[AnyView]:
    """A view of each stratum that enters this one. They are made in turn, to save memory."""
    scope = view.scope
    return (view.at(Scope(scope.stack, index)) for index in scope.indices)


def by_population(view: AnyView, table_of: Callable[[AnyView], pd.DataFrame]) -> pd.DataFrame:
    """The table of one population, or those of all strata with the strata's columns first."""
    if not view.scope.strata:
        return table_of(view)
    return with_strata_columns(view.scope.stack, [table_of(part) for part in strata_of(view)])


def with_strata_columns(stack: Stack, tables: list[pd.DataFrame]) -> pd.DataFrame:
    """A table for each stratum, end to end."""
    labelled = [with_label(Scope(stack, index), table) for index, table in enumerate(tables)]
    return pd.concat(labelled, ignore_index=True)


def with_label(scope: Scope, table: pd.DataFrame) -> pd.DataFrame:
    """A stratum's table, with its columns first. One whose name is taken gets an underscore."""
    label = {f"{name}_" if name in table else name: text for name, text in scope.label.items()}
    return pd.concat([pd.DataFrame(label, table.index), table], axis=1)


def has_strata(result: Any) -> bool:
    """Whether a result of any kind shows strata side by side."""
    return bool(getattr(result, "strata", ()))


def check_one_population(result: Any, subject: str, alternative: str = "") -> None:
    """Refuse strata where one population is needed. Their shared effects describe none."""
    if has_strata(result):
        raise InputError(
            f"{subject} is for one population, and this has {len(result.strata)} strata. Give it "
            f".stratum({result.strata[0]!r}), or .total() for all of them added up.{alternative}"
        )
