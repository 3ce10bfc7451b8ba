"""The best policy that policy iteration has found so far, and the rule by which another replaces it.

A candidate is compared with this incumbent by their Lagrangians, both at the candidate's multiplier. That alone can go
round in a cycle, since each policy may beat the last at its own multiplier. So the cheapest feasible policy is kept
too, to fall back on.

The incumbent also sets the units in which gains and gaps are measured. There are k constraints.
"""

import attrs
import numpy as np

from socpkit._core.types import Array
from socpkit.solvers._policy_iteration.candidates import Candidate, estimate_candidate
from socpkit.solvers._policy_iteration.tuning import TUNING
from socpkit.solvers._task.task import Paths, Task
from socpkit.solvers.toolkit import constraint_sizes, cost_scale, lagrangian_weights


class Incumbent:
    """The best policy so far, which starts as the task's first guess.

    Attributes
    ----------
    best : Candidate
        The policy, with its paths and values.
    is_schedule : bool
        Whether it is still a first guess that ignores the state.
    scale : float
        The size of the part of the Lagrangian that a policy can change.
    constraint_sizes : ndarray, shape (k,)
        The typical sizes of the constraints.
    """

    def __init__(self, task: Task) -> None:
        self._task = task
        self._constraints = task.constraints
        paths = task.simulate(task.initial)
        if not np.isfinite(paths.totals).all():
            raise task.failure(task.initial)

        multiplier = self._constraints.initial_multiplier
        self.best = estimate_candidate(task.initial_policy, paths, multiplier, family=None)
        self.is_schedule = isinstance(task.initial, np.ndarray)
        typical_sizes = constraint_sizes(task, paths, paths.values)
        self.constraint_sizes = typical_sizes[1:]
        self.scale = cost_scale(task, paths, multiplier)
        if self.scale == 0:
            self.scale = float(typical_sizes[0])

        self._cheapest_feasible: Candidate | None = None
        self._sweeps_since_cheapest = 0
        self._explorations = 0

    def gaps(self, values: Array, multiplier: Array) -> Array:
        """Return how far the constraints in `values` `(1 + k,)` are from feasibility and complementary slackness."""
        return np.abs(self._constraints.complementarity_gaps(values[1:], multiplier))

    @property
    def is_feasible(self) -> bool:
        """Whether the incumbent meets the constraints, with complementary slackness."""
        return self._meets_constraints(self.best)

    def _meets_constraints(self, candidate: Candidate) -> bool:
        allowed = np.maximum(
            TUNING.incumbent.feasibility_tolerance * self.constraint_sizes,
            TUNING.incumbent.feasibility_errors * candidate.errors[1:],
        )
        return bool((self.gaps(candidate.values, candidate.multiplier) <= allowed).all())

    def challenge(self, candidate: Candidate, allowed_loss: float) -> bool:
        """Make the candidate the incumbent if it is better, or worse by less than `allowed_loss`. Return whether it is.

        A candidate that narrows the constraints' gaps is credited with that too, at the rate of the multiplier.
        """
        if not np.isfinite(candidate.values).all():
            return False
        if self._has_cycled and not self._meets_constraints(candidate):
            return False

        multiplier = candidate.multiplier
        gain = self.best.lagrangian(multiplier) - candidate.lagrangian(multiplier) + allowed_loss
        narrowing = self.gaps(self.best.values, multiplier) - self.gaps(candidate.values, multiplier)
        if gain + max(np.abs(multiplier) @ narrowing, 0) > 0:
            self.best = candidate
            self.is_schedule = False
            return True
        return False

    @property
    def _has_cycled(self) -> bool:
        return self._sweeps_since_cheapest >= TUNING.incumbent.cycle_sweeps

    def revert_if_cycling(self, tolerance: float) -> bool:
        """Count a sweep, and return whether it completes a cycle. The cheapest feasible policy is then restored.

        This happens at most once, because the count is never reset after it.
        """
        cheapest = self._cheapest_feasible
        is_cheaper = cheapest is None or self.best.values[0] < cheapest.values[0] - tolerance * self.scale
        if is_cheaper and self.is_feasible:
            self._cheapest_feasible = self.best
            if not self._has_cycled:
                self._sweeps_since_cheapest = 0
        elif cheapest is not None and len(self._constraints):
            self._sweeps_since_cheapest += 1
            if self._sweeps_since_cheapest == TUNING.incumbent.cycle_sweeps:
                self.best = cheapest
                return True
        return False

    def update_scales(self, control_value: float) -> None:
        """Measure the units again on the incumbent's paths. `control_value` is what dropping the control would cost.

        The scale is that value plus the Lagrangian's scatter, neither of which depends on a constant in the cost. It
        is capped by the size of the cost itself.
        """
        best = self.best
        totals = best.paths.totals
        changeable = control_value + (totals @ lagrangian_weights(best.multiplier)).std()
        cost_size = np.abs(totals[:, 0]).mean() + np.abs(best.multiplier) @ totals[:, 1:].std(axis=0)
        scale = float(np.clip(cost_size, TUNING.incumbent.min_scale * changeable, changeable))
        if scale != 0:
            self.scale = scale
        self.constraint_sizes = constraint_sizes(self._task, best.paths, best.values)[1:]

    def unexplored_paths(self, rejected: Candidate) -> Paths | None:
        """Return paths for the next sweep to cover, if a policy may have failed by going where no sweep had looked.

        Only their states and increments have a meaning. The states are a mix of its own and the incumbent's.
        """
        tuning = TUNING.incumbent
        if self._explorations >= tuning.max_explorations:
            return None

        known = self.best.paths
        weights = lagrangian_weights(rejected.multiplier)
        worst_allowed = (known.totals @ weights).max() + tuning.outlier_scales * self.scale
        is_ordinary = rejected.paths.totals @ weights <= worst_allowed
        if not is_ordinary.any():
            return None

        states = rejected.paths.states[:, is_ordinary]
        below = states < known.states.min(axis=1, keepdims=True)
        above = states > known.states.max(axis=1, keepdims=True)
        if (below | above).any(axis=2).mean() <= tuning.min_new_states:
            return None

        self._explorations += 1
        new_count = 1 + int(tuning.explored_share * len(is_ordinary))
        known_count = 1 + int((1 - tuning.explored_share) * len(is_ordinary))
        return attrs.evolve(known, states=np.hstack([states[:, :new_count], known.states[:, :known_count]]))
