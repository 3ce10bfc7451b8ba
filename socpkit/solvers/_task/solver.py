"""`Solver`, the abstract class of algorithms, and how `solve` reads what a solver declares that it can take.

`solve` refuses a problem or an option that the solver has not declared. So a plug-in that was written before a feature
existed is never handed a problem that it would get wrong.
"""

import abc
from typing import Any, ClassVar

from socpkit._core.registry import declare
from socpkit._engines.schemes import SCHEMES
from socpkit.solvers._task.task import Task

ALL_SCHEMES = tuple(SCHEMES)  # for a built-in solver that works with any transition


class Solver(abc.ABC):
    """An algorithm that finds the optimal control. Subclass it, and write `run`.

    An instance holds only settings, and solving never changes it. `solve` keeps the history, calls the callback, shows
    the progress bar, and stops after ``max_iterations`` reports. That is 1000, unless the subclass has such an
    attribute. The class attributes below tell `solve` what it may ask of the solver.

    Attributes
    ----------
    finds_schedules : bool, default True
        It solves open-loop problems.
    finds_policies : bool, default False
        It solves problems that set ``feedback = True``.
    uses_regressor : bool, default False
        It needs `Task.regressor`. `solve` then picks a default if the user gives none.
    needs_paths : bool, default False
        Its estimator must have the paths as its nodes, which rules out a grid.
    uses_workers : bool, default True
        It can run with ``n_jobs`` above 1.
    starts_from_schedule : bool, default False
        For a feedback problem, `Task.initial` should be a rough best schedule, which `solve` then finds first.
    draws_paths : bool, default False
        It calls `Task.fresh`, so it cannot work on increments that the user gives.
    takes_uneven_steps : bool, default False
        It reads `Task.lengths`, and does not assume that all steps are equal.
    takes_random_start : bool, default False
        It allows paths that start from different states.
    takes_jumps : bool, default False
        It works on whole paths. `Task.step` and `Task.hamiltonian` leave jumps out.
    takes_hidden_states : bool, default False
        Its policies read only the states in `Task.visible`.
    takes_path_constraints : bool, default False
        It meets all of `Task.constraints`, and reports the multipliers of the rows too.
    takes_measures : bool, default False
        It works on whole paths. A measure other than the mean is not a sum over the steps.
    takes_discrete_time : bool, default False
        It takes a `DiscreteTimeProblem`. A step's increments are then the standard normal numbers behind its shock.
    takes_hard_limits : bool, default False
        It takes `state_space`, `terminal_space` and bounds of the controls that vary. `solve` rewrites those into
        constant bounds, or for a schedule into path constraints.
    takes_scenarios : bool, default False
        It works on whole paths, and reads no increments. Under `Scenarios` the paths are the histories, and those of
        `Task.fresh` are the same ones again. `solve` then runs it on subsets of them too, to cross-validate its answer.
    schemes : tuple of str, default ("platen", "euler")
        The time-stepping schemes that it can use. The first is its default.

    Examples
    --------
    This solver takes projected gradient steps, for schedules with no constraints.

    >>> import numpy as np
    >>> import socpkit
    >>> class Descent(socpkit.Solver):
    ...     def run(self, task):
    ...         control = task.initial
    ...         while True:
    ...             values, gradients = task.gradients(control)
    ...             moved = np.clip(control - 0.3 * gradients[0] / task.lengths[:, None], *task.control_bounds)
    ...             change = np.abs(moved - control).max()
    ...             task.report(control, [], residual=change, converged=change < 1e-6, values=values)
    ...             control = moved
    >>> class Steer(socpkit.Problem):
    ...     horizon = 1.0
    ...     initial_state = 1.0
    ...     def drift(self, t, y, u):
    ...         return u
    ...     def diffusion(self, t, y, u):
    ...         return 0.1
    ...     def running_cost(self, t, y, u):
    ...         return u**2
    ...     def terminal_cost(self, y):
    ...         return y**2
    >>> solution = socpkit.solve(Steer(), Descent(), steps=4, paths=64)
    >>> round(float(solution.control[0, 0]), 3)
    -0.5
    """

    __slots__ = ()

    finds_schedules: ClassVar[bool] = True
    finds_policies: ClassVar[bool] = False
    uses_regressor: ClassVar[bool] = False
    needs_paths: ClassVar[bool] = False
    uses_workers: ClassVar[bool] = True
    starts_from_schedule: ClassVar[bool] = False
    draws_paths: ClassVar[bool] = False
    takes_uneven_steps: ClassVar[bool] = False
    takes_random_start: ClassVar[bool] = False
    takes_jumps: ClassVar[bool] = False
    takes_hidden_states: ClassVar[bool] = False
    takes_path_constraints: ClassVar[bool] = False
    takes_measures: ClassVar[bool] = False
    takes_discrete_time: ClassVar[bool] = False
    takes_hard_limits: ClassVar[bool] = False
    takes_scenarios: ClassVar[bool] = False
    schemes: ClassVar[tuple[str, ...]] = ("platen", "euler")
    # Its Euler steps sum the running terms by the trapezoid rule, as the paper's do.
    _trapezoids: ClassVar[bool] = False
    # It works on the stages of the problem as stated, with no derivatives. So it takes discrete choices too.
    _solves_bellman: ClassVar[bool] = False

    @abc.abstractmethod
    def run(self, task: Task) -> str | None:
        """Improve the control, and call `Task.report` after each iteration.

        When the solve should end, `Task.report` raises an exception, which this method must let through. `solve` may
        call this method several times, with a better first guess or with more steps.

        Parameters
        ----------
        task : Task
            The problem on fixed noise.

        Returns
        -------
        str or None
            Return only if the algorithm is stuck, with a sentence that says why. The solution is then "stalled".
        """


declare("solvers", Solver)


def declared(solver: Solver, name: str) -> Any:
    """Return one of the solver's class attributes, such as `takes_jumps`, as far as it can be trusted.

    A plug-in may subclass a built-in solver and replace its `run`. The built-in declares more with each release, and
    that `run` does not. So such a plug-in gets the defaults of `Solver`, except where it sets an attribute itself.
    """
    value = getattr(solver, name)
    if _is_built_in(solver, "run") or not _is_built_in(solver, name):
        return value
    if name == "schemes":
        return tuple(scheme for scheme in value if scheme in Solver.schemes)
    return getattr(Solver, name)


def _is_built_in(solver: Solver, member: str) -> bool:
    """Return whether the solver has that member from one of our own classes."""
    if member in getattr(solver, "__dict__", ()):
        return False
    owner = next(cls for cls in type(solver).__mro__ if member in vars(cls))
    return owner.__module__.startswith("socpkit.")
