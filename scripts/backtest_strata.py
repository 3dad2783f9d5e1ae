#!/usr/bin/env python
"""Forecasts of strata that are fitted together, against those of each stratum fitted alone."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import apcstan
from apcstan.display import tabulated
from apcstan.output import export, script

EVERY_NTH_PLACE = 8
CUTOFFS = 3
CELL = ["stratum", "cutoff", "age", "period"]


def compare(frame: pd.DataFrame, seed: int) -> dict[str, float]:
    """Each stratum counts alike: its mean error together over that alone, as a geometric mean."""
    starts = np.unique(frame["period"].astype(str).str[:4].astype(int))
    horizon = 3 if len(starts) < 30 else 10
    step = max(horizon // 2, 1)
    cutoffs = starts[-horizon - 1 :: -step][:CUTOFFS].tolist()
    options: dict[str, Any] = {"family": "negbin", "method": "laplace", "draws": 250, "seed": seed}
    options |= {"horizon": horizon, "cutoffs": cutoffs, "program": False, "progress": False}

    together = apcstan.backtest(frame, strata="stratum", **options).cells
    alone = pd.concat(
        apcstan.backtest(rows, **options).cells.assign(stratum=str(name))
        for name, rows in frame.groupby("stratum", observed=True)
    )
    cells = together.merge(alone, on=["method", *CELL], suffixes=("", "_alone"))
    frozen = cells.query("method == 'frozen'").groupby("stratum")["error"].mean()
    scores = ["error", "error_alone", "crps", "crps_alone", "covered", "covered_alone"]
    means = cells.query("method == 'model'").groupby("stratum")[scores].mean()
    return {
        "strata": len(means),
        "periods ahead": horizon,
        "error / alone": _geometric_mean(means["error"] / means["error_alone"]),
        "crps / alone": _geometric_mean(means["crps"] / means["crps_alone"]),
        "strata better": (means["error"] < means["error_alone"]).sum(),
        "error / frozen": _geometric_mean(means["error"] / frozen),
        "coverage": means["covered"].mean(),
        "coverage alone": means["covered_alone"].mean(),
    }


def _geometric_mean(values: pd.Series) -> float:
    return float(np.exp(np.log(values).mean()))


def main(out: Path, seed: int, files: list[Path]) -> None:
    # Real tables have gaps, and sparse strata fitted alone are poorly approximated. All count.
    warnings.simplefilter("ignore", apcstan.ApcWarning)
    world = apcstan.datasets.world_fertility().rename(columns={"place": "stratum"})
    places = sorted(set(world["stratum"]))[::EVERY_NTH_PLACE]
    frames = {"world fertility": world[world["stratum"].isin(places)]}
    frames |= {file.stem: pd.read_csv(file) for file in files}
    table = pd.DataFrame({name: compare(frame, seed) for name, frame in frames.items()}).T
    print(tabulated(table))
    export.write_all(out, {"backtest_strata.csv": table.rename_axis("table")})


if __name__ == "__main__":
    parser = script.parser(__doc__)
    parser.add_argument(
        "files", nargs="*", type=Path, help="more tables: CSV, with the columns stratum and period"
    )
    script.run(main, parser)
