"""A Dask cluster's workers, which may come, go, or have another apcstan. Dask is optional."""

import asyncio
import logging
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future, InvalidStateError
from contextlib import contextmanager, suppress
from typing import Any

from apcstan._version import __version__
from apcstan.analysis.batch import dispatch
from apcstan.analysis.batch.dispatch import TASKS_PER_WORKER, WorkersLostError
from apcstan.analysis.batch.task import Outcome, Task, failure, perform
from apcstan.errors import ApcWarning, InputError, warn

# In seconds.
PATIENCE = 10  # with no worker, before that is said: a nanny takes a few to replace one
LONGEST_OUTAGE = 30 * 60  # with no worker left, before the batch ends
_CENSUS_EVERY = 0.5
_CENSUS_TIMEOUT = 3
_CONNECT_TIMEOUT = 10

_LEAST_SIZE = 8  # threads to send work for, so that an adaptive cluster sees a reason to grow
_SAME_INSTALLATION = "Install the same on every worker as here, and restart the workers."


@contextmanager
def connect(address: str) -> Iterator[Any]:
    """A client of the scheduler at this address."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            'A scheduler needs Dask. In the clone, run: pip install ".[dask]"'
        ) from None
    try:
        client = Client(address, timeout=_CONNECT_TIMEOUT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {address}: {error}") from error
    try:
        yield client
    finally:
        # Closing cancels any attempt to reconnect, which Dask would log with a traceback.
        logger = logging.getLogger("distributed.client")
        logger.addFilter(_is_not_cancellation)
        client.close()
        logger.removeFilter(_is_not_cancellation)


def _is_not_cancellation(record: logging.LogRecord) -> bool:
    return not (record.exc_info and isinstance(record.exc_info[1], asyncio.CancelledError))


def client_of(executor: Any) -> Any:
    """The Dask client that `executor` is, or that it merely wraps; or else None."""
    if hasattr(executor, "get_executor"):
        return executor
    if _is_from_dask(executor, "cfexecutor", "ClientExecutor"):
        # It has no public name for its client, nor for its options, such as the workers to use.
        members = vars(executor)
        if set(members.get("_kwargs", ())) <= {"pure"}:
            return members.get("_client")
    return None


def is_death(error: BaseException | None) -> bool:
    """Whether Dask has given up on a task because workers died while they had it."""
    return _is_from_dask(error, "scheduler", "KilledWorker")


def _is_from_dask(value: object, module: str, name: str) -> bool:
    """`isinstance`, without importing Dask for those who do not use it."""
    return isinstance(value, getattr(sys.modules.get(f"distributed.{module}"), name, ()))


class Cluster:
    """The scheduler places each task, unless it must be alone or some worker must be avoided."""

    def __init__(self, client: Any, size: int | None) -> None:
        self._client = client
        self._size = size
        self._roll = _Roll(client)
        # For each task that is out, the workers that it is confined to, or None for any.
        self._places: dict[Future, set[str] | None] = {}

    def capacity(self, alone: bool) -> int:
        threads = self._roll.usable()
        if alone or (self._roll.has_refused and not threads):
            return len(threads)
        return TASKS_PER_WORKER * (self._size or max(sum(threads.values()), _LEAST_SIZE))

    def submit(self, task: Task, alone: bool) -> Future:
        import cloudpickle

        places = self._places_for(alone)
        parcel = cloudpickle.dumps((perform, task))
        try:
            remote = self._client.submit(_errand(), parcel, workers=places, pure=False)
        except Exception as error:
            raise _loss(error) from error
        future = _relayed(remote)
        self._places[future] = places
        return future

    def outcome(self, future: Future, alone: bool) -> Outcome | None:
        del self._places[future]
        error = CancelledError() if future.cancelled() else future.exception()
        if is_death(error) or isinstance(error, _StrandedError):
            self._roll.take()  # so that no other task is confined to the dead worker
            return dispatch.after_death(alone)
        if error is not None:
            if _is_loss(error) or self._client.status != "running":
                raise _loss(error) from error
            return failure(error)
        worker, answer = future.result()
        mismatch = answer if isinstance(answer, str) else answer.mismatch
        self._roll.note_answer(worker, mismatch)
        return None if mismatch else answer

    def watch(self) -> None:
        if self._client.status in ("closing", "closed"):
            raise _loss(None)
        self._roll.check()
        for future, places in self._places.items():
            # Dask would keep such a task waiting for ever.
            if places and places.isdisjoint(self._roll.threads):
                with suppress(InvalidStateError):
                    future.set_exception(_StrandedError())

    def wind_down(self) -> None:
        for future in self._places:
            future.cancel()

    def _places_for(self, alone: bool) -> set[str] | None:
        usable = set(self._roll.usable())
        if alone:
            # Left to Dask, a task that kills would take several more workers with it.
            busy = set().union(*filter(None, self._places.values()))
            return {min(usable - busy)}
        return usable if self._roll.has_refused else None


class _Roll:
    """Which workers the cluster has, which of them are refused, and how long it has had none."""

    def __init__(self, client: Any) -> None:
        self.threads: dict[str, int] = {}  # by address, for every worker at the last census
        self._client = client
        self._mismatches: dict[str, str] = {}  # by address, for every worker that was refused
        self._said: set[str] = set()  # the mismatches that have been warned of
        self._next_census = 0.0
        self._answers = True  # whether the scheduler answered the last census
        self._had_workers = False
        self._has_served = False  # some worker has given a result
        self._last_usable = time.monotonic()
        self._outage_said = False

    @property
    def has_refused(self) -> bool:
        """Whether a worker that was refused is still there."""
        return not self._mismatches.keys().isdisjoint(self.threads)

    def usable(self) -> dict[str, int]:
        return {
            worker: count
            for worker, count in self.threads.items()
            if worker not in self._mismatches
        }

    def take(self) -> None:
        try:
            self.threads = self._client.nthreads(callback_timeout=_CENSUS_TIMEOUT)
            self._answers = True
        except Exception:  # a client that is closing fails in many ways, which `watch` will see
            self._answers = False
        self._had_workers |= bool(self.threads)
        self._next_census = time.monotonic() + _CENSUS_EVERY

    def check(self) -> None:
        """Take a census if one is due, and warn or raise if no work can be done."""
        if time.monotonic() < self._next_census:
            return
        self.take()
        if self._answers and self.usable():
            self._last_usable = time.monotonic()
            self._outage_said = False
        else:
            self._report_outage(time.monotonic() - self._last_usable)

    def note_answer(self, worker: str, mismatch: str) -> None:
        if mismatch:
            self._mismatches[worker] = mismatch
        else:
            self._has_served = True
        if not self._has_served:  # all may be refused, and then one error says it
            return
        for address, difference in self._mismatches.items():
            if difference not in self._said:
                self._said.add(difference)
                warn(
                    f"The Dask worker {address} has {difference}, so it and any like it are not "
                    f"used. {_SAME_INSTALLATION}",
                    ApcWarning,
                )

    def _report_outage(self, seconds: float) -> None:
        if self._answers and self.threads:
            worker = min(self.threads)
            refusal = (
                f"No Dask worker can be used: {worker} has {self._mismatches[worker]}. "
                f"{_SAME_INSTALLATION}"
            )
            if not self._has_served:
                raise InputError(refusal)
            if seconds > PATIENCE:
                raise WorkersLostError(refusal)
            return
        trouble = "has no workers" if self._answers else "does not answer"
        minutes = f"{LONGEST_OUTAGE / 60:.0f} minutes"
        if self._had_workers and seconds > LONGEST_OUTAGE:
            raise WorkersLostError(f"The Dask scheduler still {trouble} after {minutes}.")
        if seconds > PATIENCE and not self._outage_said:
            self._outage_said = True
            limit = f" for up to {minutes}" if self._had_workers else ""
            advice = "Start one with `dask worker`" if self._answers else "Check its machine"
            warn(
                f"The Dask scheduler {trouble}, and the batch is waiting{limit}. {advice}, or "
                "stop the batch with Ctrl-C.",
                ApcWarning,
            )


class _StrandedError(Exception):
    """Every worker that a task was confined to has gone."""


def _is_loss(error: BaseException) -> bool:
    """Whether the error is the cluster's, and says nothing of the task that met it."""
    timed_out = _is_from_dask(error, "scheduler", "NoWorkerError")
    return timed_out or isinstance(error, CancelledError | OSError)


