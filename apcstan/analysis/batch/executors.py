"""Where a batch runs: in this process, on local ones, on the caller's executor or on Dask."""

import multiprocessing
from collections.abc import Iterable
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from contextlib import closing
from typing import Any

from apcstan.analysis.batch import cluster, dispatch
from apcstan.analysis.batch.dispatch import TASKS_PER_WORKER, Results, WorkersLostError
from apcstan.analysis.batch.local import LocalWorkers
from apcstan.analysis.batch.task import Outcome, Task, failure, perform
from apcstan.sampling import available_cores

_UNKNOWN_SIZE = 32  # workers, for an executor that does not say


def results(
    tasks: Iterable[Task], executor: Any, workers: int | None, scheduler: str | None
) -> Results:
    """Each task with its outcome as it finishes, and then `WorkersLostError` if some did not."""
    if scheduler is not None:
        with cluster.connect(scheduler) as client:
            yield from results(tasks, client, workers, None)
    elif dask_workers := cluster.workers_of(executor, workers):
        yield from dispatch.run(dask_workers, tasks)
    elif executor is not None:
        yield from dispatch.run(_BorrowedWorkers(executor, workers), tasks)
    elif workers == 1 or multiprocessing.current_process().daemon:  # which may start no others
        for task in tasks:
            yield task, perform(task)
    else:
        with closing(LocalWorkers(workers or available_cores())) as processes:
            yield from dispatch.run(processes, tasks)


class _BorrowedWorkers:
    """The caller's executor. Once it is broken, only the caller can make another."""

    tries_alone = 0

    def __init__(self, executor: Executor, size: int | None) -> None:
        self._executor = executor
        # The standard executors have no public name for their size.
        self._size = size or getattr(executor, "_max_workers", None) or _UNKNOWN_SIZE

    def capacity(self, alone: bool) -> int:
        return TASKS_PER_WORKER * self._size

    def submit(self, task: Task, alone: bool) -> Future:
        try:
            return self._executor.submit(perform, task)
        except Exception as error:  # each kind of executor has its own for being shut down
            raise _loss(error) from error

    def outcome(self, future: Future) -> Outcome:
        error = CancelledError() if future.cancelled() else future.exception()
        if error is None:
            return future.result()
        if isinstance(error, BrokenExecutor | CancelledError):
            raise _loss(error) from error
        return failure(error)

    def watch(self) -> None:
        """An executor shows nothing but its futures."""

    def wind_down(self) -> None:
        """An executor ends its own futures, and some trip over one that is cancelled meanwhile."""

    def cancel(self, future: Future) -> None:
        future.cancel()


def _loss(error: BaseException) -> WorkersLostError:
    if isinstance(error, BrokenExecutor):
        return WorkersLostError(
            "A worker died, perhaps for want of memory, and broke the executor. "
            "Without executor=, a dead worker is replaced."
        )
    if isinstance(error, CancelledError):
        return WorkersLostError("The executor was shut down, or its tasks were cancelled.")
    return WorkersLostError(f"The executor takes no more tasks: {error!r}.")
