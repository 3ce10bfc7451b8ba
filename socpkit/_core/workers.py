"""Work that is shared out among joblib's workers."""

import functools
import numbers
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import cloudpickle
import joblib

from socpkit._core.errors import OptionError
from socpkit._core.threads import reproducible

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
    else:  # the back ends' own pickles cannot all send a lambda, a class from a script, or a method of another name
        sealed = (functools.partial(_run_sealed, cloudpickle.dumps(call)) for call in calls)
        batches = map(cloudpickle.loads, parallel(joblib.delayed(call)() for call in sealed))
    for results in batches:
        yield from results


def _run_sealed(call: bytes) -> bytes:
    return cloudpickle.dumps(cloudpickle.loads(call)())
