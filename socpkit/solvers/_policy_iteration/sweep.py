"""The backward sweep of policy iteration: from the last step to the first, fit the best control and the costate.

At each step the sweep minimises the Hamiltonian, which is the step's share of the Lagrangian plus the expected value of
the next state. It knows that value by its gradient, the costate, which it fitted at the step after. It then fits the
minimising controls, and the Hamiltonian's gradient in the state as this step's costate.

There are n states, m controls and k constraints. The sweep solves for 1 + k multipliers at once: the given one, and a
perturbation of each of its entries. Each fitted function has a block of outputs for each, side by side.

The *rows* at which it minimises are the estimator's nodes, followed by some *probes*. Only the nodes are fitted. The
probes are states of the old policy's own paths, so a mean over them estimates an expectation under that policy.
"""

from typing import TypeAlias

import attrs
import numpy as np
from scipy import spatial

from socpkit._core.progress import with_progress
from socpkit._core.ranks import quantile
from socpkit._core.types import Array, StateFunction
from socpkit.regressors import StepEstimator, combine
from socpkit.solvers._policy_iteration.shares import ControlsAsShares
from socpkit.solvers._policy_iteration.tuning import TUNING
from socpkit.solvers._task.hamiltonian import Hamiltonian, Minimum
from socpkit.solvers._task.task import Paths, Task
from socpkit.solvers.toolkit import control_nearest_zero, next_step_is_as_long, rms

Policy: TypeAlias = list[StateFunction]
RowBounds: TypeAlias = tuple[Array, Array]  # of the controls, each (rows or 1, m)

_NODES = slice(-TUNING.sweep.probes)
_PROBES = slice(-TUNING.sweep.probes, None)
_STATE_ROUNDING = 1e-11  # relative to a state's size: a spread below this is only rounding
_AFFINE_MISFIT = 1e-3  # of the largest control: what the pointwise minimisation may leave


class NoMinimumError(Exception):
    """The Hamiltonian has no minimum, or the model is undefined at most of the states where the sweep looked."""


@attrs.frozen(eq=False)
class PolicyFamily:
    """The result of a sweep: policies and costates for a multiplier, and for a perturbation of each of its entries."""

    task: Task
    shares: ControlsAsShares
    multiplier: Array  # (k,)
    perturbations: Array  # (k,)
    estimators: list[StepEstimator]  # for each step. It is empty if a later sweep could not start from them
    fitted_controls: list[StateFunction]  # for each step, to (rows, (1 + k) m), in the form that `shares` gives them
    costates: list[StateFunction]  # for each step, to (rows, (1 + k) n)
    regret: float  # how much of the old policy's Lagrangian the sweep predicts that it will save
    control_value: float  # how much the Lagrangian would rise if the control were dropped

    def policy(self, multiplier: Array) -> Policy:
        """Return the policy for a nearby multiplier `(k,)`, by linear interpolation between the blocks."""
        fractions = (multiplier - self.multiplier) / self.perturbations
        block_weights = np.concatenate([[1 - fractions.sum()], fractions])
        blend = np.kron(block_weights[:, None], np.eye(len(self.task.sizes[1])))
        return [self.shares.restore(index, combine((fit, blend))) for index, fit in enumerate(self.fitted_controls)]


