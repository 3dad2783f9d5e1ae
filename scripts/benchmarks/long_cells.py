"""Reading a small CSV with one long cell: the slowest of many texts, each in several places."""

import csv
import itertools
import tempfile
import warnings
from contextlib import suppress
from functools import partial
from pathlib import Path

import pandas as pd

import apcstan
from benchmarks import measure

REPEATED = ["1", "1 ", "12, ", "1.", "1-", "(", "aA", "per 100 ", "thousand ", "é", "\n1", '"']
# The title, a heading, an age, a count, a remark and the footer.
PLACES = [(0, 0), (1, 2), (5, 0), (5, 2), (5, 4), (-1, 0)]


def read_or_refuse(path: Path) -> None:
    with warnings.catch_warnings(), suppress(apcstan.InputError):
        warnings.simplefilter("ignore", apcstan.DataWarning)
        apcstan.read(path)


def slowest(path: Path, length: int) -> float:
    table = measure.simulated(6, 6).assign(remark="")
    seconds = []
    for text, (row, column) in itertools.product(REPEATED, PLACES):
        rows = [["Title"], list(table), *table.to_numpy().tolist(), ["Source"]]
        rows[row][column] = text * (length // len(text)) + "!"
        with path.open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows(rows)
        seconds.append(measure.timed(partial(read_or_refuse, path))[1])
    return max(seconds)


def run(folder: Path | None) -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "rows.csv")
        lengths = (10**5, 10**6, 10**7)
        seconds = {f"{length:,} characters": slowest(path, length) for length in lengths}
    figures = pd.DataFrame({"CPU seconds": seconds})
    return figures.join((figures / figures.shift()).add_suffix(" ratio"))
