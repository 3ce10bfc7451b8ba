"""How much memory there is, and the refusal of work that would not fit in it."""

import contextlib
import functools
import os
from pathlib import Path

from socpkit._core.errors import OptionError

_GIB = 2**30
_ASSUMED_MEMORY = 16 * _GIB
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@functools.cache
def total_memory() -> int:
    """Bytes of memory in this machine or container."""
    try:
        limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    except (AttributeError, ValueError, OSError):
        limits = [_ASSUMED_MEMORY]
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def require_memory(floats: float, what: str, cure: str) -> None:
    """Refuse work that would hold more float64 numbers than fit in memory."""
    if 8 * floats > 0.8 * total_memory():
        raise OptionError(
            f"{what} would need about {8 * floats / _GIB:,.1f} GiB of memory, "
            f"and there is {total_memory() / _GIB:.1f} GiB. {cure}"
        )
