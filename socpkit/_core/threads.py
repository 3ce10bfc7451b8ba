"""Keep the numerical libraries on one thread, so that one seed gives one answer.

BLAS and OpenMP split a sum among their threads, and the rounding of the result depends on how many there are. Solves,
simulations and the batches of workers therefore run inside `reproducible`, which limits both to one thread through
threadpoolctl, and restores the caller's limits afterwards.

OpenMP's limit belongs to the thread that sets it. A BLAS has one limit for the whole process, so solves that overlap in
several Python threads must agree on when to restore it. `_SharedBlasLimit` does that.
"""

import contextlib
import functools
import sys
import threading
from collections.abc import Iterator
from importlib.machinery import EXTENSION_SUFFIXES
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController


@contextlib.contextmanager
def reproducible() -> Iterator[None]:
    """Run a block with BLAS and OpenMP on one thread.

    NumPy's floating-point warnings are off too, since socpkit reports non-finite values itself, with their cause.
    """
    pools = _find_thread_pools(len(sys.modules))
    blas = pools.select(user_api="blas")
    openmp = pools.select(user_api="openmp")
    with _BLAS_LIMIT.one_thread(blas.lib_controllers), openmp.limit(limits=1), np.errstate(all="ignore"):
        yield


class _ThreadPoolFinder(ThreadpoolController):
    """threadpoolctl's search of the loaded libraries, made faster by skipping Python's extension modules.

    No thread pool lives in an extension module, and resolving all their paths would take a tenth of a small solve.
    """

    def _make_controller_from_path(self, filepath: str) -> None:
        if not filepath.endswith(EXTENSION_SUFFIXES[0]):
            super()._make_controller_from_path(filepath)


@functools.lru_cache(maxsize=1)
def _find_thread_pools(loaded_module_count: int) -> ThreadpoolController:
    """Return the thread pools of the loaded libraries.

    The search takes milliseconds, and only an import can add a pool. The argument is just the key of the cache.
    """
    return _ThreadPoolFinder()


class _SharedBlasLimit:
    """A limit of one BLAS thread, which lasts as long as any Python thread asks for it.

    The first to enter records each library's thread count, and the last to leave restores it.
    """

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._active_blocks = 0
        # For the path of each library, its controller and the thread count to restore.
        self._original_counts: dict[str, tuple[Any, int]] = {}

    @contextlib.contextmanager
    def one_thread(self, libraries: list[Any]) -> Iterator[None]:
        """Run a block with each of the `libraries`, which are threadpoolctl's controllers, on one thread."""
        with self._lock:
            self._active_blocks += 1
            for library in libraries:
                self._original_counts.setdefault(library.filepath, (library, library.num_threads))
                _set_thread_count(library, 1)
        try:
            yield
        finally:
            with self._lock:
                self._active_blocks -= 1
                if self._active_blocks == 0:
                    self._restore()

    def _restore(self) -> None:
        while self._original_counts:
            _path, (library, count) = self._original_counts.popitem()
            _set_thread_count(library, count)


_BLAS_LIMIT = _SharedBlasLimit()


def _set_thread_count(library: Any, count: int) -> None:
    """Set a library's thread count, from whichever Python thread this is.

    Newer versions of threadpoolctl obey only the thread that first set OpenBLAS's limit. The lock of `_SharedBlasLimit`
    already prevents races, so that ownership is cleared before the change and after it.
    """
    clear_owner = getattr(library, "clear_controlling_thread", lambda force: None)
    clear_owner(force=True)
    library.set_num_threads(count)
    clear_owner(force=True)
