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
    "edits",
    "interaction",
    "strata",
    "scaling",
    "batch",
    "sweep",
    "surveys",
    "reading",
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}; all")
    parser.add_argument(
        "--tables",
        type=lambda text: Path(text).resolve(),
        help="folder with lung_denmark.csv and mortality_denmark_women.csv; "
        "without it, simulated tables of the same sizes stand in",
    )
    parser.add_argument(
        "--release",
        type=lambda text: Path(text).resolve(),
        metavar="DIR",
        help="folder that holds another version's package apcstan, for the part release",
    )
    arguments = parser.parse_args()
    if "release" in arguments.parts and not arguments.release:
        parser.error("the part release needs --release DIR")
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"unknown part {', '.join(unknown)}; choose from {', '.join(PARTS)}")
    print(f"{engine_choice.choose().version()}, Python {platform.python_version()}, ", end="")
    print(f"{available_cores()} cores; Danish tables {'real' if arguments.tables else 'simulated'}")
    for part in arguments.parts or [p for p in PARTS if p != "release" or arguments.release]:
        module = importlib.import_module(f"benchmarks.{part}")
        print(f"\n{module.__doc__}", flush=True)
        figures = module.run(arguments.tables, *[arguments.release] * (part == "release"))
        print(figures.to_string(float_format=lambda v: f"{v:,.0f}" if v > 99 else f"{v:.3g}"))


if __name__ == "__main__":
    main()
