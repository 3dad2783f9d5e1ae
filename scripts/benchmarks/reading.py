"""Reading one population out of a long CSV, as the file grows tenfold."""

import tempfile
import tracemalloc
from functools import partial
from pathlib import Path

import pandas as pd

import apcstan
from benchmarks import measure


def run(folder: Path | None) -> pd.DataFrame:
    rows, one = {}, measure.simulated(100, 50)
    with tempfile.TemporaryDirectory() as scratch:
        for places in (2, 20, 200):
            path = Path(scratch, "rows.csv")
            parts = (one.assign(place=i, exposure=one["exposure"] + i) for i in range(places))
            pd.concat(parts).to_csv(path, index=False)
            read = partial(apcstan.read, path, where={"place": 1})
            seconds = measure.fastest(read)
            tracemalloc.start()
            read()
            peak = tracemalloc.get_traced_memory()[1] / 2**20
            tracemalloc.stop()
            rows[f"{places * len(one):,} rows"] = {"seconds": seconds, "peak MB": peak}
    figures = pd.DataFrame(rows).T
    return figures.join((figures / figures.shift()).add_suffix(" ratio"))
