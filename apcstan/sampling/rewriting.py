"""A second program with the same text, whose parameters are functions of standardised ones."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from apcstan.arrays import Array
from apcstan.sampling import groups, source
from apcstan.sampling.coordinates import Coordinates, scale_map
from apcstan.sampling.density import Density, Parameter
from apcstan.sampling.laplace import Mode
from apcstan.sampling.source import Program

PREFIX = "lifted_"  # of every name that is added
JACOBIAN = "lifted_jacobian"

_FUNCTIONS = Path(__file__).with_name("coordinates.stan")

# In all the Stan text below, @ stands for the prefix.
_DATA = """
int @K, @H, @L, @R, @V; array[@V] int @first, @size; vector[@H] @scale_mode, @slope, @bend, @power,
@reach, @logged; vector[@K] @mode; matrix[@K, @K] @axes; matrix[@K, @H] @share, @pull;
matrix[@L, @K + @H] @root; array[@R] int @members; matrix[@R, @K] @coupling;
matrix[2 * @R + 1, @H] @block_terms;
int @G, @n, @tilts, @grips; int @T; array[@H] int @blur_count;
matrix[@K, @T] @blur_axes; vector[@T] @blur_share, @blur_pull;
matrix[@T, @H] @blur_prior_share, @blur_prior_pull, @blur_slack; vector[@G * @n] @own_mode;
array[@G] matrix[@n, @n] @own_axes, @own_root; array[@G] int @own_correlated;
matrix[@G * @n, @H] @own_share, @own_pull; matrix[@tilts, @H] @own_tilt;
matrix[@grips, @H] @own_grip; matrix[@G * @n, @K] @own_follow; int @B, @uneven;
vector[@G * @n] @own_reach; array[@G] int @own_tied;
array[@G, @B] int @own_members; array[@G] matrix[@B, @n] @own_coupling;
array[@G] matrix[2 * @B + 1, @H] @own_block_terms;
array[@G > 0 ? @K + @G * @n : 0] int @order;
"""
_CHANGE = """
vector[@H + 1] @bent = @scales_of(@u, @slope, @bend); vector[@H] @d = tail(@bent, @H);
vector[@H] @h = @scale_mode + @d; vector[@H] @scales = exp(@h); @logs = dot_product(@logged, @h);
vector[@K] @x = @z; @jacobian = @bent[1];
if (@T > 0) {
  vector[@K + 1] @blurred = @blur(@z, @change(@d, @power, @reach), @blur_count, @blur_axes,
  @blur_share, @blur_pull, @blur_prior_share, @blur_prior_pull, @blur_slack);
  @x = head(@blurred, @K); @jacobian += @blurred[@K + 1];
}
vector[@K + 1] @shared = @coefficients(@x, @d, @power, @reach, @mode, @axes, @share, @pull, @root,
@members, @coupling, @block_terms); @jacobian += @shared[@K + 1];
"""
# The ending for a program with groups takes over half of the compiler's time, so others lack it.
_WITH_GROUPS = """
vector[@G * @n + 1] @own = @groups(@w, @d, @change(@d, @power, @reach), head(@shared, @K) - @mode,
@own_mode, @own_axes, @own_root, @own_correlated, @own_share, @own_pull, @own_tilt, @own_grip,
@own_follow, @uneven, @own_reach, @own_tied, @own_members, @own_coupling, @own_block_terms);
@jacobian += @own[@G * @n + 1];
vector[@K + @G * @n] @theta = append_row(head(@shared, @K), @own)[@order];
"""
_WITHOUT_GROUPS = "vector[@K + 1] @theta = @shared;"


def rewrite(program: Program, mode: Mode, lean: bool) -> Program:
    """Every line stays where it was. The text has no data in it, so CmdStan compiles it once.

    A `lean` program writes out the parameters alone, and leaves what follows from them for later.
    """
    density = mode.target.density
    functions = source.without_comments(source.text(_FUNCTIONS))
    bodies = {
        "functions": program.body("functions") + _one_line(functions),
        "data": program.body("data") + _one_line(_DATA),
        "parameters": _new_parameters(density),
    }

    change = _change_of_variables(density, has_groups=bool(mode.axes.groups))
    transformed = program.body("transformed parameters")
    model = _one_line(" target += @jacobian + @logs; ") + program.body("model")
    if lean:  # the transformed parameters become local variables of the model block
        bodies["transformed parameters"] = change
        bodies["model"] = " ".join(transformed.split()) + model
        bodies[source.GENERATED] = ""
    else:
        bodies["transformed parameters"] = change + transformed
        bodies["model"] = model
    return program.with_blocks(bodies)


def _new_parameters(density: Density) -> str:
    """Declarations of the standardised parameters, and of those that are held as written."""
    held = " ".join(
        parameter.declaration.code(bounded=True)
        for parameter in density.parameters.values()
        if parameter.role == "held"
    )
    return _one_line(f"vector[@K] @z; vector[@G * @n] @w; vector[@H] @u; {held}")


def random_start(data: Mapping[str, Any], rng: np.random.Generator) -> dict[str, Array]:
    """Values of the standardised parameters, within an sd of the mode."""
    sizes = {
        "z": data[f"{PREFIX}K"],
        "w": data[f"{PREFIX}G"] * data[f"{PREFIX}n"],
        "u": data[f"{PREFIX}H"],
    }
    return {PREFIX + name: rng.uniform(-1, 1, size) for name, size in sizes.items()}


def _change_of_variables(density: Density, has_groups: bool) -> str:
    """Statements that declare the program's parameters, and fill them from standardised ones."""
    lifted = _lifted_parameters(density)
    declarations = " ".join(parameter.declaration.code(bounded=False) for parameter in lifted)
    assignments = " ".join(
        _assignment(parameter, number) for number, parameter in enumerate(lifted, 1)
    )
    change = _CHANGE + (_WITH_GROUPS if has_groups else _WITHOUT_GROUPS)
    return _one_line(f"real @jacobian, @logs; {declarations} {{ {change} {assignments} }} ")


