"""Figures and tables as addresses that hold their own data."""

import base64
import io
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from apcstan.analysis.estimable import Estimable
from apcstan.classical.estimate import Estimate
from apcstan.models.fit import Fit
from apcstan.output import export
from apcstan.output.plots import saving
from apcstan.output.plots.estimable import estimable as plot_estimable
from apcstan.output.plots.rates import observed as plot_observed

Picture = dict[str, str]  # "alt" and "source", and perhaps a "caption"

_CAPTIONS = {
    "local_drift": "The average yearly change at each age. Below zero is a fall.",
    "longitudinal_age": "The course that one generation follows as it grows older.",
    "period_rate_ratio": "Each period against a reference period, with the whole trend included.",
    "cohort_rate_ratio": "Each generation against a reference one, with the whole trend included.",
    "period_deviation": "How far each period lies above or below the steady trend.",
    "cohort_deviation": "How far each generation lies above or below the steady trend.",
}


@dataclass(frozen=True, eq=False)
class Download:
    """A table, which a template writes as the address of its CSV."""

    table: pd.DataFrame

    def __str__(self) -> str:
        return _address("text/csv", export.csv_text(self.table).encode())


def picture(alt: str, plot: Callable[..., Any], result: Any, **options: Any) -> Picture:
    return pictures([alt], plot, result, **options)[0]


def pictures(
    alts: list[str],
    plot: Callable[..., Any],
    result: Any,
    size: tuple[float, float] = (4.5, 3.4),
    **options: Any,
) -> list[Picture]:
    """Each panel as an image of its own, so that they stack on a narrow screen."""
    figures = [Figure(size, layout="constrained") for _ in alts]
    plot(result, ax=[figure.add_subplot() for figure in figures], **options)
    return [
        {"alt": f"Plot: {alt}", "source": _address("image/svg+xml", _svg(figure))}
        for alt, figure in zip(alts, figures, strict=True)
    ]


def observed_pictures(fit: Fit | Estimate) -> list[Picture]:
    """The data, with a line for each age: against the period, and against the cohort."""
    views = ("period by age", "cohort by age")
    return [picture(view, plot_observed, fit, views=view) for view in views]


def estimable_pictures(functions: Estimable, terms: Sequence[str]) -> list[Picture]:
    """The estimable functions of a model with these terms, each with a line on how to read it."""
    over_time = [term for term in terms if term != "age"]
    names = ["local_drift", "longitudinal_age"]
    names += [f"{term}_rate_ratio" for term in over_time]
    names += [f"{term}_deviation" for term in over_time]
    captioned = []
    for name in names:
        image = picture(name.replace("_", " "), plot_estimable, functions, functions=name)
        captioned.append(image | {"caption": _CAPTIONS[name]})
    return captioned


def downloads(tables: Mapping[str, pd.DataFrame]) -> dict[str, Download]:
    return {name: Download(table) for name, table in tables.items()}


def _svg(figure: Figure) -> bytes:
    file = io.BytesIO()
    saving.save(figure, file, "svg", dpi=200, metadata={"Date": None})
    return file.getvalue()


def _address(kind: str, data: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(data).decode()}"
