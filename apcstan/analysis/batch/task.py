"""One population's work, in a form that any process on any machine can do."""

import hashlib
import json
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from apcstan import sampling
from apcstan._version import __version__
from apcstan.analysis import comparison
from apcstan.analysis.estimable import net_drift
from apcstan.errors import InputError, StanError
from apcstan.models import fitting, saved_fit
from apcstan.models.fit import fit_view
from apcstan.reading.populations import Name
from apcstan.tables.stack import Stack
from apcstan.tables.table import Table

COLUMNS = ["net_drift", "net_drift_lower", "net_drift_upper", "converged", "max_rhat", "min_ess"]
COLUMNS += ["divergences", "dispersion", "retried", "cells", "seed", "notes", "error"]
COMPARED = [*comparison.ANSWERS, "period_area", "cohort_area", "period_p", "cohort_p"]


@dataclass(frozen=True, eq=False)
class Task:
    name: Name
    table: Table
    options: Mapping[str, Any]  # of `fit`, with this population's seed
    program: Mapping[str, str]  # an edited program and its includes, by relative path
    compare: bool
    keep_fit: bool
    environment: str  # the engine and the shipped programs

    def fingerprint(self) -> str:
        """Changes whenever the result would."""
        settings = [self.options, self.program, self.compare, self.environment, __version__]
        settings += [self.table.kind, self.table.per, self.table.source.notes]
        settings += [comparison.RULE] * self.compare
        if isinstance(table := self.table, Stack):
            known = table.covariates and [table.covariates.levels, table.covariates.values]
            settings += [table.by, table.labels, table.futures, known]
        text = json.dumps(
            settings, sort_keys=True, default=lambda value: np.asarray(value).tolist()
        )
        cells = b"".join(values.tobytes() for values in self.table.arrays().values())
        return hashlib.sha256(text.encode() + cells).hexdigest()


@dataclass(frozen=True, eq=False)
class Outcome:
    row: dict[str, Any]
    saved: bytes | None = None  # the fit's file


def seed_for(seed: int, name: Name) -> int:
    return int.from_bytes(hashlib.sha256(json.dumps([seed, name]).encode()).digest()[:4]) % 2**31


def failure(error: BaseException) -> Outcome:
    ours = isinstance(error, InputError | StanError)
    return Outcome({"converged": False, "error": str(error) if ours else repr(error)})


def perform(task: Task) -> Outcome:
    """Raises no warning, since threads share their filters: all is in the row."""
    try:
        with sampling.one_blas_thread(), tempfile.TemporaryDirectory(prefix="apcstan-") as folder:
            return _perform(task, Path(folder))
    except Exception as error:  # one population must not end the others
        return failure(error)


def _perform(task: Task, folder: Path) -> Outcome:
    given, row = {"cores": 1, "progress": False, **task.options}, {}
    if task.compare:
        result = comparison.compare_table(task.table, given)
        fit, fits = result.fits["apc"], list(result.fits.values())
        row = {name: getattr(result, name) for name in comparison.ANSWERS}
        row |= {f"{term}_area": float(size) for term, size in result.area["per_year"].items()}
        row |= {f"{term}_p": float(p) for term, p in result.evidence["p"].items()}
        doubts = result._too_small()
    else:
        for name, text in task.program.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_text(text, encoding="utf-8")
        edited = next((folder / name for name in task.program), None)
        fit = fitting.fit_quietly(task.table, given | {"stan_file": edited})
        fits, doubts = [fit], []
    checks = [one.diagnostics for one in fits]
    notes = [*task.table.source.notes, *(text for one in checks for text in one.problems), *doubts]
    row |= {
        "converged": all(one.ok for one in checks),
        "max_rhat": max(one.max_rhat for one in checks),
        "min_ess": min(one.min_ess for one in checks),
        "divergences": sum(one.divergences for one in checks),
        "dispersion": fit.diagnostics.dispersion,
        "retried": any(one.run.retried for one in fits),
        "cells": len(task.table.observed),
        "seed": fit.seed,
        "notes": " ".join(n for n in notes if not n.startswith("Only rows")),
        "overdispersed": fit.diagnostics.overdispersed,
    }
    if not fit.strata or fit.table.kind == "counts":  # rates alone cannot be added up
        mean, _, lower, upper = net_drift(fit.total() if fit.strata else fit)
        row |= {"net_drift": mean, "net_drift_lower": lower, "net_drift_upper": upper}
    if not task.keep_fit:
        return Outcome(row)
    return Outcome(row, bytes(saved_fit.serialise(fit_view(fit))))
