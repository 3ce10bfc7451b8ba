"""One thread for the numerical libraries, so that one seed gives one answer."""

import contextlib
import functools
import sys
from collections.abc import Iterator

import numpy as np
from threadpoolctl import ThreadpoolController


@functools.lru_cache(maxsize=1)
def _thread_pools(modules_loaded: int) -> ThreadpoolController:
    # Finding the pools takes milliseconds, and only an import can add one.
    return ThreadpoolController()


@contextlib.contextmanager
def reproducible() -> Iterator[None]:
    """Compute on one thread, so that sums keep their order, and leave non-finite values to our own checks."""
    with _thread_pools(len(sys.modules)).limit(limits=1), np.errstate(all="ignore"):
        yield