def _loss(error: BaseException | None) -> WorkersLostError:
    if _is_from_dask(error, "scheduler", "NoWorkerError"):
        return WorkersLostError("The Dask scheduler had no workers for its no-workers-timeout.")
    return WorkersLostError("The Dask cluster was restarted, closed or cut off.")


def _errand() -> Callable[[bytes], tuple[str, Outcome | str]]:
    """What a worker is asked to do: give its address, and an outcome or what it has amiss.

    Dask sends the code of a nested function, and not its name. So this one runs on a worker
    whatever apcstan it has, and the scheduler needs none.
    """
    version = __version__

    def fit_population(parcel: bytes) -> tuple[str, Any]:
        import importlib
        import pickle

        from distributed import get_worker

        worker = get_worker().address
        try:
            its_version = importlib.import_module("apcstan").__version__
            if its_version != version:
                return worker, f"apcstan {its_version}, not {version}"
            function, task = pickle.loads(parcel)
        except (ImportError, AttributeError) as error:
            return worker, f"no apcstan that can read its tasks ({error})"
        return worker, function(task)

    return fit_population


def _relayed(remote: Any) -> Future:
    """A standard future that follows Dask's.

    Those of `Client.get_executor` are never done if the cluster goes while a result is on its way.
    """
    future: Future = Future()

    async def relay() -> None:
        with suppress(InvalidStateError):  # it may have been cancelled, or found stranded
            try:
                answer = await remote
            except Exception as error:
                future.set_exception(error)
            else:
                future.set_result(answer)

    future.add_done_callback(lambda _: remote.release())
    remote.client.loop.add_callback(relay)
    return future
