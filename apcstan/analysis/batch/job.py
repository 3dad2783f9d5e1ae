"""A batch in progress: it hands out tasks, and gathers a row for each population."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from apcstan import sampling
from apcstan.analysis import comparison
from apcstan.analysis.batch.installation import Installation
from apcstan.analysis.batch.store import Store
from apcstan.analysis.batch.task import COLUMNS, COMPARED, Outcome, Task, failure, seed_for
from apcstan.errors import InputError, check_choice
from apcstan.models import programs
from apcstan.models.families import CODES
from apcstan.progress import say
from apcstan.reading.populations import Name, Populations
from apcstan.reading.strata import StackOptions
from apcstan.sampling import engine_choice, source

NOT_FITTED = "Not fitted."  # how the error starts, for a population that no worker got through
_COLUMN_TYPES = {"divergences": "Int64", "cells": "Int64", "seed": "Int64", "error": object}


class Recipe(NamedTuple):
    """The parts of a task that all populations share, in a form that any machine can follow."""

    options: dict[str, Any]
    program: dict[str, str]  # an edited program and its includes, by relative path
    compare: bool
    installation: Installation


def recipe_of(fit_options: Mapping[str, Any], compare: bool) -> Recipe:
    """Options are refused now, if every population would refuse them."""
    options = {name: value for name, value in fit_options.items() if value is not None}
    sampler = sampling.Options.from_keywords(options)
    check_choice("family", options.get("family", "poisson"), CODES)
    if compare:
        comparison.check_options(options)
    choice = programs.choose(options.get("model", "apc"), options.pop("stan_file", None))
    texts = _program_texts(choice.program) if choice.own_file else {}

    models = list(comparison.MODELS) if compare else [choice.model]
    if not choice.own_file:  # model="interaction" runs that program on the data of "apc"
        models.append(choice.program.path.stem)
    models += [name for name in programs.JOINT if name in options]
    if options.get("interaction"):
        models.append("interaction")
    if sampler.method == "nuts":
        # Left to choose, a worker may find that an edited program needs CmdStan.
        options["engine"] = engine_choice.required_engine(sampler.engine) or "auto"
    return Recipe(options, texts, compare, Installation.here(models, options))


def _program_texts(program: source.Program) -> dict[str, str]:
    """The text of a program and then of each include, by relative path."""
    texts = {program.path.name: source.text(program.path)}
    for name, path in program.includes.items():
        if Path(name).is_absolute() or ".." in Path(name).parts:
            raise InputError(
                f"A batch cannot send {path} to its workers. Put it beside the program."
            )
        texts[name] = source.text(path)
    return texts


@dataclass(eq=False)
class Job:
    populations: Populations
    recipe: Recipe
    store: Store | None
    keep_fits: bool
    rows: dict[Name, dict[str, Any]] = field(default_factory=dict)
    resumed: int = 0
    _has_said_upgrade: bool = False

    def tasks(self, seed: int) -> Iterator[Task]:
        """The tasks to do. A population that is unreadable, or was saved, gets its row at once."""
        for name in self.populations.names:
            try:
                task = self._task(name, seed)
            except InputError as error:
                self._keep(name, None, failure(error))
                continue
            saved_row = self.store.recall(task) if self.store else None
            if saved_row:
                self.rows[name] = saved_row
                self.resumed += 1
            else:
                self._say_if_upgraded(name)
                yield task

    def record(self, task: Task, outcome: Outcome) -> None:
        # A failure has no fingerprint, so that the next run tries it again.
        resumable = self.store and "error" not in outcome.row
        self._keep(task.name, task.fingerprint() if resumable else None, outcome)

    def give_up(self, tasks: Iterator[Task], reason: str) -> None:
        """Mark the populations that have no row. Whatever the folder has of them is left there."""
        for _ in tasks:  # among those not yet reached, the saved ones still get their rows
            pass
        for name in self.populations.names:
            self.rows.setdefault(name, {"converged": False, "error": f"{NOT_FITTED} {reason}"})

    def table(self) -> pd.DataFrame:
        columns = COMPARED + COLUMNS if self.recipe.compare else COLUMNS
        table = pd.DataFrame([self.rows[name] for name in self.populations.names], columns=columns)
        table["retried"] = table["retried"].eq(True)  # it is missing in the row of a failure
        return self.populations.labels.join(table.astype(_COLUMN_TYPES))

    def _task(self, name: Name, seed: int) -> Task:
        options = self.recipe.options
        return Task(
            name=name,
            table=self.populations.read(name, StackOptions.of(options)),
            options=options | {"seed": seed_for(seed, name)},
            program=self.recipe.program,
            compare=self.recipe.compare,
            keep_fit=self.keep_fits,
            installation=self.recipe.installation,
        )

    def _keep(self, name: Name, fingerprint: str | None, outcome: Outcome) -> None:
        self.rows[name] = outcome.row
        if self.store:
            self.store.keep(name, fingerprint, outcome)

    def _say_if_upgraded(self, name: Name) -> None:
        """Say it before the first is replaced: the user has changed nothing to ask for that."""
        if self.store and not self._has_said_upgrade and self.store.has_other_version(name):
            self._has_said_upgrade = True
            say(
                True,
                f"{self.store.folder} has results of another version of apcstan that cannot be "
                "reused. They are fitted again, and replaced.",
            )
