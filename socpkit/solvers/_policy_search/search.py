"""What policy search carries from one iteration to the next, with a method for each of its steps.

The loop in `solver.py` calls them in order: train, keep the checkpoint or backtrack, test whether training has settled,
finish on the holdout set, and report. A *checkpoint* is the network after an iteration, with its values on the
validation set. A *gain* is a fall in the Lagrangian, and `validation.min_gain` is the least one that counts.

A search may start from a policy, which the network can only imitate. The best such *given* policy is kept as a rival,
so that the answer is not worse than the start.
"""

import itertools
from typing import Any

import attrs
import numpy as np

from socpkit._core.types import Array
from socpkit.solvers._policy_search.correction import ConstraintCorrection
from socpkit.solvers._policy_search.holdout import HoldoutScore, HoldoutSet
from socpkit.solvers._policy_search.multiplier_errors import multiplier_errors
from socpkit.solvers._policy_search.start import start_training
from socpkit.solvers._policy_search.tuning import TUNING
from socpkit.solvers._policy_search.validation import Checkpoint, ValidatedPolicy, ValidationSet
from socpkit.solvers._task.task import Task
from socpkit.solvers.toolkit import lagrangian_weights, may_bind

_GUARD_ADVICE = "Bound the control, or guard the model where it ends, as in np.maximum(y, 0.01)."
_NETWORK_TOO_SMALL = "The initial policy is kept, since the network does not match it. Use a larger network."


