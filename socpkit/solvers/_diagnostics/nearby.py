"""Look for a control near an answer that meets the constraints at a lower cost.

Gradients only suggest where to look, and true values decide. So this also catches an answer at a saddle point, on a
plateau or at a kink. The search has three stages.

1. Propose *rays* of moves: downhill, along negative curvature, and far away. A move is a vector of coordinates, as a
   `Neighbourhood` defines them. Each is projected onto the linearised constraints.
2. Screen all those moves together on a few paths, and pick the most promising.
3. Confirm each of those on all the paths, correcting it back onto the constraints as needed.

A gain counts only if it exceeds what a given relative error in the answer would cost. There are k constraints on
totals. A path constraint is folded into the cost as a penalty.
"""

from collections.abc import Iterator
from typing import NamedTuple

import attrs
import numpy as np
from scipy import linalg

from socpkit._controls.rules import Control, Feedback, Schedule
from socpkit._core.types import Array
from socpkit._engines.sampled.paths import FEW_PATHS
from socpkit._engines.sampled.problem import SampledProblem
from socpkit.solvers._diagnostics.neighbourhoods import Neighbourhood, PolicyNeighbourhood, ScheduleNeighbourhood
from socpkit.solvers._reformulations import MeasureShift
from socpkit.solvers._task.constraints import AugmentedLagrangian, complementarity_gaps, lagrangian_weights
from socpkit.solvers._task.iterate import Iterate
from socpkit.solvers._task.objective import Objective
from socpkit.solvers._task.task import Task
from socpkit.solvers.toolkit import cost_scale, path_constraint_sizes, project, total_tolerances


class NearbyTuning(NamedTuple):
    """How hard the search tries.

    Attributes
    ----------
    lengths : ndarray
        Those of the moves along a ray, as shares of the control's own size.
    confirmed_moves : int
        The most that get a pass over all the paths.
    corrections : int
        The most that may bring one move back onto the constraints.
    screening_errors, confirming_errors : float
        The standard errors that are taken off a gain when moves are ranked, and when one is confirmed.
    rounding_length : float
        A move shorter than this share of a control's scale is only rounding.
    near_length : float
        A move longer than this multiple of that scale counts only if it has gained all the way. So far off, the error
        of the time step can pass for a gain.
    firmness : float
        Sets the penalty on a path constraint, so that a tenth of its size beyond its bound doubles its multiplier.
    negligible_violation : float
        As a share of a constraint's value, and of how far the control moves it.
    rank_tolerance : float
        Active constraints whose gradients are dependent to this tolerance count as one.
    """

    lengths: Array = np.array([0.001, 0.01, 0.1, 0.3, 1.0])
    confirmed_moves: int = 3
    corrections: int = 6
    screening_errors: float = 2
    confirming_errors: float = 3
    rounding_length: float = 1e-15
    near_length: float = 1.5
    firmness: float = 10
    negligible_violation: float = 1e-7
    rank_tolerance: float = 1e-6


TUNING = NearbyTuning()


class Nearby(NamedTuple):
    """What the search has found. If the answer is not feasible, any feasible control is better."""

    feasible: bool  # whether the answer itself meets the constraints
    better: Control | None = None
    cost: float = np.nan  # of the better control


def look_nearby(sample: SampledProblem, answer: Iterate, error: float) -> Nearby:
    """Return a control that gains more than this relative `error` in the answer would cost, if one is found."""
    objective = Objective(sample)
    if len(sample.path_grid):
        penalised = _with_penalty(sample, answer, error)
        if penalised is None:
            return Nearby(feasible=False)
        objective = penalised
        answer = attrs.evolve(answer.without_rows(), all_values=objective.values(answer.control))

    neighbourhood: Neighbourhood
    if isinstance(answer.control, Schedule):
        neighbourhood = ScheduleNeighbourhood(objective, answer.control)
    else:
        assert isinstance(answer.control, Feedback)
        neighbourhood = PolicyNeighbourhood(objective, answer.control)

    search = _LocalSearch(neighbourhood, answer, error)
    for move in search.promising_moves():
        better = search.confirm(move)
        if better is not None:
            return better
    return Nearby(search.is_feasible)