@attrs.define(eq=False, kw_only=True)
class BackwardSweep:
    """One sweep. Give it its inputs, and call `run` once.

    Attributes
    ----------
    old_policy, old_paths
        The policy to improve on, and its paths.
    multiplier, perturbations : ndarray, shape (k,)
        The multiplier, and the change in each entry that is solved for too.
    damping_rates : ndarray, shape (m,)
        They add the running cost ``rate * (u - old control)**2 / 2``.
    last_family : PolicyFamily or None
        The result of the last sweep, whose estimators the new ones may start from.
    """

    task: Task
    shares: ControlsAsShares
    old_policy: Policy
    old_paths: Paths
    multiplier: Array
    perturbations: Array
    damping_rates: Array
    last_family: PolicyFamily | None

    # The lists grow from the last step to the first, so their last entry is for the step after the current one.
    _estimators: list[StepEstimator] = attrs.field(init=False, factory=list)
    _fitted_controls: list[StateFunction] = attrs.field(init=False, factory=list)
    _costates: list[StateFunction] = attrs.field(init=False, factory=list)
    _regret: float = attrs.field(init=False, default=0.0)

    def run(self, visited: Paths) -> PolicyFamily:
        """Sweep over the states around the `visited` ones. Raise `NoMinimumError` if a step has no best control."""
        task = self.task
        assert task.regressor is not None
        cloud_at = task.spread(visited)
        probe_paths = np.arange(TUNING.sweep.probes) * task.path_count // TUNING.sweep.probes
        multipliers = np.vstack([self.multiplier, self.multiplier + np.diag(self.perturbations)])
        block_selectors = np.hsplit(np.eye(len(multipliers) * len(task.sizes[0])), len(multipliers))
        control_value = 0.0

        for index in with_progress(reversed(range(len(self.old_policy))), len(self.old_policy), "backward step"):
            estimator = task.regressor.prepare(*cloud_at(index), float(task.lengths[index]), self._warm_start(index))
            # Stacking the transposes keeps each state in one piece of memory.
            y = np.hstack([estimator.nodes.T, self.old_paths.states[index, probe_paths].T]).T
            bounds = task.control_bounds_at(index, y)
            minima = self._minimise(index, y, bounds, estimator, multipliers, block_selectors)
            sources = _source_rows(task, y, minima)

            if task.regressor._reads_previous:  # An estimator is large, so it is kept only for a warm start.
                self._estimators.append(estimator)
            self._fitted_controls.append(self._fit_controls(index, y, bounds, estimator, minima, sources))
            self._costates.append(estimator.approximate(_side_by_side([each.costate for each in minima], sources)))
            idle = control_nearest_zero(task).clip(*_at_probes(bounds))
            control_value += _mean_of_finite(_loss_at_probes(minima[0], idle))

        return PolicyFamily(
            task=task,
            shares=self.shares,
            multiplier=self.multiplier,
            perturbations=self.perturbations,
            estimators=self._estimators[::-1],
            fitted_controls=self._fitted_controls[::-1],
            costates=self._costates[::-1],
            regret=self._regret,
            control_value=control_value,
        )

    def _warm_start(self, index: int) -> StepEstimator | None:
        """Return an estimator that the one for this step may start from."""
        if self.last_family is not None and self.last_family.estimators:
            return self.last_family.estimators[index]
        if self._estimators and next_step_is_as_long(self.task, index):
            return self._estimators[-1]
        return None

    def _minimise(
        self,
        index: int,
        y: Array,
        bounds: RowBounds,
        estimator: StepEstimator,
        multipliers: Array,
        block_selectors: list[Array],
    ) -> list[Minimum]:
        """Return the Hamiltonian's minimum at states `(rows, n)` for each multiplier, and add the step's regret."""
        task = self.task
        old_function = self.old_policy[index]
        wanted = np.broadcast_to(old_function(y).clip(*task.control_bounds), (len(y), len(self.damping_rates)))
        old_controls = wanted.clip(*bounds)

        minima: list[Minimum] = []
        for multiplier, selector in zip(multipliers, block_selectors, strict=True):
            next_costate = combine((self._costates[-1], selector)) if self._costates else None
            damping = (old_controls, self.damping_rates)
            hamiltonian = task.hamiltonian(
                index, y, next_costate, multiplier, quadrature=estimator.quadrature, damping=damping
            )
            start = minima[0] if minima else self._first_guess(index, y, old_controls)
            minimum = hamiltonian.minimise(start)
            # A stage's shock may have heavy tails. Far out in those, a linear policy rightly moves far.
            if not (task.discrete_time and _is_affine(y, minimum.controls)):
                _limit_outliers(task, hamiltonian, minimum, old_controls)
            if not minima:
                self._regret += _step_regret(hamiltonian, minimum, old_controls)
            if self.damping_rates.any():
                # The damping depends on the state too, through the old policy.
                in_old_controls = float(task.lengths[index]) * self.damping_rates * (old_controls - minimum.controls)
                in_old_controls[old_controls != wanted] = 0  # a hard limit has overruled the old policy there
                minimum.costate[:] += _policy_vjp(task, old_function, y, in_old_controls)
            minima.append(minimum)
        return minima

    def _first_guess(self, index: int, y: Array, old_controls: Array) -> Array:
        """Return controls `(rows, m)` to minimise from: those of the step after, or at the last step the old ones."""
        if not self._fitted_controls:
            return old_controls
        return self._central_controls(index, self._fitted_controls[-1], y)

    def _central_controls(self, index: int, fit: StateFunction, y: Array) -> Array:
        """Return the controls `(rows, m)` that a fit gives for the unperturbed multiplier."""
        m = len(self.damping_rates)
        return self.shares.restore(index, lambda states: fit(states)[:, :m])(y)

    def _fit_controls(
        self, index: int, y: Array, bounds: RowBounds, estimator: StepEstimator, minima: list[Minimum], sources: Array
    ) -> StateFunction:
        """Fit the best controls, with the values at the rows `sources` standing for the nodes.

        A control on a bound is first carried past it, by a Newton step towards the minimum without bounds. That takes
        the kink out of what is fitted, and clipping puts it back. Where the Hamiltonian is linear in the control, the
        step has no natural length. So a few are tried, and the fit that loses least at the probes is kept.
        """
        lower, upper = self.task.control_bounds
        controls = [each.controls for each in minima]

        def fit(targets: list[Array] | Array) -> StateFunction:
            return estimator.approximate(_side_by_side(self.shares.rewrite(index, y, targets), sources))

        descents = np.array([_descent_at_bounds(each, *bounds) for each in minima])
        if not descents[:, sources].any():
            return fit(controls)

        widths = np.where(np.isfinite(upper - lower), upper - lower, self.task.sizes[1])
        curvature_for_one_width = rms(descents[:, sources], axis=(0, 1)) / widths
        true_curvature = np.einsum("rii->ri", minima[0].hessian)

        def fit_with_overshoot(overshoot: float) -> StateFunction:
            curvature = np.fmax(true_curvature, curvature_for_one_width / overshoot)
            return fit(np.where(curvature > 0, descents / curvature, 0) + controls)

        def loss(function: StateFunction) -> float:
            at_probes = self._central_controls(index, function, y[_PROBES]).clip(*_at_probes(bounds))
            return _mean_of_finite(_loss_at_probes(minima[0], at_probes))

        return min(map(fit_with_overshoot, TUNING.sweep.overshoots), key=loss)


