"""Keep a policy from crossing a pole of the terminal cost.

A utility such as -1 / wealth has a pole at zero, and finite values beyond it. A time step can jump across the pole,
where the cost looks very low, and a solver would take that for a way out of ruin. In continuous time no path gets
there. So we make the terminal cost undefined beyond the pole, as a logarithm's is, and solvers then keep away from it.

The two forms agree wherever the states stay positive, so an answer needs no mapping back.
"""

import functools
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from socpkit._core.types import Array, Rule
from socpkit._engines.sampled.paths import FEW_PATHS
from socpkit._engines.sampled.problem import SampledProblem
from socpkit.problems._checked import Model
from socpkit.solvers._reformulations.base import Reformulation
from socpkit.solvers._task.task import Task
from socpkit.solvers.toolkit import unguarded_poles


@attrs.frozen(eq=False)
class PoleGuard(Reformulation[Model]):
    """Makes the terminal cost NaN wherever one of some states is not positive."""

    has_pole: Array  # (n,) of bool

    @classmethod
    def if_needed(cls, sample: SampledProblem, guess: Rule) -> "PoleGuard | None":
        """Return a guard for a feedback problem whose terminal cost has such a pole, and otherwise `None`."""
        if not sample.model.settings.feedback:
            return None
        has_pole = unguarded_poles(Task(sample), sample.paths(guess, FEW_PATHS))
        return cls(has_pole) if has_pole.any() else None

    def rewrite(self, problem: Model) -> Model:
        method = problem.methods["terminal_cost"]
        floors = np.where(self.has_pole, 0, -np.inf)
        guarded = attrs.evolve(method, function=functools.partial(only_above, floors, method.function))
        return attrs.evolve(problem, methods=problem.methods | {"terminal_cost": guarded})


def only_above(floors: Array, terminal_cost: Callable[[Array], Any], y: Array) -> Any:
    """Return the terminal cost at states y, with NaN in place of each state that is not above its floor."""
    return terminal_cost(np.where(y > floors, y, np.nan))