def _with_penalty(sample: SampledProblem, answer: Iterate, error: float) -> Objective | None:
    """Return the objective with a penalty on the path constraint, or `None` if the answer breaks that constraint."""
    grid = sample.path_grid
    rule = answer.control
    values = answer.path_values
    paths = sample.with_gains(sample.paths(rule, FEW_PATHS), rule)
    task = Task(sample, multiplier=answer.all_multipliers)

    sampling_errors = np.zeros(len(grid))
    if isinstance(rule, Feedback):  # its values may come from other paths than the sample's
        sample = MeasureShift.matching(sample, rule, answer.all_values).rewrite(sample)
        sampling_errors = sample.noise.standard_error(sample.outcomes(rule).contributions()[1 + answer.k :])
    sizes = path_constraint_sizes(task, paths, values)
    violations = np.abs(values - values.clip(grid.lower, grid.upper))
    if (violations > sampling_errors + error * sizes + TUNING.negligible_violation * np.abs(values)).any():
        return None

    # A row with no multiplier gets its share, by time, of one that would be typical of its column.
    magnitudes = np.abs(answer.path_multiplier)
    column_totals = np.resize(grid.by_side(magnitudes).sum(axis=0), len(grid))
    scale = cost_scale(task, paths, answer.multiplier)
    typical = column_totals + (scale if scale else 1) / sizes
    penalty = TUNING.firmness * (magnitudes + typical * grid.shares) / sizes
    return Objective(sample, AugmentedLagrangian(grid.lower, grid.upper, answer.path_multiplier, penalty))


