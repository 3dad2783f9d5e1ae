"""How a respondent's age, date and covariates become nodes and numbers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from apcstan.arrays import Array, positions
from apcstan.errors import InputError, check_number, listing
from apcstan.reading.respondents import Column
from apcstan.tables import labels
from apcstan.tables.grid import distinct

Span = tuple[Array, Array]

_MOST_NODES = 400
_MOST_LEVELS = 100


@dataclass(frozen=True)
class Nodes:
    """The groups of one term. `rule` says how a value finds its node: "group" (the one that it
    is in), "point" (the one whose midpoint it is) or "line" (between two, by interpolation).
    """

    low: tuple[float, ...]
    high: tuple[float, ...]
    rule: str = "group"

    def __len__(self) -> int:
        return len(self.low)

    @property
    def midpoint(self) -> Array:
        return (np.array(self.low) + self.high) / 2

    @property
    def labels(self) -> list[str]:
        pairs = zip(self.low, self.high, strict=True)
        return [labels.written(a, b) if b > a else f"{a:.7g}" for a, b in pairs]

    def place(self, values: Array, term: str) -> tuple[Array, Array]:
        """The node at or before each value, and the fraction of the way to the next."""
        starts = np.array(self.low) if self.rule == "group" else self.midpoint
        node = np.searchsorted(starts, values + 1e-6).clip(1) - 1
        past = values - starts[node]
        reach = {"group": np.array(self.high) - starts, "line": np.diff(starts, append=starts[-1])}
        width = reach.get(self.rule, 0 * starts)[node]
        for row in positions((past < -1e-6) | (past >= np.maximum(width - 1e-9, 1e-6))):
            raise InputError(
                f"The model has no {term} {values[row]:g}. Its {term}s are "
                f"{listing(self.labels, 8)}, up to {self.labels[-1]}. Give rows within these."
            )
        between = (past > 1e-6) & (self.rule == "line")
        return node, np.where(between, past / np.where(between, width, 1), 0.0)


@dataclass(frozen=True)
class Covariate:
    """A categorical covariate has a 0/1 column for each of its levels but the first."""

    name: str
    levels: tuple[str, ...] = ()
    centre: float = 0.0  # the value at which the age, period and cohort effects are given
    spread: float = 1.0  # the change that the priors take as one unit

    @property
    def columns(self) -> list[str]:
        return [f"{self.name}[{level}]" for level in self.levels[1:]] or [self.name]

    def matrix(self, column: Column) -> Array:
        """A row for each of the column's distinct values."""
        if not self.levels:
            return column.numbers()[:, None]
        texts = np.array([str(value).strip() for value in column.values])
        column.refuse(~np.isin(texts, self.levels), f"The levels are {listing(self.levels)}.")
        return (texts[:, None] == np.array(self.levels[1:])).astype(float)


@dataclass(frozen=True, eq=False)
class Rows:
    """Coded respondents, or pooled cells of them."""

    node: Mapping[str, Array]
    onward: Array  # towards the next cohort
    covariates: Array  # rows x columns

    def __len__(self) -> int:
        return len(self.onward)

    def take(self, rows: Array) -> "Rows":
        node = {term: values[rows] for term, values in self.node.items()}
        return Rows(node, self.onward[rows], self.covariates[rows])


@dataclass(frozen=True)
class Coding:
    columns: Mapping[str, str]  # role: the name of its column
    nodes: Mapping[str, Nodes]
    covariates: tuple[Covariate, ...]
    age_centre: float

    def rows(self, age: Span, period: Span, covariates: Sequence[Array]) -> Rows:
        spans = {"age": age, "period": period}
        node = {term: self.nodes[term].place(span[0], term)[0] for term, span in spans.items()}
        cohort = self.nodes["cohort"]
        born = births(self.nodes, age, period, grouped=cohort.rule == "group")
        node["cohort"], onward = cohort.place(born, "cohort")
        return Rows(node, onward, np.hstack([np.empty((len(born), 0)), *covariates]))

    @property
    def column_names(self) -> list[str]:
        return [name for covariate in self.covariates for name in covariate.columns]

    def owner(self, column: int) -> Covariate:
        return [c for c in self.covariates for _ in c.columns][column]


