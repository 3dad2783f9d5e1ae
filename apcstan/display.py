"""How results print, in a terminal and in a notebook."""

import html
import textwrap
from collections.abc import Iterable

import pandas as pd

WIDTH = 96


class Printed:
    """A notebook shows a result's printed form, and then its main tables."""

    def _tables(self) -> list[pd.DataFrame]:
        return []

    def _summary_text(self) -> str:
        return repr(self)

    def _repr_html_(self) -> str:
        page = f"<pre>{html.escape(self._summary_text())}</pre>"
        for table in self._tables():
            page += table.to_html(max_rows=60, float_format=number, na_rep="")
        return page


def summary_text(result: Printed) -> str:
    """The printed result without its tables."""
    return result._summary_text()  # noqa: SLF001 - most results have no public summary()


def describe(heading: str, lines: Iterable[tuple[str, str]]) -> str:
    """A heading, and under it a named paragraph for each line."""
    return "\n".join([heading, *(paragraph(text, f"  {name:10} ") for name, text in lines)])


def paragraph(text: str, mark: str = "") -> str:
    indent = " " * len(mark)
    return textwrap.fill(
        text,
        WIDTH,
        initial_indent=mark,
        subsequent_indent=indent,
        break_long_words=False,
        break_on_hyphens=False,
    )


def number(value: float) -> str:
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e12 else f"{value:.4g}"


def tabulated(frame: pd.DataFrame, *, index: bool = True, most: int = 40) -> str:
    shown = frame.rename_axis([None] * frame.index.nlevels)
    return shown.to_string(index=index, max_rows=most, float_format=number, na_rep="")
