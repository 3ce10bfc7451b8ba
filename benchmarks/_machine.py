"""What the figures were measured on."""

import contextlib
import platform
from importlib import metadata
from pathlib import Path

import joblib

from socpkit._core.memory import total_memory

_LIBRARIES = ("socpkit", "numpy", "scipy", "llvmlite", "scikit-learn", "joblib", "casadi", "jax", "pystopt")


def describe() -> str:
    versions = ", ".join(f"{name} {_version(name)}" for name in _LIBRARIES)
    return (
        f"- Hardware: {_processor()}, {joblib.cpu_count()} cores, {total_memory() / 2**30:.0f} GiB\n"
        f"- Software: {platform.system()} {platform.machine()}, Python {platform.python_version()}, {versions}"
    )


def _processor() -> str:
    with contextlib.suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or "unknown processor"


def _version(name: str) -> str:
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        return "(not installed)"
