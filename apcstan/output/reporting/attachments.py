"""Figures and tables as addresses that hold their own data."""

import base64
import io
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pandas as pd

from apcstan import plots
from apcstan.analysis.estimable import Estimable
from apcstan.output import export

_CAPTIONS = {
    "local_drift": "The average yearly change at each age. Below zero is a fall.",
    "longitudinal_age": "The course that one generation follows as it grows older.",
    "period_rate_ratio": "Each period against a reference period, with the whole trend included.",
    "cohort_rate_ratio": "Each generation against a reference one, with the whole trend included.",
    "period_deviation": "How far each period lies above or below the steady trend.",
    "cohort_deviation": "How far each generation lies above or below the steady trend.",
}


def picture(alt: str, plot: Callable[..., Any], result: Any, **options: Any) -> dict[str, str]:
    return pictures([alt], plot, result, **options)[0]


def pictures(
    alts: list[str],
    plot: Callable[..., Any],
    result: Any,
    size: tuple[float, float] = (4.5, 3.4),
    **options: Any,
) -> list[dict[str, str]]:
    """Each panel as an image of its own, so that they stack on a narrow screen."""
    from matplotlib.figure import Figure

    figures = [Figure(size, layout="constrained") for _ in alts]
    plot(result, ax=[figure.add_subplot() for figure in figures], **options)
    made = []
    for alt, figure in zip(alts, figures, strict=True):
        figure.savefig(data := io.BytesIO(), format="svg", dpi=200, metadata={"Date": None})
        made.append({"alt": f"Plot: {alt}", "source": _address("image/svg+xml", data.getvalue())})
    return made


def determined(found: Estimable, terms: Sequence[str]) -> list[dict[str, str]]:
    """The estimable functions of a model with these terms, each with a line on how to read it."""
    over_time = [term for term in terms if term != "age"]
    names = ["local_drift", "longitudinal_age"]
    names += [f"{term}_{kind}" for kind in ("rate_ratio", "deviation") for term in over_time]
    return [
        picture(name.replace("_", " "), plots.estimable, found, functions=name)
        | {"caption": _CAPTIONS[name]}
        for name in names
    ]


def downloads(tables: Mapping[str, pd.DataFrame]) -> dict[str, str]:
    return {n: _address("text/csv", export.csv_text(frame).encode()) for n, frame in tables.items()}


def _address(kind: str, data: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(data).decode()}"
