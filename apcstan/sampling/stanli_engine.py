"""stanli: Stan's compiler front end, maths library and NUTS in a wheel. Needs no set-up."""

import ctypes
import io
import re
import threading
import warnings
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext, redirect_stdout
from typing import Any

import numpy as np
import stanli

from apcstan.arrays import Array
from apcstan.errors import StanError
from apcstan.sampling import source
from apcstan.sampling.engine import (
    MAX_DEPTH,
    REPORT_EVERY,
    Draws,
    Progress,
    Settings,
    UnsupportedError,
    statistics,
)
from apcstan.sampling.source import Program
from apcstan.sampling.translations import translate

_MOST_TRIES = 20
# Parts of the language that stanli lacks: by its name for each, ours and how a program writes it.
_SYNTAX = {
    "JacobianPE": ("statement jacobian +=", r"\bjacobian\s*\+="),
    "FnFatalError": ("statement fatal_error", r"\bfatal_error\b"),
    "SComplex": ("type complex", r"\bcomplex"),
    "STuple": ("type tuple", r"\btuple\b"),
}
_warnings_lock = threading.Lock()

# The signature that both of the BridgeStan functions below have. They return 0 on success.
_C_FUNCTION = ctypes.CFUNCTYPE(
    ctypes.c_int,
    ctypes.c_void_p,  # the model
    ctypes.c_bool,  # drop constants, or include transformed parameters
    ctypes.c_bool,  # add the Jacobian, or include generated quantities
    ctypes.c_void_p,  # the point
    ctypes.c_void_p,  # where the log density goes, or the variables
    ctypes.c_void_p,  # where the gradient goes, or the random generator
    ctypes.c_void_p,  # where an error message goes
)


class Stanli:
    name = "stanli"

    def version(self) -> str:
        return f"stanli {stanli.__version__}"

    def build(self, program: Program, show_progress: bool | None) -> None:
        _compile(program)

    def sample(
        self,
        program: Program,
        data: Mapping[str, Any],
        settings: Settings,
        progress: Progress | None,
    ) -> Draws:
        compiled = _compile(program)
        output: AbstractContextManager[Any] = nullcontext()
        refresh = 0
        # stanli reports progress only by printing, and sys.stdout belongs to the main thread.
        if progress and threading.current_thread() is threading.main_thread():
            output = redirect_stdout(_Listener(progress))
            refresh = REPORT_EVERY
        try:
            with output:
                model = stanli.Model(mir=compiled, data=dict(data), seed=settings.seed)
                fit = model.sample(
                    chains=settings.chains,
                    parallel_chains=min(settings.chains, settings.cores),
                    seed=settings.seed,
                    warmup=settings.warmup,
                    samples=settings.draws,
                    delta=settings.target_acceptance,
                    max_depth=MAX_DEPTH,
                    metric=settings.metric,
                    inits=[model.unconstrain(dict(start)) for start in settings.starts] or None,
                    init_radius=settings.initial_radius,
                    refresh=refresh,
                )
        except RuntimeError as error:
            raise StanError(program.locate(str(error))) from None
        variables = {name: np.ascontiguousarray(fit.draws(name)) for name in fit.variables}
        return Draws(variables, statistics(fit.sampler_stats))


def bridgestan_model(program: Program, data: Mapping[str, Any], seed: int) -> Any:
    """The program as a BridgeStan model, which gives its density and variables at any point."""
    compiled = _compile(program)
    try:
        if source.GENERATED in program.blocks:
            # Where stanli cannot run these, it only warns, and drops the transformed parameters.
            with _warnings_lock, warnings.catch_warnings():
                warnings.filterwarnings("error", ".*quantities are unavailable", RuntimeWarning)
                stanli.Model(mir=compiled, data=dict(data), seed=seed)
        return stanli.bridgestan_model(mir=compiled, data=dict(data), seed=seed)
    except (RuntimeError, RuntimeWarning) as error:
        if lack := _locate_lack(program, str(error)):
            raise UnsupportedError(
                f"{lack}. stanli cannot run this. Write it another way, or sample by NUTS on "
                'CmdStan (engine="cmdstan"), which conda-forge has.'
            ) from None
        raise StanError(program.locate(str(error))) from None


