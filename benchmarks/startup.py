"""What `import socpkit` costs in a fresh process, NumPy and SciPy included."""

import importlib
import statistics
import sys
from collections.abc import Iterator

from benchmarks._markdown import at_most, holds, table, targets
from benchmarks._measure import in_fresh_process, peak_mib, timed


def _import() -> tuple[float, float, set[str]]:
    return timed(lambda: importlib.import_module("socpkit")).seconds, peak_mib(), set(sys.modules)


def run(quick: bool) -> Iterator[str]:
    seconds, peaks, modules = zip(*(in_fresh_process(_import) for _ in range(1 if quick else 5)), strict=True)
    yield table(("median time (s)", "peak memory (MiB)"), [(statistics.median(seconds), statistics.median(peaks))])
    absent = [holds(f"{name} is not loaded", name not in modules[0]) for name in ("sklearn", "matplotlib", "dask")]
    yield targets([at_most("time (s)", statistics.median(seconds), 1), *absent])
