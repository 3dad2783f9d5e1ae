"""Tasks to workers, a few at a time, so that memory does not grow with their number.

What is done about a dead worker is the same wherever a batch runs, and is all here.
"""

from collections.abc import Generator, Iterable
from concurrent.futures import Future
from contextlib import suppress
from enum import Enum, auto
from queue import Empty, SimpleQueue
from typing import Protocol

from apcstan.analysis.batch.task import Outcome, Task, failure
from apcstan.errors import InputError

Results = Generator[tuple[Task, Outcome], None, None]

TASKS_PER_WORKER = 2  # one running, and one waiting
_WATCH_EVERY = 0.5  # seconds


class WorkersLostError(Exception):
    """No more tasks can be done. The message is a sentence that says why."""


class Setback(Enum):
    """Why a task has no outcome yet."""

    DEATH = auto()  # its worker died or left, perhaps because of another task
    REFUSAL = auto()  # its worker has another installation, and will be given no more


class Workers(Protocol):
    """Where tasks run. A task that runs `alone` shares its worker with no other of the batch's."""

    tries_alone: int  # how many workers a task must lose by itself to be blamed

    def capacity(self, alone: bool) -> int:
        """How many tasks may be out at once."""

    def submit(self, task: Task, alone: bool) -> Future:
        """Start the task, or raise `WorkersLostError`."""

    def outcome(self, future: Future) -> Outcome | Setback:
        """That of a future that is done, or raise `WorkersLostError`."""

    def watch(self) -> None:
        """Look for trouble that no future will report."""

    def wind_down(self) -> None:
        """After a loss, cancel any future that would otherwise never be done."""

    def cancel(self, future: Future) -> None:
        """The batch is stopping, and leaves nothing queued on workers that outlive it."""


def run(workers: Workers, tasks: Iterable[Task]) -> Results:
    """Each task with its outcome, in the order that they finish."""
    for alone in [False] + [True] * workers.tries_alone:
        this_round = _Round(workers, alone)
        yield from this_round.run(tasks)
        tasks = this_round.suspects
    for task in tasks:
        yield task, failure(InputError("Its process died, perhaps for want of memory."))


class _Round:
    """One attempt at each of some tasks, by a worker that is not refused."""

    def __init__(self, workers: Workers, alone: bool) -> None:
        self.suspects: list[Task] = []  # whose workers died
        self._workers = workers
        self._alone = alone
        self._refused: list[Task] = []
        self._running: dict[Future, Task] = {}
        self._done: SimpleQueue[Future] = SimpleQueue()

    def run(self, tasks: Iterable[Task]) -> Results:
        try:
            yield from self._run_each(tasks)
            while self._refused:
                refused = self._refused
                self._refused = []
                yield from self._run_each(refused)
        except WorkersLostError:
            self._workers.wind_down()
            while self._running:  # some may have their results already
                with suppress(WorkersLostError):
                    yield from self._settle(self._done.get())
            raise
        finally:
            for future in self._running:
                self._workers.cancel(future)

    def _run_each(self, tasks: Iterable[Task]) -> Results:
        for task in tasks:
            self._workers.watch()
            while self._is_full():  # as it is while there is no worker to use
                yield from self._collect_one()
            self._start(task)
            while self._running and self._is_full():  # before another table is read
                yield from self._collect_one()
        while self._running:
            yield from self._collect_one()

    def _is_full(self) -> bool:
        return len(self._running) >= self._workers.capacity(self._alone)

    def _start(self, task: Task) -> None:
        future = self._workers.submit(task, self._alone)
        self._running[future] = task
        # `concurrent.futures.wait` would not wake for a future that a shutdown cancels.
        future.add_done_callback(self._done.put)

    def _collect_one(self) -> Results:
        """The next result, if one comes before it is time to watch the workers again."""
        self._workers.watch()
        try:
            future = self._done.get(timeout=_WATCH_EVERY)
        except Empty:
            return
        yield from self._settle(future)

    def _settle(self, future: Future) -> Results:
        task = self._running.pop(future)
        outcome = self._workers.outcome(future)
        if outcome is Setback.DEATH:
            self.suspects.append(task)
        elif outcome is Setback.REFUSAL:
            self._refused.append(task)
        else:
            yield task, outcome
