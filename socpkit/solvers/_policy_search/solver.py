"""Policy search: train one neural network of time and state by stochastic descent on the Lagrangian.

The policy is u = π(t, y; θ), with parameters θ. Let J(θ) be its cost, and c(θ) the vector of all its constraints. Each
*update* draws a fresh batch of paths, backpropagates through the whole simulation, and sets

    θ ← θ - rate · P ∇_θ (J + μ·c),
    μ ← the slope in c of the augmented Lagrangian, at this batch's c,

where P is a preconditioner. No path is used twice, so there is nothing to overfit. But the updates are noisy, so the
policy that counts is the running mean of θ, and decisions are made on paths that were never trained on.

1. Build a network that acts like the first guess (`start.py`, `architecture.py`).
2. Train it for some updates (`trainer.py`, with `tape.py`, `control_variate.py`, `soap.py` and `multipliers.py`).
3. Evaluate the running mean on a fixed validation set, as a checkpoint (`validation.py`). Keep it if it is the best so
   far. If it is clearly worse, backtrack to the best one, and lower the learning rate.
4. Test whether the second half of the training gained less than the tolerance, and the multipliers have settled.
5. If so, confirm that on a much larger holdout set (`holdout.py`), move the policy onto its constraints there
   (`correction.py`), and report convergence.
6. Otherwise report the best checkpoint, and go back to step 2.

`search.py` holds what one iteration passes to the next, and has a method for each step.
"""

import numbers
from collections.abc import Sequence
from typing import Any, ClassVar

import attrs
import numpy as np

from socpkit._core.arguments import is_count, is_positive, whole_number
from socpkit._core.errors import OptionError
from socpkit._core.registry import register
from socpkit.solvers._policy_search.search import PolicySearchState
from socpkit.solvers._task.solver import ALL_SCHEMES, Solver
from socpkit.solvers._task.task import Task


def _read_widths(network: Any) -> tuple[int, ...] | None:
    """Return the widths of the hidden layers from the user's `network`, or `None` for the default."""
    if network is None:
        return None
    if isinstance(network, str) or not isinstance(network, numbers.Real | Sequence | np.ndarray):
        raise OptionError(f"network must be a width, or those of the hidden layers, as in (64, 64), not {network!r}.")
    layers = (network, network) if isinstance(network, numbers.Real) else network
    if not len(layers):
        raise OptionError("network needs at least one hidden layer. Give its width, as in network=(16,).")
    return tuple(whole_number("Each width in network", width) for width in layers)


@register("policy_search")
@attrs.frozen
class PolicySearch(Solver):
    """Find a feedback policy by training one neural network of time and state on fresh paths.

    It suits many states, and it takes jumps, hidden states, path constraints and measures of risk. It needs no
    estimator. It draws its own paths, so it cannot use increments that are given as `noise`. Its name in the registry
    is ``"policy_search"``.

    Parameters
    ----------
    network : int or sequence of int, optional
        The widths of the hidden layers. One number stands for two layers of that width. The default is two layers of
        twice the number of states, but at least 24 and at most 128.
    tolerance : float, default 5e-3
        It has converged when the constraints hold, and the second half of its training has gained less than this
        share of what the policy saves. Both are measured on paths that it was not trained on.
    max_iterations : int, default 60
        The most iterations. Each is 20 steps of stochastic descent.

    Examples
    --------
    >>> import socpkit
    >>> from socpkit.solvers import PolicySearch
    >>> PolicySearch(network=16).network
    (16, 16)
    >>> socpkit.solve("regulator", PolicySearch(network=16, tolerance=0.02), steps=4).converged
    True
    """

    network: tuple[int, ...] | None = attrs.field(default=None, converter=_read_widths)
    tolerance: float = attrs.field(default=5e-3, validator=is_positive)
    max_iterations: int = attrs.field(default=60, validator=is_count(optional=False))

    finds_schedules: ClassVar[bool] = False
    finds_policies: ClassVar[bool] = True
    starts_from_schedule: ClassVar[bool] = True
    draws_paths: ClassVar[bool] = True
    takes_uneven_steps: ClassVar[bool] = True
    takes_random_start: ClassVar[bool] = True
    takes_jumps: ClassVar[bool] = True
    takes_hidden_states: ClassVar[bool] = True
    takes_path_constraints: ClassVar[bool] = True
    takes_measures: ClassVar[bool] = True
    takes_discrete_time: ClassVar[bool] = True
    takes_hard_limits: ClassVar[bool] = True
    takes_scenarios: ClassVar[bool] = True
    schemes: ClassVar[tuple[str, ...]] = ALL_SCHEMES

    def run(self, task: Task) -> str:
        """Train a network from the task's first guess, until more training no longer pays.

        Parameters
        ----------
        task : Task
            The problem, from which fresh paths are drawn.

        Returns
        -------
        str
            Why the search is stuck. On convergence, `Task.report` ends the run instead.
        """
        search = PolicySearchState(task, self.network, self.tolerance)  # 1
        while not search.is_stuck:
            search.train()  # 2
            search.keep_or_backtrack()  # 3
            if search.has_settled():  # 4
                obstacle = search.finish()  # 5
                if obstacle is not None:
                    return obstacle
            search.report_best()  # 6
        return search.explain_stall()
