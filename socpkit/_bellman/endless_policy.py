"""The policy of a problem with no end, which repeats from one period to the next.

Its clock covers one period, or for a stationary problem any number of equal steps, which then all share their values.
"""

import functools
import math
import numbers
from typing import Any

import attrs
import numpy as np

from socpkit._bellman.lookahead import Lookahead
from socpkit._bellman.policy import ValuePolicy
from socpkit._bellman.table import ValueTable, grid_points
from socpkit._core.errors import OptionError
from socpkit._core.types import Array
from socpkit._storage.tags import saved
from socpkit.problems._endless import Criterion

_END_OF_PERIOD = 1 - 1e-9  # A time beyond this share of a period is the start of the next, but for rounding.
_FEW_NODES = 4096  # With more discrete states, a table of all their controls may take longer than those asked for.


@saved("endless_policy")
@attrs.frozen(eq=False, slots=False, kw_only=True)
class EndlessPolicy(ValuePolicy):
    """A `ValuePolicy` whose last values are its first. Saved files fix the names of the class and its fields.

    Attributes
    ----------
    criterion : str
        The value of a `Criterion`.
    stationary : bool
        Whether the problem has no period.
    gain : float
        The long-run mean of a stage's Lagrangian, by which the least Q exceeds the relative value. It is zero under the
        other criteria.
    """

    criterion: str
    stationary: bool
    gain: float

    @property
    def _consistent(self) -> bool:
        are_tables = all(isinstance(function, ValueTable) for function in (*self.values, *self.continuations))
        return super()._consistent and are_tables and self.criterion in list(Criterion)

    def checked_time(self, t: Any) -> float:
        if isinstance(t, np.ndarray) and t.size == 1:
            t = t.item()
        if not (isinstance(t, numbers.Real) and 0 <= float(t) < math.inf):
            raise OptionError(f"t must be one finite number from 0 on, not {t!r}.")
        if self.discrete_time and abs(float(t) - round(float(t))) > 1 - _END_OF_PERIOD:
            raise OptionError(f"t must be a stage, which is a whole number from 0 on, not {t!r}.")
        return self._within_period(float(t))

    def stage_at(self, t: float, final_time: bool) -> int:
        return 0 if self.stationary else super().stage_at(self._within_period(t), final_time)

    def _within_period(self, t: float) -> float:
        t %= self.clock.horizon
        return 0.0 if self.stationary or t > _END_OF_PERIOD * self.clock.horizon else t

    def minimise(self, index: int, states: Array) -> tuple[Array, Array]:
        """Return the least Q less the gain, and the controls. Long runs come back to a few discrete states."""
        axes = self.values[index].axes
        shape = [len(axis.nodes) for axis in axes]
        if not all(axis.is_discrete for axis in axes) or math.prod(shape) > _FEW_NODES:
            least, controls = super().minimise(index, states)
            return least - self.gain, controls

        if index not in self._choices_at_nodes:
            self._choices_at_nodes[index] = super().minimise(index, grid_points(axes))
        least, controls = self._choices_at_nodes[index]
        positions = [axis.members_at(x)[0] for axis, x in zip(axes, states, strict=True)]
        nodes = np.ravel_multi_index(tuple(positions), shape)
        return least[nodes] - self.gain, controls[:, nodes]

    def _lookahead(self, index: int, states: Array) -> tuple[Lookahead, Array]:
        if index not in self._lookaheads:
            self._lookaheads[index], _ = super()._lookahead(index, states)
        return self._lookaheads[index], states

    @functools.cached_property
    def _lookaheads(self) -> dict[int, Lookahead]:
        return {}

    @functools.cached_property
    def _choices_at_nodes(self) -> dict[int, tuple[Array, Array]]:
        return {}
