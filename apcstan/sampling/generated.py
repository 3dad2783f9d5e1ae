"""What a program derives from its parameters, at draws where some of that may fail."""

import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from apcstan.arrays import Array
from apcstan.errors import StanError
from apcstan.sampling.density import Density, Variables
from apcstan.sampling.source import GENERATED, Program

_ASSIGNED = re.compile(r"(\w+)\s*(?:\[[^=;]*\])?\s*(?:\.?[-+*/])?=(?!=)")
_BOUNDS = re.compile(r"<\s*(?:lower|upper)\s*=[^>]*>")
_BEFORE_ASSIGNMENT = re.compile(r"(^|\)|\belse)\s*$")  # where a declaration would have its type


class Derived(NamedTuple):
    variables: Variables
    failure: str = ""  # the program's message, if it failed at some draw


class _Assignment(NamedTuple):
    """A statement of the generated quantities. The offsets are in the program's text."""

    name: str
    start: int
    end: int
    uses: set[str]
    declares: bool


def derive(density: Density, points: Array, names: Iterable[str]) -> Derived:
    """These variables at chain x draw points. One that fails at a draw is NaN there.

    A failure ends the whole block, so the others are computed again without what failed.
    """
    variables, failures = density.attempt(points, names)
    if not failures:
        return Derived(variables)
    message = density.program.locate(next(iter(failures.values())))
    if len(failures) == points.shape[0] * points.shape[1]:
        raise StanError(message)

    failed = np.unravel_index(list(failures), points.shape[:2])
    lost = _with_dependants(density.program, _culprits(density, points, failures.values()))
    if lost and (rest := _density_without(density, lost)):
        recomputed, _ = rest.attempt(points[failed][None], variables.keys() - lost)
        for name, values in recomputed.items():
            is_missing = np.isnan(variables[name][failed])
            variables[name][failed] = np.where(is_missing, values[0], variables[name][failed])
    for name in lost & variables.keys():
        variables[name][failed] = np.nan
    return Derived(variables, message)


def undefined_shares(variables: Mapping[str, Array]) -> dict[str, float]:
    """For each variable that is ever NaN or infinite, the share of the draws in which it is."""
    shares = {}
    for name, values in variables.items():
        is_finite = np.isfinite(values).reshape(*values.shape[:2], -1).all(axis=-1)
        if not is_finite.all():
            shares[name] = 1 - float(is_finite.mean())
    return shares


def _culprits(density: Density, points: Array, messages: Iterable[str]) -> set[str]:
    """The variables whose statements fail. Of several that call one function, each is tried."""
    program = density.program
    texts = set(messages)
    offsets = {offset for text in texts for offset in program.offsets_of(text)}
    out_of_bounds = {name for text in texts for name in re.findall(r"(\w+)(?:\[.*\])? is ", text)}
    suspects = {
        statement.name
        for statement in _assignments(program)
        if statement.name in out_of_bounds
        or any(statement.start <= offset < statement.end for offset in offsets)
    }
    if len(suspects) < 2:
        return suspects

    def fails_alone(name: str) -> bool:
        alone = _density_without(density, _with_dependants(program, suspects - {name}))
        return alone is None or bool(alone.attempt(points, [name])[1])

    return set(filter(fails_alone, suspects)) or suspects


def _with_dependants(program: Program, names: Collection[str]) -> set[str]:
    dependants = set(names)
    for statement in _assignments(program):
        if statement.uses & dependants:
            dependants.add(statement.name)
    return dependants


def _density_without(density: Density, names: Collection[str]) -> Density | None:
    """The program with nothing assigned to these generated quantities, if it then compiles."""
    program = density.program
    block = program.blocks[GENERATED]
    text = program.text[: block.stop]
    for statement in reversed(list(_assignments(program))):
        if statement.name in names:
            remainder = statement.name if statement.declares else ""
            text = text[: statement.start] + remainder + text[statement.end :]
    edited = program.with_blocks({GENERATED: _BOUNDS.sub("", text[block.start :])})
    try:
        return Density(edited, density.data, density.seed, density.log_scales)
    except StanError:
        return None


def _assignments(program: Program) -> Iterator[_Assignment]:
    block = program.blocks.get(GENERATED, slice(0, 0))
    # Blanks in place of the bounds leave every offset as it is.
    body = _BOUNDS.sub(lambda bounds: " " * len(bounds[0]), program.text[block])
    for statement in re.finditer(r"[^;{}]+", body):
        if assigned := _ASSIGNED.search(statement[0]):
            yield _Assignment(
                name=assigned[1],
                start=block.start + statement.start() + assigned.start(),
                end=block.start + statement.end(),
                uses=set(re.findall(r"\w+", statement[0])),
                declares=not _BEFORE_ASSIGNMENT.search(statement[0][: assigned.start()]),
            )
