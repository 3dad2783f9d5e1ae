"""Ctrl-C as one line and an exit code. It guards slow imports, so it must have none."""

import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

INTERRUPTED = 130  # the exit code


@contextmanager
def quiet_exit() -> Iterator[None]:
    """Exit without a traceback if the block is interrupted.

    The signal itself is noted, because a library that is loading may swallow the
    KeyboardInterrupt, or turn it into an ImportError.
    """
    signals: list[int] = []

    def note_and_raise(number: int, frame: object) -> None:
        signals.append(number)
        raise KeyboardInterrupt

    usual_handler = signal.getsignal(signal.SIGINT)
    if usual_handler is signal.default_int_handler:  # a job in the background ignores the signal
        with suppress(ValueError):  # only the main thread may set a handler
            signal.signal(signal.SIGINT, note_and_raise)
    try:
        yield
    except KeyboardInterrupt:
        signals.append(signal.SIGINT)
    except Exception:
        if not signals:
            raise
    finally:
        if signal.getsignal(signal.SIGINT) is note_and_raise:
            signal.signal(signal.SIGINT, usual_handler)
    if signals:
        print("Interrupted.", file=sys.stderr)
        sys.exit(INTERRUPTED)
