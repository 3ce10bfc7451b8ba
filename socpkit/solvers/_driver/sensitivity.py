"""How an optimal schedule and its multipliers move when a bound moves, from the linearised optimality conditions.

Let H be the Hessian of the Lagrangian and A the gradients of the active constraints, both in the controls that are free
to move. When the bounds move by e, the schedule moves by d and the multipliers by ν, where

    H d + A' ν = 0,    A d = e.

So d minimises d' H d subject to A d = e. That form needs no inverse of H, which is zero in a linear problem. We solve
it by the Rayleigh-Ritz method. The first direction is the shortest that meets the constraints, and each further one is
the largest residual, projected so that it keeps them. For one e, this is the projected conjugate gradient method.

Each direction costs one pass, at a schedule that is moved a little that way. The change in the gradient is the product
with H, and the same pass shows how each path's Lagrangian changes. The variables are scaled by the diagonal model of H
in `ScheduleScaling`, which is the preconditioner. A constraint here is a *band*, as in `multiplier_errors.py`.
"""

import functools
from typing import NamedTuple

import numpy as np

from socpkit._controls.rules import Schedule
from socpkit._core.types import Array
from socpkit._engines.noise.block import joined_weights
from socpkit._engines.sampled.outcomes import Outcomes
from socpkit._engines.sampled.problem import SampledProblem, SumsToDifferentiate
from socpkit.solvers._task.iterate import Iterate
from socpkit.solvers._task.task import Task
from socpkit.solvers.toolkit import EvaluatedSchedule, ScheduleScaling, lagrangian_weights


class SensitivityTuning(NamedTuple):
    """The widths of the differences, and the accuracy of the iteration.

    Attributes
    ----------
    step : float
        The largest move of a control, as a share of its length scale. It is long enough for many paths to cross a kink
        or the edge of a tail, since only those show the curvature there.
    least_room : float
        A control that is nearer to its bound than this share of its length scale is held there.
    kink_ratio : float
        Over a tenth of the width, a second difference keeps a hundredth of its size, but a tenth at a kink. A control
        is held at a kink if it keeps more than this share.
    rounding : float
        The relative rounding in such a difference.
    dependent : float
        Constraints are taken as dependent in a direction where their unit gradients leave less than this.
    least_curvature : float
        No direction is taken as flatter than this share of the diagonal model, so that a linear problem has a finite d.
    tolerance : float
        The iteration ends once the residual promises to lower d' H d by less than this share.
    most_directions : int
        Or else after this many directions, beyond the first for each e.
    """

    step: float = 0.02
    least_room: float = 1e-3
    kink_ratio: float = 0.04
    rounding: float = 1e-12
    dependent: float = 1e-6
    least_curvature: float = 0.03
    tolerance: float = 0.2
    most_directions: int = 4


TUNING = SensitivityTuning()


class BoundSlopes(NamedTuple):
    """The slopes in each of r moves of the bounds."""

    multipliers: Array  # (r, bands that bind): ν
    lagrangian: Array  # (r, paths): of each path's Lagrangian along d, with the multipliers held still


