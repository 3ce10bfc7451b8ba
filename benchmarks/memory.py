"""The peak memory of a whole process, imports included, that works through example 3 with a million paths."""

from collections.abc import Iterator

import socpkit
from benchmarks._errors import cost_error
from benchmarks._markdown import at_most, table, targets
from benchmarks._measure import in_fresh_process, peak_mib, timed

_PROBLEM = "wang_liu_3"


def _measure(call: str, steps: int, paths: int) -> tuple[float, float, float]:
    policy = [socpkit.solve(_PROBLEM, steps=steps)] if call == "evaluate" else []
    seconds, result = timed(lambda: getattr(socpkit, call)(_PROBLEM, *policy, steps=steps, paths=paths))
    return seconds, peak_mib(), result.cost


def run(quick: bool) -> Iterator[str]:
    steps, paths = (20, 20_000) if quick else (100, 1_000_000)
    exact = socpkit.create("problems", _PROBLEM).exact_solution()
    rows, goals = [], []
    for call in ("solve", "evaluate"):
        seconds, peak, cost = in_fresh_process(_measure, call, steps, paths)
        rows.append((call, seconds, peak, cost_error(cost, exact)))
        goals.append(at_most(f"{call}: peak memory (MiB)", peak, 500))
    yield f"{steps} steps and {paths:,} paths, whose states alone fill {8 * steps * paths / 2**20:,.0f} MiB; one run."
    yield table(("call", "time (s)", "peak memory (MiB)", "cost error"), rows)
    yield targets(goals)
