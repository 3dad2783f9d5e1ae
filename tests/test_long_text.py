"""Long and odd text, in any cell. scripts/benchmarks/reading.py has the times."""

import csv
import warnings

import pandas as pd
import pytest
from counts import assert_cells, cells, matrix
from hypothesis import example, given, settings
from hypothesis import strategies as st

import apcstan
from apcstan.reading import layouts

CELLS = cells(sex="F", unit="Number", remark="")
LONG = [["Deaths by age"], list(CELLS), *CELLS.to_numpy().tolist(), ["Source: made up"]]
RATES = (matrix(CELLS, "deaths") / 7).reset_index()
WIDE = [["Rates"], ["", "Year"], [*RATES, "remark"], [""], *RATES.to_numpy().tolist(), ["Notes"]]

PIECES = [
    *"019.,-+()[]<%/:;^*_'\"|xkaAé千ﷺ²٣ \n\t\u200b",
    *("per ", "1,000", "10^", "thousand ", "total", "age ", " to "),
    *("2001", "40-44", "jan ", "inf", "1e308", "week ", "female "),
]
ODD_TEXT = st.builds(
    lambda start, unit, repeats: start + "".join(unit) * repeats,
    st.text(max_size=5),
    st.lists(st.sampled_from(PIECES), min_size=1, max_size=4),
    st.sampled_from([1, 3, 30, 400, 20_000]),
)
OPTIONS = [
    {},
    {"where": {"sex": "female"}},
    {"sum_over": "sex", "absent": "zero"},
    {"ages": (45, 64)},
]


def written(folder, rows):
    path = folder / "table.csv"
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows(rows)
    return path


@settings(max_examples=300)
@given(
    rows=st.sampled_from([LONG, WIDE]),
    row=st.integers(-3, 6),
    column=st.integers(0, 9),
    text=ODD_TEXT,
    options=st.sampled_from(OPTIONS),
    way=st.sampled_from(["file", "frame", "survey"]),
)
@example(LONG, 0, 0, "thousand " * 400, {}, "file")
@example(WIDE, 1, 1, "000" * 400, {}, "file")
def test_odd_text_in_any_cell_ends_in_a_table_or_a_short_input_error(
    tmp_path_factory, rows, row, column, text, options, way
):
    rows = [list(each) for each in rows]
    rows[row][column % len(rows[row])] = text
    source = written(tmp_path_factory.getbasetemp(), rows)
    if way == "frame":
        header, *body = (each for each in rows if len(each) > 2)
        source = pd.DataFrame([dict(enumerate(each)) for each in body])
        source = source.rename(columns=dict(enumerate(header)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", apcstan.DataWarning)
        try:
            result = (
                layouts.as_frame(source) if way == "survey" else apcstan.read(source, **options)
            )
        except apcstan.InputError as error:
            result = str(error)
    assert isinstance(result, apcstan.Table | pd.DataFrame) or len(result) < 5000


@pytest.mark.parametrize("unit", ["70, ", "1", "(", "a ", "é"])
@pytest.mark.parametrize(("row", "column"), [(0, 0), (1, 6), (5, 6), (-1, 0)])
def test_a_million_characters_beside_the_data_change_nothing(tmp_path, unit, row, column):
    rows = [list(each) for each in LONG]
    rows[row][column] = "Remark " + unit * (1_000_000 // len(unit))
    assert_cells(apcstan.read(written(tmp_path, rows)), CELLS)
