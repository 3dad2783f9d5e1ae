"""A progress bar on standard error."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

_PATIENCE = 2.0  # seconds before a run counts as long


def say(show: bool | None, text: str) -> None:
    """A line about a run that is under way. As with the bar, show=False leaves it out."""
    if show is not False and sys.stderr is not None:
        tqdm.write(text, file=sys.stderr)


@contextmanager
def progress_bar(
    show: bool | None, total: int | None, label: str
) -> Iterator[Callable[[int], None] | None]:
    """Yield a function to tell how much is done. With show=None only long runs get a bar."""
    if show is False or sys.stderr is None:
        yield None
        return
    interactive = sys.stderr.isatty() or "ipykernel" in sys.modules
    with tqdm(
        total=total,
        desc=label,
        delay=0 if show else _PATIENCE,
        mininterval=0.2 if interactive else 5,  # a log keeps every update
        leave=False,
        file=sys.stderr,
    ) as bar:
        yield lambda done: bar.update(done - bar.n)
