"""However a table is laid out or saved, it is the same table; and junk is only ever refused."""

import contextlib

import numpy as np
import pandas as pd
import pytest
import simulate
from conftest import expecting
from hypothesis import given, settings
from hypothesis import strategies as st

import apcstan
from apcstan.tables import labels

STYLES = ["{}-{}", "{} – {}", "{} to {} years", "{} a {}", "Y{}-{}", "[{},{2})", "{}"]


@given(
    shape=st.tuples(st.integers(3, 7), st.integers(3, 7)),
    style=st.sampled_from(STYLES),
    layout=st.sampled_from(["long", "wide", "transposed"]),
    marks=st.sampled_from([",.", ";,", "\t.", "\t,", "|."]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252", None]),
    above=st.sampled_from(["", "Décès, by age and year\n\n", "Exported 2024-01-02\nVersion 2\n"]),
    below=st.sampled_from(["", "\n\nSource: an office, 2020\n"]),
)
@settings(max_examples=150)
def test_every_layout_and_saving_gives_the_same_table(
    tmp_path_factory, shape, style, layout, marks, encoding, above, below
):
    frame = simulate.table(*shape).drop(columns="truth").eval("exposure = exposure + 0.25")
    frame["events"] += 0.5
    expected = apcstan.read(frame)
    style = style.replace("[{},", "[{0},")
    frame["age"] = [style.format(age, age + 4, age + 5) for age in frame["age"]]
    sources = [frame]
    if layout != "long":
        sources = [frame.pivot(index="age", columns="period", values=v) for v in frame.columns[2:]]
        sources = [(m.T if layout == "transposed" else m).rename_axis(None) for m in sources]
    if encoding:
        folder = tmp_path_factory.mktemp("saved")
        for i, part in enumerate(sources):
            text = part.to_csv(sep=marks[0], decimal=marks[1], index=layout != "long")
            (folder / f"{i}.csv").write_bytes((above + text + below).encode(encoding))
        sources = sorted(folder.iterdir())
    assert apcstan.read(*sources) == expected


@pytest.mark.parametrize(
    ("text", "number"),
    [("1 234,5", 1234.5), ("1.234,5", 1234.5), ("1,234.5", 1234.5), ("1'234", 1234), ("1e3", 1000)],
)
def test_thousands_separators(text, number):
    frame = simulate.table(3, 3).astype({"events": int}).astype(str).assign(exposure="5000")
    frame.loc[0, "events"] = text
    assert apcstan.read(frame).events[0] == number


def test_a_number_that_could_be_read_two_ways_is_asked_about(tmp_path):
    simulate.table(3, 3).astype(int).assign(exposure="12.345").to_csv(tmp_path / "t.csv", sep=";")
    with pytest.raises(apcstan.InputError, match=r"12\.345 could.*decimal="):
        apcstan.read(tmp_path / "t.csv")
    assert apcstan.read(tmp_path / "t.csv", decimal=",").exposure[0] == 12345


def test_an_unquoted_thousands_comma_does_not_shift_the_columns(tmp_path):
    text = simulate.table(3, 3).iloc[:, :4].to_csv(index=False)
    (tmp_path / "t.csv").write_text(text + "20,1975,1,234,5000\n")
    with pytest.raises(apcstan.InputError, match="line 11, has more fields"):
        apcstan.read(tmp_path / "t.csv")


@given(
    st.lists(st.text("0123456789 -–+<>[](),.toyY_", max_size=9) | st.text(max_size=6), max_size=5)
)
@settings(max_examples=300)
def test_any_labels_are_read_or_refused(ages):
    frame = pd.DataFrame({"age": ["20", *ages] * 3, "events": 1, "exposure": 9})
    frame["year"] = np.repeat([1990, 1991, 1992], len(ages) + 1)
    for candidate in (
        frame,
        frame.rename(columns={"age": "year", "year": "age"}).eval("age = age - 1970"),
    ):
        with contextlib.suppress(apcstan.InputError):
            table = expecting(apcstan.DataWarning, apcstan.read, candidate)
            assert np.isfinite(table.grid.age_at + table.grid.period_at).all()
            assert all(labels.parse(label) for label in table.axis("age").labels)


SAMPLES = [
    b"age,year,deaths,pop\n"
    + b"".join(b"%d,%d,5,90\n" % (a, y) for a in (0, 5, 10) for y in (1990, 1995, 2000)),
    b"Rates per 1000\nage;1990;1991;1992\n0-4;1,5;2;3\n5-9;1;2;3\n10+;1;2;3\nTotal;1;2;3\n",
    b"Start Year: 1935\nStart Age: 50\nInterval: 5\n" + b"1,9,2,9,3,9\n" * 3,
    b"freq,age,geo\\time\t2000\t2001\t2002\n"
    + b"".join(b"A,Y%d,DE\t.1 b\t.2\t.3\n" % a for a in (15, 16, 17)),
]
PIECES = [*(bytes([b]) for b in b',;\t\n"-+.0179 \xff'), b"", b"Total", b"age", b"1e999", b"cohort"]


@given(
    st.sampled_from(SAMPLES),
    st.lists(
        st.tuples(st.integers(0, 150), st.integers(0, 12), st.sampled_from(PIECES)), max_size=5
    ),
    st.sampled_from([{}, {"age_width": 10}, {"ages": (5, 60)}]),
)
@settings(max_examples=400)
def test_damaged_files_are_read_or_refused(tmp_path_factory, data, edits, options):
    for at, length, piece in edits:
        data = data[:at] + piece + data[at + length :]
    path = tmp_path_factory.getbasetemp() / "damaged.csv"
    path.write_bytes(data)
    with contextlib.suppress(apcstan.InputError):
        table = expecting(apcstan.DataWarning, apcstan.read, path, **options)
        assert "cells" in repr(table)
        assert (table.value[table.observed] >= 0).all()
