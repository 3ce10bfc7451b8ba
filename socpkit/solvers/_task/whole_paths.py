"""The part of `Task` that runs a control over whole paths, forward and backward.

Each method checks its arguments, asks the sampled problem, and moves the paths from the last axis to the first. There
are n states, m controls, d Brownian motions and k constraints on totals. The rows are those of the path constraint.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from socpkit._controls.rules import Tape
from socpkit._core.arguments import whole_number
from socpkit._core.errors import OptionError
from socpkit._core.types import Array
from socpkit._engines.sampled.paths import Paths
from socpkit._engines.sampled.tapes import backward_through_tapes
from socpkit.solvers._task.clouds import Clouds
from socpkit.solvers._task.objective import Objective
from socpkit.solvers._task.setting import TaskSetting


class TaskOnWholePaths(TaskSetting):
    """The values, the gradients and the paths of a control."""

    @property
    def _objective(self) -> Objective:
        return Objective(self._sample, self._penalty)

    def values(self, control: Any) -> Array:
        """Return the cost followed by the constraints on totals.

        Parameters
        ----------
        control : control, or ndarray of shape (trials, steps, m)
            One control, or many schedules, which share a pass where that is faster.

        Returns
        -------
        ndarray, shape (1 + k,) or (trials, 1 + k)
            The values, which are not finite if the simulation fails.
        """
        if isinstance(control, np.ndarray) and control.ndim == 3:
            schedules = np.array([self._arguments.schedule(trial).values for trial in control])
            return self._objective.totals_of_schedules(schedules).mean(axis=2).T
        return self._objective.values(self._arguments.control(control))

    def all_values(self, control: Any) -> Array:
        """Return the cost followed by the whole vector of constraints, without any penalty from `charged`.

        Parameters
        ----------
        control : control
            A schedule or a policy.

        Returns
        -------
        ndarray, shape (1 + k + rows,)
        """
        return self._sample.outcomes(self._arguments.control(control)).values.copy()

    def totals(self, control: Any) -> Array:
        """Return each path's contribution to `values`. Unlike `simulate`, this never holds all the states at once.

        For a mean, the contribution is the path's own total. For another measure it is a number whose mean over the
        paths is the measure, and whose scatter gives the measure's standard error.

        Parameters
        ----------
        control : control
            A schedule or a policy.

        Returns
        -------
        ndarray, shape (paths, 1 + k)
        """
        totals = self._objective.totals(self._arguments.control(control))
        return np.require(totals.T, requirements="W")

    def outputs(self, control: Any, *, exact: bool = False) -> Array:
        """Return each path's contribution to `all_values`.

        Parameters
        ----------
        control : control
            A schedule or a policy.
        exact : bool, default False
            Whether to use the true measures. Solvers otherwise see measures that are smoothed to have gradients.

        Returns
        -------
        ndarray, shape (paths, 1 + k + rows)
        """
        outcomes = self._sample.outcomes(self._arguments.control(control))
        return np.require(outcomes.contributions(exact).T, requirements="W")

    def standard_error(self, values: Array) -> Array:
        """Return the standard error of a mean over the paths.

        It allows for antithetic pairs, but not for what matching gains, so it errs on the high side.

        Parameters
        ----------
        values : ndarray, shape (paths, ...)
            One row for each path, such as those of `totals`.

        Returns
        -------
        ndarray, shape (...)
        """
        if len(values) != self.path_count:
            raise OptionError(f"standard_error needs a row for each of the {self.path_count} paths, not {len(values)}.")
        return self._sample.noise.standard_error(np.transpose(values)).T

    def gradients(self, control: Any) -> tuple[Array, Array]:
        """Return `values` and their derivatives in the control.

        Parameters
        ----------
        control : control
            A schedule or a policy.

        Returns
        -------
        values : ndarray, shape (1 + k,)
        gradients : ndarray, shape (1 + k, steps, m) or (1 + k, steps, paths, m)
            For a schedule, the derivatives in its entries. For a policy, the derivatives of each path's totals in its
            control at that step, while the later controls follow the policy.
        """
        values, gradients = self._objective.gradients(self._arguments.control(control))
        if gradients.ndim == 4:
            gradients = gradients.swapaxes(2, 3)
        return values, gradients

    def gradient(self, control: Any, weights: ArrayLike) -> Array:
        """Return the derivative of a weighted sum of `all_values` in a schedule, from one backward pass.

        Parameters
        ----------
        control : ndarray, shape (steps, m)
            A schedule.
        weights : array_like, shape (1 + k + rows,)
            The weight of the cost, and then those of the constraints.

        Returns
        -------
        ndarray, shape (steps, m)
        """
        total_count = 1 + self._sample.model.k
        weights = np.asarray(weights, dtype=float)
        shape = (total_count + len(self._sample.path_grid),)
        if weights.shape != shape:
            raise OptionError(f"weights must have shape (1 + k + rows,) = {shape}, not {weights.shape}.")
        schedule = self._arguments.schedule(control)
        result = self._sample.backward(schedule, weights[None, :total_count], weights[total_count:])
        return result.gradients[0, ..., 0] / self.path_count

    def backward(self, tape: Callable[[Array], Tape], multiplier: ArrayLike) -> tuple[Array, list[Array]]:
        """Backpropagate the Lagrangian through a policy that has a backward pass of its own, such as a network.

        Parameters
        ----------
        tape : callable
            Makes a `Tape` for one block of paths from their increments, of shape (steps, paths in the block, d).
            Several tapes may be in use at once, on threads or on other processes.
        multiplier : array_like, shape (k + rows,)
            The multipliers of the Lagrangian.

        Returns
        -------
        outputs : ndarray, shape (paths, 1 + k + rows)
            What `outputs` gives with ``exact=True``.
        means : list of ndarray
            The arrays of `Tape.sums`, added over the blocks and divided by the number of paths.
        """
        if not self.feedback:
            raise OptionError("The problem is open loop, so it takes no tape. Use task.gradients.")
        weights = self._arguments.weights(multiplier, len(self._sample.path_grid))
        outcomes, means = backward_through_tapes(self._sample, tape, weights)
        return outcomes.contributions(exact=True).T, means

    def simulate(self, control: Any, first: int | None = None) -> Paths:
        """Return the paths under a control.

        Parameters
        ----------
        control : control
            A schedule or a policy.
        first : int, optional
            Simulate only this many paths. The default is all.

        Returns
        -------
        Paths
        """
        rule = self._arguments.control(control)
        if first:
            first = whole_number("first", first)
        paths = self._sample.with_gains(self._sample.paths(rule, first), rule)
        paths.increments.setflags(write=False)  # they are the sample's own
        return paths

    def paths(self, control: Any) -> tuple[Array, Array]:
        """Return only the states and the Brownian increments from `simulate`.

        Parameters
        ----------
        control : control
            A schedule or a policy.

        Returns
        -------
        states : ndarray, shape (steps + 1, paths, n)
        increments : ndarray, shape (steps, paths, d)
        """
        paths = self.simulate(control)
        return paths.states, paths.increments.copy()

    def spread(self, paths: Paths) -> Callable[[int], tuple[Array, Array]]:
        """Return states for each step that cover those of the paths with a margin, as nodes for a regression.

        A fit on them has a slope even where the paths coincide, as they do at the start.

        Parameters
        ----------
        paths : Paths
            The result of `simulate`.

        Returns
        -------
        callable
            Maps a step's index to states of shape (rows, n) and increments of shape (rows, d), which
            `ConditionalExpectation.prepare` takes.
        """
        if not isinstance(paths, Paths):
            raise OptionError(f"spread needs the Paths that task.simulate gives, not a {type(paths).__name__}.")
        return Clouds(self._sample, paths)
