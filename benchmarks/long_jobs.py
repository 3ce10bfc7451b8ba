"""Large solves on default options, beside those of the second release, which is taken from the git history.

Each is the first solve in a new process, with compiling but without imports. The section also times one decision of a
saved policy, and a re-solve with new prices from a warm start and from a cold one.
"""

import io
import statistics
import subprocess
import sys
import tarfile
import tempfile
import timeit
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks._markdown import at_least, at_most, holds, table, targets
from benchmarks._measure import in_fresh_process, peak_mib, race, timed

_RELEASE = "ef9d523"
_ROOT = Path(__file__).parents[1]
_DECISIONS = 2000


class _Solve(NamedTuple):
    seconds: float
    cost: float
    converged: bool
    steps: int
    peak: float


def _with_source(source: Path, function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function with the socpkit that lies in that folder. This module must not have imported one."""
    sys.path.insert(0, str(source))
    import socpkit

    assert Path(socpkit.__file__).is_relative_to(source)
    warnings.simplefilter("ignore", socpkit.ConvergenceWarning)  # The table says whether it converged.
    return function(socpkit, *arguments)


def _solve(socpkit: Any, name: str) -> _Solve:
    from benchmarks._long_jobs import JOBS

    problem, options = JOBS[name]
    seconds, solution = timed(lambda: socpkit.solve(problem, **options))
    return _Solve(seconds, solution.cost, solution.converged, len(solution.times) - 1, peak_mib())


def _save_policy(socpkit: Any, solver: str, file: Path) -> None:
    socpkit.solve("merton", solver, steps=10).save(file)


def _decide(socpkit: Any, file: Path) -> float:
    """Return the microseconds that a saved policy takes at one state."""
    policy = socpkit.load(file).policy
    return 1e6 * min(timeit.repeat(lambda: policy(0.5, [[1.0]]), number=_DECISIONS)) / _DECISIONS


def _jobs(names: list[str], sources: list[Path], rounds: int) -> Iterator[str]:
    rows = []
    goals = []
    for name in names:
        laps = [[in_fresh_process(_with_source, source, _solve, name) for source in sources] for _ in range(rounds)]
        seconds, old_seconds = (statistics.median(lap[side].seconds for lap in laps) for side in (0, 1))
        ours, old = laps[-1]
        rows.append((name, seconds, ours.steps, ours.cost, ours.peak, old_seconds, old.steps, old.cost))
        goals += [
            at_least(f"{name}: the release's time / ours", old_seconds / seconds, 3),
            holds(f"{name}: converged", ours.converged),
            at_most(f"{name}: gap between the costs (%)", 100 * abs(ours.cost / old.cost - 1), 1),
        ]
    header = (
        "job",
        "time (s)",
        "steps",
        "cost",
        "peak memory (MiB)",
        "the release's time (s)",
        "its steps",
        "its cost",
    )
    yield table(header, rows)
    yield targets(goals)


def _decisions(sources: list[Path], folder: Path, rounds: int) -> Iterator[str]:
    rows = []
    for solver in ("policy_search", "policy_iteration"):
        file = folder / f"{solver}.npz"
        in_fresh_process(_with_source, sources[1], _save_policy, solver, file)
        laps = [[in_fresh_process(_with_source, source, _decide, file) for source in sources] for _ in range(rounds)]
        rows.append((solver, *map(min, zip(*laps, strict=True))))
    yield table(("saved policy", "one decision (µs)", "the release's (µs)"), rows)
    yield targets(at_most(f"{solver}: our time / the release's", ours / old, 1) for solver, ours, old in rows)


def _receding_horizon(hours: int) -> str:
    import numpy as np

    import socpkit
    from benchmarks._long_jobs import Pump, hourly_prices

    prices = hourly_prices(hours + 1).values
    first, second = Pump(hours), Pump(hours)
    first.price = socpkit.Table(np.arange(hours), prices[:-1])
    second.price = socpkit.Table(np.arange(hours), prices[1:])
    shifted_plan = np.roll(socpkit.solve(first, steps=hours).control, -1, axis=0)
    starts = {
        "cold": lambda: socpkit.solve(second, steps=hours),
        "warm": lambda: socpkit.solve(second, steps=hours, initial=shifted_plan),
    }
    rows = [(name, seconds, solution.iterations) for name, (seconds, solution) in race(starts, rounds=5).items()]
    return table((f"start of a re-solve on {hours} hours", "time (s)", "iterations"), rows)


def run(quick: bool) -> Iterator[str]:
    from benchmarks._long_jobs import JOBS

    archive = subprocess.run(["git", "archive", _RELEASE, "socpkit"], cwd=_ROOT, capture_output=True, check=False)
    if archive.returncode != 0:
        yield f"This section needs a git clone that holds the commit {_RELEASE}."
        return
    rounds = 1 if quick else 3
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        sources = [_ROOT, folder]
        yield from _jobs(list(JOBS)[-1:] if quick else list(JOBS), sources, rounds)
        yield from _decisions(sources, folder, rounds)
    yield _receding_horizon(24 if quick else 168)
