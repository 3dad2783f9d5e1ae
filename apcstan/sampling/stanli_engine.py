"""stanli: Stan's compiler front end, maths library and NUTS in a wheel. Needs no set-up."""

import ctypes
import io
import re
import threading
import warnings
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext, redirect_stdout
from functools import lru_cache
from typing import Any

import numpy as np
import stanli

from apcstan.arrays import Array
from apcstan.errors import StanError
from apcstan.sampling import source
from apcstan.sampling.density import UnsupportedError
from apcstan.sampling.engine import MAX_DEPTH, Draws, Progress, Settings, statistics
from apcstan.sampling.source import Program

_warnings_lock = threading.Lock()
_FLAGS = ctypes.c_int, ctypes.c_void_p, ctypes.c_bool, ctypes.c_bool
_CALL = ctypes.CFUNCTYPE(*_FLAGS, *[ctypes.c_void_p] * 4)


class Stanli:
    name = "stanli"

    def version(self) -> str:
        return f"stanli {stanli.__version__}"

    def sample(
        self,
        program: Program,
        data: Mapping[str, Any],
        settings: Settings,
        progress: Progress | None,
    ) -> Draws:
        compiled = _compile(program)
        # stanli reports progress only by printing, and sys.stdout belongs to the main thread.
        listening = progress and threading.current_thread() is threading.main_thread()
        output: AbstractContextManager[Any] = (
            redirect_stdout(_Listener(progress)) if progress and listening else nullcontext()
        )
        try:
            with output:
                fit = stanli.Model(mir=compiled, data=dict(data), seed=settings.seed).sample(
                    chains=settings.chains,
                    parallel_chains=min(settings.chains, settings.cores),
                    seed=settings.seed,
                    warmup=settings.warmup,
                    samples=settings.draws,
                    delta=settings.target_acceptance,
                    max_depth=MAX_DEPTH,
                    metric=settings.metric,
                    init_radius=settings.initial_radius,
                    refresh=50 if listening else 0,
                )
        except RuntimeError as error:
            raise StanError(program.locate(str(error))) from None
        variables = {name: np.ascontiguousarray(fit.draws(name)) for name in fit.variables}
        return Draws(variables, statistics(fit.sampler_stats))


def evaluable(program: Program, data: Mapping[str, Any], seed: int) -> Any:
    """The program as a BridgeStan model, which gives its density and variables at any point."""
    compiled = _compile(program)
    try:
        if "generated quantities" in program.blocks:
            # Where stanli cannot run these, it only warns, and drops the transformed parameters.
            with _warnings_lock, warnings.catch_warnings():
                warnings.filterwarnings("error", ".*quantities are unavailable", RuntimeWarning)
                stanli.Model(mir=compiled, data=dict(data), seed=seed)
        return stanli.bridgestan_model(mir=compiled, data=dict(data), seed=seed)
    except (RuntimeError, RuntimeWarning) as error:
        if lack := re.search(r"unsupported [\w ]*\w", str(error)):
            advice = 'stanli cannot run this. Write it another way, or use engine="cmdstan".'
            raise UnsupportedError(f"{program.locate(lack[0])}. {advice}") from None
        raise StanError(program.locate(str(error))) from None


def gradients(model: Any, points: Array) -> Array:
    """By BridgeStan's C interface, since its Python one costs several small gradients a call."""
    points, value = np.ascontiguousarray(points, float), ctypes.c_double()
    found, step = np.empty(points.shape), points.shape[1] * 8
    call = _CALL(("bs_log_density_gradient", model.stanlib))
    given, written, place = points.ctypes.data, found.ctypes.data, ctypes.addressof(value)
    for row in range(len(points)):
        if call(model.model, True, True, given + row * step, place, written + row * step, None):
            found[row] = np.nan
    return found


def outputs(model: Any, points: Array, wanted: Array, generated: bool, seed: int) -> Array:
    """Point x wanted element, among the parameters and all that follows from them."""
    points, rng = np.ascontiguousarray(points, float), model.new_rng(seed)
    row = np.empty(model.param_num(include_tp=True, include_gq=generated))
    call = _CALL(("bs_param_constrain", model.stanlib))
    given, written, step = points.ctypes.data, row.ctypes.data, points.shape[1] * 8
    found = np.empty((len(points), len(wanted)))
    for at in range(len(points)):
        if call(model.model, True, generated, given + at * step, written, rng.ptr, None):
            # The Python interface has the message. A random failure may take some tries to recur.
            for _ in range(1000):
                model.param_constrain(points[at], include_tp=True, include_gq=generated, rng=rng)
            raise RuntimeError("a generated quantity failed at random")
        found[at] = row[wanted]
    return found


def compiles(program: Program) -> bool:
    return isinstance(_translated(program.text), str)


def _compile(program: Program) -> str:
    if isinstance(result := _translated(program.text), str):
        return result
    try:  # from the files themselves, the compiler's message has the user's own lines
        stanli.stan_to_mir(source.text(program.path), [program.path.parent, program.library])
    except RuntimeError as error:
        result = error
    raise StanError(str(result).replace("'string'", f"'{program.path}'"))


@lru_cache(64)
def _translated(text: str) -> str | RuntimeError:
    try:
        return stanli.stan_to_mir(text)
    except RuntimeError as error:
        return error


class _Listener(io.StringIO):
    """Turns stanli's printed iteration counts into calls of `progress`."""

    def __init__(self, progress: Progress) -> None:
        super().__init__()
        self._progress = progress
        self._done: dict[str, int] = {}

    def write(self, text: str) -> int:
        if match := re.match(r"Chain \[(\d+)\] Iteration: +(\d+)", text):
            self._done[match[1]] = int(match[2])
            self._progress(sum(self._done.values()))
        return len(text)
