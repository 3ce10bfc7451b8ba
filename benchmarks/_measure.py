"""Time and memory. The peers' processes import this, so it loads nothing but the standard library."""

import contextlib
import multiprocessing
import resource
import statistics
import sys
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

K = TypeVar("K")
T = TypeVar("T")


class Timed(NamedTuple):
    seconds: float
    result: Any


def timed(work: Callable[[], Any]) -> Timed:
    start = time.perf_counter()
    result = work()
    return Timed(time.perf_counter() - start, result)


def race(contenders: Mapping[K, Callable[[], Any]], rounds: int) -> dict[K, Timed]:
    """Each one's median time and last result. They take turns, so that a slow spell of the machine hits all alike."""
    laps = [{key: timed(work) for key, work in contenders.items()} for _ in range(rounds)]
    return {key: Timed(statistics.median(lap[key].seconds for lap in laps), laps[-1][key].result) for key in contenders}


def in_fresh_process(function: Callable[..., T], *arguments: Any) -> T:
    """Call a function in a new interpreter, which has imported only that function's module."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def peak_mib() -> float:
    """The most memory that this process has held, its imports included."""
    # On Linux, ru_maxrss starts from the parent's peak.
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/status").read_text().splitlines():
            if line.startswith("VmHWM"):
                return int(line.split()[1]) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
