"""One thread for the numerical libraries, so that one seed gives one answer."""

import contextlib
import functools
import sys
import threading
from collections.abc import Iterator
from importlib.machinery import EXTENSION_SUFFIXES
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController


class _Pools(ThreadpoolController):
    def _make_controller_from_path(self, filepath: str) -> None:
        """No pool lives in an extension module, and resolving all their paths would take a tenth of a small solve."""
        if not filepath.endswith(EXTENSION_SUFFIXES[0]):
            super()._make_controller_from_path(filepath)


@functools.lru_cache(maxsize=1)
def _pools(modules_loaded: int) -> ThreadpoolController:
    # Finding the pools takes milliseconds, and only an import can add one.
    return _Pools()


def _set_threads(library: Any, count: int) -> None:
    """Newer threadpoolctl heeds only the thread that set OpenBLAS's limit first. Our own lock does that work."""
    release = getattr(library, "clear_controlling_thread", lambda force: None)
    release(force=True)
    library.set_num_threads(count)
    release(force=True)


class _SharedLimit:
    """A BLAS has one limit for the whole process. So the first thread in notes it, and the last one out restores it."""

    def __init__(self) -> None:
        self._lock, self._holders = threading.RLock(), 0
        self._originals: dict[str, tuple[Any, int]] = {}

    @contextlib.contextmanager
    def held(self, libraries: list[Any]) -> Iterator[None]:
        with self._lock:
            self._holders += 1
            for library in libraries:
                self._originals.setdefault(library.filepath, (library, library.num_threads))
                _set_threads(library, 1)
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                while self._originals and not self._holders:
                    _set_threads(*self._originals.popitem()[1])


_BLAS = _SharedLimit()


@contextlib.contextmanager
def reproducible() -> Iterator[None]:
    """Compute on one thread, so that sums keep their order, and leave non-finite values to our own checks."""
    pools = _pools(len(sys.modules))
    blas, openmp = (pools.select(user_api=api) for api in ("blas", "openmp"))  # OpenMP's limit is each thread's own
    with _BLAS.held(blas.lib_controllers), openmp.limit(limits=1), np.errstate(all="ignore"):
        yield
