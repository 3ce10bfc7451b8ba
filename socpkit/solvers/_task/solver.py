"""The interface of solvers."""

import abc
from typing import Any, ClassVar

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
    takes_uneven_steps: ClassVar[bool] = False  # it reads `task.lengths`
    takes_random_start: ClassVar[bool] = False
    takes_jumps: ClassVar[bool] = False  # it works on whole paths, since a single step leaves the jumps out
    takes_hidden_states: ClassVar[bool] = False  # its policies read only the states in `task.visible`
    takes_path_constraints: ClassVar[bool] = False  # it meets the rows of `task.path`, and reports their multipliers
    takes_measures: ClassVar[bool] = False  # it works on whole paths, since a measure is no sum over the steps
    schemes: ClassVar[tuple[str, ...]] = ("platen", "euler")  # the first is its default
    _trapezoids: ClassVar[bool] = False  # its Euler steps sum the running terms by the trapezoid rule

    @abc.abstractmethod
    def run(self, task: Task) -> str | None:
        """Improve the control, and call `task.report` after each iteration. Return, with the reason, only if stuck."""


declare("solvers", Solver)


def declared(solver: Solver, name: str) -> Any:
    """What a solver takes. One with a `run` of its own does not inherit that from a built-in, which takes ever more."""

    def built_in(member: str) -> bool:
        owner = next(cls for cls in type(solver).__mro__ if member in vars(cls))
        return owner.__module__.startswith("socpkit.") and member not in getattr(solver, "__dict__", ())

    value = getattr(solver, name)
    if not built_in(name) or built_in("run"):
        return value
    return tuple(scheme for scheme in value if scheme in Solver.schemes) if name == "schemes" else getattr(Solver, name)
