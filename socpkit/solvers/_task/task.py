"""`Task`, the problem as a solver sees it: its variants on other paths, and how a solver hands back its work.

The rest of the class is in `setting.py`, `whole_paths.py` and `single_steps.py`. The driver makes a task around a
`SampledProblem` for each run of a solver. Built-in solvers import the few other names that they need from here too.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from socpkit._controls.rules import Tape as Tape
from socpkit._core.arguments import positive_number, whole_number
from socpkit._core.errors import InfeasibleError, NumericalError, OptionError
from socpkit._core.types import Array, StateFunction
from socpkit._engines.sampled.groups import drawn_in_groups
from socpkit._engines.sampled.paths import FEW_PATHS as FEW_PATHS
from socpkit._engines.sampled.paths import Paths as Paths
from socpkit._engines.sampled.problem import SampledProblem
from socpkit.solvers._task.constraints import AugmentedLagrangian
from socpkit.solvers._task.infeasibility import infeasible
from socpkit.solvers._task.iterate import Iterate
from socpkit.solvers._task.path_rows import PathRows as PathRows
from socpkit.solvers._task.single_steps import TaskOnSingleSteps
from socpkit.solvers._task.whole_paths import TaskOnWholePaths


class Task(TaskOnWholePaths, TaskOnSingleSteps):
    """A problem as a solver sees it: checked, on fixed noise, and with neither its name nor its known answer.

    `Solver.run` is given one. It can run the problem forward and backward over whole paths (`values`, `gradients`,
    `simulate`), over one step (`step`, `hamiltonian`), and through the model's terms at one time (`term`). The solver
    hands back each iterate with `report`.

    A *control* is a schedule, which is an array of shape (steps, m). If the problem has `feedback`, it may also be a
    policy, which is a list with one function for each step, from states (rows, n) to controls (rows, m). Every control
    is clipped to its bounds before the model sees it.

    There are n states, m controls, d Brownian motions and k constraints on totals. A path constraint adds the *rows* of
    `path`, and `constraints` joins the two kinds in one vector.

    Attributes
    ----------
    regressor : ConditionalExpectation or None
        The estimator, for a solver that declares ``uses_regressor``.
    """

    def __reduce__(self) -> tuple[Any, ...]:
        """Leave out the reports. A policy that is saved with pickle may hold its task, but not the solve behind it."""
        return Task, (self._sample, self._guess, self._multiplier, None, self.regressor, self._penalty)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Open a pickle of the first release, which holds the fields by name and has no penalty."""
        vars(self).update({"_penalty": None} | state)

    def thinned(self, paths: int) -> "Task":
        """Return the same task on fewer paths, for rough work. It takes no reports.

        Parameters
        ----------
        paths : int
            The most paths that it may have.

        Returns
        -------
        Task
        """
        return attrs.evolve(self, sample=self._sample.thinned(whole_number("paths", paths)), publish=None)

    def fresh(self, paths: int, key: int) -> "Task":
        """Return the same task on new paths. It takes no reports.

        Parameters
        ----------
        paths : int
            The number of paths.
        key : int
            A whole number that fixes the paths, together with the solve's seed. Each key gives independent ones.

        Returns
        -------
        Task

        Raises
        ------
        OptionError
            If the user gave the increments, so that `can_draw` is false.
        """
        return attrs.evolve(self, sample=self._fresh_sample(paths, key), publish=None)

    def fresh_in_turn(self, paths_and_keys: Sequence[tuple[int, int]]) -> Iterator["Task"]:
        """Yield `fresh` for each pair of its arguments. The noise of several is drawn at once, on all the cores.

        Parameters
        ----------
        paths_and_keys : sequence of tuple of int
            The number of paths and the key of each task.

        Returns
        -------
        iterator of Task
        """
        samples = (self._fresh_sample(paths, key) for paths, key in paths_and_keys)
        return (attrs.evolve(self, sample=sample, publish=None) for sample in drawn_in_groups(samples))

    def _fresh_sample(self, paths: int, key: int) -> SampledProblem:
        if not self.can_draw:
            raise OptionError("Given increments allow no fresh paths. Leave noise out, and declare draws_paths = True.")
        return self._sample.fresh(whole_number("paths", paths), whole_number("key", key, least=0))

    def charged(self, multiplier: ArrayLike, penalty: ArrayLike) -> "Task":
        """Return the same task with the `AugmentedLagrangian` of the path constraint added to its cost.

        That changes `values`, `totals` and `gradients`, and it costs no further backward pass. It takes no reports.

        Parameters
        ----------
        multiplier : array_like, shape (rows,)
            The current estimate of the rows' multipliers.
        penalty : array_like, shape (rows,)
            The positive weight of each row's quadratic term.

        Returns
        -------
        Task
        """
        grid = self._sample.path_grid
        multiplier = np.array(multiplier, dtype=float)
        penalty = np.array(penalty, dtype=float)
        if not (multiplier.shape == penalty.shape == (len(grid),) and (penalty > 0).all()):
            raise OptionError(f"charged needs a multiplier and a positive penalty for each of the {len(grid)} rows.")
        term = AugmentedLagrangian(grid.lower, grid.upper, multiplier, penalty) if len(grid) else None
        return attrs.evolve(self, penalty=term, publish=None)

    def report(
        self,
        control: Any,
        multiplier: ArrayLike,
        *,
        residual: float | Mapping[str, float],
        converged: bool,
        values: ArrayLike | None = None,
        check: float | None = None,
        adjoint: tuple[Sequence[StateFunction], Sequence[StateFunction] | None] | None = None,
        remark: str = "",
        multiplier_error: ArrayLike | None = None,
    ) -> None:
        """Hand over an iterate. When the solve should end, this raises an exception that the solver must let through.

        Parameters
        ----------
        control : control
            The iterate's schedule or policy.
        multiplier : array_like, shape (k + rows,)
            Its multipliers.
        residual : float or mapping of str to float
            How far it is from optimal, as one number or several by name. The history keeps the largest.
        converged : bool
            Whether the solver's own test of convergence is met.
        values : array_like of shape (1 + k + rows,), optional
            Its `all_values`, if they are at hand. That saves a simulation.
        check : float, optional
            A relative error, such as 1e-3. The answer must then pass the same independent checks as those of the
            built-in solvers, to that error. If it fails one, `Solver.run` may be called again with a better `initial`
            or with more steps. A solver that keeps returning from a better control is allowed an error of 5%, and the
            message then says so. By default the solver's word stands, even on whether the constraints are met.
        adjoint : tuple of two lists, optional
            The adjoint processes (p, q), each as a function of the states for each step. q may be `None`.
        remark : str, optional
            A sentence that follows the message of convergence.
        multiplier_error : array_like of shape (k + j,), optional
            The standard errors of the multipliers from sampling: one for each constraint on a total, and then one for
            each of the `path.columns`, whose multiplier is summed over time. NaN stands for one that is not known. By
            default socpkit estimates those of a schedule, and those of a policy stay unknown.
        """
        sample = self._sample
        rule = self._arguments.control(control)
        if values is None:
            values = sample.means(rule) if sample.only_mean_totals else sample.outcomes(rule).values
        all_values = np.array(values, dtype=float)
        count = sample.model.k + len(sample.path_grid)
        if np.shape(multiplier) != (count,) or all_values.shape != (1 + count,):
            raise OptionError(f"report needs a multiplier of shape {(count,)} and values of shape {(1 + count,)}.")
        if self._publish is None:
            raise OptionError("This task takes no reports. Report on the one that run was given.")

        iterate = Iterate(
            control=rule,
            all_values=all_values,
            all_multipliers=np.array(multiplier, dtype=float),
            k=sample.model.k,
            residuals=_named_residuals(residual),
            converged=bool(converged),
            tolerance=None if check is None else positive_number("check", check),
            adjoint=None if adjoint is None else self._arguments.adjoint(adjoint),
            remark=remark,
            multiplier_errors=None if multiplier_error is None else self._arguments.multiplier_errors(multiplier_error),
        )
        self._publish(iterate)

    def failure(self, control: Any) -> NumericalError:
        """Return the error to raise when a control's values are not finite.

        Parameters
        ----------
        control : control
            The schedule or policy that failed.

        Returns
        -------
        NumericalError
            Its message names the method, the time and the state at fault.
        """
        return self._sample.failure(self._arguments.control(control))

    def infeasible(self, values: ArrayLike, sizes: Array | None = None) -> InfeasibleError:
        """Return the error to raise when the constraints cannot be met. Report first, so that the iterate is kept.

        Parameters
        ----------
        values : array_like, shape (1 + k,) or (1 + k + rows,)
            The cost and the constraints, at the control that comes nearest to meeting them.
        sizes : ndarray of shape (k,) or (k + rows,), optional
            The constraints' typical sizes, by which their misses are compared.

        Returns
        -------
        InfeasibleError
            Its message names each constraint that is missed, and by how much.
        """
        k = self._sample.model.k
        reached = np.asarray(values, dtype=float)[1:]
        if not reached.size or reached.shape not in ((k,), (k + len(self._sample.path_grid),)):
            raise OptionError("infeasible needs the values (1 + k,) of a problem with constraints, the cost first.")
        return infeasible(self._sample, reached, sizes)


def _named_residuals(residual: float | Mapping[str, float]) -> dict[str, float]:
    named = residual if isinstance(residual, Mapping) else {"residual": residual}
    if not named or any(np.size(value) != 1 for value in named.values()):
        raise OptionError("report needs a residual: a number, or several by name. Of an array, give the largest.")
    return {str(name): float(np.ravel(value)[0]) for name, value in named.items()}
