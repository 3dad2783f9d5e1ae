"""Which program, and which model's data, the options of `fit` ask for."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from apcstan.errors import InputError
from apcstan.files import PathLike
from apcstan.models import interaction, programs
from apcstan.models.interaction_model import InteractionModel
from apcstan.models.joint_model import JointModel
from apcstan.models.table_model import TableModel
from apcstan.tables.stack import Stack
from apcstan.tables.table import Table

_MODEL_OPTIONS = ("family", "prior", "drift_share", "prior_only")
DATA_OPTIONS = (*_MODEL_OPTIONS, "interaction")  # those that bear on a program's data


def choose_model(table: Table, options: Mapping[str, Any]) -> tuple[TableModel, programs.Choice]:
    """Strata and covariates must be in the table already."""
    name = options.get("model", "apc")
    stan_file = options.get("stan_file")
    model_options = {option: options[option] for option in _MODEL_OPTIONS if option in options}
    if name in programs.JOINT and not isinstance(table, Stack):
        raise InputError(f'model="{name}" needs to know the columns. Give them as {name}=.')

    if _has_interaction(options):
        stack = table if isinstance(table, Stack) else Stack.of(table)
        model = InteractionModel.of_stack(stack, "apc", **model_options)
        return model, _extended_program(stack, "interaction", name, stan_file)
    if isinstance(table, Stack):
        choice = _extended_program(table, "strata" if table.by else "covariates", name, stan_file)
        return JointModel.of_stack(table, choice.model, **model_options), choice
    choice = programs.choose(name, stan_file)
    return TableModel.of(table, choice.model, **model_options), choice


def _has_interaction(options: Mapping[str, Any]) -> bool:
    """Whether it is asked for, or the program is interaction.stan or a copy of it."""
    is_asked_for = options.get("interaction")
    if not isinstance(is_asked_for, bool | np.bool_ | None):
        raise InputError(f"interaction is {is_asked_for!r}. Give True or False.")
    if is_asked_for:
        return True
    program = programs.choose(options.get("model", "apc"), options.get("stan_file")).program
    is_users = interaction.PRIOR in (options.get("stan_data") or ())
    return interaction.PRIOR in program.declarations("data") and not is_users


def _extended_program(
    stack: Stack, shipped: str, name: str, stan_file: PathLike | None
) -> programs.Choice:
    """A program that extends apc.stan, or an edited copy. It must use all that is asked for."""
    choice = programs.choose(shipped if name == "apc" else name, stan_file)
    if name not in ("apc", shipped) or choice.model.startswith("ridge"):
        raise InputError(
            f'{shipped}= works with model="apc", and this is {choice.program.path.name}. Leave out '
            f"model=, or give an edited copy of {shipped}.stan as stan_file=."
        )
    needs = [
        ("strata", stack.by, "stratum"),
        ("covariates", stack.covariates, "X"),
        ("interaction", shipped == "interaction", interaction.PRIOR),
    ]
    for option, is_used, variable in needs:
        if is_used and variable not in choice.program.declarations("data"):
            raise InputError(
                f"{choice.program.path} has no {variable} in its data, so it would ignore "
                f"{option}=. Edit a copy of {shipped}.stan."
            )
    return choice