def _locate_lack(program: Program, message: str) -> str:
    """What a message says that stanli lacks, if it does. stanli gives no line, so it is sought."""
    for node, (feature, pattern) in _SYNTAX.items():
        if node in message:
            offsets = [match.start() for match in re.finditer(pattern, program.text)]
            return f"{program.places(offsets)}: unsupported {feature}"
    phrase = re.search(r"unsupported [\w ]*\w|runtime-control region.*", message)
    return program.locate(phrase[0]) if phrase else ""


def gradients(model: Any, points: Array) -> Array:
    """The gradient at each row, or NaN where the program refuses it.

    This calls BridgeStan's C interface, since its Python one costs several small gradients a call.
    """
    points = _checked_points(model, points)
    result = np.empty(points.shape)
    log_density = ctypes.c_double()
    log_density_gradient = _C_FUNCTION(("bs_log_density_gradient", model.stanlib))

    row_bytes = points.shape[1] * points.itemsize
    points_address = points.ctypes.data
    result_address = result.ctypes.data
    value_address = ctypes.addressof(log_density)
    for row in range(len(points)):
        point = points_address + row * row_bytes
        gradient = result_address + row * row_bytes
        failed = log_density_gradient(model.model, True, True, point, value_address, gradient, None)
        if failed:
            result[row] = np.nan
    return result


def outputs(model: Any, points: Array, wanted: Array, seed: int) -> tuple[Array, dict[int, str]]:
    """Point x wanted element, among the parameters and all that follows from them.

    It also gives the message of each point at which the program failed. Such a point is tried
    again, since the failure may be a random one, and is NaN if that does not help.
    """
    points = _checked_points(model, points)
    result = np.empty((len(points), len(wanted)))
    buffer = np.empty(model.param_num(include_tp=True, include_gq=True))
    rng = model.new_rng(seed)
    constrain = _C_FUNCTION(("bs_param_constrain", model.stanlib))
    free_message = ctypes.CFUNCTYPE(None, ctypes.c_char_p)(("bs_free_error_msg", model.stanlib))
    message = ctypes.c_char_p()

    row_bytes = points.shape[1] * points.itemsize
    points_address = points.ctypes.data
    addresses = (buffer.ctypes.data, rng.ptr, ctypes.addressof(message))
    failures: dict[int, str] = {}
    for row in range(len(points)):
        point = points_address + row * row_bytes
        for _ in range(_MOST_TRIES):
            if not constrain(model.model, True, True, point, *addresses):
                result[row] = buffer[wanted]
                break
            failures.setdefault(row, (message.value or b"").decode(errors="replace").strip())
            free_message(message)
        else:
            result[row] = np.nan
    return result, failures


def _checked_points(model: Any, points: Array) -> Array:
    """Rows that the C interface can be given. It checks nothing, and would run past a short one."""
    points = np.ascontiguousarray(points, float)
    size = model.param_unc_num()
    if points.ndim != 2 or points.shape[1] != size:
        raise ValueError(
            f"The points have the shape {points.shape}. Give a row for each, of the program's "
            f"{size:,} unconstrained parameters."
        )
    return points


def compiles(program: Program) -> bool:
    return isinstance(translate(program.text), str)


def _compile(program: Program) -> str:
    translation = translate(program.text)
    if isinstance(translation, str):
        return translation
    message = str(translation)
    try:  # from the files themselves, the compiler's message has the user's own lines
        stanli.stan_to_mir(source.text(program.path), [program.path.parent, program.library])
    except RuntimeError as error:
        message = str(error)
    raise StanError(message.replace("'string'", f"'{program.path}'"))


class _Listener(io.StringIO):
    """Turns stanli's printed iteration counts into calls of `progress`."""

    def __init__(self, progress: Progress) -> None:
        super().__init__()
        self._progress = progress
        self._iterations: dict[str, int] = {}  # by chain

    def write(self, text: str) -> int:
        match = re.match(r"Chain \[(\d+)\] Iteration: +(\d+)", text)
        if match:
            chain, iteration = match.groups()
            self._iterations[chain] = int(iteration)
            self._progress(sum(self._iterations.values()))
        return len(text)
