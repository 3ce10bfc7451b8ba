"""The standard errors of the multipliers of policy iteration.

The search moves the multipliers until the simulated constraints lie on their bounds. So the sampling error of those
constraints reaches the multipliers through the inverse of the response R, which the search has measured anyway.
"""

import contextlib

import numpy as np

from socpkit._core.types import Array
from socpkit.solvers._policy_iteration.candidates import Candidate
from socpkit.solvers._policy_iteration.incumbent import Incumbent
from socpkit.solvers._policy_iteration.multipliers import SweepCandidates, response_by_differences
from socpkit.solvers._policy_iteration.sweep import PolicyFamily
from socpkit.solvers._task.task import Task
from socpkit.solvers.toolkit import inverse_response, may_bind


class MultiplierErrors:
    """Keeps the latest response of the k constraints, and turns it into standard errors."""

    def __init__(self, task: Task) -> None:
        self._task = task
        self._response: Array | None = None
        self._latest: tuple[PolicyFamily, Candidate] | None = None

    def record(self, family: PolicyFamily, candidates: SweepCandidates) -> None:
        """Take note of a sweep, and of the search among its policies."""
        self._latest = (family, candidates.central)
        if candidates.response is not None:
            self._response = candidates.response

    def of(self, incumbent: Incumbent, converged: bool) -> Array | None:
        """Return the standard errors `(k,)` of the incumbent's multipliers, or `None` if there are none to give."""
        task = self._task
        best = incumbent.best
        if task.path_count == 1 or not len(best.multiplier):
            return None
        constraints = best.estimates[:, 1:]
        errors = task.standard_error(constraints)
        binds = may_bind(task.constraints, best.values[1:], best.multiplier, errors, incumbent.constraint_sizes)
        if not binds.any():
            return np.zeros(len(binds))

        if self._response is None and converged and self._latest is not None:  # no sweep has needed a search
            with contextlib.suppress(Exception):  # the solve needs none of these policies, so they must not fail it
                self._response = response_by_differences(*self._latest, incumbent.constraint_sizes)
        if self._response is None:
            return None
        inverse = inverse_response(self._response, binds)
        gaps = task.constraints.complementarity_gaps(best.values[1:], best.multiplier)
        return np.hypot(task.standard_error(constraints @ inverse.T), inverse @ gaps)
