"""The part of `Task` that works on one step, or at one time, from any states that a solver chooses.

Solvers that sweep backwards in time use these. Each method checks its arguments, asks the sampled problem's transition
or its evaluator of terms, and moves the rows from the last axis to the first. There are n states, m controls, d
Brownian motions, k constraints on totals and j columns in the path constraint.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from socpkit._core.arguments import choice
from socpkit._core.errors import OptionError
from socpkit._core.types import Array, StateFunction
from socpkit._engines.noise.block import Quadrature
from socpkit.solvers._task.arguments import TERMS
from socpkit.solvers._task.hamiltonian import Hamiltonian, allowed_intervals, default_quadrature, quadrature_of_stage
from socpkit.solvers._task.setting import TaskSetting


class TaskOnSingleSteps(TaskSetting):
    """One step of the problem and its derivatives, and the model's terms at one time."""

    def step(self, index: int, y: Array, u: Array, increments: Array) -> tuple[Array, Array]:
        """Take one step from ``times[index]`` under the given Brownian increments.

        The increments are the step's only noise. So no jump arrives, and the noise that a scheme adds within a step,
        for Lévy areas or for fast states, is zero. In discrete time they are standard normal numbers, which the stage
        maps to its shock.

        Parameters
        ----------
        index : int
            The step, counted from 0.
        y : ndarray, shape (rows, n)
            The states.
        u : ndarray, shape (rows, m)
            The controls, of which one row may serve all.
        increments : ndarray, shape (rows, d)
            The Brownian increments.

        Returns
        -------
        next_states : ndarray, shape (rows, n)
        share : ndarray, shape (rows, 1 + k)
            The step's share of the cost and the constraints. That of the last step includes the terminal terms.
        """
        index = self._arguments.index(index)
        x = self._arguments.point(y, u)
        dw = self._arguments.increments(increments, len(y))
        next_states, share = self._sample.transition.single_step(index, self._projected(index, x), dw)
        return next_states.T, share.T

    def step_gradients(
        self, index: int | Array, y: Array, u: Array, increments: Array, costate: Any, multiplier: ArrayLike
    ) -> tuple[Array, Array]:
        """Return the derivatives of one step's share of the Lagrangian, plus the value of all that follows.

        Parameters
        ----------
        index : int or ndarray of int
            The step, counted from 0. Many steps at once are far quicker than a loop over them. y, u, `increments`,
            `costate` and the results then have a leading axis for those, and `costate` must be an array.
        y : ndarray, shape (rows, n)
            The states.
        u : ndarray, shape (rows, m)
            The controls, of which one row may serve all.
        increments : ndarray, shape (rows, d)
            The Brownian increments.
        costate : ndarray of shape (rows, n), callable or None
            The derivative of what follows in the next states, or a function from those states to that. `None` stands
            for zero, which suits the last step.
        multiplier : array_like, shape (k,)
            The multipliers of the Lagrangian.

        Returns
        -------
        in_states : ndarray, shape (rows, n)
        in_controls : ndarray, shape (rows, m)
        """
        if np.ndim(index):
            return self._gradients_of_steps(index, y, u, increments, costate, multiplier)
        n = self._sample.model.n
        x = self._arguments.point(y, u)
        one_point = Quadrature(self._arguments.increments(increments, len(y))[None], np.ones(1))
        is_array = costate is not None and not callable(costate)
        costate_at = self._arguments.costate((lambda _: np.asarray(costate)) if is_array else costate)
        index = self._arguments.index(index)
        taken = self._projected(index, x)
        weights = self._arguments.weights(multiplier)
        gradients = self._sample.transition.expected_gradient(index, taken, one_point, costate_at, weights)
        if self._sample.projection is not None:
            self._sample.projection.pull_back(index, x[:n], x[n:], taken[n:], gradients[None])
        return gradients[:n].T, gradients[n:].T

    def control_bounds_at(self, index: int, y: Array) -> tuple[Array, Array]:
        """Return the bounds of one step's controls at some states. Hard limits may narrow `control_bounds` there.

        Parameters
        ----------
        index : int
            The step, counted from 0.
        y : ndarray, shape (rows, n)
            The states.

        Returns
        -------
        lower, upper : ndarray, shape (rows or 1, m)

        Raises
        ------
        OptionError
            If several controls move one limited state, so that the allowed controls do not form a box.
        """
        model = self._sample.model
        states = self._arguments.point(y, model.neutral_control)[: model.n]
        lower, upper = allowed_intervals(self._sample, self._arguments.index(index), states)
        return lower.T.copy(), upper.T.copy()

    def hamiltonian(
        self,
        index: int,
        y: Array,
        costate: StateFunction | None,
        multiplier: ArrayLike,
        *,
        quadrature: tuple[Array, Array] | None = None,
        damping: tuple[Array, Array] | None = None,
    ) -> Hamiltonian:
        """Return the mean over the noise of what `step_gradients` differentiates, as a function of the controls.

        Parameters
        ----------
        index : int
            The step, counted from 0.
        y : ndarray, shape (rows, n)
            The states.
        costate : callable or None
            Maps next states to the derivative there of what follows. `None` stands for zero.
        multiplier : array_like, shape (k,)
            The multipliers of the Lagrangian.
        quadrature : tuple of ndarray, optional
            Increments of shape (points, d) and their probabilities, such as an estimator's own. The default has at
            most 2 d points. In discrete time this is ignored, and a rule is chosen that suits the stage's shock.
        damping : tuple of ndarray, optional
            An anchor of shape (rows, m) and a rate of shape (m,). They add the running cost
            ``rate * (u - anchor)**2 / 2``, which keeps the minimum near the anchor.

        Returns
        -------
        Hamiltonian
        """
        model = self._sample.model
        index = self._arguments.index(index)
        states = self._arguments.point(y, model.neutral_control)[: model.n]
        weights = self._arguments.weights(multiplier)
        costate = self._arguments.costate(costate)
        if model.settings.discrete_time:
            anchor = model.neutral_control if damping is None else damping[0]
            noise = quadrature_of_stage(self._sample, index, states, anchor, costate, weights)
        elif quadrature:
            increments, probabilities = quadrature
            noise = Quadrature(increments[..., None], probabilities)
        else:
            noise = default_quadrature(self._sample, index, len(y))
        return Hamiltonian(self._sample, index, states, noise, costate, weights, damping)

    def term(self, name: str, index: int | Array, y: Array, u: Array) -> Array:
        """Return one of the model's terms at ``times[index]``.

        A problem in discrete time has no drift and no diffusion, so it gives rough stand-ins, which suit probes and
        control variates. The drift is the change of the state under the median shock, and the running terms are the
        stage's under that shock. The diffusion is a central difference in each normal number behind the shock.

        Parameters
        ----------
        name : {"drift", "diffusion", "running", "terminal", "path_constraint"}
            The term. "running" and "terminal" give the cost followed by the constraints.
        index : int or ndarray of int
            The index of the time. "running" and "path_constraint" also take many indices. y, u and the result then
            have a leading axis for those.
        y : ndarray, shape (rows, n)
            The states.
        u : ndarray, shape (rows, m)
            The controls.

        Returns
        -------
        ndarray
            Of shape (rows, n) for the drift, (rows, n) or (rows, n, d) for the diffusion, (rows, 1 + k) for the running
            or terminal terms, and (rows, j) for the path constraint.
        """
        model = self._sample.sde.model
        times = self._sample.sde.evaluation_times
        names = (*TERMS, "path_constraint") if len(model.path) else TERMS
        term = getattr(model, choice("term", name, names))

        if name in ("running", "path_constraint") and np.ndim(index):
            flat_x = self._arguments.point(y.reshape(-1, y.shape[2]), u.reshape(-1, u.shape[2]))
            x = flat_x.reshape(-1, *y.shape[:2])
            return self._sample.evaluator.along(name, np.asarray(index), x).transpose(1, 2, 0)

        value = term(times[self._arguments.index(index, final_time=True)], self._arguments.point(y, u))
        value = value.T if value.ndim == 2 else value.transpose(2, 0, 1)
        return value if len(value) == len(y) else np.repeat(value, len(y), axis=0)

    def term_gradients(self, index: int, y: Array, u: Array, **weights: Array) -> tuple[Array, Array]:
        """Return the derivatives of r weighted sums of the model's terms at ``times[index]``.

        Parameters
        ----------
        index : int
            The index of the time.
        y : ndarray, shape (rows, n)
            The states.
        u : ndarray, shape (rows, m)
            The controls.
        **weights : ndarray
            For any of ``drift``, ``diffusion``, ``running`` and ``terminal``, weights that are shaped like the result
            of `term`, behind an axis of length r. One row may serve all.

        Returns
        -------
        in_states : ndarray, shape (r, rows, n)
        in_controls : ndarray, shape (r, rows, m)
        """
        x = self._arguments.point(y, u)
        index = self._arguments.index(index, final_time=True)
        sets = max(map(len, weights.values()), default=0)
        checked = {name: self._arguments.term_weights(name, given, sets, len(y)) for name, given in weights.items()}
        gradients = self._sample.evaluator.summed_vjp(index, x, checked) if sets else np.zeros((0, *x.shape))
        return self._split(gradients)

    def path_gradients(self, side: int | Array, y: Array, u: Array) -> tuple[Array, Array]:
        """Return the derivatives of each column of the path constraint, at one end of a step.

        Parameters
        ----------
        side : int or ndarray of int
            One of ``path.sides``, or many. y, u and the results then have a leading axis for those.
        y : ndarray, shape (rows, n)
            The states.
        u : ndarray, shape (rows, m)
            The controls.

        Returns
        -------
        in_states : ndarray, shape (j, rows, n)
        in_controls : ndarray, shape (j, rows, m)
        """
        columns = len(self._sample.model.path)
        sides = np.asarray(side)
        are_sides = (
            sides.dtype.kind in "iu" and sides.ndim <= 1 and ((sides >= 0) & (sides < 2 * len(self.lengths))).all()
        )
        if not (columns and are_sides):
            raise OptionError(f"path_gradients needs one of task.path.sides, not {side!r}.")
        transition = self._sample.transition
        if sides.ndim == 0:
            return self._split(transition.path_constraint_gradients(sides[None], self._arguments.point(y, u)[None])[0])
        return self._split(transition.path_constraint_gradients(sides, self._arguments.points(len(sides), y, u)))

    def _gradients_of_steps(
        self, indices: Any, y: Array, u: Array, increments: Array, costates: Array, multiplier: ArrayLike
    ) -> tuple[Array, Array]:
        """Do as `step_gradients` does, for many steps."""
        indices = self._arguments.indices(indices)
        x = self._arguments.points(len(indices), y, u)
        wanted = (len(indices), x.shape[2], self._sample.model.d)
        if np.shape(increments) != wanted or np.shape(costates) != np.shape(y):
            raise OptionError(f"For many steps, increments must have shape {wanted}, and costate {np.shape(y)}.")
        increments, costates = (np.asarray(array, dtype=float).swapaxes(1, 2) for array in (increments, costates))
        weights = self._arguments.weights(multiplier)

        projection = self._sample.projection
        if projection is None:
            return self._split(self._sample.transition.step_gradients(indices, x, increments, costates, weights))
        n = self._sample.model.n
        taken = np.array([self._projected(index, points) for index, points in zip(indices.tolist(), x, strict=True)])
        gradients = self._sample.transition.step_gradients(indices, taken, increments, costates, weights)
        for position, index in enumerate(indices.tolist()):
            projection.pull_back(
                index, x[position, :n], x[position, n:], taken[position, n:], gradients[position, None]
            )
        return self._split(gradients)

    def _projected(self, index: int, x: Array) -> Array:
        """Return the points `(n + m, rows)` with the controls that any hard limits let the step take."""
        projection = self._sample.projection
        if projection is None:
            return x
        n = self._sample.model.n
        return np.vstack([x[:n], projection(index, x[:n], x[n:])])

    def _split(self, gradients: Array) -> tuple[Array, Array]:
        """Split gradients `(..., n + m, rows)` into `(..., rows, n)` and `(..., rows, m)`."""
        n = self._sample.model.n
        return gradients[..., :n, :].mT, gradients[..., n:, :].mT
