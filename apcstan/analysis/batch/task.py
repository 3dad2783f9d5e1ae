"""One population's work, in a form that any process on any machine can do."""

import hashlib
import json
import tempfile
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from apcstan import sampling
from apcstan.analysis import comparison, verdict
from apcstan.analysis.batch.installation import Installation
from apcstan.analysis.estimable import net_drift
from apcstan.errors import InputError, StanError
from apcstan.models import fitting, persistence, saved_fit
from apcstan.models.fit import Fit, fit_view, total_quietly
from apcstan.reading.populations import Name
from apcstan.tables.stack import Stack
from apcstan.tables.table import Table

COLUMNS = [
    "net_drift",
    "net_drift_lower",
    "net_drift_upper",
    "converged",
    "max_rhat",
    "min_ess",
    "divergences",
    "dispersion",
    "retried",
    "cells",
    "seed",
    "notes",
    "error",
]
COMPARED = [*comparison.ANSWERS, "period_area", "cohort_area", "period_p", "cohort_p"]


@dataclass(frozen=True, eq=False)
class Task:
    name: Name
    table: Table
    options: Mapping[str, Any]  # of `fit`, with this population's seed
    program: Mapping[str, str]  # an edited program and its includes, by relative path
    compare: bool
    keep_fit: bool
    installation: Installation  # the caller's

    def fingerprint(self) -> str:
        """A hash that changes whenever the result would.

        Saved batches resume by it, so the settings must keep their order and their form.
        """
        table = self.table
        settings = [self.options, self.program, self.compare, asdict(self.installation)]
        settings += [table.kind, table.per, table.source.notes]
        if self.compare:
            settings.append(verdict.RULE)
        if isinstance(table, Stack):
            covariates = None
            if table.covariates is not None:
                covariates = [table.covariates.levels, table.covariates.values]
            settings += [table.by, table.labels, table.futures, covariates]
        return fingerprint_of(settings, table)


@dataclass(frozen=True, eq=False)
class Outcome:
    row: dict[str, Any]
    saved: bytes | None = None  # the fit's file
    mismatch: str = ""  # what the worker has in place of the caller's installation


def fingerprint_of(settings: list[Any], table: Table) -> str:
    text = json.dumps(settings, sort_keys=True, default=lambda value: np.asarray(value).tolist())
    cells = b"".join(values.tobytes() for values in table.arrays().values())
    return hashlib.sha256(text.encode() + cells).hexdigest()


def reader_notes(table: Table) -> list[str]:
    """Those for a row. The ones on which rows were kept say nothing of the fit."""
    return [note for note in table.source.notes if not note.startswith("Only rows")]


def seed_for(seed: int, name: Name) -> int:
    """A population's seed, which depends on the batch's seed and its name alone."""
    digest = hashlib.sha256(json.dumps([seed, name]).encode()).digest()
    return int.from_bytes(digest[:4]) % 2**31


def failure(error: BaseException) -> Outcome:
    """The outcome of a task that raised. An error that is not apcstan's shows its type too."""
    message = str(error) if isinstance(error, InputError | StanError) else repr(error)
    return Outcome({"converged": False, "error": message})


def refusal(mismatch: str) -> Outcome:
    """The outcome of a task whose worker has this in place of the caller's installation."""
    error = f"Its worker has {mismatch}. Give every worker the same as the caller has."
    return Outcome({"converged": False, "error": error}, mismatch=mismatch)


def perform(task: Task) -> Outcome:
    """Do the task. It raises no warning, since threads share their filters: all is in the row."""
    try:
        if mismatch := task.installation.mismatch(task.options):
            return refusal(mismatch)
        with sampling.one_blas_thread(), tempfile.TemporaryDirectory(prefix="apcstan-") as folder:
            return _perform(task, Path(folder))
    except Exception as error:  # one population must not end the others
        return failure(error)


def _perform(task: Task, folder: Path) -> Outcome:
    options = {"cores": 1, "progress": False, **task.options}
    if task.compare:
        result = comparison.compare_table(task.table, options)
        fit = result.fits["apc"]
        row = _comparison_columns(result)
        cautions = verdict.cautions(result.rivals, result.evidence, result.verdict)
        if fit.diagnostics.persistence_problem:  # the row has this fit's net drift
            cautions.append(comparison.misfit_caution(fit))
        row |= _diagnostic_columns(task.table, fit, list(result.fits.values()), cautions)
    else:
        stan_file = _write_program(task.program, folder)
        fit = fitting.fit_quietly(task.table, options | {"stan_file": stan_file})
        row = _diagnostic_columns(task.table, fit, [fit], cautions=[])
        if fit.diagnostics.persistence_problem:
            row["remedy"] = persistence.remedy(fit_view(fit).joint)
    row |= _drift_columns(fit)
    if not task.keep_fit:
        return Outcome(row)
    return Outcome(row, bytes(saved_fit.serialise(fit_view(fit))))


def _write_program(program: Mapping[str, str], folder: Path) -> Path | None:
    """Write an edited program and its includes. Give its path, or None if there is no edit."""
    if not program:
        return None
    for name, text in program.items():
        path = folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, encoding="utf-8")
    main_file = next(iter(program))
    return folder / main_file


def _comparison_columns(result: comparison.Comparison) -> dict[str, Any]:
    columns = {name: getattr(result, name) for name in comparison.ANSWERS}
    columns |= {f"{term}_area": float(size) for term, size in result.area["per_year"].items()}
    columns |= {f"{term}_p": float(p) for term, p in result.evidence["p"].items()}
    return columns


def _diagnostic_columns(
    table: Table, main_fit: Fit, fits: list[Fit], cautions: list[str]
) -> dict[str, Any]:
    """The worst of each check of the draws among `fits`, and the dispersion of the main one."""
    checks = [fit.diagnostics for fit in fits]
    problems = [problem for check in checks for problem in check.problems]
    undefined = filter(None, [check.undefined_problem for check in checks])
    notes = [*reader_notes(table), *problems, *undefined, *cautions]
    return {
        "converged": all(check.ok for check in checks),
        "max_rhat": max(check.max_rhat for check in checks),
        "min_ess": min(check.min_ess for check in checks),
        "divergences": sum(check.divergences for check in checks),
        "dispersion": main_fit.diagnostics.dispersion,
        "retried": any(fit.run.retried for fit in fits),
        "cells": len(table.observed),
        "seed": main_fit.seed,
        "notes": " ".join(notes),
        "overdispersed": main_fit.diagnostics.overdispersed,
    }


def _drift_columns(fit: Fit) -> dict[str, float]:
    """The net drift of the one population, or of the strata added up."""
    if fit.strata and fit.table.kind != "counts":  # rates alone cannot be added up
        return {}
    drift = net_drift(total_quietly(fit) if fit.strata else fit)
    return {"net_drift": drift.mean, "net_drift_lower": drift.lower, "net_drift_upper": drift.upper}
