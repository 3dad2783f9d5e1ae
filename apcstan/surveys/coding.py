"""How a respondent's age, date and covariates become nodes and numbers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from apcstan.arrays import Array, positions
from apcstan.errors import InputError, check_number, listing
from apcstan.reading.respondents import Column
from apcstan.tables import labels
from apcstan.tables.grid import distinct_intervals

Span = tuple[Array, Array]

_MOST_NODES = 400
_MOST_LEVELS = 100
_SAME_TIME = 1e-6  # in years: ages or dates that differ by less are the same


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
        return [
            labels.label_of(low, high) if high > low else f"{low:.7g}"
            for low, high in zip(self.low, self.high, strict=True)
        ]

    def place(self, values: Array, term: str) -> tuple[Array, Array]:
        """The node at or before each value, and the fraction of the way to the next."""
        starts, widths = self._reach()
        node = np.searchsorted(starts, values + _SAME_TIME).clip(1) - 1
        offset = values - starts[node]
        width = widths[node]
        outside = (offset < -_SAME_TIME) | (offset >= np.maximum(width - 1e-9, _SAME_TIME))
        if outside.any():
            raise InputError(
                f"The model has no {term} {values[outside][0]:g}. Its {term}s are "
                f"{listing(self.labels, 8)}, up to {self.labels[-1]}. Give rows within these."
            )
        onward = np.zeros(len(values))
        if self.rule == "line":
            between = offset > _SAME_TIME
            onward[between] = offset[between] / width[between]
        return node, onward

    def midpoint_at(self, values: Array, term: str) -> Array:
        """The midpoint of each value's node."""
        node, _ = self.place(values, term)
        return self.midpoint[node]

    def _reach(self) -> tuple[Array, Array]:
        """The least value that each node takes, and how far above that it goes on taking them."""
        if self.rule == "group":
            starts = np.array(self.low)
            return starts, np.array(self.high) - starts
        starts = self.midpoint
        if self.rule == "line":
            return starts, np.diff(starts, append=starts[-1])
        return starts, np.zeros(len(starts))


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
            return column.as_codes().numbers()[:, None]
        texts = np.array([str(value).strip() for value in column.values], object)
        column.refuse(
            ~np.isin(texts, np.array(self.levels, object)),
            f"The levels are {listing(self.levels)}.",
        )
        return (texts[:, None] == np.array(self.levels[1:], object)).astype(float)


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
    """All that is needed to code a respondent, whether one of the sample or a new one."""

    columns: Mapping[str, str]  # role: the name of its column
    nodes: Mapping[str, Nodes]
    covariates: tuple[Covariate, ...]
    age_centre: float

    def rows(self, age: Span, period: Span, covariates: Sequence[Array]) -> Rows:
        age_node, _ = self.nodes["age"].place(age[0], "age")
        period_node, _ = self.nodes["period"].place(period[0], "period")
        cohort = self.nodes["cohort"]
        born = births(self.nodes, age, period, grouped=cohort.rule == "group")
        cohort_node, onward = cohort.place(born, "cohort")
        node = {"age": age_node, "period": period_node, "cohort": cohort_node}
        no_columns = np.empty((len(born), 0))  # gives the shape where there is no covariate
        return Rows(node, onward, np.hstack([no_columns, *covariates]))

    @property
    def column_names(self) -> list[str]:
        return [name for covariate in self.covariates for name in covariate.columns]

    def owner(self, column: int) -> Covariate:
        """The covariate to which a column belongs."""
        owners = [covariate for covariate in self.covariates for _ in covariate.columns]
        return owners[column]


def covariate_of(column: Column, copies: Array | None) -> Covariate:
    """The coding of a column. `copies` is the number of respondents in each row, if not one."""
    if column.is_numeric:
        covariate = _numeric_covariate(column, copies)
        distinct_values = len(column.values)
    else:
        covariate = _categorical_covariate(column)
        distinct_values = len(covariate.levels)
    if distinct_values < 2:
        raise InputError(
            f"The covariate {column.name!r} is constant ({column.values[0]} in every row that is "
            "used). Leave it out."
        )
    return covariate


def _numeric_covariate(column: Column, copies: Array | None) -> Covariate:
    values = column.numbers()
    if len(values) == 2 and sorted(values) == [0, 1]:
        return Covariate(column.name)
    counts = np.bincount(column.codes, copies)
    mean = float(np.average(values, weights=counts))
    spread = float(np.average((values - mean) ** 2, weights=counts) ** 0.5)
    return Covariate(column.name, centre=mean, spread=spread)


