#!/usr/bin/env python
"""Measure apcstan's speed and memory. Use an idle machine, and trust ratios within a run."""

import argparse
import importlib
import platform
from pathlib import Path

from apcstan.sampling import available_cores, engine_choice

PARTS = (
    "sampling",
    "release",
    "startup",
    "edits",
    "interaction",
    "strata",
    "laplace",
    "scaling",
    "batch",
    "sweep",
    "surveys",
    "trend",
    "reading",
    "large_files",
    "long_cells",
)
AGAINST_RELEASE = ("release", "startup", "laplace", "large_files")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}; all")
    parser.add_argument(
        "--tables",
        type=lambda text: Path(text).resolve(),
        help="folder with lung_denmark.csv and mortality_denmark_women.csv; "
        "without it, simulated tables of the same sizes stand in. "
        "For the part laplace, a folder of CSV files with a column stratum",
    )
    parser.add_argument(
        "--release",
        type=lambda text: Path(text).resolve(),
        metavar="DIR",
        help="folder that holds another version's package apcstan, for the parts release, "
        "laplace and large_files, and its scripts too for the part startup",
    )
    arguments = parser.parse_args()
    for part in AGAINST_RELEASE:
        if part in arguments.parts and not arguments.release:
            parser.error(f"the part {part} needs --release DIR")
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"unknown part {', '.join(unknown)}; choose from {', '.join(PARTS)}")
    print(f"{engine_choice.choose().version()}, Python {platform.python_version()}, ", end="")
    print(f"{available_cores()} cores; Danish tables {'real' if arguments.tables else 'simulated'}")
    runnable = [part for part in PARTS if arguments.release or part not in AGAINST_RELEASE]
    for part in arguments.parts or runnable:
        module = importlib.import_module(f"benchmarks.{part}")
        print(f"\n{module.__doc__}", flush=True)
        if part in AGAINST_RELEASE:
            figures = module.run(arguments.tables, arguments.release)
        else:
            figures = module.run(arguments.tables)
        print(figures.to_string(float_format=lambda v: f"{v:,.0f}" if v > 99 else f"{v:.3g}"))


if __name__ == "__main__":
    main()
