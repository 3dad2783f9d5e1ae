"""What a program derives from its parameters, at draws where some of that may fail."""

import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from apcstan.arrays import Array
from apcstan.errors import StanError
from apcstan.sampling.density import Density, Variables
from apcstan.sampling.source import GENERATED, Program

_ASSIGNED = re.compile(r"(\w+)\s*(?:\[[^=;]*\])?\s*(?:\.?[-+*/])?=(?!=)")
_BOUNDS = re.compile(r"<\s*(?:lower|upper)\s*=[^>]*>")


class Derived(NamedTuple):
    variables: Variables
    failure: str = ""  # the program's message, if it failed at some draw


def derive(density: Density, points: Array, names: Iterable[str]) -> Derived:
    """These variables at chain x draw points. One that fails at a draw is NaN there.

    A failure ends the whole block, so such a draw is run again for the sake of the others.
    """
    variables, failures = density.attempt(points, names)
    if not failures:
        return Derived(variables)
    program = density.program
    message = program.locate(next(iter(failures.values())))
    if len(failures) == points.shape[0] * points.shape[1]:
        raise StanError(message)
    causes = {text: _variables_behind(program, text) for text in set(failures.values())}
    for draw, text in failures.items():
        for name in causes[text] & variables.keys():
            variables[name][np.unravel_index(draw, points.shape[:2])] = np.nan
    return Derived(variables, message)


def undefined_shares(variables: Mapping[str, Array]) -> dict[str, float]:
    """For each variable that is ever NaN or infinite, the share of the draws in which it is."""
    shares = {}
    for name, values in variables.items():
        is_finite = np.isfinite(values).reshape(*values.shape[:2], -1).all(axis=-1)
        if not is_finite.all():
            shares[name] = 1 - float(is_finite.mean())
    return shares


def _variables_behind(program: Program, message: str) -> set[str]:
    """The generated quantities whose statements a message is about, and those made from them."""
    block = program.blocks.get(GENERATED, slice(0, 0))
    offsets = program.offsets_of(message)
    names: set[str] = set()
    for statement in re.finditer(r"[^;{}]+", program.text[block]):
        assigned = _ASSIGNED.search(_BOUNDS.sub("", statement[0]))
        start, end = (block.start + place for place in statement.span())
        has_failed = any(start <= offset < end for offset in offsets)
        if assigned and (has_failed or names & set(re.findall(r"\w+", statement[0]))):
            names.add(assigned[1])
    return names