class LinearisedOptimum:
    """An answer on the paths of `sample`, with the active constraints `bands` `(bands, k + rows)`.

    The units come from the solve's own `task`, whose last pass has left the few paths that they need.

    Attributes
    ----------
    sample : SampledProblem
        The problem on those paths.
    band_values : ndarray, shape (bands, paths)
        Each path's contribution to each band.
    """

    def __init__(self, task: Task, sample: SampledProblem, answer: Iterate, bands: Array) -> None:
        assert isinstance(answer.control, Schedule)
        self.sample = sample
        self._task = task
        self._answer = answer
        self._control = answer.control.values
        self._bands = bands
        self._weights = lagrangian_weights(answer.all_multipliers)

        # The first gradient is that of the cost with the rows of the path constraint, as a solver sees it.
        outcomes, self._gradients = self._run(self._control, np.eye(1 + answer.k))
        self._gradient = np.tensordot(self._weights[: 1 + answer.k], self._gradients, axes=1)
        self._outputs = np.flatnonzero(np.append(True, bands.any(axis=0)))
        contributions = outcomes.contributions(among=self._outputs)
        self._lagrangians = self._weights[self._outputs] @ contributions
        self.band_values = bands[:, self._outputs[1:] - 1] @ contributions[1:]

    @property
    def is_finite(self) -> bool:
        """Whether the model failed on none of the paths."""
        return bool(np.isfinite(self._lagrangians).all() and np.isfinite(self._gradients).all())

    def slopes(self, binds: Array, moves: Array) -> BoundSlopes:
        """Return the slopes in each row e of `moves`, which has a column for each band that `binds` `(bands,)`.

        They are NaN if no free control can follow that move.
        """
        gradients = (self._band_gradients(self._bands[binds]) * self._units).reshape(moves.shape[1], -1)
        norms = np.linalg.norm(gradients, axis=1)
        norms[norms == 0] = np.inf  # this leaves out a band that no free control moves
        inverse = np.linalg.pinv(gradients / norms[:, None], TUNING.dependent) / norms  # (variables, bands)

        directions = moves @ inverse.T
        # For each direction, its product with H, and the change in each path's Lagrangian along it.
        products, changes = map(np.array, zip(*map(self._differences, directions), strict=True))
        least_curvatures = TUNING.least_curvature * np.square(directions).sum(axis=1)
        basis = np.zeros((0, directions.shape[1]))  # orthonormal directions that keep the constraints
        basis_products = basis.copy()
        basis_changes = np.zeros((0, changes.shape[1]))
        shares = np.zeros((len(moves), 0))  # of those in each d
        for _ in range(TUNING.most_directions):
            own_products = products + shares @ basis_products
            residuals = own_products - own_products @ inverse @ gradients
            residuals -= residuals @ basis.T @ basis
            curvatures = np.abs(((directions + shares @ basis) * own_products).sum(axis=1))
            # This is about the share of each curvature that a step along its residual would take away.
            gains = np.nan_to_num(np.square(residuals).sum(axis=1) / np.maximum(curvatures, least_curvatures))
            if gains.max() <= TUNING.tolerance:
                break
            worst = residuals[gains.argmax()]
            basis = np.vstack([basis, worst / np.linalg.norm(worst)])
            product, change = self._differences(basis[-1])
            basis_products = np.vstack([basis_products, product])
            basis_changes = np.vstack([basis_changes, change])
            shares = -products @ basis.T @ _floored_inverse(basis @ basis_products.T)

        return BoundSlopes(-(products + shares @ basis_products) @ inverse, changes + shares @ basis_changes)

    def _band_gradients(self, bands: Array) -> Array:
        """Return A, of shape `(bands, steps, m)`."""
        k = self._answer.k
        gradients = np.tensordot(bands[:, :k], self._gradients[1:], axes=1)
        for index in np.flatnonzero(bands[:, k:].any(axis=1)):
            gradients[index] = Task(self.sample).gradient(self._control, np.append(0.0, bands[index]))
        return gradients

    def _differences(self, direction: Array) -> tuple[Array, Array]:
        """Return H times a direction in the scaled variables, and the slope `(paths,)` of each path's Lagrangian."""
        move = direction.reshape(self._control.shape) * self._units
        lower, upper = self._task.control_bounds
        room = np.where(move > 0, upper - self._control, self._control - lower)
        longest = np.minimum(TUNING.step * self._scaling.length_scales, room / 2)
        if not (move.any() and np.isfinite(move).all()):
            return np.zeros(move.size), np.full(len(self._lagrangians), np.nan)
        step = (longest / np.abs(move))[move != 0].min()

        outcomes, gradients = self._run(self._control + step * move, self._weights[None, : 1 + self._answer.k])
        lagrangians = self._weights[self._outputs] @ outcomes.contributions(among=self._outputs)
        product = np.where(self._units > 0, (gradients[0] - self._gradient) * self._units, 0.0)
        return product.ravel() / step, (lagrangians - self._lagrangians) / step

    def _run(self, control: Array, total_factors: Array) -> tuple[Outcomes, Array]:
        """Return a schedule's outcomes and the gradients `(r, steps, m)` of sums of its totals, from the same pass.

        The first sum also has the rows of the path constraint, under their multipliers.
        """
        sample = self.sample
        rule = Schedule(sample.clock, control)
        row_factors = self._answer.path_multiplier
        if sample.model.measures:  # The weights of the backward pass need all the outcomes first.
            gradients = sample.backward(rule, total_factors, row_factors).gradients
            return sample.outcomes(rule), gradients[..., 0] / sample.noise.paths

        wanted = SumsToDifferentiate(total_factors, row_factors, None)
        outputs = []
        path_weights = []
        gradients = np.zeros((len(total_factors), *control.shape))
        for block in sample.noise.blocks:
            noise = sample.noise_block(block)
            result = sample.passes.backward(rule, noise, functools.partial(sample.block_weights, wanted, block, noise))
            outputs.append(result.outputs)
            path_weights.append(noise.path_weights)
            gradients += result.gradients[..., 0]
        return sample.outcomes_of(np.hstack(outputs), joined_weights(path_weights)), gradients / sample.noise.paths

    # The variables

    @functools.cached_property
    def _scaling(self) -> ScheduleScaling:
        point = EvaluatedSchedule(self._control, self._answer.values, self._gradients)
        return ScheduleScaling.at(self._task, point, self._answer.multiplier)

    @functools.cached_property
    def _units(self) -> Array:
        """The change `(steps, m)` in each control for a unit of its scaled variable. It is zero where that is held."""
        scaling = self._scaling
        lower, upper = self._task.control_bounds
        room = np.minimum(upper - self._control, self._control - lower)
        is_free = room > TUNING.least_room * np.minimum(scaling.length_scales, upper - lower)
        widths = np.where(is_free, np.minimum(room, TUNING.step * scaling.length_scales), 0.0)
        is_smooth = is_free & ~self._is_at_kink(widths)
        is_moved = is_smooth if is_smooth.any() else is_free
        return np.where(is_moved, 1 / np.sqrt(scaling.curvature() * scaling.dt), 0.0)

    def _is_at_kink(self, widths: Array) -> Array:
        """Return which controls `(steps, m)` rest on a kink of the running terms, such as that of |u|."""
        steps, m = self._control.shape
        states = self._task.simulate(self._control, first=1).states[:-1]
        offsets = np.kron(np.eye(m), [[-1.0], [1.0], [-0.1], [0.1], [0.0]])  # (5 m, m): each row moves one control
        probes = self._control[:, None] + widths[:, None] * offsets
        terms = self._task.term("running", np.arange(steps), states.repeat(len(offsets), axis=1), probes)
        values = (terms @ self._weights[: 1 + self._answer.k]).reshape(steps, m, 5)
        # Second differences of two widths. At a kink they fall as the width, and elsewhere as its square.
        wide = np.abs(values @ [1.0, 1.0, 0.0, 0.0, -2.0])
        narrow = np.abs(values @ [0.0, 0.0, 1.0, 1.0, -2.0])
        return narrow > TUNING.kink_ratio * wide + TUNING.rounding * np.abs(values).max(axis=2)


def _floored_inverse(hessian: Array) -> Array:
    """Return the inverse of a nearly symmetric matrix, whose eigenvalues are first raised to `least_curvature`."""
    eigenvalues, eigenvectors = np.linalg.eigh((hessian + hessian.T) / 2)
    return (eigenvectors / np.maximum(np.abs(eigenvalues), TUNING.least_curvature)) @ eigenvectors.T
