"""The validation set of policy search: fixed paths, never trained on, on which policies are compared.

All policies run on the same paths, so the error of a difference is far smaller than that of either value. They are
compared by the merit function

    cost + multiplier · constraints + gap penalty.

The last term is needed because, at the right multiplier, the Lagrangian hardly changes as a policy leaves its bounds.
A *gain* is a fall in the merit function. It counts if it exceeds the tolerance times the *scale*, which is about what
the policy saves over doing nothing. The vector of constraints has k entries for totals, and then the rows of the path
constraints.
"""

from typing import NamedTuple

import attrs
import numpy as np

from socpkit._core.memory import require_memory
from socpkit._core.types import Array, StateFunction
from socpkit.solvers._policy_search.architecture import SINGLE, NetworkArchitecture
from socpkit.solvers._policy_search.bands import ConstraintBands
from socpkit.solvers._policy_search.trainer import TrainingAverage
from socpkit.solvers._policy_search.tuning import TUNING
from socpkit.solvers._task.task import Paths, Task
from socpkit.solvers.toolkit import (
    constraint_sizes,
    cost_scale,
    lagrangian_weights,
    measure_gains,
    path_constraint_sizes,
)


@attrs.frozen(eq=False)
class ValidatedPolicy:
    """Any policy, with its results on the validation set."""

    policy: list[StateFunction]
    values: Array  # (1 + k + rows,): the cost and the constraints
    errors: Array  # (1 + k + rows,): their standard errors
    pooled_outputs: Array  # (paths, 1 + bands): each path's results, with rows pooled over time, for comparisons

    @property
    def is_finite(self) -> bool:
        """Whether the model failed on no path."""
        return bool(np.isfinite(self.values).all())


@attrs.frozen(eq=False)
class Checkpoint(ValidatedPolicy):
    """The network at one point of its training, with its results on the validation set."""

    average: TrainingAverage  # its parameters and multipliers, from which training can restart
    paths_trained: int


class MeritGain(NamedTuple):
    """How much lower one policy's merit function is than another's, and the standard error of that."""

    gain: float
    error: float