class _LocalSearch:
    """The three stages, around one answer that has only constraints on totals."""

    def __init__(self, neighbourhood: Neighbourhood, answer: Iterate, error: float) -> None:
        sample = neighbourhood.objective.sample
        self._neighbourhood = neighbourhood
        self._answer = answer
        self._bounds = sample.model.constraints
        self._weights = lagrangian_weights(answer.multiplier)

        tolerances = total_tolerances(Task(sample), neighbourhood.paths, error, lag=sample.sde.scheme.order == 1)
        self._least_gain = float(np.abs(self._weights) @ tolerances)
        reach = np.abs(answer.values[1:]) + np.abs(neighbourhood.gradients[1:]).sum(axis=1)
        self._allowed_violations = tolerances[1:] + TUNING.negligible_violation * reach

        # A policy is meant for other paths too, so what the sample cannot resolve is neither a gain nor a violation.
        self._policy_totals: Array | None = None
        if isinstance(answer.control, Feedback):
            totals = neighbourhood.objective.totals(answer.control)
            self._allowed_violations += totals[1:].std(axis=1) / np.sqrt(totals.shape[1]) / 2
            self._policy_totals = totals
        self.is_feasible = self._meets_constraints(answer.values)

    def promising_moves(self) -> Iterator[Array]:
        """Yield the moves that do best on a few paths, each much shorter than the one before."""
        if not self.is_feasible:
            yield self._projected(np.zeros(self._neighbourhood.gradients.shape[1]))
        rays = [ray for ray in self._rays() if len(ray)]
        if not rays:
            return
        moves = np.array([self._projected(move) for ray in rays for move in ray])
        scores, is_candidate = self._screened(rays, moves)

        lengths = np.abs(moves).max(axis=1)
        for _ in range(TUNING.confirmed_moves):
            if not is_candidate.any():
                return
            best = np.flatnonzero(is_candidate)[scores[is_candidate].argmax()]
            is_candidate &= lengths < lengths[best] / 2
            yield moves[best]

    def confirm(self, move: Array) -> Nearby | None:
        """Return the move's control, corrected onto the constraints, if on all the paths it beats the answer."""
        neighbourhood = self._neighbourhood
        for _ in range(TUNING.corrections):
            control = neighbourhood.control(move)
            try:
                values, gain_error = self._evaluate(control)
            except Exception:  # the move is our guess, and the model may refuse it
                return None
            if values[0] == -np.inf and self._meets_constraints(values):
                return Nearby(self.is_feasible, control, -np.inf)
            needed = self._least_gain + TUNING.confirming_errors * gain_error if self.is_feasible else -np.inf
            if not (np.isfinite(values).all() and self._potential_gain(values) > needed):
                return None
            if self._meets_constraints(values) and self._gain(values) > needed:
                return Nearby(self.is_feasible, control, float(values[0]))
            move = move + self._correction(move, values)
        return None

    def _rays(self) -> Iterator[Array]:
        """Yield arrays `(moves, coordinates)`, each in one direction from the shortest move to the longest."""
        neighbourhood = self._neighbourhood
        lower, upper = neighbourhood.bounds
        gradient = self._weights @ neighbourhood.gradients
        can_descend = np.where(gradient > 0, lower < 0, upper > 0)
        gradient = np.where(can_descend, gradient, 0)
        if gradient.any():
            for direction in neighbourhood.descent_directions(gradient):
                predicted_gains = -TUNING.lengths * (gradient @ direction)
                yield np.outer(TUNING.lengths[predicted_gains > self._least_gain], direction)

        concave = self._direction_of_negative_curvature()
        if concave is not None:
            yield np.outer(TUNING.lengths, concave)
            yield np.outer(TUNING.lengths, -concave)
        yield from neighbourhood.escape_rays()

    def _direction_of_negative_curvature(self) -> Array | None:
        """Return the direction along the active constraints in which the Lagrangian curves down most, if it does."""
        gradients, hessians = self._neighbourhood.quadratic_model
        hessian = np.tensordot(self._weights, hessians, axes=1)
        active = gradients[1:][self._answer.multiplier != 0]
        normals = active / (np.linalg.norm(active, axis=1, keepdims=True) + 1e-300)
        tangents = linalg.null_space(normals, rcond=TUNING.rank_tolerance)
        if not tangents.size or not np.isfinite(hessian).all():
            return None
        curvatures, directions = np.linalg.eigh(tangents.T @ hessian @ tangents)
        if -curvatures[0] > self._least_gain:
            return tangents @ directions[:, 0] @ self._neighbourhood.basis
        return None

    def _screened(self, rays: list[Array], moves: Array) -> tuple[Array, Array]:
        """Return each projected move's score on the few paths, and whether it is worth confirming."""
        neighbourhood = self._neighbourhood
        totals = neighbourhood.screen(np.vstack([np.zeros(moves.shape[1]), moves]))
        changes = totals[:, 1:] - totals[:, :1]
        values = self._answer.values + changes.mean(axis=2).T
        gains = self._potential_gain(values)

        lagrangian_changes = np.tensordot(self._weights, changes, axes=1)
        errors = neighbourhood.screening.sample.noise.standard_error(lagrangian_changes)
        scores = gains - TUNING.screening_errors * errors
        is_unbounded = (values[:, 0] == -np.inf) & np.isfinite(values[:, 1:]).all(axis=1)
        scores[is_unbounded] = np.inf

        # An inactive constraint has no multiplier to charge for a violation, so a short correction must undo it.
        inactive_violations = np.where(self._answer.multiplier == 0, np.abs(self._bounds.excess(values[:, 1:])), 0)
        correctable = self._allowed_violations + np.abs(moves) @ np.abs(neighbourhood.gradients[1:].T) / 2
        is_correctable = (inactive_violations <= correctable).all(axis=1)

        is_real_move = is_unbounded | (neighbourhood.relative_lengths(moves) > TUNING.rounding_length)
        is_near = neighbourhood.relative_lengths(np.vstack(rays)) <= TUNING.near_length
        gains_by_ray = np.split(gains, np.cumsum([len(ray) for ray in rays[:-1]]))
        has_gained_all_the_way = np.concatenate([_never_fell(each, self._least_gain) for each in gains_by_ray])

        is_candidate = ~np.isnan(scores) & (gains > self._least_gain) & is_correctable & is_real_move
        return scores, is_candidate & (is_near | has_gained_all_the_way)

    def _meets_constraints(self, values: Array) -> bool:
        return bool((np.abs(self._bounds.excess(values[1:])) <= self._allowed_violations).all())

    def _gain(self, values: Array) -> Array:
        """Return the fall in the cost for values `(..., 1 + k)`, less the multipliers times any new violation."""
        old = self._answer.values
        fall_in_violation = self._bounds.excess(old[1:]) - self._bounds.excess(values[..., 1:])
        return old[0] - values[..., 0] + fall_in_violation @ self._answer.multiplier

    def _potential_gain(self, values: Array) -> Array:
        """Return the gain to be had once the active constraints are back on their bounds."""
        return np.fmax(self._gain(values), (self._answer.values - values) @ self._weights)

    def _projected(self, move: Array) -> Array:
        """Return the nearest move that meets the constraints, as linearised at the answer."""
        lower = self._bounds.lower - self._answer.values[1:]
        upper = self._bounds.upper - self._answer.values[1:]
        return project(move, self._neighbourhood.bounds, self._neighbourhood.gradients[1:], lower, upper).point

    def _correction(self, move: Array, values: Array) -> Array:
        """Return the shortest further move that puts the active and the broken constraints on their bounds."""
        gaps = complementarity_gaps(values[1:], self._answer.multiplier, self._bounds.lower, self._bounds.upper)
        slack = np.where(gaps == 0, np.inf, 0)  # the other constraints are left free
        lower, upper = self._neighbourhood.bounds
        room = (lower - move, upper - move)
        return project(np.zeros(len(move)), room, self._neighbourhood.gradients[1:], -gaps - slack, -gaps + slack).point

    def _evaluate(self, control: Control) -> tuple[Array, float]:
        """Return a control's cost and constraints on all the paths, and the standard error of its gain."""
        objective = self._neighbourhood.objective
        if self._policy_totals is None:
            return objective.values(control), 0.0
        changes = objective.totals(control) - self._policy_totals
        error = objective.sample.noise.standard_error(self._weights @ changes)
        return self._answer.values + changes.mean(axis=1), float(error)


def _never_fell(gains: Array, slack: float) -> Array:
    """Return, for each move along a ray, whether no gain up to it fell short of zero or of an earlier one."""
    best_so_far = np.maximum.accumulate(np.maximum(gains, 0))
    return np.logical_and.accumulate(gains >= best_so_far - slack)
