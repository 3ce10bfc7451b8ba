"""Find how much memory there is, and refuse work that would not fit in it.

A process that runs out of memory is usually killed without a message. So code that is about to make large arrays calls
`require_memory` first, and the user gets an error that says which argument to lower.

The memory that counts is the smallest of three limits: the machine's physical memory, the limit on the address space
(`ulimit -v`), and the limits of the Linux control groups (cgroups) through which containers and batch schedulers
confine a process. Memory that is already in use is not subtracted.
"""

import contextlib
import functools
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from socpkit._core.errors import OptionError

_GIB = 2**30
_BYTES_PER_FLOAT = 8

# Where no limit can be read, the memory of an ordinary laptop is assumed.
_ASSUMED_MEMORY = 16 * _GIB
# One request may take this fraction of the memory. The rest is left for the interpreter and for temporary arrays.
_USABLE_FRACTION = 0.8

# For each cgroup controller, the folder where its hierarchy is mounted and the file that holds a group's limit.
_CGROUP_LIMIT_FILES = {
    "": ("/sys/fs/cgroup", "memory.max"),  # version 2, which names no controller
    "memory": ("/sys/fs/cgroup/memory", "memory.limit_in_bytes"),  # version 1
}


def total_memory() -> int:
    """Return the number of bytes that this process may use."""
    limit = _smallest_limit()
    return _ASSUMED_MEMORY if limit is None else limit


def require_memory(floats: float, what: str, cure: str) -> None:
    """Raise an `OptionError` if that many float64 numbers would not fit in memory.

    `what` is the subject of the message, and `cure` is its last sentence.
    """
    needed_bytes = _BYTES_PER_FLOAT * floats
    if needed_bytes > _USABLE_FRACTION * total_memory():
        size = f"{total_memory() / _GIB:.1f} GiB"
        if _smallest_limit() is None:
            available = f"{size} is assumed, as the true size cannot be read"
        else:
            available = f"there is {size}"
        raise OptionError(f"{what} would need about {needed_bytes / _GIB:,.1f} GiB of memory, and {available}. {cure}")


@functools.cache
def _smallest_limit() -> int | None:
    """Return the smallest limit in bytes, or `None` if none can be read."""
    limits = [_physical_memory(), _address_space_limit(), *_cgroup_limits()]
    # The operating system gives -1 for a limit that is not set or not known.
    return min((limit for limit in limits if limit is not None and limit > 0), default=None)


def _physical_memory() -> int | None:
    """Return the machine's memory in bytes, or `None` if it cannot be read."""
    try:
        if hasattr(os, "sysconf"):
            return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        # Only Windows needs psutil, which takes as long to import as a small solve takes to run.
        import psutil

        return psutil.virtual_memory().total
    except (AttributeError, ImportError, OSError, ValueError):
        return None


def _address_space_limit() -> int | None:
    """Return the soft limit of `ulimit -v` in bytes, or `None` on a system that has no such thing."""
    try:
        import resource
    except ImportError:
        return None
    soft_limit, _hard_limit = resource.getrlimit(resource.RLIMIT_AS)
    return soft_limit


def _cgroup_limits() -> Iterator[int]:
    """Yield the limits of this process's cgroup and of all its ancestors, since each of them binds it."""
    group_of_controller = _cgroups_of_process()
    for controller, (mount, file_name) in _CGROUP_LIMIT_FILES.items():
        group = PurePosixPath(group_of_controller.get(controller, "/").lstrip("/"))
        for folder in (group, *group.parents):
            # A group without a limit has no such file, or has the word "max" in it.
            with contextlib.suppress(OSError, ValueError):
                yield int(Path(mount, folder, file_name).read_text())


def _cgroups_of_process() -> dict[str, str]:
    """Return the path of this process's cgroup under each controller. The result is empty outside Linux."""
    group_of_controller = {}
    with contextlib.suppress(OSError, ValueError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _hierarchy, controllers, group = line.split(":", 2)
            for controller in controllers.split(","):
                group_of_controller[controller] = group
    return group_of_controller
