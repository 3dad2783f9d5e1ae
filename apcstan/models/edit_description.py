"""What a result says of a program that is not a shipped one: its priors and its parameters."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pandas as pd

from apcstan.arrays import Array, flat
from apcstan.display import described, number
from apcstan.models import intervals

AS_WRITTEN = "as written in the program"
UNVERIFIED = "unverified"
POINTWISE = ("log_rate", "log_lik")
_MOST_LISTED = 12  # elements of one variable


def prior_lines(lines: Sequence[tuple[str, str]], own: Collection[str]) -> list[tuple[str, str]]:
    """The lines of `priors.describe`, less every claim that the program does not bear out."""
    if UNVERIFIED in own:
        return [("priors", f"{AS_WRITTEN}, and unverified: the saved file does not record them")]
    if "all" in own:
        return [("priors", AS_WRITTEN)]
    return [(name, AS_WRITTEN if name in own else text) for name, text in lines]


def others(draws: Mapping[str, Array], shown: Collection[str]) -> dict[str, Array]:
    """The variables that no table of effects or rates has."""
    return {n: v for n, v in draws.items() if n not in (*shown, *POINTWISE) and v.size}


def frame(variables: Mapping[str, Array]) -> pd.DataFrame:
    """A row for each element, numbered from 1 as in Stan, with its 95% interval."""
    parts = []
    for name, values in variables.items():
        places = (",".join(str(i + 1) for i in at) for at in np.ndindex(values.shape[2:]))
        labels = [f"{name}[{place}]" if place else name for place in places]
        with np.errstate(invalid="ignore", over="ignore"):  # generated quantities may be infinite
            columns = intervals.summarise(flat(values).reshape(-1, len(labels)).astype(float), 0.95)
        parts.append(pd.DataFrame({"parameter": labels} | columns))
    return pd.concat(parts, ignore_index=True)


def rows(variables: Mapping[str, Array]) -> list[list[str]]:
    """A name and four figures for each element, or a name and a phrase for a long variable."""
    made = []
    for name, values in variables.items():
        own = frame({name: values})
        if len(own) <= _MOST_LISTED:
            made += [[label, *map(number, rest)] for label, *rest in own.to_numpy().tolist()]
            continue
        means, sds = (f"{own[c].min():.3g} to {own[c].max():.3g}" for c in ("mean", "sd"))
        made.append([name, f"{len(own):,} values, with means from {means} and sds from {sds}"])
    return made


def text(variables: Mapping[str, Array]) -> str:
    """A paragraph to follow a printed result, or nothing."""
    lines = [
        (name, figures[0] if len(figures) == 1 else "{}, sd {} ({} to {})".format(*figures))
        for name, *figures in rows(variables)
    ]
    width = max((len(name) for name, _ in lines), default=0)
    heading = "\n\nOther parameters: mean, sd and 95% interval"
    return described(heading, [(name.ljust(width), line) for name, line in lines]) * bool(lines)