def covariate_of(column: Column, copies: Array | None) -> Covariate:
    """`copies` is the number of respondents in each row, if it is not one."""
    if column.is_numeric:
        values = column.numbers()
        counts = np.bincount(column.codes, copies)
        mean = float(np.average(values, weights=counts))
        spread = float(np.average((values - mean) ** 2, weights=counts) ** 0.5)
        binary = len(values) == 2 and sorted(values) == [0, 1]
        made = Covariate(column.name) if binary else Covariate(column.name, (), mean, spread)
        count = len(values)
    else:
        ordered = column.values.dtype == "category"
        texts = [
            str(v).strip() for v in (column.values.sort_values() if ordered else column.values)
        ]
        levels = tuple(dict.fromkeys(texts if ordered else sorted(texts)))
        made, count = Covariate(column.name, levels), len(levels)
        numeric = sum(text.replace(".", "", 1).lstrip("-").isdigit() for text in levels)
        if count > _MOST_LEVELS or (not ordered and numeric > max(10, count / 2)):
            raise InputError(
                f"The covariate {column.name!r} is text with {count:,} levels "
                f"({listing(levels[::-1], 4)}). Convert it with pd.to_numeric, or group it into "
                f'at most {_MOST_LEVELS} with the dtype "category".'
            )
    if count < 2:
        raise InputError(
            f"The covariate {column.name!r} is constant ({column.values[0]} in every row that is "
            "used). Leave it out."
        )
    return made


def groups(term: str, span: Span, width: float | None, origin: float | None = None) -> Nodes:
    """The groups that hold someone: those given, or of one width from `origin`."""
    low, high = span
    if width is None and term == "age" and (low == high).all():
        width = 1  # exact ages, to age at last birthday
    if width is not None:
        width = check_number(f"{term}_width", width, above=0)
        origin = np.floor(low.min()) if origin is None else origin
        start = origin + np.floor((low - origin) / width + 1e-9) * width
        for row in positions(high > start + width + 1e-6):
            raise InputError(
                f"The {term} {labels.written(low[row], high[row])} does not fit into groups of "
                f"{width:g} from {origin:g}. Give a {term}_width that is a multiple of its width."
            )
        low, high = start, start + width
    low, high, _ = distinct(low, high)
    for first in positions(high[:-1] > low[1:] + 1e-9):
        both = " and ".join(labels.written(low[i], high[i]) for i in (first, first + 1))
        raise InputError(f"The {term}s {both} overlap. Recode them.")
    return _nodes(term, low, high, "group")


def births(nodes: Mapping[str, Nodes], age: Span, period: Span, grouped: bool) -> Array:
    """Period less age: the respondent's own for grouped cohorts, else those of the cell."""
    if grouped:
        return (period[0] + period[1] - age[0] - age[1]) / 2
    spans = {"age": age, "period": period}
    at = {t: nodes[t].midpoint[nodes[t].place(span[0], t)[0]] for t, span in spans.items()}
    return at["period"] - at["age"]


def cohorts(
    nodes: Mapping[str, Nodes], age: Span, period: Span, width: float | None, may_group: bool
) -> Nodes:
    """A node for each diagonal where they lie on a lattice, else evenly spaced nodes."""
    if width is not None and may_group:
        born = births(nodes, age, period, grouped=True)
        return groups("cohort", (born, born), width, 0)
    at = np.unique(births(nodes, age, period, grouped=False).round(7))
    usual = {t: float(np.median(np.subtract(nodes[t].high, nodes[t].low))) for t in nodes}
    step = np.gcd.reduce(np.round(np.diff(at) * 1e6).astype(np.int64)) / 1e6
    if width is None and (len(at) == 1 or step >= min(1, usual["age"])):
        half = (usual["age"] + usual["period"]) / 2
        return _nodes("cohort", at - half, at + half, "point")
    step = usual["age"] if width is None else check_number("cohort_width", width, above=0)
    first, last = np.floor(at[0] / step - 0.5), np.ceil(at[-1] / step - 0.5)
    low = np.arange(first, min(last, first + _MOST_NODES) + 1) * step
    return _nodes("cohort", low, low + step, "line")


def _nodes(term: str, low: Array, high: Array, rule: str) -> Nodes:
    if len(low) > _MOST_NODES:
        raise InputError(
            f"There are more than {_MOST_NODES} distinct {term}s. Group them with {term}_width=."
        )
    return Nodes(tuple(low.tolist()), tuple(high.tolist()), rule)
