"""Which workers a Dask cluster has, which of them are refused, and how long it has had none."""

import time
from typing import Any

from apcstan.analysis.batch.dispatch import WorkersLostError
from apcstan.errors import ApcWarning, InputError, warn

# In seconds.
PATIENCE = 10  # with no worker, before that is said: a nanny takes a few to replace one
LONGEST_OUTAGE = 30 * 60  # with no worker left, before the batch ends
INTERVAL = 0.5  # between counts
TIMEOUT = 3  # for the scheduler's answer

_SAME_INSTALLATION = "Install the same on every worker as here, and restart the workers."


class Census:
    def __init__(self, client: Any) -> None:
        self.threads: dict[str, int] = {}  # by address, for every worker at the last count
        self.mismatches: dict[str, str] = {}  # by address, for those that are refused
        self.interrupted: set[str] = set()  # the keys of the tasks that dead workers had
        self._client = client
        self._next_count = 0.0
        self._is_answered = True  # the last count was
        self._had_workers = False
        self._has_result = False
        self._outage_start: float | None = None
        self._is_outage_said = False
        self._said_mismatches: set[str] = set()

    def usable_threads(self) -> dict[str, int]:
        return {
            address: count
            for address, count in self.threads.items()
            if address not in self.mismatches
        }

    def count(self) -> None:
        try:
            threads = self._client.nthreads(callback_timeout=TIMEOUT)
            for address in self.threads.keys() - threads.keys():
                self.interrupted |= self._tasks_at_death(address)
            self.threads = threads
            self._is_answered = True
        except Exception:  # a closing client fails in many ways, and its status will show it
            self._is_answered = False
        self._had_workers |= bool(self.threads)
        self._next_count = time.monotonic() + INTERVAL
        for address in self.mismatches.keys() - self.threads.keys():
            del self.mismatches[address]  # it may come back mended

    def check(self) -> None:
        """Count again if it is time, and warn or raise if no work can be done."""
        if time.monotonic() < self._next_count:
            return
        self.count()
        if self._is_answered and self.usable_threads():
            self._outage_start = None
            self._is_outage_said = False
            return
        if self._outage_start is None:
            self._outage_start = time.monotonic()
        outage = time.monotonic() - self._outage_start
        if not self._is_answered:
            self._wait_out(outage, "does not answer", "Check its machine")
        elif not self.threads:
            advice = "Unless some are on their way, start one with `dask worker`"
            self._wait_out(outage, "has no workers", advice)
        else:
            self._refuse_cluster(outage)

    def note_result(self) -> None:
        self._has_result = True
        self._warn_of_mismatches()

    def refuse(self, address: str, mismatch: str) -> None:
        self.mismatches[address] = mismatch
        if self._has_result:  # until then all may be refused, and one error would say it
            self._warn_of_mismatches()

    def _tasks_at_death(self, address: str) -> set[str]:
        """From the scheduler's log of a worker that has gone. One that was retired had none."""
        client = self._client
        events = client.sync(client.scheduler.events, topic=address, callback_timeout=TIMEOUT)
        removals = [event for _, event in events if _is_death(event)]
        return {key for removal in removals for key in removal.get("processing-tasks", ())}

    def _warn_of_mismatches(self) -> None:
        for address, mismatch in self.mismatches.items():
            if mismatch not in self._said_mismatches:
                self._said_mismatches.add(mismatch)
                warn(
                    f"The Dask worker {address} has {mismatch}, so it and any like it are not "
                    f"used. {_SAME_INSTALLATION}",
                    ApcWarning,
                )

    def _refuse_cluster(self, outage: float) -> None:
        address, mismatch = min(self.mismatches.items())
        message = f"No Dask worker can be used: {address} has {mismatch}. {_SAME_INSTALLATION}"
        if not self._has_result:
            raise InputError(message)
        if outage > PATIENCE:
            raise WorkersLostError(message)

    def _wait_out(self, outage: float, trouble: str, advice: str) -> None:
        """Workers that have not yet come may be in a queue, so only an outage has a limit."""
        minutes = f"{LONGEST_OUTAGE / 60:.0f} minutes"
        if self._had_workers and outage > LONGEST_OUTAGE:
            raise WorkersLostError(f"The Dask scheduler still {trouble} after {minutes}.")
        if outage > PATIENCE and not self._is_outage_said:
            self._is_outage_said = True
            limit = f" for up to {minutes}" if self._had_workers else ""
            warn(
                f"The Dask scheduler {trouble}, and the batch is waiting{limit}. {advice}.",
                ApcWarning,
            )


def _is_death(event: Any) -> bool:
    is_removal = isinstance(event, dict) and event.get("action") == "remove-worker"
    return is_removal and not event.get("expected")
