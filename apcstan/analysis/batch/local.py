"""Local worker processes, which end with the process that started them and leave nothing behind."""

import os
import shutil
import signal
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future
from contextlib import ExitStack, contextmanager, suppress
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from typing import Any

from apcstan.analysis.batch.dispatch import TASKS_PER_WORKER, Setback
from apcstan.analysis.batch.task import Outcome, Task, failure, perform


class LocalWorkers:
    """A pool of processes. One that dies takes the pool with it, and then another is made."""

    tries_alone = 1

    def __init__(self, size: int) -> None:
        self._size = size
        self._open_pool = ExitStack()
        self._executor: Executor | None = None
        self._is_for_one = False

    def capacity(self, alone: bool) -> int:
        return 1 if alone else TASKS_PER_WORKER * self._size

    def submit(self, task: Task, alone: bool) -> Future:
        if self._executor is not None and self._is_for_one == alone:
            with suppress(BrokenExecutor):
                return self._executor.submit(perform, task)
        self._open_pool.close()
        self._executor = self._open_pool.enter_context(_pool(1 if alone else self._size))
        self._is_for_one = alone
        return self._executor.submit(perform, task)

    def outcome(self, future: Future) -> Outcome | Setback:
        error = future.exception()
        if isinstance(error, BrokenExecutor):
            return Setback.DEATH
        return failure(error) if error else future.result()

    def watch(self) -> None:
        """A dead process shows in its futures."""

    def wind_down(self) -> None:
        """These workers are never lost for good."""

    def cancel(self, future: Future) -> None:
        """`close` ends them all, and loky would trip over one that is cancelled."""

    def close(self) -> None:
        self._open_pool.close()


@contextmanager
def _pool(workers: int) -> Iterator[Executor]:
    """loky, unlike the standard pool, needs no `__main__` guard."""
    import loky

    # Nothing is ever sent: the pipe closes when this process ends, however it ends.
    lifeline, sending_end = Pipe(duplex=False)
    folder = tempfile.TemporaryDirectory(prefix="apcstan-", ignore_cleanup_errors=True)
    with lifeline, sending_end, folder as scratch:
        executor = loky.ProcessPoolExecutor(
            workers,
            initializer=_start_worker,
            initargs=(lifeline, scratch),
            env={"OPENBLAS_NUM_THREADS": "1"},
        )
        try:
            yield _ShieldedExecutor(executor)
        finally:
            executor.shutdown(kill_workers=True)


class _ShieldedExecutor(Executor):
    """Starts workers deaf to Ctrl-C, which is the caller's to handle and report."""

    def __init__(self, inner: Executor) -> None:
        self._inner = inner

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Future:
        if sys.platform == "win32":
            return self._inner.submit(function, *arguments, **keywords)
        from multiprocessing import resource_tracker

        resource_tracker.ensure_running()  # starting it would lift the mask
        old_mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        try:
            return self._inner.submit(function, *arguments, **keywords)
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, old_mask)


def _start_worker(lifeline: Connection, scratch: str) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    tempfile.tempdir = scratch
    if sys.platform != "win32":
        os.setpgid(0, 0)  # so that any CmdStan that it runs can be ended with it
    threading.Thread(target=_end_with_caller, args=(lifeline, scratch), daemon=True).start()


def _end_with_caller(lifeline: Connection, scratch: str) -> None:
    """Wait for the caller's end of the pipe to close, then clean up and end this process."""
    with suppress(EOFError, OSError):
        lifeline.recv_bytes()
    shutil.rmtree(scratch, ignore_errors=True)
    if sys.platform != "win32":
        os.killpg(0, signal.SIGKILL)
    os._exit(1)  # sys.exit would end only this thread
