"""The printed account of an edited program: its priors, and the parameters that it adds."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pandas as pd

from apcstan.arrays import Array, flat, positions
from apcstan.display import describe, number
from apcstan.errors import listing
from apcstan.models import intervals

AS_WRITTEN = "as written in the program"
UNVERIFIED = "unverified"
POINTWISE = ("log_rate", "log_lik")
_MOST_LISTED = 12  # elements of one variable


def prior_lines(
    lines: Sequence[tuple[str, str]], own_priors: Collection[str]
) -> list[tuple[str, str]]:
    """The lines of `priors.describe`, less every claim that the program does not bear out."""
    if UNVERIFIED in own_priors:
        return [("priors", f"{AS_WRITTEN}, and unverified: the saved file does not record them")]
    if "all" in own_priors:
        return [("priors", AS_WRITTEN)]
    return [(name, AS_WRITTEN if name in own_priors else text) for name, text in lines]


def others(draws: Mapping[str, Array], shown: Collection[str]) -> dict[str, Array]:
    """The variables that no table of effects or rates has."""
    skipped = {*shown, *POINTWISE}
    return {name: values for name, values in draws.items() if name not in skipped and values.size}


def of_undefined(shares: Mapping[str, float], failure: str) -> str:
    """A caution about the variables that are NaN or infinite in these shares of the draws."""
    sentences = []
    if shares:
        each = listing(f"{name} ({_percent(share)})" for name, share in shares.items())
        sentences.append(
            f"Some draws are NaN or infinite in {each}. The fit stands, but those variables are "
            "not checked for convergence, and their figures leave out those draws."
        )
    if failure:
        sentences.append(f"The program failed at some draws, first in {failure}.")
    return " ".join(sentences)


def _percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.01 else f"{100 * share:.2g}%"


def frame(variables: Mapping[str, Array]) -> pd.DataFrame:
    """A row for each element, numbered from 1 as in Stan, with its 95% interval."""
    parts = []
    for name, values in variables.items():
        labels = [_element_name(name, index) for index in np.ndindex(values.shape[2:])]
        draws = flat(values).reshape(-1, len(labels)).astype(float)
        with np.errstate(over="ignore", invalid="ignore"):  # generated quantities may be huge
            parts.append(pd.DataFrame({"parameter": labels} | _summarise_defined(draws)))
    return pd.concat(parts, ignore_index=True)


def _summarise_defined(draws: Array) -> intervals.Summary:
    """The summary of each column, over the draws in which it is finite."""
    summary = intervals.summarise(draws, 0.95)
    is_finite = np.isfinite(draws)
    for column in positions(is_finite.any(axis=0) & ~is_finite.all(axis=0)):
        defined = intervals.summarise(draws[is_finite[:, column], column], 0.95)
        for figure, value in defined.items():
            summary[figure][column] = value
    return summary


def rows(variables: Mapping[str, Array]) -> list[list[str]]:
    """A name and four figures for each element, or a name and a phrase for a long variable."""
    printed = []
    for name, values in variables.items():
        elements = frame({name: values})
        if len(elements) <= _MOST_LISTED:
            for label, *figures in elements.to_numpy().tolist():
                printed.append([label, *map(number, figures)])
        else:
            spans = f"means from {_span(elements['mean'])} and sds from {_span(elements['sd'])}"
            printed.append([name, f"{len(elements):,} values, with {spans}"])
    return printed


def text(variables: Mapping[str, Array]) -> str:
    """A paragraph to follow a printed result, or nothing."""
    printed = rows(variables)
    if not printed:
        return ""
    width = max(len(name) for name, *_ in printed)
    lines = []
    for name, *figures in printed:
        line = figures[0] if len(figures) == 1 else "{}, sd {} ({} to {})".format(*figures)
        lines.append((name.ljust(width), line))
    return describe("\n\nOther parameters: mean, sd and 95% interval", lines)


def _element_name(name: str, index: tuple[int, ...]) -> str:
    if not index:
        return name
    return f"{name}[{','.join(str(position + 1) for position in index)}]"


def _span(values: pd.Series) -> str:
    return f"{values.min():.3g} to {values.max():.3g}"
