"""How many cores there are, and keeping BLAS to one of them."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


def available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


_limits_lock = threading.Lock()
_limits: list[Any] = []  # one for each fit in progress; only the first holds the limit


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Idle BLAS threads spin against the chains, and their number would change the rounding."""
    with _limits_lock:
        if _limits:
            _limits.append(None)
        else:
            _limits.append(_thread_pools().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _limits_lock:
            limit = _limits.pop()
            if limit:
                limit.restore_original_limits()
