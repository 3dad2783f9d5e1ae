"""Which results in a folder of apcstan 0.1.0 still stand. Two releases had that version.

Their shipped programs have the posteriors of today's, so a converged fit of one table stands.
Verdicts, strata and edited programs have been corrected since, and theirs do not.
"""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from apcstan.analysis.batch.task import Task, fingerprint_of, reader_notes
from apcstan.loading import load
from apcstan.sampling import engine_choice
from apcstan.tables.stack import Stack

VERSION = "0.1.0"
NOTE = f"Fitted by apcstan {VERSION}, which did not check whether the misfit lasts."
_ENOUGH_EVENTS = 10  # in every cell, for Laplace's approximation to need no check

# The digests of their programs, as each put them in a fingerprint: the first all at once, and the
# second that of the model alone.
_FIRST_PROGRAMS = {
    "a": "22a8693b0369870341f7e587",
    "ac": "a6694547fe26eb66a91e2145",
    "ap": "da51a57c5ead944d62d9b46f",
    "apc": "300fe7faaa0cee49037c880b",
    "regression": "3919e2c6b3498d4258c82cbc",
    "ridge": "7cb2674b1e82ee6c1e47b260",
    "ridge_separate": "49003f900e4a55ed75b28611",
}
_SECOND_PROGRAMS = {
    "a": "9fb1a770ffa5daf5ccd92987",
    "ac": "d19f138331b3d65d82dc104c",
    "ap": "39b08737fdd97a82823a2922",
    "apc": "45b7ecf526be43ce4df1cb9e",
    "ridge": "fa9172b6efe8eee64f03f1c7",
    "ridge_separate": "43511c1186165abc51525804",
}
# Those of today's programs that have the same posteriors. An edit in stan/ must not inherit them.
_EQUIVALENT_PROGRAMS = {
    "a": "d9de73ed98c32f1887462373",
    "ac": "9b77b3a2e2fbc9534b8f7a2d",
    "ap": "a1a5757a49c5c9c35b7e86cc",
    "apc": "9b5b8749b094e70937039aae",
    "ridge": "fa60cb6418b2cbf56675b0fb",
    "ridge_separate": "f21f44a8e8f5b1c88e979105",
}


def standing_row(
    task: Task, record: dict[str, Any], fit_file: Path | None
) -> dict[str, Any] | None:
    """The record's row, with a note, if 0.1.0 made it from this task and it still stands."""
    if task.compare or task.program or isinstance(task.table, Stack):
        return None
    if not task.installation.programs.items() <= _EQUIVALENT_PROGRAMS.items():
        return None
    row = record["row"]
    if not row["converged"]:  # today's sampler may do better
        return None
    for notes in _earlier_notes(task, row, fit_file):
        if record["fingerprint"] in _fingerprints(task, notes):
            return row | {"notes": " ".join([*reader_notes(task.table), NOTE])}
    return None


def _earlier_notes(
    task: Task, row: dict[str, Any], fit_file: Path | None
) -> Iterator[Sequence[str]]:
    """What the reader may then have noted of the table, which is a part of its fingerprint."""
    added_since = [note for note in reader_notes(task.table) if note not in row["notes"]]
    yield [note for note in task.table.source.notes if note not in added_since]
    if fit_file:  # slower, but it has those that have been reworded too
        yield load(fit_file).table.source.notes


def _fingerprints(task: Task, notes: Sequence[str]) -> list[str]:
    """Those that the two releases gave this task."""
    options = dict(task.options)
    engine = task.installation.engine
    if engine:
        options["engine"] = engine_choice.choose(options["engine"]).name
    digests = [_SECOND_PROGRAMS.get(options.get("model", "apc"), "")]
    if not _is_doubtful_approximation(task):  # the first release did not check for that
        digests.append(str(_FIRST_PROGRAMS))
    table = task.table
    return [
        fingerprint_of(
            [options, {}, False, digest + engine, VERSION, table.kind, table.per, notes], table
        )
        for digest in digests
    ]


def _is_doubtful_approximation(task: Task) -> bool:
    if task.options.get("method") != "laplace" or task.table.kind != "counts":
        return False
    table = task.table
    fewest = table.events
    if task.options.get("family") == "binomial":
        fewest = np.minimum(table.events, table.exposure - table.events)
    return bool((fewest < _ENOUGH_EVENTS).any())
