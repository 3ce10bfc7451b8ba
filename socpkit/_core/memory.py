"""How much memory there is, and the refusal of work that would not fit in it."""

import contextlib
import functools
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from socpkit._core.errors import OptionError

_GIB = 2**30
_ASSUMED = 16 * _GIB
# By controller: where its hierarchy is mounted, and its file. Version 2 of cgroups names no controller.
_CGROUPS = {"": ("/sys/fs/cgroup", "memory.max"), "memory": ("/sys/fs/cgroup/memory", "memory.limit_in_bytes")}


def total_memory() -> int:
    """Bytes of memory that this process may use."""
    return _least_limit() or _ASSUMED


def require_memory(floats: float, what: str, cure: str) -> None:
    """Refuse work that would hold more float64 numbers than fit in memory."""
    if 8 * floats > 0.8 * total_memory():
        size = f"{total_memory() / _GIB:.1f} GiB"
        there = f"there is {size}" if _least_limit() else f"{size} is assumed, as the true size cannot be read"
        raise OptionError(f"{what} would need about {8 * floats / _GIB:,.1f} GiB of memory, and {there}. {cure}")


@functools.cache
def _least_limit() -> int | None:
    return min((limit for limit in _limits() if limit > 0), default=None)


def _limits() -> Iterator[int]:
    """Those of the machine, of `ulimit -v`, and of the process's cgroup and all its parents."""
    with contextlib.suppress(AttributeError, ImportError, OSError, ValueError):
        if hasattr(os, "sysconf"):
            yield os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        else:
            import psutil  # installed on Windows alone, since it takes as long to import as a small solve to run

            yield psutil.virtual_memory().total
    with contextlib.suppress(ImportError):
        import resource

        yield resource.getrlimit(resource.RLIMIT_AS)[0]
    groups = dict.fromkeys(_CGROUPS, "/")
    with contextlib.suppress(OSError, ValueError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            groups |= dict.fromkeys(controllers.split(","), group)
    for controller, (mount, file) in _CGROUPS.items():
        own = PurePosixPath(groups[controller].lstrip("/"))
        for folder in (own, *own.parents):
            with contextlib.suppress(OSError, ValueError):  # "max" sets no limit
                yield int(Path(mount, folder, file).read_text())