def _categorical_covariate(column: Column) -> Covariate:
    """The levels are in the order of a "category" dtype, or else of the alphabet."""
    is_category = column.values.dtype == "category"
    if is_category:
        texts = [str(value).strip() for value in column.values.sort_values()]
    else:
        texts = sorted(str(value).strip() for value in column.values)
    levels = tuple(dict.fromkeys(texts))
    numerals = sum(text.replace(".", "", 1).lstrip("-").isdigit() for text in levels)
    is_numbers_as_text = not is_category and numerals > max(10, len(levels) / 2)
    if len(levels) > _MOST_LEVELS or is_numbers_as_text:
        raise InputError(
            f"The covariate {column.name!r} is text with {len(levels):,} levels "
            f"({listing(levels[::-1], 4)}). Convert it with pd.to_numeric, or group it into "
            f'at most {_MOST_LEVELS} with the dtype "category".'
        )
    return Covariate(column.name, levels)


def groups(term: str, span: Span, width: float | None, origin: float | None = None) -> Nodes:
    """The groups that hold someone: those given, or of one width from `origin`."""
    low, high = span
    if width is None and term == "age" and (low == high).all():
        width = 1  # exact ages, to age at last birthday
    if width is not None:
        low, high = _regroup(term, span, width, origin)
    low, high, _ = distinct_intervals(low, high)
    overlaps_next = high[:-1] > low[1:] + 1e-9
    if overlaps_next.any():
        first = positions(overlaps_next)[0]
        both = " and ".join(labels.label_of(low[i], high[i]) for i in (first, first + 1))
        raise InputError(f"The {term}s {both} overlap. Recode them.")
    return _nodes(term, low, high, "group")


def _regroup(term: str, span: Span, width: float, origin: float | None) -> Span:
    """The group of this width into which each row falls."""
    low, high = span
    width = check_number(f"{term}_width", width, above=0)
    if origin is None:
        origin = np.floor(low.min())
    start = origin + np.floor((low - origin) / width + 1e-9) * width
    overhangs = high > start + width + _SAME_TIME
    if overhangs.any():
        row = positions(overhangs)[0]
        raise InputError(
            f"The {term} {labels.label_of(low[row], high[row])} does not fit into groups of "
            f"{width:g} from {origin:g}. Give a {term}_width that is a multiple of its width."
        )
    return start, start + width


def births(nodes: Mapping[str, Nodes], age: Span, period: Span, grouped: bool) -> Array:
    """Period less age: the respondent's own for grouped cohorts, else those of the cell."""
    age_low, age_high = age
    period_low, period_high = period
    if grouped:
        return (period_low + period_high - age_low - age_high) / 2
    cell_age = nodes["age"].midpoint_at(age_low, "age")
    cell_period = nodes["period"].midpoint_at(period_low, "period")
    return cell_period - cell_age


def cohorts(
    nodes: Mapping[str, Nodes], age: Span, period: Span, width: float | None, may_group: bool
) -> Nodes:
    """A node for each diagonal where they lie on a lattice, else evenly spaced nodes."""
    if width is not None and may_group:
        born = births(nodes, age, period, grouped=True)
        return groups("cohort", (born, born), width, origin=0)
    diagonals = np.unique(births(nodes, age, period, grouped=False).round(7))
    if width is not None:
        return _evenly_spaced_cohorts(diagonals, check_number("cohort_width", width, above=0))
    age_width = _usual_width(nodes["age"])
    if len(diagonals) == 1 or _lattice_step(diagonals) >= min(1, age_width):
        half = (age_width + _usual_width(nodes["period"])) / 2
        return _nodes("cohort", diagonals - half, diagonals + half, "point")
    return _evenly_spaced_cohorts(diagonals, age_width)


def _usual_width(nodes: Nodes) -> float:
    return float(np.median(np.subtract(nodes.high, nodes.low)))


def _lattice_step(diagonals: Array) -> float:
    """The greatest step of which every gap is a multiple, to a millionth of a year."""
    millionths = np.round(np.diff(diagonals) * 1e6).astype(np.int64)
    return np.gcd.reduce(millionths) / 1e6


def _evenly_spaced_cohorts(diagonals: Array, step: float) -> Nodes:
    """Nodes whose midpoints reach from the first diagonal to the last."""
    first = np.floor(diagonals[0] / step - 0.5)
    last = np.ceil(diagonals[-1] / step - 0.5)
    last = min(last, first + _MOST_NODES)  # one too many is enough to be refused
    low = np.arange(first, last + 1) * step
    return _nodes("cohort", low, low + step, "line")


def _nodes(term: str, low: Array, high: Array, rule: str) -> Nodes:
    if len(low) > _MOST_NODES:
        raise InputError(
            f"There are more than {_MOST_NODES} distinct {term}s. Group them with {term}_width=."
        )
    return Nodes(tuple(low.tolist()), tuple(high.tolist()), rule)
