"""Many simulated cases, on all the cores."""

import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any, TypeVar

from tqdm import tqdm

import apcstan

Outcome = TypeVar("Outcome")


def run_all(work: Callable[[Any], Outcome], cases: Sequence[Any]) -> list[Outcome]:
    with ProcessPoolExecutor(mp_context=get_context("spawn"), initializer=_count_every_fit) as pool:
        return list(tqdm(pool.map(work, cases), total=len(cases), disable=None, leave=False))


def _count_every_fit() -> None:
    """A fit that warns counts like any other, and its checks are in its row."""
    warnings.simplefilter("ignore", apcstan.ApcWarning)
