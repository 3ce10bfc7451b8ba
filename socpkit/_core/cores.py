"""Share work that releases the GIL among the processor's cores, on threads that last only as long as the work does.

This needs no option from the user, since it changes no bit of a result: work whose parts are added up is always cut in
the same way, and the number of threads decides only who does each part.
`workers` is the other kind of parallelism, which `n_jobs` asks for.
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
    unclaimed = list(range(parts))
    claims = _thread.allocate_lock()
    in_progress: list[_thread.LockType] = []  # a lock for each part that has been claimed, held until it is done

    def claim_parts() -> None:
        while True:
            is_done = _thread.allocate_lock()
            with is_done:
                with claims:
                    if not unclaimed:
                        return
                    part = unclaimed.pop()
                    in_progress.append(is_done)
                work(part)

    def wait_for_helpers() -> None:
        """Return only when no part is running, even after an interrupt, since machine code is using our memory."""
        try:
            with claims:
                unclaimed.clear()
            for is_done in in_progress:
                with is_done:
                    pass
        except BaseException:
            wait_for_helpers()
            raise

    try:
        with contextlib.suppress(RuntimeError):  # If the system allows no more threads, this one does their share.
            for _ in range(min(thread_count(), parts) - 1):
                _thread.start_new_thread(claim_parts, ())  # `Thread.start` would wait for the other core to wake.
        claim_parts()
    finally:
        wait_for_helpers()
