"""When gradient projection has come to rest: at its tolerance, or at its estimator's noise."""

from collections import deque
from typing import NamedTuple

import numpy as np

from socpkit._core.types import Array
from socpkit.solvers._gradient_projection.descent import Descent, Move
from socpkit.solvers._gradient_projection.stepper import MEMORY, Stepper
from socpkit.solvers.toolkit import control_curvature, joint_curvature_ratio, rms

_FEASIBLE = 1e-6
_CHATTER = 0.01  # the farthest from stationary that noise may leave a schedule


class Progress(NamedTuple):
    residuals: dict[str, float]
    at_tolerance: bool
    at_noise: bool


class Stopping:
    def __init__(self, stepper: Stepper, tolerance: float) -> None:
        self._stepper, self._tolerance = stepper, tolerance
        self._changes: deque[Array] = deque(maxlen=MEMORY)

    def progress(self, descent: Descent, move: Move) -> Progress:
        """The paper asks only for a small change. Unless the steps are meant to shrink, so must the gradient."""
        scale, change = descent.task.sizes[1], rms(move.change, axis=1)
        size = np.maximum(rms(descent.controls, axis=(0, 1)), 0.01 * scale)
        gradient, own = float((rms(change) / size).max()) / self._stepper.size, self._own_curvature(descent, move, size)
        flattest = min(min(self._stepper.curvatures, default=0.0), own)
        moved, stationarity = (
            float((change / np.maximum(size, scale)).max()),
            gradient / max(flattest, gradient, 1e-300),
        )
        stationary = stationarity <= 10 * self._tolerance or self._stepper.shrunk
        return Progress(
            {"change": moved, "stationarity": stationarity, "feasibility": move.miss},
            at_tolerance=moved <= self._tolerance and stationary and move.miss <= _FEASIBLE,
            at_noise=self._drowned(descent, move) if descent.functions else self._chatters(move, gradient, own),
        )

    def _own_curvature(self, descent: Descent, move: Move, size: Array) -> float:
        """Steps meet mostly the stiff directions. The control's own cost shows how flat the others may be."""
        where = descent.task, move.paths, np.r_[1.0, move.multiplier], size
        own = (
            np.median(control_curvature(*where).value, axis=0) * joint_curvature_ratio(*where) * self._stepper.units**2
        )
        return float(own[own > 0].min(initial=np.inf))

    def _chatters(self, move: Move, gradient: float, curvature: float) -> bool:
        """Whether a schedule only goes to and fro, as it does when paths hop between an estimator's cells."""
        self._changes.append(move.change.ravel())
        lengths, net = np.linalg.norm(self._changes, axis=1), np.linalg.norm(np.sum(self._changes, axis=0))
        near = gradient <= _CHATTER * curvature and move.miss <= _FEASIBLE
        return bool(near and len(lengths) == MEMORY and net <= 2 * np.median(lengths))

    def _drowned(self, descent: Descent, move: Move) -> bool:
        """Whether a policy's Lagrangian has stopped falling, and its constraints hold, to a part of their noise."""
        if len(self._stepper.values) < MEMORY:
            return False
        weights, totals = np.r_[1.0, move.multiplier], move.paths.totals
        errors = np.vstack([weights @ totals.T, totals.T[1:]]).std(axis=1) / np.sqrt(len(totals))
        earlier, later = np.reshape(np.array(self._stepper.values) @ weights, (2, -1))
        fall, jitter = earlier.mean() - later.mean(), np.abs(np.diff(later, 2)).mean()
        met = move.miss <= max(_FEASIBLE, 0.05 * (errors[1:] / descent.levels).min(initial=np.inf))
        return bool(met and fall <= jitter <= errors[0])
