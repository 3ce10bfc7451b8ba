"""One iterate of a solver, as `Task.report` hands it to the driver and its checks.

All the constraints form one vector: the k on totals, and then the rows of the j path constraints.
"""

from collections.abc import Mapping

import attrs

from socpkit._bellman.policy import ValuePolicy
from socpkit._controls.rules import Adjoint, Control
from socpkit._core.types import Array
from socpkit._engines.sampled.paths import Paths


@attrs.frozen(eq=False, kw_only=True)
class Iterate:
    """A control, with its values and multipliers and what the solver says of it."""

    control: Control
    all_values: Array  # (1 + k + rows,): the cost, and then the vector of constraints
    all_multipliers: Array  # (k + rows,)
    k: int
    residuals: Mapping[str, float]
    converged: bool
    adjoint: Adjoint | None = None
    remark: str = ""  # follows the message of convergence
    tolerance: float | None = None  # the relative error that the checks allow. `None` lets the solver's word stand
    cost_error: float | None = None  # the sampling error of the cost. `None` leaves it to the solve's own paths
    # The standard errors `(k + j,)` of the multipliers, with each path constraint's summed over time.
    multiplier_errors: Array | None = None
    # A solver that tests its control on paths of its own gives the first of them, and how many there were.
    simulation: Paths | None = None
    simulated_paths: int | None = None
    cost_scale: float = 0.0  # the size of which its tolerance is a share, which for a cost near zero is larger
    memory: object = None  # what the solver would like to have back, if it is run again on shorter steps
    values_behind: ValuePolicy | None = None  # the policy of which a schedule is the path

    @property
    def values(self) -> Array:
        """The cost and the constraints on totals, `(1 + k,)`."""
        return self.all_values[: 1 + self.k]

    @property
    def multiplier(self) -> Array:
        """The multipliers of the constraints on totals, `(k,)`."""
        return self.all_multipliers[: self.k]

    @property
    def path_values(self) -> Array:
        """The values of the rows, `(rows,)`."""
        return self.all_values[1 + self.k :]

    @property
    def path_multiplier(self) -> Array:
        """The multipliers of the rows, `(rows,)`."""
        return self.all_multipliers[self.k :]

    def without_rows(self) -> "Iterate":
        """Return this iterate for the history, with only the constraints on totals and no standard errors."""
        return attrs.evolve(self, all_values=self.values, all_multipliers=self.multiplier, multiplier_errors=None)
