"""The step size of gradient projection, and the sign that it has come to rest."""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from socpkit._core.arguments import positive_number
from socpkit._core.errors import NumericalError
from socpkit._core.types import Array
from socpkit._engines.base.sample import Sample
from socpkit.solvers._gradient_projection.descent import Descent, Move
from socpkit.solvers._shared.curvature import joint_softness, own_curvature
from socpkit.solvers._shared.metric import rms

_FEASIBLE = 1e-6
_BACKTRACKS = 20
_CHATTER = 0.01  # the farthest from stationary that noise may leave a schedule
_MEMORY = 10  # iterates that a step's Lagrangian is compared with
_CLEAR_SECANTS = 3  # a policy's later secants are mostly the noise of refitting it


class Progress(NamedTuple):
    residuals: dict[str, float]
    settled: bool
    remark: str


def _balanced_units(sample: Sample, witness: Array) -> Array:
    """Units `(m,)` in which the controls that have a cost of their own all curve alike, so that one step suits them."""
    units = sample.model.control_scale.copy()
    own = np.median(own_curvature(sample, witness, np.eye(1 + sample.model.k)[0], units).value, axis=0) * units**2
    if (curved := own > 0).any():
        units[curved] *= np.minimum(np.sqrt(own.max() / own[curved]), 30)  # the states may add curvature
    return units


