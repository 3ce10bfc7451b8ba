"""The step size of gradient projection: given, or found from the curvature that the last steps met."""

import abc
from collections import deque
from collections.abc import Callable

import numpy as np

from socpkit._core.arguments import positive_number
from socpkit._core.errors import NumericalError
from socpkit._core.types import Array
from socpkit.solvers._gradient_projection.descent import Descent, Move
from socpkit.solvers._task.task import Paths, Task
from socpkit.solvers.toolkit import constraint_violation, control_curvature, rms

MEMORY = 10  # iterates that a step's Lagrangian is compared with
_BACKTRACKS = 20
_CLEAR_SECANTS = 3  # a policy's later secants are mostly the noise of refitting it


class Stepper(abc.ABC):
    """Takes each step, and remembers how the gradient turned along the last ones."""

    def __init__(self, units: Array, secants: int) -> None:
        self.units = units  # (m,): a step moves each control by its size times the gradient times these, squared
        self.size = 0.0
        self.shrunk = False  # whether the sizes are meant to fall, and have fallen far
        self.curvatures: deque[float] = deque(maxlen=secants)
        self.values: deque[Array] = deque(maxlen=MEMORY)
        self._last: Descent | None = None

    def move(self, descent: Descent, multiplier: Array) -> Move:
        if not np.isfinite(descent.gradients).all():
            raise NumericalError("The adjoint is not finite. Tame the drift, or use more steps.")
        move = self._move(descent, multiplier, self._secant(descent, multiplier))
        if not np.isfinite(move.paths.values).all():
            raise descent.task.failure(move.control)
        return move

    @abc.abstractmethod
    def _move(self, descent: Descent, multiplier: Array, secant: float | None) -> Move: ...

    def _secant(self, descent: Descent, multiplier: Array) -> float | None:
        """Note the curvature along the last step. Gives Barzilai and Borwein's step size, if that is positive."""
        last, self._last = self._last, descent
        self.values.append(descent.values)
        if last is None:
            return None
        moved = (descent.controls - last.controls) / self.units
        turned = (descent.lagrangian_gradient(multiplier) - last.lagrangian_gradient(multiplier)) * self.units
        rise = float((moved * turned).sum())
        self.curvatures.append(rise / (moved**2).sum() if rise > 0 else 0.0)
        return rise / (turned[moved != 0] ** 2).sum() if rise > 0 else None


class Given(Stepper):
    """The paper's steps: a number, or a function of the iteration."""

    def __init__(self, task: Task, step_size: float | Callable[[int], float]) -> None:
        super().__init__(np.ones(len(task.sizes[1])), secants=1)
        self._step_size, self._count, self._longest = step_size, 0, 0.0
        self._defects = 0 * task.initial_multiplier, 0 * task.initial_multiplier

    def _move(self, descent: Descent, multiplier: Array, secant: float | None) -> Move:
        self._count += 1
        given = self._step_size(self._count) if callable(self._step_size) else self._step_size
        self.size = positive_number(f"step_size({self._count})", given)
        self._longest = max(self._longest, self.size)
        self.shrunk = self.size <= self._longest / 10
        # Given steps shrink smoothly, and their defects with them, which saves simulations.
        older, old = self._defects
        move = descent.move(self.size * self.units, old * np.clip(old * older / (older**2 + 1e-300), 0, 1))
        self._defects = old, move.defect
        return move


class Automatic(Stepper):
    """Barzilai and Borwein's steps, shortened until the Lagrangian does not rise far."""

    def __init__(self, task: Task, paths: Paths) -> None:
        super().__init__(_balanced_units(task, paths), secants=4)
        self._first_secants: list[float] = []

    def _move(self, descent: Descent, multiplier: Array, secant: float | None) -> Move:
        force = np.tensordot(np.abs(np.r_[1.0, multiplier]), np.abs(descent.gradients), axes=1)
        if secant and descent.functions:
            self._first_secants = [*self._first_secants, secant][:_CLEAR_SECANTS]
            secant = max(secant, min(self._first_secants) / 2)
        last = self.size or 0.1 / float(rms(force * self.units, None) or descent.stake or 1.0)
        self.size = min(secant, 100 * last) if secant else 3 * last
        violated = np.abs(constraint_violation(descent.task, descent.values) / descent.levels).max(initial=0) > 1e-3
        for _ in range(_BACKTRACKS):
            move = descent.move(self.size * self.units**2)
            weights = np.r_[1.0, move.multiplier]
            rise, recent = weights @ (move.paths.values - descent.values), np.array(self.values) @ weights
            # The gradient is not quite that of the sampled cost, so a rise well within its first-order terms passes.
            ceiling = recent.max() - recent[-1] + 0.1 * descent.stake
            allowed = min(descent.inner(force, np.abs(move.change)), ceiling) + 1e-3 * descent.stake
            if np.isfinite(rise) and (violated or (rise <= allowed and move.miss <= 1e-3)):
                break
            self.size /= 4
        return move


def _balanced_units(task: Task, paths: Paths) -> Array:
    """Units `(m,)` in which the controls that have a cost of their own all curve alike, so that one step suits them."""
    units = task.sizes[1]
    own = np.median(control_curvature(task, paths, np.eye(len(paths.values))[0], units).value, axis=0) * units**2
    if (curved := own > 0).any():
        units[curved] *= np.minimum(np.sqrt(own.max() / own[curved]), 30)  # the states may add curvature
    return units
