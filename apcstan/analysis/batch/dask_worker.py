"""What a Dask worker runs for each population.

This file is sent as text, so that it runs whatever apcstan and Python the worker has, and the
scheduler needs no apcstan. It must import nothing of apcstan's by a statement.
"""

import importlib
import pickle
from typing import Any


def answer(version: str, pickled_call: bytes) -> tuple[str, Any]:
    """The worker's address, and the call's outcome or a text that says what it has amiss."""
    from distributed import get_worker

    address = get_worker().address
    try:
        its_version = importlib.import_module("apcstan").__version__
        if its_version != version:
            return address, f"apcstan {its_version}, not {version}"
        call = pickle.loads(pickled_call)
    except Exception as error:
        return address, f"no apcstan that can read its tasks ({error})"
    return address, call()
