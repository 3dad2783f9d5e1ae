"""Decoding in a process of its own, for libraries that damaged bytes can crash or set looping."""

import os
import pickle
import subprocess
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeVar

from apcstan.errors import InputError
from apcstan.tables import limits

Decoded = TypeVar("Decoded")

# Far more than a sound file needs. Time is the processor's, so a busy machine refuses nothing.
_LEAST_SECONDS = 60
_BYTES_A_SECOND = 50_000
_MOST_MEMORY = 4_000_000_000
_START = (
    "import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer); "
    "from apcstan.reading import isolation; isolation.serve()"
)


def run(decoder: Callable[..., Decoded], name: str, data: bytes, *options: Any) -> Decoded:
    """`decoder(name, data, *options)`. Any failure but an InputError becomes a RuntimeError."""
    request = pickle.dumps(sys.path) + pickle.dumps((limits.MOST, decoder, (name, data, *options)))
    seconds = _LEAST_SECONDS + len(data) / _BYTES_A_SECOND
    command = [sys.executable, "-P", "-c", _START]  # -P keeps the working folder off the path
    pipe = subprocess.PIPE
    with (
        subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=pipe) as process,
        ThreadPoolExecutor(1) as thread,
    ):
        exchange = thread.submit(process.communicate, request)
        try:
            while not wait([exchange], timeout=0.02).done:
                _check_usage(name, process.pid, seconds)
        finally:
            process.kill()
    reply, complaints = exchange.result()
    if process.returncode or not reply:
        last_words = complaints.decode(errors="replace").strip().rpartition("\n")[2]
        raise RuntimeError(last_words or "its reader crashed")
    result = pickle.loads(reply)
    if isinstance(result, Exception):
        raise result
    return result


def serve() -> None:
    """The other process's part: answer the request on standard input."""
    with os.fdopen(os.dup(1), "wb") as replies:
        os.dup2(2, 1)  # what a library prints must not get into the reply
        most, decoder, arguments = pickle.load(sys.stdin.buffer)
        limits.MOST.update(most)
        try:
            result = decoder(*arguments)
        except InputError as error:
            result = error
        except BaseException as error:  # a panic in Rust is not an Exception
            result = RuntimeError(str(error) or type(error).__name__)
        pickle.dump(result, replies, pickle.HIGHEST_PROTOCOL)


def _check_usage(name: str, process_id: int, seconds: float) -> None:
    import psutil

    try:
        process = psutil.Process(process_id)
        memory = process.memory_info().rss
        times = process.cpu_times()
    except psutil.Error:  # it has just finished
        return
    if times.user + times.system > seconds:
        raise RuntimeError("its reader did not finish")
    if memory > _MOST_MEMORY:
        raise InputError(
            f"{name} takes over {_MOST_MEMORY:,} bytes of memory to read. If it is not damaged, "
            "export or save only the part that you need."
        )
