"""The last step of policy search: move the trained network onto its constraints.

Noisy training leaves the constraints a little off their bounds. To mend that, the parameters move in a few directions:

    θ(x) = θ + Σ_b x_b d_b.

There is one direction d_b for each band that matters, where a *band* is a constraint on a total, or the rows of a path
constraint over a span of time. It is the change that training would make if that band's multipliers rose, so to first
order it leaves the Lagrangian alone.

Broyden's method finds the coefficients x. The Jacobian of the constraints in x starts from finite differences. The
moves are small, so their effect is measured on the validation set and added to the values on the much larger holdout
set, which is not run again. The vector of constraints has length k + rows.
"""

from collections.abc import Callable

import attrs
import numpy as np
from scipy import optimize

from socpkit._core.types import Array
from socpkit.solvers._policy_search.architecture import NetworkArchitecture
from socpkit.solvers._policy_search.holdout import HoldoutScore
from socpkit.solvers._policy_search.tuning import TUNING
from socpkit.solvers._policy_search.validation import Checkpoint, ValidationSet

_NONZERO = 1e-300  # added to a divisor that may be zero


@attrs.frozen(eq=False)
class ConstraintCorrection:
    """Moves a checkpoint onto the constraints that `multiplier` `(k + rows,)` makes active, and inside the others."""

    validation: ValidationSet
    architecture: NetworkArchitecture
    response_to_multiplier: Callable[[Array], list[Array]]  # from a rise in it to training's change of the parameters
    multiplier: Array

    def apply(self, start: HoldoutScore) -> HoldoutScore | None:
        """Return the corrected checkpoint with its predicted holdout values, or `None` if the gaps do not close."""
        validation = self.validation
        allowed_gaps = self._allowed_gaps(start)
        directions: dict[int, list[Array]] = {}  # by band, in the order of the coefficients
        coefficients = np.zeros(0)
        jacobian = np.zeros((len(self.multiplier), 0))

        current = start
        # Only at first does the slack of an active row count, so that one step tries to take it up.
        gaps = validation.constraints.complementarity_gaps(start.values[1:], self.multiplier)
        for _ in range(TUNING.correction.max_steps):
            if (np.abs(gaps) <= allowed_gaps).all():
                return current

            for band in self._bands_that_matter(gaps):
                if band not in directions:
                    directions[band] = self._direction(band)
                    probe = self._moved(start, directions, np.append(coefficients, 1))
                    jacobian = np.column_stack([jacobian, (probe.values - current.values)[1:]])
                    coefficients = np.append(coefficients, 0)
            if not np.isfinite(jacobian).all():
                return None

            step = self._least_squares_step(current.values[1:], jacobian)
            if not step.any():
                return None
            coefficients = coefficients + step
            moved = self._moved(start, directions, coefficients)
            unpredicted = (moved.values - current.values)[1:] - jacobian @ step
            jacobian += np.outer(unpredicted, step) / (step @ step)  # Broyden's update
            current = moved
            gaps = validation.required_gaps(current.values[1:], self.multiplier)
        return None

    def _allowed_gaps(self, start: HoldoutScore) -> Array:
        """Return the gap `(k + rows,)` that may be left in each constraint."""
        tuning = TUNING.correction
        is_total = self.validation.is_total
        by_error = np.where(is_total, tuning.total_errors, tuning.row_errors) * start.errors[1:]
        by_size = np.where(is_total, tuning.total_tolerance, tuning.row_tolerance) * self.validation.constraint_sizes
        return np.maximum(by_error, by_size)

    def _bands_that_matter(self, gaps: Array) -> list[int]:
        """Return the bands that hold a constraint which is active, or has a gap."""
        matters = (gaps != 0) | (self.multiplier != 0)
        return np.flatnonzero(self.validation.bands.membership[matters].any(axis=0)).tolist()

    def _direction(self, band: int) -> list[Array]:
        """Return a small change in each layer's parameters, such as a rise in the band's multipliers causes."""
        validation = self.validation
        natural_sizes = validation.scale / validation.constraint_sizes
        multiplier_sizes = np.maximum(validation.constraints.column_sums(np.abs(self.multiplier)), natural_sizes)
        membership = validation.bands.membership[:, band]
        change = self.response_to_multiplier(multiplier_sizes * membership / membership.sum())
        largest = max(np.abs(layer).max() for layer in change)
        if largest == 0:
            return change
        return [TUNING.correction.direction_size * layer / largest for layer in change]

    def _moved(self, start: HoldoutScore, directions: dict[int, list[Array]], coefficients: Array) -> HoldoutScore:
        """Return the checkpoint with parameters θ(x), and the holdout values that the validation set predicts."""
        old = start.candidate
        assert isinstance(old, Checkpoint)
        parameters = [
            layer + np.tensordot(coefficients, layer_directions, axes=1)
            for layer, *layer_directions in zip(old.average.parameters, *directions.values(), strict=True)
        ]
        average = attrs.evolve(old.average, parameters=parameters)
        new = self.validation.evaluate(self.architecture, average, old.paths_trained)
        return attrs.evolve(start, candidate=new, values=start.values + new.values - old.values)

    def _least_squares_step(self, values: Array, jacobian: Array) -> Array:
        """Return the step in x that best closes the gaps, if the constraints move from `values` by `jacobian`.

        The residuals are the gaps that must close, the slacks of the active rows at a small weight, and a ridge.
        """
        tuning = TUNING.correction
        validation = self.validation
        constraints = validation.constraints
        sizes = validation.constraint_sizes
        multiplier = self.multiplier
        must_be_on_bound = validation.is_total & (multiplier != 0)
        share_of_column = np.abs(multiplier) / (constraints.column_sums(np.abs(multiplier)) + _NONZERO)
        slack_weights = np.where(validation.is_total, 0.0, tuning.slack_weight * np.sqrt(share_of_column))

        # Scale the problem so that the largest gap is 1, and so is the norm of each column of the Jacobian.
        largest_gap = np.abs(constraints.complementarity_gaps(values, multiplier) / sizes).max()
        units = sizes * largest_gap
        column_norms = np.linalg.norm(jacobian / sizes[:, None], axis=0) + _NONZERO
        slopes = jacobian / sizes[:, None] / column_norms
        count = len(column_norms)

        def residuals(scaled_step: Array) -> Array:
            moved = values + units * (slopes @ scaled_step)
            gaps = validation.required_gaps(moved, multiplier) / units
            slacks = slack_weights * constraints.complementarity_gaps(moved, multiplier) / units
            return np.concatenate([gaps, slacks, tuning.ridge * scaled_step])

        def residual_slopes(scaled_step: Array) -> Array:
            has_gap = residuals(scaled_step)[: len(values)] != 0
            of_gaps = np.where((has_gap | must_be_on_bound)[:, None], slopes, 0.0)
            return np.vstack([of_gaps, slack_weights[:, None] * slopes, tuning.ridge * np.eye(count)])

        solution = optimize.least_squares(residuals, np.zeros(count), residual_slopes, gtol=tuning.gradient_tolerance)
        return solution.x * largest_gap / column_norms
