"""Policy search: train, judge on other paths, and stop when more work no longer pays."""

import numbers
from collections.abc import Sequence
from typing import Any, ClassVar

import attrs
import numpy as np

from socpkit._core.arguments import is_count, is_positive, whole_number
from socpkit._core.errors import OptionError
from socpkit._core.registry import register
from socpkit.solvers._policy_search.search import Search
from socpkit.solvers._task.solver import ALL_SCHEMES, Solver
from socpkit.solvers._task.task import Task


def _widths(network: Any) -> tuple[int, ...] | None:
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
    """For large or awkward policies: one network of time and state, trained on fresh paths. It needs no estimator.

    `network` holds the widths of the hidden layers: a number stands for two such layers.
    It has converged when the second half of its work has gained less than `tolerance`, as a share of what the
    policy saves, and the constraints hold. Both are judged on paths that it was not trained on.
    """

    network: tuple[int, ...] | None = attrs.field(default=None, converter=_widths)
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
    schemes: ClassVar[tuple[str, ...]] = ALL_SCHEMES

    def run(self, task: Task) -> str:
        search = Search(task, self.network, self.tolerance)
        while not search.stuck:
            search.train()
            if search.at_rest() and (reason := search.finish()):
                return reason
            search.report()
        return search.obstacle()
