"""`Clusters`: the villages, districts or households in which respondents were sampled."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from apcstan.arrays import Array
from apcstan.errors import InputError, listing
from apcstan.reading.respondents import Column, combinations

INDEPENDENT = (
    "respondents are taken as independent; if they were sampled in clusters, such as villages or "
    "districts, give regress() clusters="
)


@dataclass(frozen=True, eq=False)
class Clusters:
    columns: tuple[str, ...]  # which together identify a cluster
    of_respondent: Array  # from 0, with none left out

    @classmethod
    def of(cls, columns: Sequence[Column]) -> "Clusters":
        of_respondent, _ = combinations(column.codes for column in columns)
        clusters = cls(tuple(column.name for column in columns), of_respondent)
        if clusters.count < 2:
            raise InputError(
                f"Every row has the same value of {listing(clusters.columns)}, so there is one "
                "cluster. Name the column of the sampling units, or leave out clusters=."
            )
        return clusters

    @property
    def count(self) -> int:
        return int(self.of_respondent.max()) + 1

    def describe(self, period_of_respondent: Array) -> str:
        """In words. A code that recurs may be one place or two, so the reading is stated."""
        text = f"intervals allow for {self.count:,} clusters of {' by '.join(self.columns)}"
        _, example = combinations([self.of_respondent, period_of_respondent])
        periods_of_cluster = np.bincount(self.of_respondent[example])
        if recurring := int((periods_of_cluster > 1).sum()):
            text += f"; each of the {recurring:,} that recur in several periods is taken as one"
        return text
