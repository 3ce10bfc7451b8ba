"""The holdout set of policy search: many new paths, on which the answer is measured before it is reported.

The validation set chose the best checkpoint, so it flatters that one. It also sees measures of risk smoothed, and it is
too small to show a rare ruin. The holdout set has none of these faults. It is drawn anew for each attempt to finish,
and is simulated in parts so that it fits in memory.
"""

import math
from collections.abc import Iterator

import attrs
import numpy as np

from socpkit._core.types import Array
from socpkit.solvers._policy_search.tuning import TUNING
from socpkit.solvers._policy_search.validation import ValidatedPolicy
from socpkit.solvers._task.task import Task


@attrs.frozen(eq=False)
class HoldoutScore:
    """A policy's results on the holdout set."""

    candidate: ValidatedPolicy  # the policy, with its results on the validation set
    values: Array  # (1 + k + rows,): the cost and the constraints, over the paths on which the model did not fail
    errors: Array  # (1 + k + rows,): their standard errors
    failed_paths: int


class HoldoutSet:
    """Enough new paths to divide a standard error on the validation set by `error_ratio`, within limits."""

    def __init__(self, task: Task, validation_paths: int, error_ratio: float, path_keys: Iterator[int]) -> None:
        tuning = TUNING.holdout
        min_multiple = tuning.min_multiple if task.tail == 1 else tuning.min_multiple_for_tail
        multiple = int(np.clip(np.ceil(error_ratio**2), min_multiple, tuning.max_multiple))
        floats = multiple * validation_paths * (1 + len(task.constraints))
        parts = min(math.ceil(floats / tuning.max_floats), multiple)

        self._task = task
        self._keys = [next(path_keys) for _ in range(parts)]
        self._paths_per_part = multiple * validation_paths // parts
        self.path_count = parts * self._paths_per_part

    def evaluate(self, candidate: ValidatedPolicy) -> HoldoutScore:
        """Run a policy on the holdout set."""
        values, errors, failures = zip(*(self._evaluate_part(candidate, key) for key in self._keys), strict=True)
        error_of_mean = np.linalg.norm(errors, axis=0) / len(errors)
        return HoldoutScore(candidate, np.mean(values, axis=0), error_of_mean, sum(failures))

    def _evaluate_part(self, candidate: ValidatedPolicy, key: int) -> tuple[Array, Array, int]:
        """Return the values on one part, their standard errors, and the number of paths on which the model failed."""
        task = self._task.fresh(self._paths_per_part, key)
        outputs = task.outputs(candidate.policy, exact=True)
        failed = ~np.isfinite(outputs).all(axis=1)
        if failed.any():
            # They are filled in, not dropped, since the standard error needs each path in its place.
            outputs[failed] = outputs[~failed].mean(axis=0)
        return outputs.mean(axis=0), task.standard_error(outputs), int(failed.sum())
