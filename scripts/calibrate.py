#!/usr/bin/env python
"""Check apcstan's answers on simulated tables, whose truth is known.

ranks: whether the sampler gives the model's posterior. verdict: how often `compare` is right.
misfit: whether intervals cover, and warnings come, where the model is not true.
strata: whether a stratum that is unlike the rest is covered or named.
trend: whether joinpoints are found where there are any, and the average change is covered.
surveys: whether intervals hold in clustered samples, and bounds at the edge of an assumption.
"""

from pathlib import Path

from calibrations import misfit, ranks, strata, surveys, trend, verdict

import apcstan
from apcstan.output import script

CHECKS = {
    "ranks": ranks,
    "verdict": verdict,
    "misfit": misfit,
    "strata": strata,
    "trend": trend,
    "surveys": surveys,
}


def main(out: Path, seed: int, tables: int | None, check: str = "ranks") -> int:
    if tables is not None and tables < 1:
        raise apcstan.InputError(f"--tables is {tables}. Give 1 or more.")
    return CHECKS[check].run(out, seed, tables or CHECKS[check].TABLES)


if __name__ == "__main__":
    parser = script.parser(__doc__)
    parser.add_argument("check", nargs="?", choices=list(CHECKS), default="ranks")
    parser.add_argument(
        "--tables",
        type=int,
        help=f"for each family ({ranks.TABLES}); for verdict, in all ({verdict.TABLES}); "
        f"for misfit and strata, of each kind ({misfit.TABLES}); "
        f"for trend and surveys ({trend.TABLES})",
    )
    script.run(main, parser)
