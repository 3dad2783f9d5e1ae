#!/usr/bin/env python
"""Fertility forecasts three periods ahead, from 1989, 1994, 1999 and 2004, in half of the places.

In alphabetical order, the first, third and so on were used to choose the defaults.
"""

from pathlib import Path

import pandas as pd
from tqdm import tqdm

import apcstan
from apcstan.display import tabulated
from apcstan.forecasting.backtest import scores
from apcstan.forecasting.choices import STARTS
from apcstan.output import export, script

CUTOFFS = (1989, 1994, 1999, 2004)


def main(
    out: Path, seed: int, half: str, damping: float | None, start: str, method: str, program: bool
) -> None:
    world, parts = apcstan.datasets.world_fertility(), {}
    for place in tqdm(sorted(set(world["place"]))[half == "test" :: 2], disable=None, leave=False):
        parts[place] = apcstan.backtest(
            world,
            cutoffs=CUTOFFS,
            damping=damping,
            start=start,
            where={"place": place},
            family="negbin",
            method=method,
            seed=seed,
            program=None if program else False,
        ).cells
    cells = pd.concat(parts, names=["place"]).reset_index("place").assign(places=half)
    print(tabulated(scores(cells, ["places"]), index=False))
    for by in ("horizon", "cutoff", "age"):
        print("", tabulated(scores(cells, [by]).query("method == 'model'"), index=False), sep="\n")
    by_place = scores(cells, ["place"]).query("method == 'model'")
    worse = by_place.query("relative > 1").sort_values("relative")
    print(f"\nWorse than frozen rates in {len(worse)} of {len(by_place)} places; the worst:")
    print(tabulated(worse.tail(3), index=False))
    export.write_all(out, {"backtest_world.csv": by_place})


if __name__ == "__main__":
    parser = script.parser(__doc__)
    parser.add_argument("--half", choices=["test", "tuning"], default="test")
    parser.add_argument("--damping", type=float, help="estimated by default")
    parser.add_argument("--start", choices=list(STARTS), default="auto")
    parser.add_argument("--method", choices=["nuts", "laplace"], default="nuts")
    parser.add_argument("--program", action="store_true", help='score method="model" too')
    script.run(main, parser)
