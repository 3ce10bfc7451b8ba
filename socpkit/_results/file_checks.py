"""Check that a solution from a file is consistent, and is safe to evaluate.

Checksums find damage. These checks find a file that was put together wrongly, by accident or by design. `load` hands
them to the reader of archives, which calls `check_sizes` before it reads any array, and `check_values` after.

Both are given the file's *parts*: every saved object once, each after those inside it, so that the solution is last.
Nothing is evaluated, so the checks take time in proportion to the number of parts. An inconsistency raises a
`ValueError`, which the reader words as a `StorageError`. Each limit in `limits` grows with the size of the file, so
that a small file cannot ask for much time or memory. There are n states and m controls.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from socpkit._bellman import file_checks as value_checks
from socpkit._controls.clock import Clock
from socpkit._controls.rules import Feedback
from socpkit._engines.sampled.discretisation import NO_SCHEME
from socpkit._engines.schemes import SCHEMES
from socpkit._results.limited_policy import LimitedFeedback
from socpkit._storage import limits
from socpkit.regressors._file_checks.cost import EvaluationCost, evaluation_cost
from socpkit.regressors._file_checks.ranges import in_range
from socpkit.regressors._file_checks.shapes import checked_outputs

_FAN_QUANTILES = 5  # 5, 25, 50, 75 and 95%


def check_sizes(parts: Sequence[Any], file_size: int) -> None:
    """Check all that the shapes of the arrays can tell. `file_size` is in bytes."""
    solution = parts[-1]
    _check_counts(solution, file_size)
    _check_summaries(solution, file_size)
    _check_functions(parts, file_size)
    if solution._value_policy is not None:
        value_checks.check_sizes(solution._value_policy, solution)


def check_values(parts: Sequence[Any]) -> None:
    """Check that the numbers in each time grid and each fitted function are ones that it can work with."""
    n = _function_inputs(parts[-1])
    with np.errstate(all="ignore"):
        for part in parts:
            is_valid = (
                _runs_forward(part) if isinstance(part, Clock) else in_range(part, n) and value_checks.in_range(part)
            )
            if not is_valid:
                raise ValueError(f"the numbers in a {type(part).__name__} are out of range")


def _function_inputs(solution: Any) -> int:
    """Return the number of inputs of the fitted functions. Those of a value function take only some states."""
    fits = value_checks.fits_in(solution._value_policy)
    return fits[0].inputs if fits else len(solution.state_names)


def _runs_forward(clock: Clock) -> bool:
    """Return whether a grid rises from 0 to a finite horizon."""
    if not 0 < clock.horizon < math.inf:
        return False
    times = clock.ticks
    if times is None:  # An even grid stores only its number of steps.
        return True
    return bool(times[0] == 0 and times[-1] == clock.horizon and (times[1:] > times[:-1]).all())


def _check_counts(solution: Any, file_size: int) -> None:
    """Check the numbers of states, controls, constraints and steps."""
    if not (solution.state_names and solution.control_names and solution.steps > 0):
        raise ValueError("it lacks states, controls or steps")
    name_lists = [solution.state_names, solution.control_names, solution.constraint_names, solution.path_names]
    limits.NAMES.check(max(map(len, name_lists)), file_size)
    limits.STEPS.check(solution.steps, file_size)
    if isinstance(solution._rule, Feedback) and len(solution._rule.bounds) != len(solution.control_names):
        raise ValueError("the sizes of its bounds disagree")
    if isinstance(solution._rule, LimitedFeedback) and solution._rule.scheme not in (*SCHEMES, NO_SCHEME):
        raise ValueError("its policy names an unknown scheme")
    if solution._adjoint and solution._adjoint.clock.steps != solution.steps:
        raise ValueError("the sizes of its adjoint disagree")


def _check_summaries(solution: Any, file_size: int) -> None:
    """Check the history, the quantiles of the paths and the histograms of the tails."""
    history_arrays = [array for entry in solution.history for array in (entry.constraint, entry.multiplier)]
    histograms = [tail.shares for tail in solution._tails]

    # If entries could share an array, a few bytes could stand for many copies of it.
    arrays = history_arrays + histograms
    if len({id(array) for array in arrays}) != len(arrays):
        raise ValueError("entries of its history or its tails share their arrays")
    if any(array.shape != solution.constraint.shape for array in history_arrays):
        raise ValueError("the sizes in its history disagree")
    if any(not 0 <= entry.iteration <= np.iinfo(np.int64).max for entry in solution.history):
        raise ValueError("the numbers of its iterations are out of range")

    fan = solution._fan
    if fan and not fan.states.shape[2:] == fan.controls.shape[2:] == (_FAN_QUANTILES,):
        raise ValueError("the sizes in its fan disagree")
    limits.NAMES.check(len(histograms), file_size)
    limits.WIDTH.check(max(map(len, histograms), default=0), file_size)


def _check_functions(parts: Sequence[Any], file_size: int) -> None:
    """Check that the functions of the policy and the adjoint have the right outputs, and a modest cost."""
    solution = parts[-1]
    n = _function_inputs(solution)

    # Both are kept by the `id` of a part, so that one which many others share is visited once.
    output_counts: dict[int, int | None] = {}  # None for a part that is not a function
    costs: dict[int, EvaluationCost] = {}

    def outputs_of(function: Any) -> int:
        count = output_counts[id(function)]
        if count is None:
            raise ValueError(f"a {type(function).__name__} stands in the place of a function")
        return count

    for part in parts:
        output_counts[id(part)] = checked_outputs(part, n, outputs_of)
        costs[id(part)] = evaluation_cost(part, output_counts[id(part)], lambda inner: costs[id(inner)])

    for function, expected in _functions_with_outputs(solution):
        if outputs_of(function) not in (1, expected):  # A single output is broadcast to all.
            raise ValueError("the sizes of a function's outputs disagree with the solution's")
        _check_cost(costs[id(function)], max(n + 1, expected), file_size)


def _functions_with_outputs(solution: Any) -> Iterator[tuple[Any, int]]:
    """Yield each step's functions of the state, with the number of outputs that each stands for."""
    n = len(solution.state_names)
    if isinstance(solution._rule, Feedback):
        for function in solution._rule.functions:
            yield function, len(solution.control_names)

    for fit in value_checks.fits_in(solution._value_policy):
        yield fit.function, fit.outputs

    adjoint = solution._adjoint
    if not adjoint:
        return
    for function in adjoint.p:
        yield function, n
    if adjoint.q is not None:
        diffusion_entries = n * adjoint.noise_dim if adjoint.noise_dim else n
        for function in adjoint.q:
            yield function, diffusion_entries


def _check_cost(cost: EvaluationCost, needed_width: int, file_size: int) -> None:
    """Check the cost of one evaluation. The width that its states and outputs need anyway is not counted."""
    limits.OPERATIONS.check(cost.operations, file_size)
    limits.NUMBERS.check(cost.numbers, file_size)
    limits.OUTPUTS.check(needed_width, file_size)
    limits.WIDTH.check(cost.width - needed_width, file_size)
