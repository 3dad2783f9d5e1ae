"""How many cores there are, and keeping BLAS to one of them."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


def available_cores() -> int:
    """The cores that this process may use, within its affinity and any container's quota."""
    import loky

    return loky.cpu_count()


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
