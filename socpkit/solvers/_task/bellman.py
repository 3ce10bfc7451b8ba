"""The task that dynamic programming gets, which opens two things that `Task` keeps to itself.

That solver works on stages and hard limits, and its policy holds the model. None of those has a public form, so this
class is private, and plug-ins do not get it.
"""

import attrs

from socpkit._engines.sampled.problem import SampledProblem
from socpkit.solvers._task.iterate import Iterate
from socpkit.solvers._task.task import Task


@attrs.frozen(eq=False, slots=False)
class BellmanTask(Task):
    """A task with access to its sample, and reports that are already in the driver's form.

    Its `memory` is that of the solver's last iterate, if this run only shortens the time steps or leaves out some
    of the histories.
    """

    memory: object = None

    @property
    def sample(self) -> SampledProblem:
        """The problem on the solve's grid of times."""
        return self._sample

    def publish(self, iterate: Iterate) -> None:
        """Hand over an iterate, as `Task.report` does."""
        assert self._publish is not None
        self._publish(iterate)
