"""Run work in parallel on joblib's workers, with the same result as in one process.

`spread` is a parallel map. The engines use it for blocks of paths, and studies and sweeps for whole solves. The user
chooses the back end through joblib, so a worker may be a thread, a local process or a node of a Dask cluster.

**Why objects are shipped by value.** Threads share the caller's objects, but another process must be sent the work, and
the work includes the user's model. Ordinary pickle sends a class or a function *by reference*: it writes only the name,
and the worker imports that name. The worker then runs whatever is on its disk, or whatever it imported for an earlier
call. If the user has since changed a global, patched a method, or edited or reloaded the file, the worker solves a
different model, and nothing reports it. So the user's classes, functions and modules are sent *by value*: their code
and their data, as they are in this process at this moment. Libraries such as NumPy still go by reference.

**Why bytecode is inspected.** A copy of a function needs copies of the globals that it reads. Sending its whole module
would be slow, and would fail on any unrelated object that does not pickle, such as a lock. Only the bytecode tells
which globals those are. It also shows when no copy can be faithful, as when a function calls `globals()` or imports one
of the user's modules as it runs.

Where no faithful copy can be made, the work runs in the calling process, with a warning that gives the reason.

- `remote_call` takes one call to a worker, and brings back its result or its exception.
- `by_value` is the pickler that makes the copies.
- `user_modules` decides which modules are the user's.
- `bytecode` finds what a function reads from outside itself.
"""

import functools
import itertools
import math
import numbers
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import joblib

from socpkit._core.cores import on_one_core
from socpkit._core.errors import OptionError, warn
from socpkit._core.threads import reproducible
from socpkit._core.workers.remote_call import RemoteCall, WorkerError

T = TypeVar("T")

# Each batch costs a copy of the work, so there are few. With more than one, a fast worker can relieve a slow one.
_BATCHES_PER_WORKER = 2


def check_jobs(n_jobs: Any) -> int:
    """Return the user's `n_jobs` as an int, or raise an `OptionError`. Negative numbers mean what they do in joblib."""
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, numbers.Integral) or n_jobs == 0:
        raise OptionError(f"n_jobs must be a number of workers, or -1 for all of them, not {n_jobs!r}.")
    return int(n_jobs)


def spread(
    work: Callable[[Any], T], items: Sequence[Any], n_jobs: int, batched: bool = False, threads: bool = False
) -> Iterator[T]:
    """Yield `work(item)` for each item, in order, computed by `n_jobs` workers.

    With `batched`, a worker is sent many items at once, which suits items that are quick and equally long. With
    `threads`, the workers are threads, unless the user has chosen a back end. That suits work that releases the GIL.
    """
    if n_jobs == 1 or len(items) == 1:
        # `map` would take a StopIteration that the work raises for the end of the items.
        yield from (work(item) for item in items)
        return

    batch_size = 1
    if batched:
        batch_count = _BATCHES_PER_WORKER * joblib.effective_n_jobs(n_jobs)
        batch_size = math.ceil(len(items) / batch_count)
    batches = [items[start : start + batch_size] for start in range(0, len(items), batch_size)]
    # The items are bound into the callable, and not passed as its arguments. Dask scatters arguments, and loses them if
    # a worker dies, whereas it sends a callable again.
    calls = [functools.partial(_run_batch, work, batch) for batch in batches]

    prefer = "threads" if threads else None
    backend, _ = joblib.parallel.get_active_backend(prefer)
    return_as = "generator" if backend.supports_return_generator else "list"
    parallel = joblib.Parallel(n_jobs, batch_size=1, max_nbytes=None, return_as=return_as, prefer=prefer)
    if getattr(backend, "uses_threads", False):
        results_by_batch = parallel(joblib.delayed(call)() for call in calls)
    else:
        results_by_batch = _run_in_processes(parallel, calls)
    for results in results_by_batch:
        yield from results


def _run_batch(work: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
    """Do the work for some items. This runs on a worker, which must set its own limit on numerical threads."""
    with reproducible(), on_one_core():
        return [work(item) for item in items]


def _run_in_processes(parallel: joblib.Parallel, calls: Sequence[Callable[[], T]]) -> Iterator[T]:
    """Yield the result of each call, in order. A call that cannot be copied to a worker is made here instead."""
    remote_calls = [RemoteCall(index, call) for index, call in enumerate(calls)]
    first_task = remote_calls[0].make_task()
    if remote_calls[0].fallback_reason is not None:
        # The other calls most likely hold the same model, so no worker is started.
        _warn_of_fallback(remote_calls[0].fallback_reason)
        yield from (call() for call in calls)
        return

    # The other calls are pickled only as joblib asks for them, so that few pickles are in memory at once.
    later_tasks = (remote_call.make_task() for remote_call in remote_calls[1:])
    tasks = itertools.chain([first_task], later_tasks)
    try:
        replies = parallel(joblib.delayed(task)() for task in tasks)
        for remote_call, reply in zip(remote_calls, replies, strict=True):
            yield remote_call.result(reply)
    except WorkerError as wrapper:
        raise remote_calls[wrapper.call_index].unwrap_exception(wrapper) from None

    for reason in {remote_call.fallback_reason for remote_call in remote_calls}:
        if reason is not None:
            _warn_of_fallback(reason)


def _warn_of_fallback(reason: str) -> None:
    warn(
        f"The work runs in this process alone, since workers cannot be given an exact copy of it: {reason}. "
        f"Let the model use only plain functions and data that pickle, with imports at the top; or leave n_jobs out.",
        UserWarning,
    )
