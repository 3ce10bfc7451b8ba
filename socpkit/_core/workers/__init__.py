"""Work that is shared out among joblib's workers."""

import functools
import itertools
import numbers
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import joblib

from socpkit._core.errors import OptionError, warn
from socpkit._core.threads import reproducible
from socpkit._core.workers.shipment import PickledCall, WorkerError

T = TypeVar("T")


def check_jobs(n_jobs: Any) -> int:
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, numbers.Integral) or n_jobs == 0:
        raise OptionError(f"n_jobs must be a number of workers, or -1 for all of them, not {n_jobs!r}.")
    return int(n_jobs)


def _run_all(work: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
    with reproducible():
        return [work(item) for item in items]


def spread(
    work: Callable[[Any], T], items: Sequence[Any], n_jobs: int, batched: bool = False, threads: bool = False
) -> Iterator[T]:
    """Yield `work(item)` for each item, in order. `batched` sends many equal items to a worker at once.

    `threads` are used for workers, unless the caller has chosen a back end.
    """
    if n_jobs == 1 or len(items) == 1:
        yield from (work(item) for item in items)  # `map` would take a StopIteration in the work for its own end
        return
    size = -(-len(items) // (2 * joblib.effective_n_jobs(n_jobs))) if batched else 1
    # Dask scatters the arguments of a call, and loses them with a worker. What the callable holds is sent again.
    calls = (functools.partial(_run_all, work, items[start : start + size]) for start in range(0, len(items), size))
    prefer = "threads" if threads else None
    backend, _ = joblib.parallel.get_active_backend(prefer)
    order = "generator" if backend.supports_return_generator else "list"
    parallel = joblib.Parallel(n_jobs, batch_size=1, max_nbytes=None, return_as=order, prefer=prefer)
    if getattr(backend, "uses_threads", False):
        batches = parallel(joblib.delayed(call)() for call in calls)
    else:
        batches = _in_processes(parallel, list(calls))
    for results in batches:
        yield from results


def _in_processes(parallel: joblib.Parallel, calls: Sequence[Callable[[], T]]) -> Iterator[T]:
    shipments = [PickledCall(number, call) for number, call in enumerate(calls)]
    first = shipments[0].task()
    if shipments[0].obstacle is not None:  # the others are most likely no different, so no worker is started
        _warn_of(shipments[0].obstacle)
        yield from (call() for call in calls)
        return
    tasks = itertools.chain([first], (shipment.task() for shipment in shipments[1:]))
    try:
        replies = parallel(joblib.delayed(task)() for task in tasks)
        for shipment, reply in zip(shipments, replies, strict=True):
            yield shipment.result(reply)
    except WorkerError as carrier:
        raise shipments[carrier.shipment].exception(carrier) from None
    for obstacle in {shipment.obstacle for shipment in shipments if shipment.obstacle is not None}:
        _warn_of(obstacle)


def _warn_of(obstacle: str) -> None:
    warn(
        f"The work runs in this process alone, since workers cannot be given an exact copy of it: {obstacle}. "
        f"Let the model use only plain functions and data that pickle, with imports at the top; or leave n_jobs out.",
        UserWarning,
    )
