"""Share work that releases the GIL among the processor's cores, on threads that last only as long as the work does.

This needs no option from the user, since the work is always split in the same way: the number of threads decides only
who does each part, and changes no bit of a result. `workers` is the other kind of parallelism, which `n_jobs` asks for.
"""

import _thread
import collections
import contextlib
import contextvars
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

T = TypeVar("T")

MAX_THREADS = 4  # A solve spends some of its time in Python, so more would gain little.

_IS_SHARING = contextvars.ContextVar("is_sharing", default=False)


def thread_count() -> int:
    """Return how many threads may work at once. It is 1 within work that is already shared out.

    `OMP_NUM_THREADS` lowers it, as it does for NumPy and scikit-learn. joblib sets that in its worker processes.
    """
    if _IS_SHARING.get():
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    limit = os.environ.get("OMP_NUM_THREADS", "")
    if limit.isdecimal():
        cores = min(cores, max(int(limit), 1))
    return min(cores, MAX_THREADS)


@contextlib.contextmanager
def on_one_core() -> Iterator[None]:
    """Run a block that starts no threads of its own, since the other cores are busy with work like it."""
    token = _IS_SHARING.set(True)
    try:
        yield
    finally:
        _IS_SHARING.reset(token)


def map_on_cores(work: Callable[[Any], T], items: Sequence[Any]) -> Iterator[T]:
    """Yield `work(item)` for each item, in order. Only a few results wait at a time, so they may be large."""
    threads = min(thread_count(), len(items))
    return _map_on_threads(work, items, threads) if threads > 1 else (work(item) for item in items)


def map_ahead(work: Callable[[Any], T], items: Sequence[Any]) -> Iterator[T]:
    """Yield `work(item)` for each item, in order. Another core works on the next while the caller uses this one."""
    return _map_on_threads(work, items, threads=1) if thread_count() > 1 else (work(item) for item in items)


def _map_on_threads(work: Callable[[Any], T], items: Sequence[Any], threads: int) -> Iterator[T]:
    def work_on_one_core(item: Any) -> T:
        with on_one_core():
            return work(item)

    pending: collections.deque[Future[T]] = collections.deque()
    pool = ThreadPoolExecutor(threads)
    try:
        for item in items:
            # The context holds NumPy's handling of floating-point errors.
            pending.append(pool.submit(contextvars.copy_context().run, work_on_one_core, item))
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def run_on_cores(work: Callable[[int], None], parts: int) -> None:
    """Call `work(part)` for each part, in any order, with this thread taking its share. The work must not raise.

    It starts sooner than `map_on_cores` does, so it suits machine code that runs for only a millisecond.
    """
    unclaimed = iter(range(parts))

    def claim_parts(finished: _thread.LockType) -> None:
        try:
            for part in unclaimed:
                work(part)
        finally:
            finished.release()

    locks = [_thread.allocate_lock() for _ in range(min(thread_count(), parts))]
    for lock in locks:
        lock.acquire()
    own, *of_helpers = locks
    for lock in of_helpers:
        try:
            _thread.start_new_thread(claim_parts, (lock,))  # `Thread.start` would wait for the other core to wake.
        except RuntimeError:  # The system allows no more threads, so the others do this one's share.
            lock.release()
    try:
        claim_parts(own)
    finally:
        _wait_for(of_helpers)


def _wait_for(locks: list[_thread.LockType]) -> None:
    """Wait until each lock is free, and only then let an interrupt through, since machine code is using our memory."""
    if locks:
        try:
            with locks[0]:
                pass
        except KeyboardInterrupt:
            _wait_for(locks)
            raise
        _wait_for(locks[1:])
