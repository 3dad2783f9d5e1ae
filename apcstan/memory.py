"""How much memory this process may yet take, so that what cannot fit is refused at once."""

from contextlib import suppress
from pathlib import Path

import psutil

from apcstan.errors import InputError

_BYTES_IN_VALUE = 8
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def check_room(subject: str, values: int, copies: float, advice: str) -> None:
    """Refuse an array of so many values, unless so many `copies` of it would fit."""
    size = values * _BYTES_IN_VALUE
    room = room_left()
    if size * copies > room:
        raise InputError(
            f"{subject} would take {size / 1e9:,.1f} GB, and {copies:g} times that to work with. "
            f"This process has room for {max(room, 0) / 1e9:,.1f} GB. {advice}"
        )


def room_left() -> float:
    """In bytes. Other programs' use is not counted, since it changes and can be swapped out."""
    process = psutil.Process()
    used = process.memory_info()
    rooms = [psutil.virtual_memory().total - used.rss]
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # there is no such file, or it says "max"
            rooms.append(int(Path(path).read_text()) - used.rss)
    if hasattr(psutil, "RLIMIT_AS"):
        limit, _ = process.rlimit(psutil.RLIMIT_AS)
        if limit != psutil.RLIM_INFINITY:
            rooms.append(limit - used.vms)
    return min(rooms)