class Stepper:
    """Picks each step's size, and tells when they have settled, from the curvature that the last steps met."""

    def __init__(
        self, sample: Sample, witness: Array, step_size: float | Callable[[int], float] | None, tolerance: float
    ) -> None:
        self._sample, self._given, self._tolerance = sample, step_size, tolerance
        self._units = _balanced_units(sample, witness) if step_size is None else np.ones(sample.model.m)
        self._last: Descent | None = None
        self._curvatures: deque[float] = deque(maxlen=4 if step_size is None else 1)
        self._values: deque[Array] = deque(maxlen=_MEMORY)
        self._changes: deque[Array] = deque(maxlen=_MEMORY)
        self._secants: list[float] = []
        self._defects: tuple[Array, Array] = np.zeros(sample.model.k), np.zeros(sample.model.k)
        self._step = self._longest = 0.0
        self.hint = "" if step_size is None else " Or step_size is too large: lower it, or set it to None."

    def move(self, iteration: int, descent: Descent, multiplier: Array) -> Move:
        if not np.isfinite(descent.gradients).all():
            raise NumericalError(f"The adjoint is not finite. Tame the drift, or use more steps.{self.hint}")
        secant = self._learn(descent, multiplier)
        if self._given is None:
            return self._automatic(descent, multiplier, secant)
        given = self._given(iteration) if callable(self._given) else self._given
        self._step = positive_number(f"step_size({iteration})", given)
        self._longest = max(self._longest, self._step)
        # Given steps shrink smoothly, and their defects with them, which saves simulations.
        older, old = self._defects
        expected = old * np.clip(old * older / (older**2 + 1e-300), 0, 1)
        move = descent.move(self._step * self._units, expected)
        self._defects = old, move.defect
        if not np.isfinite(move.values).all():
            raise NumericalError(f"{self._sample.failure(move.control)}{self.hint}")
        return move

    def _learn(self, descent: Descent, multiplier: Array) -> float | None:
        """Note the curvature along the last step. Gives Barzilai and Borwein's step size, if that is positive."""
        last, self._last, units = self._last, descent, self._units[:, None]
        self._values.append(descent.values)
        if last is None:
            return None
        moved = (descent.controls - last.controls) / units
        turned = (descent.lagrangian_gradient(multiplier) - last.lagrangian_gradient(multiplier)) * units * (moved != 0)
        rise = float((moved * turned).sum())
        self._curvatures.append(rise / (moved**2).sum() if rise > 0 else 0.0)
        if not rise > 0:
            return None
        self._secants.append(rise / (turned**2).sum())
        return max(self._secants[-1], min(self._secants[:_CLEAR_SECANTS]) / 2 if descent.functions else 0.0)

    def _automatic(self, descent: Descent, multiplier: Array, secant: float | None) -> Move:
        force = np.tensordot(np.abs(np.r_[1.0, multiplier]), np.abs(descent.gradients), axes=1)
        if not self._step:
            self._step = 0.1 / float(rms(force * self._units[:, None], None) or descent.stake or 1.0)
        self._step = min(secant, 100 * self._step) if secant else 3 * self._step
        violated = np.abs(self._sample.model.constraints.excess(descent.values[1:]) / descent.levels).max(initial=0)
        for _ in range(_BACKTRACKS):
            move = descent.move(self._step * self._units**2)
            weights = np.r_[1.0, move.multiplier]
            rise, recent = weights @ (move.values - descent.values), np.array(self._values) @ weights
            # The gradient is not quite that of the sampled cost, so a rise well within its first-order terms passes.
            ceiling = recent.max() - recent[-1] + 0.1 * descent.stake
            allowed = min(descent.inner(force, np.abs(move.change)), ceiling) + 1e-3 * descent.stake
            if np.isfinite(rise) and (violated > 1e-3 or (rise <= allowed and move.miss <= 1e-3)):
                return move
            self._step /= 4
        if not np.isfinite(move.values).all():
            raise self._sample.failure(move.control)
        return move

    def progress(self, move: Move) -> Progress:
        """The paper asks only for a small change. Unless the steps are meant to shrink, so must the gradient."""
        assert self._last is not None
        scale, change = self._sample.model.control_scale, rms(move.change, axis=2)
        size = np.maximum(rms(rms(self._last.controls, axis=2)), 0.01 * scale)
        gradient = float((rms(change) / size).max()) / self._step
        own = self._own_curvature(move, size)
        flattest = min(*self._curvatures, own) if self._curvatures else 0.0
        residuals = {
            "change": float((change / np.maximum(size, scale)).max()),
            "stationarity": float(gradient / max(flattest, gradient, 1e-300)),
            "feasibility": move.miss,
        }
        noisy = (
            self._lost_in_noise(move) if self._last.functions else self._chatters(move) and gradient <= _CHATTER * own
        )
        stationary = residuals["stationarity"] <= 10 * self._tolerance or self._step <= self._longest / 10
        met = residuals["change"] <= self._tolerance and stationary and move.miss <= _FEASIBLE
        return Progress(residuals, met or noisy, "" if met else " That is, as nearly as the estimator's noise allows.")

    def _chatters(self, move: Move) -> bool:
        """Whether a schedule only goes to and fro, as it does when paths hop between an estimator's cells."""
        self._changes.append(move.change.ravel())
        lengths, net = np.linalg.norm(self._changes, axis=1), np.linalg.norm(np.sum(self._changes, axis=0))
        return len(lengths) == _MEMORY and net <= np.median(lengths) * 2 and move.miss <= _FEASIBLE

    def _own_curvature(self, move: Move, size: Array) -> float:
        """Steps meet mostly the stiff directions. The control's own cost shows how flat the others may be."""
        where = self._sample, move.paths.witness, np.r_[1.0, move.multiplier], size
        own = np.median(own_curvature(*where).value, axis=0) * joint_softness(*where) * self._units**2
        return float(own[own > 0].min(initial=np.inf))

    def _lost_in_noise(self, move: Move) -> bool:
        """Whether the Lagrangian has stopped falling, and the constraints hold, to a part of their standard errors."""
        assert self._last is not None
        if len(self._values) < _MEMORY:
            return False
        weights, totals = np.r_[1.0, move.multiplier], move.paths.totals
        errors = np.vstack([weights @ totals, totals[1:]]).std(axis=1) / np.sqrt(totals.shape[1])
        earlier, later = np.reshape(np.array(self._values) @ weights, (2, -1))
        fall, jitter = earlier.mean() - later.mean(), np.abs(np.diff(later, 2)).mean()
        met = move.miss <= max(_FEASIBLE, 0.05 * (errors[1:] / self._last.levels).min(initial=np.inf))
        return bool(met and fall <= jitter <= errors[0])
