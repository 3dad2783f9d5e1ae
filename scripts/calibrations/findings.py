"""The end of a calibration: its summary, the claims that failed, and its files."""

from pathlib import Path

import pandas as pd

from apcstan.output import export


def conclude(
    name: str, summary: pd.DataFrame, tables: pd.DataFrame, failed: list[str], out: Path
) -> int:
    """Print and write the results, and give the exit code."""
    print(summary.round(3).to_string(na_rep=""))
    for claim in failed:
        print(f"It does not hold that {claim}.")
    export.write_all(out, {f"{name}.csv": summary, f"{name}_tables.csv": tables})
    return 1 if failed else 0