def _lifted_parameters(density: Density) -> list[Parameter]:
    """The parameters that become functions of the standardised ones."""
    return [parameter for parameter in density.parameters.values() if parameter.role != "held"]


def _assignment(parameter: Parameter, number: int) -> str:
    """Stan statements that fill a parameter from its stretch of theta or of h."""
    declared = parameter.declaration
    loops = ""
    indices = []
    earlier = "0"  # an expression for how many of the array's elements come before this one
    for depth, length in enumerate(declared.array):
        index = f"@i{depth}"
        loops += f"for ({index} in 1:({length})) "
        indices.append(index)
        earlier = f"({earlier}) * ({length}) + {index} - 1"

    element = declared.name
    if indices:
        element += f"[{', '.join(indices)}]"
    return f"if (@size[{number}] > 0) {loops}{element} = {_value(parameter, number, earlier)};"


def _value(parameter: Parameter, number: int, earlier: str) -> str:
    """The Stan expression for one number, vector or matrix of a parameter."""
    if parameter.role == "coefficient":
        vector = "@theta"
    elif parameter.logged:
        vector = "@scales"
    else:
        vector = "@h"

    declared = parameter.declaration
    size = " * ".join(f"({length})" for length in declared.size) or "1"
    start = f"@first[{number}] + ({earlier}) * {size}"
    if declared.kind == "real":
        return f"{vector}[{start}]"
    segment = f"segment({vector}, {start}, {size})"
    if declared.kind == "matrix":
        return f"to_matrix({segment}, {', '.join(declared.size)})"
    if declared.kind == "row_vector":
        return f"{segment}'"
    return segment


def _one_line(code: str) -> str:
    """Code with the prefix in place and no line breaks, so that it moves none of the user's."""
    return " " + " ".join(code.replace("@", PREFIX).split()) + " "


def added_data(
    density: Density, mode: Mode, system: Coordinates, group_data: Mapping[str, Array] | None = None
) -> dict[str, Array]:
    """The values of `_DATA`. `system` is for the shared coefficients."""
    data = (
        _layout_data(density)
        | _scale_data(mode)
        | _shared_data(mode, system)
        | _group_data(mode, group_data)
        | _blur_data(mode, system)
    )
    return {PREFIX + name: np.asarray(value) for name, value in data.items()}


def _layout_data(density: Density) -> dict[str, Any]:
    """Where each parameter starts in theta or in h, and which scales are logged."""
    lifted = _lifted_parameters(density)
    next_place = {"coefficient": 1, "scale": 1}
    starts = []
    logged = []
    for parameter in lifted:
        starts.append(next_place[parameter.role])
        next_place[parameter.role] += parameter.place.size
        if parameter.role == "scale":
            logged += [float(parameter.logged)] * parameter.place.size
    sizes = [parameter.place.size for parameter in lifted]
    return {"V": len(lifted), "first": starts, "size": sizes, "logged": logged}


def _scale_data(mode: Mode) -> dict[str, Any]:
    slope, bend = scale_map(mode)
    return {
        "H": len(mode.h),
        "scale_mode": mode.h,
        "slope": slope,
        "bend": bend,
        "power": mode.power,
        "reach": mode.reach,
    }


def _shared_data(mode: Mode, system: Coordinates) -> dict[str, Any]:
    shared = len(system.axes)
    return {
        "K": shared,
        "L": len(system.root),
        "R": len(system.block),
        "mode": mode.theta[:shared],
        "axes": mode.axes.columns[:shared, :shared] @ system.axes,
        "share": system.share,
        "pull": system.pull,
        "root": system.root,
        "members": system.block + 1,
        "coupling": system.coupling,
        "block_terms": system.block_terms,
    }


def _group_data(mode: Mode, arguments: Mapping[str, Array] | None) -> dict[str, Any]:
    if not arguments:
        arguments = dict.fromkeys(re.findall(r"@own_(\w+)", _DATA), np.empty(0))
    data: dict[str, Any] = {
        "G": mode.axes.groups,
        "n": mode.axes.group_size,
        "B": groups.LARGEST_BLOCK,
        "tilts": len(arguments["tilt"]),
        "grips": len(arguments["grip"]),
        "uneven": min(mode.reaches, default=-1) + 1,
        "order": [],
    }
    if mode.axes.groups:  # from the shared and then each group's, to the order of the program
        places = np.r_[mode.target.shared_places, mode.target.group_places.ravel()]
        data["order"] = np.argsort(places) + 1
    return data | {f"own_{name}": values for name, values in arguments.items()}


def _blur_data(mode: Mode, system: Coordinates) -> dict[str, Any]:
    arguments = groups.blur_data(mode, system)
    data: dict[str, Any] = {"T": len(arguments["pull"])}
    return data | {f"blur_{name}": values for name, values in arguments.items()}
