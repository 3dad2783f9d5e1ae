"""`report`: one HTML file that needs nothing else."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from apcstan._version import __version__
from apcstan.analysis.bounds import Bounds
from apcstan.analysis.comparison import Comparison
from apcstan.analysis.sensitivity import Sensitivity
from apcstan.classical.estimate import Estimate
from apcstan.errors import InputError
from apcstan.files import PathLike, atomic, check_writable
from apcstan.forecasting.backtest import Backtest
from apcstan.forecasting.forecast import Forecast
from apcstan.models.fit import Fit
from apcstan.sampling import one_blas_thread
from apcstan.surveys.regression import Regression
from apcstan.surveys.selection import Selection

_MARK = '<meta name="generator" content="apcstan'
_MARK_WITHIN = 400  # bytes from the start of a page

_OfRates = Fit | Comparison | Forecast


class _Lead(NamedTuple):
    summary: str | Callable[..., Any] | None
    standard: Any


def report(
    result: Fit
    | Comparison
    | Forecast
    | Regression
    | Selection
    | Estimate
    | Sensitivity
    | Bounds
    | Backtest,
    path: PathLike,
    *,
    title: str | None = None,
    credit: str = "",
    overwrite: bool | None = None,
    fit: Fit | None = None,
    summary: str | Callable[..., Any] | None = None,
    standard: Any = "who",
) -> Path:
    """Write one web page that explains a result to a reader outside statistics.

    The page opens with the answer and how sure it is. It holds its own figures and tables, so it
    can be sent by itself and read without a connection. Rates for each person that are below 0.005
    overall are shown per 100,000.

    Args:
        result: The result of `fit`, `compare`, `forecast`, `backtest`, `regress`, `ccrem`, `ccfem`,
            `select` or `sensitivity`, or of a classical estimator such as `glm` or `intrinsic`.
        path: The HTML file to write.
        title: The heading. By default it is the subject that the data name, such as their title,
            cause, place and sex, or a survey's outcome. Failing those, it is made from the name
            of the file or of the events' column.
        credit: A line about the source of the data, which is shown under the heading.
        overwrite: True replaces any file, and False none. By default an earlier report is
            replaced with a warning, and any other file is refused.
        fit: With a comparison, another fit of its table, such as one with an interaction. The page
            takes its trends, effects and checks from that.
        summary: What the page of a fit, a comparison or a forecast leads with:
            "total_fertility_rate", "life_expectancy" or "age_standardised_rate". By default it is
            chosen from the table.
        standard: The standard population, as in `age_standardised_rate`.

    Returns:
        The path of the page.

    Examples:
        >>> import apcstan
        >>> import tempfile
        >>> estimate = apcstan.glm(apcstan.datasets.ontario(), family="normal")
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     page = apcstan.report(estimate, f"{folder}/ontario.html", title="Ontario")
        ...     "<h1>Ontario</h1>" in page.read_text(encoding="utf-8")
        True
    """
    import jinja2

    check_writable(path, overwrite, is_report)
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    with one_blas_thread():
        template, content = _template_and_content(result, fit, _Lead(summary, standard))
    content |= {"title": str(title or content["title"]), "credit": credit, "version": __version__}
    text = templates.get_template(template).render(content)
    with atomic(path, overwrite, is_report) as temporary:
        temporary.write_text(text, encoding="utf-8")
    return Path(path).expanduser()


def is_report(path: Path) -> bool:
    """Whether a file is a page that `report` wrote."""
    with path.open("rb") as file:
        return _MARK.encode() in file.read(_MARK_WITHIN)


def _template_and_content(
    result: Any, other_fit: Fit | None, lead: _Lead
) -> tuple[str, dict[str, Any]]:
    """The template, and what fills it. These modules load matplotlib, so they wait until now."""
    from apcstan.output.reporting import unit

    if other_fit is not None:
        _check_other_fit(result, other_fit)
    if not unit.has_rare_events(result):
        return _page_of_kind(result, other_fit, lead)
    if other_fit is not None:
        other_fit = unit.per_100_000(other_fit)
    template, content = _page_of_kind(unit.per_100_000(result), other_fit, lead)
    return template, unit.stated_in(content)


def _page_of_kind(result: Any, other_fit: Fit | None, lead: _Lead) -> tuple[str, dict[str, Any]]:
    from apcstan.output.plots import subjects
    from apcstan.output.reporting import (
        backtest,
        bounds,
        classical,
        headline,
        population,
        strata,
        survey,
    )

    is_of_rates = isinstance(result, _OfRates)
    if lead.summary is not None and not is_of_rates:
        raise InputError("summary= goes with a fit, a comparison or a forecast. Leave it out.")
    if isinstance(result, Regression | Selection):
        return "survey.html", survey.content(result)
    if isinstance(result, Backtest):
        return "backtest.html", backtest.content(result)
    if isinstance(result, Bounds):
        return "bounds.html", bounds.content(result)
    if isinstance(result, Estimate | Sensitivity):
        return "classical.html", classical.content(result)
    makers = "fit(), compare(), forecast(), regress(), select(), sensitivity() or an estimator"
    fit: Fit = other_fit or subjects.expect(result, Fit, makers)
    if fit.prior_only:
        raise InputError("A report says what the data show, and this fit has prior_only=True.")
    ahead = result if isinstance(result, Forecast) else None
    headlines = headline.candidates(fit, lead.summary, lead.standard)
    if fit.strata:
        return "strata.html", strata.content(fit, ahead, headlines, lead.standard)
    comparison = result if isinstance(result, Comparison) else None
    return "population.html", population.content(fit, comparison, ahead, headlines)


def _check_other_fit(result: Any, fit: Any) -> None:
    if not isinstance(result, Comparison):
        raise InputError("fit= goes with the result of compare(). Leave it out.")
    if not isinstance(fit, Fit) or fit.strata or fit.table != result.fits["apc"].table:
        raise InputError("fit= must be a result of fit() for the table that was compared.")
