"""The data that a program declares, checked against their declarations."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from apcstan.arrays import Array
from apcstan.errors import InputError
from apcstan.sampling.density import Density
from apcstan.sampling.source import Declaration, Program


def for_program(
    program: Program, supplied: Mapping[str, Any], stan_data: Mapping[str, Any]
) -> dict[str, Any]:
    """The data that apcstan supplies and the program declares, with the user's `stan_data`."""
    _check_names(program, supplied, stan_data)
    declared = program.declarations("data")
    data = {name: np.asarray(supplied[name]) for name in declared if name in supplied}
    data |= {name: _numbers(name, value) for name, value in stan_data.items()}
    for name, values in data.items():
        if declared[name].kind == "int" and values.dtype.kind == "f":
            data[name] = _integers(program, name, values)
    _check_shapes(program, data, [name for name in stan_data if data[name].size])
    return data


def _check_names(
    program: Program, supplied: Mapping[str, Any], stan_data: Mapping[str, Any]
) -> None:
    declared = program.declarations("data")
    for name in sorted(stan_data):
        if name in supplied:
            raise InputError(
                f"stan_data has {name!r}, which apcstan supplies itself. Give yours another name; "
                "priors are set with prior=."
            )
        if name not in declared:
            expected = ", ".join(sorted(set(declared) - set(supplied)))
            raise InputError(
                f"stan_data has {name!r}, which {program.path} does not declare. "
                f"It expects: {expected or 'nothing more'}."
            )


def _numbers(name: str, value: Any) -> Array:
    try:
        array = np.asarray(value)
    except ValueError:  # its rows differ in length
        array = None
    if array is None or array.dtype.kind not in "biuf":
        raise InputError(f"stan_data[{name!r}] must be a number or an array of numbers.")
    return array.astype(int) if array.dtype.kind == "b" else array


def _integers(program: Program, name: str, values: Array) -> Array:
    fractions = values[values != values.round()]
    if fractions.size:
        raise InputError(
            f"{program.path} declares {name} as int, and it has fractions, such as "
            f"{fractions[0]:g}. Declare it as real."
        )
    return values.astype(np.int64)


def _check_shapes(program: Program, data: Mapping[str, Array], names: list[str]) -> None:
    """stanli takes any array with the right number of elements, so it misses a wrong shape."""
    declared = program.declarations("data")
    doubtful = [name for name in names if max(_rank(declared[name]), data[name].ndim) > 1]
    if not doubtful:
        return
    for name, shape in _declared_shapes(program, data, doubtful).items():
        if shape != data[name].shape:
            place = program.place_of_offset(declared[name].offset)
            raise InputError(
                f"stan_data[{name!r}] has the shape {data[name].shape}, and {place} "
                f"declares {shape}. Give it that shape."
            )


def _rank(declaration: Declaration) -> int:
    """How many dimensions a variable has."""
    if re.search("cov_matrix|corr", declaration.kind):  # square, and declared with one size
        return len(declaration.array) + 2
    return len(declaration.array) + len(declaration.size)


def _declared_shapes(
    program: Program, data: Mapping[str, Array], names: list[str]
) -> dict[str, tuple[int, ...]]:
    """A size may be any expression, so ask stanli, by a program that only reports dimensions."""
    ranks = {name: _rank(program.declarations("data")[name]) for name in names}
    reports = "".join(f"array[{ranks[name]}] int dims_of_{name} = dims({name});" for name in names)
    bodies = {
        "transformed data": "",
        "parameters": "real dims_of;",
        "transformed parameters": "",
        "model": "",
        "generated quantities": reports,
    }
    probe = Density(program.with_blocks(bodies), data, seed=1)
    variables = probe.variables(np.zeros((1, 1, 1)), probe.shapes)

    shapes: dict[str, tuple[int, ...]] = dict.fromkeys(names, ())
    for name in names:
        if ranks[name]:
            shapes[name] = tuple(int(size) for size in variables[f"dims_of_{name}"][0, 0])
    return shapes
