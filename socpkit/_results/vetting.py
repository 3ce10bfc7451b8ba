"""The checks of a solution from a file. Checksums find damage, and these find a file that was put together wrongly.

Nothing is evaluated, so they take time in proportion to the records. Each part is seen once, after those inside it.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from socpkit._controls.clock import Clock
from socpkit._controls.rules import Feedback
from socpkit._storage import limits
from socpkit.regressors._file_checks.cost import EvaluationCost, effort
from socpkit.regressors._file_checks.ranges import in_range
from socpkit.regressors._file_checks.shapes import checked_outputs

_QUANTILES = 5  # in a fan


def check_sizes(parts: Sequence[Any], file_size: int) -> None:
    """From shapes alone, so that it can run before any array is read. The last part is the solution."""
    solution = parts[-1]
    n = len(solution.state_names)
    _check_counts(solution, file_size)
    _check_tables(solution, file_size)
    outputs: dict[int, int | None] = {}
    efforts: dict[int, EvaluationCost] = {}

    def outputs_of(function: Any) -> int:
        if (count := outputs[id(function)]) is None:
            raise ValueError(f"a {type(function).__name__} stands in the place of a function")
        return count

    for part in parts:
        outputs[id(part)] = checked_outputs(part, n, outputs_of)
        efforts[id(part)] = effort(part, outputs[id(part)], lambda inner: efforts[id(inner)])
    for function, allowed in _functions(solution):
        if outputs_of(function) not in allowed:
            raise ValueError("the sizes of a function's outputs disagree with the solution's")
        _check_effort(efforts[id(function)], max(n + 1, *allowed), file_size)


def check_values(parts: Sequence[Any]) -> None:
    n = len(parts[-1].state_names)
    with np.errstate(all="ignore"):
        for part in parts:
            if not (_runs_forward(part) if isinstance(part, Clock) else in_range(part, n)):
                raise ValueError(f"the numbers in a {type(part).__name__} are out of range")


def _runs_forward(clock: Clock) -> bool:
    if not 0 < clock.horizon < math.inf:
        return False
    if (ticks := clock.ticks) is None:
        return True
    return bool(ticks[0] == 0 and ticks[-1] == clock.horizon and (ticks[1:] > ticks[:-1]).all())


def _check_counts(solution: Any, file_size: int) -> None:
    if not (solution.state_names and solution.control_names and solution.steps > 0):
        raise ValueError("it lacks states, controls or steps")
    names = solution.state_names, solution.control_names, solution.constraint_names, solution.path_names
    limits.NAMES.check(max(map(len, names)), file_size)
    limits.STEPS.check(solution.steps, file_size)
    if isinstance(solution._rule, Feedback) and len(solution._rule.bounds) != len(solution.control_names):
        raise ValueError("the sizes of its bounds disagree")
    if solution._adjoint and solution._adjoint.clock.steps != solution.steps:
        raise ValueError("the sizes of its adjoint disagree")


def _check_tables(solution: Any, file_size: int) -> None:
    """The history, the fan and the tails. Each entry has its own arrays, or a few bytes could stand for many copies."""
    rows = [row for entry in solution.history for row in (entry.constraint, entry.multiplier)]
    histograms = [tail.shares for tail in solution._tails]
    if len({id(array) for array in (*rows, *histograms)}) != len(rows) + len(histograms):
        raise ValueError("entries of its history or its tails share their arrays")
    if any(row.shape != solution.constraint.shape for row in rows):
        raise ValueError("the sizes in its history disagree")
    if any(not 0 <= entry.iteration <= np.iinfo(np.int64).max for entry in solution.history):
        raise ValueError("the numbers of its iterations are out of range")
    if (fan := solution._fan) and not fan.states.shape[2:] == fan.controls.shape[2:] == (_QUANTILES,):
        raise ValueError("the sizes in its fan disagree")
    limits.NAMES.check(len(histograms), file_size)
    limits.WIDTH.check(max(map(len, histograms), default=0), file_size)


def _functions(solution: Any) -> Iterator[tuple[Any, tuple[int, ...]]]:
    """Each step's functions, with the numbers of outputs that they may have. A single output stands for all."""
    n = len(solution.state_names)
    if isinstance(solution._rule, Feedback):
        yield from ((function, (1, len(solution.control_names))) for function in solution._rule.functions)
    if adjoint := solution._adjoint:
        yield from ((function, (1, n)) for function in adjoint.p)
        yield from ((function, (1, n * (adjoint.noise_dim or 1))) for function in adjoint.q or ())


def _check_effort(found: EvaluationCost, own_width: int, file_size: int) -> None:
    """A function may be as wide as its states and its outputs, however well those compress."""
    limits.OPERATIONS.check(found.operations, file_size)
    limits.NUMBERS.check(found.numbers, file_size)
    limits.OUTPUTS.check(own_width, file_size)
    limits.WIDTH.check(found.width - own_width, file_size)
