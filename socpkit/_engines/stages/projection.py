"""The projection of real controls onto their allowed intervals, and its vector-Jacobian product.

    u = P(y, v) = v clipped to [lower(y), upper(y)]

A solver chooses the *wanted* control v, within constant bounds, and the model gets u. Where v is allowed, P is the
identity. Elsewhere u follows an end of the interval, and so depends on the state. Those ends come from a root finder
or from a method of the user's, so their slopes are taken by central differences, on the clipped rows alone.

States are `(n, rows)` and controls `(m, rows)`.
"""

import attrs
import numpy as np

from socpkit._core.types import Array
from socpkit._engines.differences import Domain
from socpkit._engines.stages.feasible import FeasibleSet


@attrs.frozen(eq=False)
class Projection:
    """The projection onto a `FeasibleSet` with no discrete space. `domain` sets the widths of the differences."""

    feasible: FeasibleSet
    domain: Domain

    def __call__(self, index: int, states: Array, wanted: Array) -> Array:
        """Return the allowed controls. Where there are none, the result breaks a limit, and `check` tells."""
        return self.feasible.nearest_real(index, states, wanted)

    def intervals(self, index: int, states: Array) -> tuple[Array, Array]:
        """Return the ends `(m, rows)` of the allowed intervals. No two controls may move the same limited state."""
        feasible = self.feasible
        bounds = feasible.stages.control_bounds(index, states)
        idle = np.zeros((len(feasible.real_controls), states.shape[1])).clip(*bounds)
        ends = [feasible.interval(index, states, idle, control, bounds) for control in feasible.real_controls]
        lower, upper = np.array(ends).swapaxes(0, 1)
        return lower, upper

    def pull_back(self, index: int, states: Array, wanted: Array, controls: Array, adjoint: Array) -> None:
        """Turn an adjoint `(r, n + m, rows)` in the states and the `controls` into one in the `wanted`, in place."""
        is_clipped = controls != wanted
        rows = np.flatnonzero(is_clipped.any(axis=0) & np.isfinite(controls).all(axis=0))
        if len(rows) == 0:
            return
        n = len(states)
        inputs = self.feasible.inputs_of_intervals
        in_controls = adjoint[:, n:, rows]
        adjoint[:, n:, rows] = np.where(is_clipped[:, rows], 0.0, in_controls)
        if len(inputs) == 0:
            return
        slopes = self._slopes(index, states[:, rows], wanted[:, rows], controls[:, rows], inputs)
        through_ends = np.where(is_clipped[:, rows], in_controls, 0.0)
        adjoint[:, inputs[:, None], rows] += np.einsum("rcp,cip->rip", through_ends, slopes)

    def _slopes(self, index: int, states: Array, wanted: Array, controls: Array, inputs: Array) -> Array:
        """Return the slopes `(m, inputs, rows)` of the projection in some of the states and the wanted controls."""
        n, rows = states.shape
        points = np.vstack([states, wanted])
        half_widths = self.domain.step(np.vstack([states, controls]))

        # Beyond its viable range a state has no interval, so the difference is one-sided at the edge.
        floor, ceiling = (ends[index, :, None] for ends in self.feasible.viable)
        below = points - half_widths
        above = points + half_widths
        below[:n] = np.maximum(below[:n], np.minimum(floor, states))
        above[:n] = np.minimum(above[:n], np.maximum(ceiling, states))

        moved = np.tile(points[:, None, None], (1, 2, len(inputs), 1))
        moved[inputs, 0, np.arange(len(inputs))] = below[inputs]
        moved[inputs, 1, np.arange(len(inputs))] = above[inputs]
        flat = moved.reshape(len(points), -1)
        projected = self.feasible.narrowed(index, flat[:n], flat[n:]).reshape(-1, 2, len(inputs), rows)
        widths = (above - below)[inputs]
        return (projected[:, 1] - projected[:, 0]) / np.where(widths > 0, widths, np.inf)
