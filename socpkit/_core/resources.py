"""The machine: its memory, its threads, and the workers that share a job."""

import contextlib
import functools
import numbers
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar

import joblib
import numpy as np
from threadpoolctl import ThreadpoolController

from socpkit._core.errors import OptionError

T = TypeVar("T")

_GIB = 2**30
_ASSUMED_MEMORY = 16 * _GIB
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@functools.cache
def total_memory() -> int:
    """Bytes of memory in this machine or container."""
    try:
        limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    except (AttributeError, ValueError, OSError):
        limits = [_ASSUMED_MEMORY]
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def require_memory(floats: float, what: str, cure: str) -> None:
    """Refuse work that would hold more float64 numbers than fit in memory."""
    if 8 * floats > 0.8 * total_memory():
        raise OptionError(
            f"{what} would need about {8 * floats / _GIB:,.1f} GiB of memory, "
            f"and there is {total_memory() / _GIB:.1f} GiB. {cure}"
        )


@functools.lru_cache(maxsize=1)
def _thread_pools(modules_loaded: int) -> ThreadpoolController:
    # Finding the pools takes milliseconds, and only an import can add one.
    return ThreadpoolController()


@contextlib.contextmanager
def reproducible() -> Iterator[None]:
    """Compute on one thread, so that sums keep their order, and leave non-finite values to our own checks."""
    with _thread_pools(len(sys.modules)).limit(limits=1), np.errstate(all="ignore"):
        yield


def check_jobs(n_jobs: Any) -> int:
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, numbers.Integral) or n_jobs == 0:
        raise OptionError(f"n_jobs must be a number of workers, or -1 for all of them, not {n_jobs!r}.")
    return int(n_jobs)


def _run_all(work: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
    with reproducible():
        return [work(item) for item in items]


def spread(work: Callable[[Any], T], items: Sequence[Any], n_jobs: int, batched: bool = False) -> Iterator[T]:
    """Yield `work(item)` for each item, in order. `batched` sends many equal items to a worker at once."""
    if n_jobs == 1 or len(items) == 1:
        yield from map(work, items)
        return
    size = -(-len(items) // (2 * joblib.effective_n_jobs(n_jobs))) if batched else 1
    # Dask scatters the arguments of a call, and loses them with a worker. What the callable holds is sent again.
    calls = (functools.partial(_run_all, work, items[start : start + size]) for start in range(0, len(items), size))
    parallel = joblib.Parallel(n_jobs=n_jobs, batch_size=1, max_nbytes=None, return_as="generator")
    for results in parallel(joblib.delayed(call)() for call in calls):
        yield from results
