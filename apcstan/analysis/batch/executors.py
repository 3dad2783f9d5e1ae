"""Tasks through an executor, a few at a time, so that memory does not grow with their number."""

from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from typing import Any

from apcstan.analysis.batch import workers as local
from apcstan.analysis.batch.task import Outcome, Task, failure, perform
from apcstan.errors import InputError
from apcstan.sampling import available_cores

Results = Generator[tuple[Task, Outcome], None, None]

_TASKS_PER_WORKER = 2  # one running, and one waiting


def results(
    tasks: Iterator[Task], executor: Any, workers: int | None, scheduler: str | None
) -> Results:
    """Each task with its outcome, in the order that they finish."""
    if scheduler is not None:
        with _client(scheduler) as client:
            yield from results(tasks, client, workers, None)
    elif hasattr(executor, "get_executor"):  # a Dask client
        workers = workers or max(sum(executor.nthreads().values()), 8)
        yield from _run_on_borrowed(executor.get_executor(pure=False), tasks, workers)
    elif executor is not None:
        # The standard executors have no public name for their size.
        workers = workers or getattr(executor, "_max_workers", None) or 32
        yield from _run_on_borrowed(executor, tasks, workers)
    else:
        yield from _run_locally(tasks, workers or available_cores())


def _run(
    executor: Executor, tasks: Iterable[Task], workers: int, running: dict[Future, Task]
) -> Results:
    """Keep the workers busy. If the executor breaks, `running` is left with the tasks it had."""
    for task in tasks:
        try:
            running[executor.submit(perform, task)] = task
        except BrokenExecutor:
            running[Future()] = task  # it has been taken from `tasks`, and must not be lost
            raise
        if len(running) >= _TASKS_PER_WORKER * workers:
            yield from _collect_finished(running)
    while running:
        yield from _collect_finished(running)


def _collect_finished(running: dict[Future, Task]) -> Results:
    """Wait for a task to finish, and take from `running` all that have."""
    for future in wait(running, return_when=FIRST_COMPLETED).done:
        error = future.exception()
        if isinstance(error, BrokenExecutor):
            raise error
        task = running.pop(future)
        outcome = failure(error) if error else future.result()
        yield task, outcome


def _run_on_borrowed(executor: Executor, tasks: Iterator[Task], workers: int) -> Results:
    """The caller's executor is left running, with nothing of ours queued on it."""
    running: dict[Future, Task] = {}
    try:
        yield from _run(executor, tasks, workers, running)
    finally:
        for future in running:
            future.cancel()


def _run_locally(tasks: Iterator[Task], workers: int) -> Results:
    """A process that dies takes its pool with it. Each task in that pool then gets one alone."""
    if workers == 1:  # this process is the worker
        for task in tasks:
            yield task, perform(task)
        return
    while True:
        running: dict[Future, Task] = {}
        try:
            with local.pool(workers) as pool:
                yield from _run(pool, tasks, workers, running)
            return
        except BrokenExecutor:
            suspects = list(running.values())
        for task in suspects:
            yield task, _run_alone(task)


def _run_alone(task: Task) -> Outcome:
    with local.pool(1) as pool:
        try:
            return pool.submit(perform, task).result()
        except BrokenExecutor:
            return failure(InputError("Its process died, perhaps for want of memory."))


def _client(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            'A scheduler needs Dask. In the clone, run: pip install ".[dask]"'
        ) from None
    try:
        return Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {address}: {error}") from error