def _descent_at_bounds(minimum: Minimum, lower: Array, upper: Array) -> Array:
    """Return minus the Hamiltonian's slope `(rows, m)` where a control is on a bound, and zero elsewhere."""
    on_bound = (minimum.controls <= lower) | (minimum.controls >= upper)
    return np.where(on_bound, -minimum.slope, 0.0)


def _at_probes(bounds: RowBounds) -> RowBounds:
    """Return the bounds of the probes alone. One row that serves all is kept."""
    lower, upper = bounds
    return lower[_PROBES], upper[_PROBES]


def _mean_of_finite(values: Array) -> float:
    """Return the mean, with zero in place of each value that is not finite."""
    return float(values.sum(where=np.isfinite(values))) / len(values)


def _side_by_side(blocks: list[Array] | Array, rows: Array) -> Array:
    """Join some rows of blocks `(rows, outputs)`, with each output in one piece of memory, which suits estimators."""
    return np.concatenate([block.T for block in blocks]).take(rows, axis=1).T


def _loss_at_probes(minimum: Minimum, controls: Array) -> Array:
    """Return how much other controls `(probes, m)` raise the Hamiltonian at each probe, by its quadratic model."""
    change = controls - minimum.controls[_PROBES]
    hessian = minimum.hessian[_PROBES]
    shared_by_all_rows = len(hessian) == 1
    slope_change = change @ hessian[0] if shared_by_all_rows else (hessian * change[:, None]).sum(axis=2)
    linear = (minimum.slope[_PROBES] * change).sum(axis=1)
    quadratic = np.abs((change * slope_change).sum(axis=1)) / 2
    return np.maximum(linear + quadratic, 0)


