"""Things that go wrong in a batch, each at a known point. Workers import this too."""

import os
import threading
import time

from apcstan.analysis.batch.task import perform


def finished(folder):
    return len(list(folder.glob("*-*.json")))


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def once(condition, action):
    """Do the action in the background, as soon as the condition holds."""

    def wait_and_act():
        wait_for(condition)
        action()

    thread = threading.Thread(target=wait_and_act, daemon=True)
    thread.start()
    return thread


def perform_until(names, gate, task):
    """Fit these populations, and hold up any other until the file `gate` exists."""
    if task.name[0] not in names:
        wait_for(gate.exists)
    return perform(task)


def perform_or_die(killer, deaths, task):
    """`killer` ends its process once it has company, and adds a line to the file `deaths`.

    Until it has done so, no other population finishes.
    """
    company = deaths.with_name(f"company-{os.getpid()}")
    is_early = lines(deaths) == 0
    if task.name[0] == killer:
        wait_for(lambda: company.exists() or not is_early)
        with deaths.open("a") as log:
            log.write(f"{os.getpid()}\n")
        os._exit(1)
    if is_early:
        company.touch()
        time.sleep(120)
    return perform(task)


def lines(file):
    return len(file.read_text().splitlines())


def perform_at_third_start(starts, task):
    """Add a line to the file `starts`, and get no further until it has three."""
    with starts.open("a") as log:
        log.write("start\n")
    wait_for(lambda: lines(starts) >= 3)
    return perform(task)


def perform_or_die_at(killer, out, count, task):
    """`killer` ends its process, once `out` has so many results."""
    if task.name[0] == killer:
        wait_for(lambda: finished(out) >= count)
        os._exit(1)
    return perform(task)
