"""The interface of solvers."""

import abc
from typing import ClassVar

from socpkit._core.registry import declare
from socpkit.solvers._task.task import Task


class Solver(abc.ABC):
    """An algorithm. It is a configuration: solving never changes it.

    The driver owns the history, the callback, the progress bar and the limit `max_iterations`, an attribute that a
    subclass may set. The class attributes say what `solve` may ask of it.
    """

    __slots__ = ()

    finds_schedules: ClassVar[bool] = True
    finds_policies: ClassVar[bool] = False
    uses_regressor: ClassVar[bool] = False
    needs_paths: ClassVar[bool] = False  # its estimator must have the paths as its nodes, as a grid does not
    uses_workers: ClassVar[bool] = True
    starts_from_schedule: ClassVar[bool] = False  # for feedback, `task.initial` is then the best schedule
    draws_paths: ClassVar[bool] = False  # it calls `task.fresh`, so it cannot work on given increments
    schemes: ClassVar[tuple[str, ...]] = ("platen", "euler")  # the first is its default

    @abc.abstractmethod
    def run(self, task: Task) -> str | None:
        """Improve the control, and call `task.report` after each iteration. Return, with the reason, only if stuck."""


declare("solvers", Solver)