def _step_regret(hamiltonian: Hamiltonian, minimum: Minimum, old_controls: Array) -> float:
    """Return the mean loss of the old policy in this step.

    The quadratic model overstates it at a kink. But a convex function lies above its tangent at the old controls,
    which caps the loss.
    """
    _, old_slopes = hamiltonian.slopes(old_controls[_PROBES], _PROBES)
    tangent_cap = (old_slopes * (old_controls - minimum.controls)[_PROBES]).sum(axis=1)
    return _mean_of_finite(np.fmin(_loss_at_probes(minimum, old_controls[_PROBES]), np.abs(tangent_cap)))


def _is_affine(y: Array, controls: Array) -> bool:
    """Return whether the controls `(rows, m)` are an affine function of the states `(rows, n)`, at every row."""
    if not (np.isfinite(controls).all() and np.isfinite(y).all()):
        return False
    design = np.column_stack([np.ones(len(y)), (y - y.mean(axis=0)) / (y.std(axis=0) + 1e-300)])
    residuals = controls - design @ np.linalg.lstsq(design, controls)[0]
    return bool((np.abs(residuals) <= _AFFINE_MISFIT * np.abs(controls).max(axis=0)).all())


def _limit_outliers(task: Task, hamiltonian: Hamiltonian, minimum: Minimum, old_controls: Array) -> None:
    """Cut back, in place, the few unbounded controls that moved far more than the rest.

    At the edge of a fit the Hamiltonian may have no minimum, and one wild value would spread through the sweep.
    """
    tuning = TUNING.sweep
    lower, upper = task.control_bounds
    change = minimum.controls - old_controls
    moves = np.fmax(np.abs(change), 0)  # zero for NaN
    by_nodes = tuning.node_factor * quantile(moves[_NODES], tuning.node_quantile)
    by_probes = tuning.probe_factor * quantile(moves[_PROBES], tuning.probe_quantile)
    by_size = tuning.free_move * quantile(np.abs(minimum.controls[_PROBES]), 0.5)
    limit = np.maximum(np.maximum(by_nodes, by_probes), by_size)
    limit = np.where(np.isfinite(upper - lower), np.inf, limit)

    outliers = np.flatnonzero((moves > limit).any(axis=1))
    if len(outliers):
        minimum.controls[outliers] = old_controls[outliers] + change[outliers].clip(-limit, limit)
        minimum.costate[outliers], minimum.slope[outliers] = hamiltonian.slopes(minimum.controls[outliers], outliers)


def _policy_vjp(task: Task, policy: StateFunction, y: Array, in_controls: Array) -> Array:
    """Turn slopes `(rows, m)` in a policy's clipped controls into slopes `(rows, n)` in y, by central differences."""
    in_states = np.zeros(y.shape)
    for axis, shift in enumerate(np.diag(TUNING.sweep.difference_step * y.std(axis=0))):
        if shift[axis] > 0:
            change = policy(y + shift).clip(*task.control_bounds) - policy(y - shift).clip(*task.control_bounds)
            in_states[:, axis] = (in_controls * change).sum(axis=1) / (2 * shift[axis])
    return in_states


def _source_rows(task: Task, y: Array, minima: list[Minimum]) -> Array:
    """Return the row whose values are fitted at each node: its own, or else the nearest where the model is defined.

    Raise `NoMinimumError` if it is undefined at too many probes, or if a control has run away.
    """
    defined = np.isfinite(sum(each.costate.sum(axis=1) + each.slope.sum(axis=1) for each in minima))
    if defined[_PROBES].mean() < TUNING.sweep.min_finite_probes:
        raise NoMinimumError
    if any(np.abs(each.controls[defined] / task.sizes[1]).max() > TUNING.sweep.runaway_control for each in minima):
        raise NoMinimumError

    sources = np.arange(len(defined))
    if not defined.all():
        spread = y.std(axis=0) + _STATE_ROUNDING * np.abs(y).max(axis=0) + 1e-300
        standardised = (y - y.mean(axis=0)) / spread
        _, nearest = spatial.KDTree(standardised[defined]).query(standardised[~defined])
        sources[~defined] = sources[defined][nearest]
    return sources[_NODES]