class ValidationSet:
    """The fixed paths, and the units in which results on them are measured.

    Attributes
    ----------
    task : Task
        The problem on these paths.
    constraints : Constraints
        The bounds of the vector of constraints.
    is_total : ndarray of bool, shape (k + rows,)
        Which of its entries are constraints on totals.
    bands : ConstraintBands
        Its rows, grouped over time.
    scale : float
        What a gain is measured against. `reset_scales` first sets this and the next.
    constraint_sizes : ndarray, shape (k + rows,)
        The typical sizes of the constraints.
    values_without_feedback : ndarray, shape (1 + k + rows,)
        The values of the untrained network, which ignores the noise as far as the model lets it. Set this before
        calling `update_scales`.
    """

    scale: float
    constraint_sizes: Array
    values_without_feedback: Array

    def __init__(self, task: Task, tolerance: float, path_key: int) -> None:
        self._tolerance = tolerance
        self.constraints = task.constraints
        self.is_total = np.arange(len(self.constraints)) < self.constraints.k
        self.bands = ConstraintBands.for_task(task)

        floats = TUNING.validation.kept_copies * task.path_count * (1 + len(self.bands))
        require_memory(floats, f"Judging policies on {task.path_count:,} paths", "Lower paths.")
        self.task = task.fresh(max(task.path_count, TUNING.validation.min_paths), path_key)
        try:
            self._values_of_zero = self.task.all_values(np.zeros((len(task.lengths), len(task.sizes[1]))))
        except Exception:  # a model may refuse a control of zero
            self._values_of_zero = np.full(1 + len(self.constraints), np.nan)

    @property
    def min_gain(self) -> float:
        """The least gain that counts."""
        return self._tolerance * self.scale

    def evaluate_policy(self, policy: list[StateFunction]) -> ValidatedPolicy:
        """Run any policy on the validation set."""
        outputs = self.task.outputs(policy)
        return ValidatedPolicy(
            policy, outputs.mean(axis=0), self.task.standard_error(outputs), self.bands.pool(outputs)
        )

    def evaluate(
        self, architecture: NetworkArchitecture, average: TrainingAverage, paths_trained: int = 0
    ) -> Checkpoint:
        """Run the network on the validation set, in single precision."""
        result = self.evaluate_policy(architecture.policy(average.parameters, SINGLE))
        return Checkpoint(result.policy, result.values, result.errors, result.pooled_outputs, average, paths_trained)

    def compare(self, old: ValidatedPolicy, new: ValidatedPolicy, multiplier: Array) -> MeritGain:
        """Return the gain from one policy to another. A path on which the model fails outweighs any cost."""
        if not new.is_finite:
            return MeritGain(-np.inf, 0.0)
        if not old.is_finite:
            return MeritGain(np.inf, 0.0)
        in_lagrangian = float((old.values - new.values) @ lagrangian_weights(multiplier))
        in_penalty = self.gap_penalty(old, multiplier) - self.gap_penalty(new, multiplier)
        pooled_weights = lagrangian_weights(multiplier @ self.bands.membership)
        path_gains = (old.pooled_outputs - new.pooled_outputs) @ pooled_weights
        return MeritGain(in_lagrangian + in_penalty, float(self.task.standard_error(path_gains)))

    def optimistic_gain(self, old: ValidatedPolicy, new: ValidatedPolicy, multiplier: Array) -> float:
        """Return the upper end of the gain's confidence interval. It is positive unless `new` is clearly worse."""
        gain, error = self.compare(old, new, multiplier)
        return gain + TUNING.validation.tie_errors * self.capped(error)

    def capped(self, error: float) -> float:
        """Return a gain's standard error, but not so much of it that a few wild paths could excuse any loss."""
        return min(error, TUNING.validation.error_cap * self.min_gain)

    def gap_penalty(self, candidate: ValidatedPolicy, multiplier: Array) -> float:
        """Return the value of the constraints' gaps, beyond what sampling explains and a correction can mend."""
        gaps = np.abs(self.constraints.complementarity_gaps(candidate.values[1:], multiplier))
        significant = np.maximum(gaps - TUNING.validation.gap_errors * candidate.errors[1:], 0)
        return max(float(np.abs(multiplier) @ significant) - TUNING.validation.correctable * self.scale, 0.0)

    def violated(self, candidate: ValidatedPolicy) -> Array:
        """Return which constraints `(k + rows,)` a policy violates."""
        return np.abs(self.constraints.violation(candidate.values[1:])) > 0

    def required_gaps(self, constraint_values: Array, multiplier: Array) -> Array:
        """Return the gaps `(k + rows,)` that an answer must close.

        An active constraint on a total must be on its bound. A policy cannot put every active row on its bound, so a
        row counts only where it is violated.
        """
        return self.constraints.complementarity_gaps(constraint_values, np.where(self.is_total, multiplier, 0.0))

    def first_paths(self, candidate: ValidatedPolicy) -> Paths:
        """Return a few of a policy's paths, which are enough to read sizes from."""
        return self.task.simulate(candidate.policy, first=TUNING.validation.scale_paths)

    def reset_scales(self, paths: Paths, multiplier: Array, values: Array) -> None:
        """Read the constraints' sizes from a policy's paths. Take the scale as all that the control can change."""
        k = self.constraints.k
        few_paths = paths.first(TUNING.validation.scale_paths)
        total_sizes = constraint_sizes(self.task, few_paths, values[: 1 + k])
        self.scale = cost_scale(self.task, few_paths, multiplier[:k])
        if self.scale == 0:
            self.scale = float(total_sizes[0])
        row_sizes = path_constraint_sizes(self.task, few_paths, values[1 + k :])
        self.constraint_sizes = np.concatenate([total_sizes[1:], row_sizes])

    def update_scales(self, paths: Paths, multiplier: Array, values: Array) -> None:
        """Do as `reset_scales` for a trained policy, but take the scale as what it saves over a control of zero."""
        self.reset_scales(paths, multiplier, values)
        cap = self._scale_cap(paths, multiplier, values)
        savings = self._values_of_zero - values
        saving = np.maximum(lagrangian_weights(multiplier) @ savings, TUNING.validation.min_of_cost_saving * savings[0])
        if np.isfinite(saving):
            self.scale = float(np.clip(saving, TUNING.validation.min_scale * self.scale, cap))
        else:
            self.scale = float(min(cap, self.scale))

    def _scale_cap(self, paths: Paths, multiplier: Array, values: Array) -> float:
        """Return the most that the scale may be, which is about the size of the cost itself.

        A hedge leaves little of the cost, while most of a factory's is out of any policy's reach. What feedback has
        saved tells the two apart. So the cap is the geometric mean of that and the cost's size, within limits.
        """
        tuning = TUNING.validation
        k = self.constraints.k
        totals = paths.first(tuning.scale_paths).totals * measure_gains(self.task, paths)[: 1 + k]
        cost_size = np.abs(totals[:, 0]).mean() + np.abs(multiplier[:k]) @ totals[:, 1:].std(axis=0)
        cost_size = max(cost_size, self.scale)
        feedback_saving = lagrangian_weights(multiplier) @ (self.values_without_feedback - values)
        feedback_saving = max(np.nan_to_num(feedback_saving, nan=cost_size), 0)
        return cost_size * np.clip(np.sqrt(feedback_saving / cost_size), tuning.min_of_cost, tuning.max_of_cost)