class PolicySearchState:
    """One run of policy search. Making it builds the first network (step 1).

    Attributes
    ----------
    validation : ValidationSet
        The paths on which policies are compared.
    trainer : Trainer
        The network in training.
    best : Checkpoint
        The best checkpoint of that network.
    multiplier : ndarray, shape (k + rows,)
        The estimate of the multipliers under which policies are compared.
    """

    def __init__(self, task: Task, widths: tuple[int, ...] | None, tolerance: float) -> None:
        self._task = task
        self._constraints = task.constraints
        self._widths = widths
        self._tolerance = tolerance
        self._path_keys = itertools.count()  # each names a set of paths that is independent of the others

        self.validation = ValidationSet(task, tolerance, next(self._path_keys))
        self.multiplier = self._constraints.initial_multiplier
        self._multiplier_errors: Array | None = None
        self._given: ValidatedPolicy | None = None
        self._improvement = 1.0  # over the second half of the training, as a share of the scale
        self._backtracks = 0
        self._networks = 0
        self._has_met_obstacle = False
        self._start_network(task.initial)

    def _start_network(self, control: Any) -> None:
        """Build a network that acts like a schedule or a policy, with inputs in units that suit its paths."""
        self._networks += 1
        self.trainer, self.best = start_training(
            self._task, self.validation, self._widths, control, self.multiplier, self._path_keys
        )
        self._history = [self.best]  # the checkpoints since the last backtrack
        if isinstance(control, np.ndarray):
            return
        given = self.validation.evaluate_policy(control)
        if given.is_finite and (self._given is None or self._gain(self._given, given) >= 0):
            self._given = given

    def _gain(self, old: ValidatedPolicy, new: ValidatedPolicy) -> float:
        return self.validation.compare(old, new, self.multiplier).gain

    @property
    def is_stuck(self) -> bool:
        """Whether training has failed so often that a lower learning rate would not help."""
        return self._backtracks >= TUNING.search.max_backtracks

    def train(self) -> None:
        """Make one iteration's updates of the network and the multipliers (step 2)."""
        self.trainer.train(TUNING.search.updates)

    def keep_or_backtrack(self) -> None:
        """Take a checkpoint, and keep it if it is the best. If it is clearly worse, go back to the best (step 3)."""
        validation = self.validation
        trainer = self.trainer
        checkpoint = validation.evaluate(trainer.architecture, trainer.average, trainer.paths_trained)
        active = (checkpoint.average.active_share > 0.5) | validation.violated(checkpoint)
        self.multiplier = np.where(active, checkpoint.average.multiplier, 0.0)
        self._measure_multiplier_errors(checkpoint)

        # A tie goes to the newer network. Otherwise one lucky validation score would never be replaced.
        optimistic_gain = validation.optimistic_gain(self.best, checkpoint, self.multiplier)
        if optimistic_gain > 0:
            self._keep(checkpoint)
        elif optimistic_gain < -validation.min_gain and not self._is_recovering(checkpoint):
            self._backtrack()
        else:
            self._history.append(checkpoint)

    def _measure_multiplier_errors(self, checkpoint: Checkpoint) -> None:
        """Estimate the standard errors of the multipliers, before a restart makes the trainer forget their past."""
        constraints = self._constraints
        if not len(constraints):
            return
        sizes = self.validation.constraint_sizes
        is_near = may_bind(constraints, checkpoint.values[1:], self.multiplier, checkpoint.errors[1:], sizes)
        has_multiplier = constraints.column_sums(np.abs(self.multiplier)) > 0
        binds = np.where(has_multiplier, self.multiplier != 0, is_near)
        self._multiplier_errors = multiplier_errors(constraints, self.trainer.past_multipliers, binds)

    def _keep(self, checkpoint: Checkpoint) -> None:
        """Make a checkpoint the best. Start a new network from it, if its paths have left the range of the inputs."""
        self.best = checkpoint
        self._history.append(checkpoint)
        paths = self.validation.first_paths(checkpoint)
        self.validation.update_scales(paths, self.multiplier, checkpoint.values)
        architecture = self.trainer.architecture
        if self._networks < TUNING.search.max_networks and not architecture.suits(paths.likely()):
            self._start_network(architecture.policy(checkpoint.average.parameters))

    def _is_recovering(self, checkpoint: Checkpoint) -> bool:
        return self._gain(self._history[-1], checkpoint) >= self.validation.min_gain

    def _backtrack(self) -> None:
        """Go back to the best checkpoint, with a lower learning rate."""
        if self.best.is_finite:
            self.trainer.restart(self.best.average, TUNING.search.backtrack_rate)
            self.multiplier = self.best.average.multiplier
        self._history = [attrs.evolve(self.best, paths_trained=self.trainer.paths_trained)]
        self._backtracks += 1

    def _halfway_checkpoint(self) -> Checkpoint:
        """Return the checkpoint nearest to the middle of the training since the last backtrack."""
        middle = (self._history[0].paths_trained + self._history[-1].paths_trained) / 2
        return min(self._history[:-1], key=lambda checkpoint: abs(checkpoint.paths_trained - middle))

    def has_settled(self) -> bool:
        """Return whether the second half of the training gained little, and the constraints nearly hold (step 4)."""
        if len(self._history) <= 2:
            return False
        halfway = self._halfway_checkpoint()
        if not halfway.is_finite:
            return False

        validation = self.validation
        latest = self._history[-1]
        gain, error = validation.compare(halfway, latest, self.multiplier)
        behind_best = self._gain(latest, self.best)
        self._improvement = max(abs(gain), behind_best) / validation.scale
        certain_change = abs(gain) - validation.capped(error)  # the holdout set will decide on the rest

        tuning = TUNING.search
        min_iterations = tuning.min_iterations_with_multiplier if self.multiplier.any() else tuning.min_iterations
        return (
            len(self._history) > min_iterations
            and max(certain_change, behind_best) <= validation.min_gain
            and self._multipliers_agree(halfway, latest)
            and validation.gap_penalty(latest, self.multiplier) == 0
        )

    def _multipliers_agree(self, old: Checkpoint, new: Checkpoint) -> bool:
        """Return whether each constraint's multiplier changed little, or too little to matter, or is inactive.

        The rows of a path constraint are summed, since neighbours in time can stand in for each other.
        """
        column_sums = self._constraints.column_sums
        size = column_sums(np.abs(self.multiplier))
        change = np.abs(column_sums(np.abs(new.average.multiplier) - np.abs(old.average.multiplier)))
        is_small = change <= TUNING.search.multiplier_change * size
        is_immaterial = change * self.validation.constraint_sizes <= self.validation.min_gain
        return bool((is_small | is_immaterial | (size == 0)).all())

    def finish(self) -> str | None:
        """Report convergence, if the holdout set confirms it (step 5).

        Otherwise return `None` if more training may help, or else a sentence that says why it would not.
        """
        min_gain = self.validation.min_gain
        halfway = self._halfway_checkpoint()
        gain, error = self.validation.compare(halfway, self.best, self.multiplier)
        holdout = self._draw_holdout_set(error)
        score = holdout.evaluate(self.best)
        if abs(gain) + error > min_gain:  # the validation set cannot tell
            gain = lagrangian_weights(self.multiplier) @ (holdout.evaluate(halfway).values - score.values)
            self._improvement = max(gain, 0) / self.validation.scale
        if gain > min_gain:
            return None

        corrected = self._move_onto_constraints(holdout, score)
        if corrected is None:
            return None

        answer, obstacle = self._choose_answer(holdout, corrected)
        if obstacle is not None and not self._has_met_obstacle:  # more training may yet remove it
            self._has_met_obstacle = True
            return None
        self._report(answer.candidate, answer.values, converged=obstacle is None)
        return obstacle

    def _draw_holdout_set(self, gain_error: float) -> HoldoutSet:
        """Return enough new paths to bring the errors of a gain, and of each constraint, within the minimum gain."""
        constraint_errors = self._constraints.column_sums(np.abs(self.multiplier) * self.best.errors[1:])
        largest_error = max([TUNING.search.gain_errors * gain_error, *constraint_errors])
        error_ratio = largest_error / self.validation.min_gain
        return HoldoutSet(self._task, self.validation.task.path_count, error_ratio, self._path_keys)

    def _move_onto_constraints(self, holdout: HoldoutSet, score: HoldoutScore) -> HoldoutScore | None:
        """Correct the best network to meet the constraints on the holdout set. Return `None` if that costs too much."""
        if not len(self._constraints):
            return score
        response = self.trainer.response_to_multiplier(self.best.average)
        correction = ConstraintCorrection(self.validation, self.trainer.architecture, response, self.multiplier)
        corrected = correction.apply(score)

        # The correction sees tails smoothed. Where paths pile up at a threshold, that misjudges a long move.
        if corrected is not None and self._task.tail < 1:
            is_long = np.abs(corrected.values - score.values)[1:] > TUNING.search.long_correction * score.errors[1:]
            if is_long[self.multiplier != 0].any():
                corrected = correction.apply(holdout.evaluate(corrected.candidate))

        min_gain = self.validation.min_gain
        if corrected is None or self._gain(corrected.candidate, self.best) > min_gain:
            return None
        gaps = self._constraints.complementarity_gaps(corrected.values[1:], self.multiplier)
        slack_value = np.abs(self.multiplier) @ np.abs(gaps)
        return corrected if slack_value <= TUNING.search.max_slack * min_gain else None

    def _choose_answer(self, holdout: HoldoutSet, network: HoldoutScore) -> tuple[HoldoutScore, str | None]:
        """Return the better of the network and the given policy, and any reason why it does not count as converged."""
        # A tie goes to the given policy. The network was chosen on the validation set, which therefore flatters it.
        if (
            self._given is not None
            and self.validation.optimistic_gain(network.candidate, self._given, self.multiplier) > 0
        ):
            shortfall = self._gain(network.candidate, self._given)
            given = holdout.evaluate(self._given)
            if self._is_acceptable(given):
                is_far_behind = shortfall > TUNING.search.max_shortfall * self.validation.min_gain
                return given, _NETWORK_TOO_SMALL if is_far_behind else None

        if network.failed_paths:
            failures = f"{network.failed_paths:,} of {holdout.path_count:,}"
            return network, f"The policy makes the model fail on {failures} new paths. {_GUARD_ADVICE}"
        return network, None

    def _is_acceptable(self, given: HoldoutScore) -> bool:
        """Return whether the given policy, which cannot be corrected, meets the constraints and fails on no path."""
        sampling = TUNING.search.given_errors * given.candidate.errors[1:]
        allowed = sampling + self._tolerance**2 * self.validation.constraint_sizes
        gaps = self.validation.required_gaps(given.values[1:], self.multiplier)
        return not given.failed_paths and not (np.abs(gaps) > allowed).any()

    def report_best(self) -> None:
        """Report the best policy so far (step 6). Raise `InfeasibleError` if the constraints seem out of reach."""
        best: ValidatedPolicy = self.best
        if self._given is not None and self._gain(self.best, self._given) > 0:
            best = self._given
        if best.is_finite:
            self._report(best, best.values, converged=False)

        latest = self._history[-1]
        prohibitive = TUNING.search.prohibitive_if_stuck if self.is_stuck else TUNING.search.prohibitive
        if self.trainer.multipliers.growth > prohibitive and self.validation.violated(latest).any():
            raise self._task.infeasible(latest.values, self.validation.constraint_sizes)

    def _report(self, candidate: ValidatedPolicy, values: Array, converged: bool) -> None:
        """Hand a policy to the task, with its cost and constraints `(1 + k + rows,)`."""
        policy = candidate.policy
        if isinstance(candidate, Checkpoint):  # its own policy computes in single precision
            policy = self.trainer.architecture.policy(candidate.average.parameters)
        gaps = self.validation.required_gaps(values[1:], self.multiplier)
        feasibility = (np.abs(gaps) / self.validation.constraint_sizes).max(initial=0)
        residuals = {"improvement": self._improvement, "feasibility": feasibility}
        self._task.report(
            policy,
            self.multiplier,
            residual=residuals,
            converged=converged,
            values=values,
            check=self._tolerance,
            multiplier_error=self._multiplier_errors,
        )

    def explain_stall(self) -> str:
        """Return why the search is stuck. Raise `NumericalError` if the model failed under every policy."""
        if not self.best.is_finite and self._given is None:
            raise self.validation.task.failure(self.best.policy)
        return (
            "Training keeps making the policy worse, so its gradients must mislead: the dynamics may be chaotic, or "
            f"the steps unstable, or some paths ruined. Use more steps, or another initial control. {_GUARD_ADVICE}"
        )
