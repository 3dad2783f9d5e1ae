"""A Dask cluster's workers, which may come, go, or have another apcstan. Dask is optional."""

import asyncio
import inspect
import logging
import sys
import uuid
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import CancelledError, Future, InvalidStateError
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, NamedTuple

from apcstan._version import __version__
from apcstan.analysis.batch import dask_worker
from apcstan.analysis.batch.census import Census
from apcstan.analysis.batch.dispatch import TASKS_PER_WORKER, Setback, WorkersLostError
from apcstan.analysis.batch.task import Outcome, Task, failure, perform, refusal
from apcstan.errors import InputError

_CONNECT_TIMEOUT = 10  # seconds
_LEAST_SIZE = 8  # threads to send work for, so that an adaptive cluster sees a reason to grow
_GONE = "The Dask cluster was restarted, closed or cut off."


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


def workers_of(executor: Any, size: int | None) -> "Cluster | None":
    """The cluster of a Dask client, or of a client's executor. Anything else has none."""
    if hasattr(executor, "get_executor"):
        return Cluster(executor, size, options={})
    if _is_from_dask(executor, "cfexecutor", "ClientExecutor"):
        members = vars(executor)  # it has no public name for either
        if {"_client", "_kwargs"} <= members.keys():
            return Cluster(members["_client"], size, members["_kwargs"])
    return None


class _Sent(NamedTuple):
    key: str  # Dask's name for the task
    confinement: set[str] | None  # the workers that may run it, or None for any


class Cluster:
    """The scheduler places each task, unless it must be alone or some worker must be avoided."""

    # A worker may go for reasons of its own, as when a cluster shrinks near a batch's end.
    tries_alone = 2

    def __init__(self, client: Any, size: int | None, options: Mapping[str, Any]) -> None:
        """`options` are the caller's own, for `Client.submit`."""
        self._client = client
        self._size = size
        self._options = options
        self._census = Census(client)
        # Only the scheduler knows which workers meet the caller's own restrictions.
        self._can_confine = not (options.get("workers") or options.get("resources"))
        self._sent: dict[Future, _Sent] = {}
        self._placeholder: Any = None

    def capacity(self, alone: bool) -> int:
        threads = self._census.usable_threads()
        if alone:
            return len(threads) if self._can_confine else 1
        if self._census.mismatches and not threads:
            return 0
        return TASKS_PER_WORKER * (self._size or max(sum(threads.values()), _LEAST_SIZE))

    def submit(self, task: Task, alone: bool) -> Future:
        confinement = self._confinement(alone)
        options = {"workers": confinement} if confinement else {}
        remote = self._send(_call_for(task), {**self._options, **options})
        future = _standard_future(remote)
        self._sent[future] = _Sent(remote.key, confinement)
        return future

    def outcome(self, future: Future) -> Outcome | Setback:
        confinement = self._sent.pop(future).confinement
        error = CancelledError() if future.cancelled() else future.exception()
        if error is None:
            return self._outcome_of_answer(*future.result())
        has_waited_too_long = _is_from_dask(
            error, "scheduler", "NoWorkerError", "NoValidWorkerError"
        )
        is_stranded = isinstance(error, _StrandedError) or (confinement and has_waited_too_long)
        if is_stranded or _is_from_dask(error, "scheduler", "KilledWorker"):
            self._census.count()  # so that no other task is confined to the dead worker
            return Setback.DEATH
        if has_waited_too_long:
            raise WorkersLostError("The Dask scheduler had no workers for its no-workers-timeout.")
        if isinstance(error, CancelledError | OSError) or self._client.status != "running":
            raise WorkersLostError(_GONE) from error
        return failure(error)

    def watch(self) -> None:
        if self._client.status != "running":
            raise WorkersLostError(_GONE)
        self._census.check()
        self._withdraw_stranded()
        if self._census.threads:
            self._placeholder = None
        else:
            self._ask_for_workers()

    def wind_down(self) -> None:
        for future in self._sent:
            future.cancel()

    def cancel(self, future: Future) -> None:
        future.cancel()

    def _withdraw_stranded(self) -> None:
        """Take back the tasks of workers that have died.

        Dask would pass them on together until one of them had killed four workers, and would keep
        a confined one waiting for ever.
        """
        for future, (key, confinement) in self._sent.items():
            has_no_worker = confinement and confinement.isdisjoint(self._census.threads)
            if has_no_worker or key in self._census.interrupted:
                with suppress(InvalidStateError):
                    future.set_exception(_StrandedError())

    def _ask_for_workers(self) -> None:
        # A task cannot be confined until there is a worker, and an adaptive cluster starts none
        # until there is a task.
        if not self._sent and (self._placeholder is None or self._placeholder.cancelled()):
            self._placeholder = self._send(int, {})
        # A LocalCluster drops a worker for good if it finds it dead again 15 seconds after a death.
        # This asks for no more than it was meant to have.
        machines = self._client.cluster
        is_local = _is_from_dask(machines, "deploy.local", "LocalCluster")
        if is_local and len(machines.workers) < len(machines.worker_spec):
            machines.scale(len(machines.worker_spec))

    def _confinement(self, alone: bool) -> set[str] | None:
        usable = set(self._census.usable_threads())
        if alone and self._can_confine:
            busy = {address for sent in self._sent.values() for address in sent.confinement or ()}
            return {min(usable - busy)}
        return usable if self._census.mismatches else None

    def _send(self, call: Callable[[], Any], options: Mapping[str, Any]) -> Any:
        try:
            return self._client.submit(call, key=f"apcstan-{uuid.uuid4().hex}", **options)
        except Exception as error:
            if self._client.status == "running":
                raise
            raise WorkersLostError(_GONE) from error

    def _outcome_of_answer(self, address: str, answer: Outcome | str) -> Outcome | Setback:
        outcome = refusal(answer) if isinstance(answer, str) else answer
        if not outcome.mismatch:
            self._census.note_result()
        elif self._can_confine:
            self._census.refuse(address, outcome.mismatch)
            return Setback.REFUSAL
        return outcome


class _StrandedError(Exception):
    """The worker that had a task has died, or all that it was confined to have gone."""


def _is_from_dask(value: object, module: str, *classes: str) -> bool:
    """`isinstance`, without importing Dask for those who do not use it."""
    members = sys.modules.get(f"distributed.{module}")
    return any(isinstance(value, getattr(members, name, ())) for name in classes)


def _call_for(task: Task) -> Callable[[], tuple[str, Outcome | str]]:
    """`dask_worker.answer` to the task, as a call that any Python can unpickle."""
    import cloudpickle

    names = {
        "source": inspect.getsource(dask_worker),
        "version": __version__,
        "pickled_call": cloudpickle.dumps(partial(perform, task)),
    }
    return partial(eval, "exec(source, globals()) or answer(version, pickled_call)", names)


def _standard_future(remote: Any) -> Future:
    """A future of `concurrent.futures` that follows Dask's.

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
