"""Path constraints by the method of multipliers: each round solves the problem whose cost is charged for them.

The charge is a function of the rows' values, so its gradient is one backward pass, however many rows there are.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from socpkit._core.seeds import Stream, generator
from socpkit._core.types import Array
from socpkit.solvers._quasi_newton.rows import column_gradients
from socpkit.solvers._quasi_newton.search import KINK_TOLERANCE, NEARLY, Search
from socpkit.solvers._task.task import FEW_PATHS, Task
from socpkit.solvers.toolkit import EvaluatedSchedule, ScheduleScaling, complementarity_gaps, path_constraint_sizes, rms

_FIRST, _GROWTH, _MOST = 100.0, 10.0, 1e9  # the penalty, over the cost's own curvature
_WARMEST = 1e-3  # the gap of a start, below which its first penalty rises no more
_QUICK = 0.03  # a gap that falls to this share in a round needs no higher penalty
_INEXACT, _LOOSEST = 0.3, 1e-3  # a round's residual: at most this share of its gap, and at most this
_LOOK_BACK, _IDLE = 3, 1e-3  # a round also ends when so many iterations gain only this share of what its gaps cost
_STAGNANT, _HOPELESS = 0.9, 4  # a gap that keeps this share, for so many rises of the penalty, will never close
_NEAR = 1e-4  # of a constraint's swing: a gap that will do, once no round can be solved more exactly
_LINGER = 20  # iterations that are spent on more than that
_SETBACKS = 3
_IN_REACH = 1e-3  # of a constraint's swing: what a typical change of the control must move it by, to set its scale
_NO_REACH = 1e-12  # and below this, its slope is rounding
_OUTGROWN = 3  # times a control's size at the start of a round
_LEAST_SHARE = 0.25  # of an even share: a row on a very short step may bind alone, and must be able to pull
_NUDGE = 0.03  # of a control's size, to leave a saddle


class _Enough(Exception):
    """Ends a round."""


class _Reached(NamedTuple):
    control: Array
    multiplier: Array  # (k,)
    prices: Array  # (rows,)
    values: Array  # (1 + k + rows,)
    gap: float  # the most by which a row misses what its price asks of it, as a share of its swing
    residuals: Mapping[str, float]  # of the charged problem


def with_charges(task: Task, tolerance: float, optimise: Callable[[Search], str]) -> str:
    rounds, most, stagnant, setbacks, nudged = _Rounds(task, tolerance), _MOST, 0, 0, False
    firmness = rounds.first_firmness()
    while True:
        before, obstacle = rounds.last, rounds.solve(firmness, optimise)
        now = rounds.last
        if rounds.outgrew(before):  # its penalty was sized for a far smaller control, so the round shows nothing
            rounds.forget_penalty()
            continue
        stagnant = stagnant + 1 if now.gap > max(_STAGNANT * before.gap, _NEAR) else 0
        if stagnant >= _HOPELESS and rounds.broken:
            if nudged:
                raise rounds.infeasible()
            rounds.nudge()
            firmness, stagnant, nudged = _FIRST, 0, True
        elif obstacle and not stagnant:  # the penalty has made the problem too stiff
            rounds.accept_nearly()
            if (setbacks := setbacks + 1) >= _SETBACKS:
                return obstacle
            firmness = most = max(firmness / _GROWTH**2, 1.0)
        elif firmness >= most and now.gap > _STAGNANT * before.gap:
            rounds.accept_nearly()
            if stagnant >= _HOPELESS:
                return obstacle or "The multipliers of the path constraint do not settle. Try another initial control."
        elif now.gap > _QUICK * before.gap or stagnant:
            firmness = min(firmness * _GROWTH, _MOST if stagnant else most)


class _Rounds:
    def __init__(self, task: Task, tolerance: float) -> None:
        self._task, self._tolerance, self._lingered = task, tolerance, 0
        control = task.initial
        self.last = _Reached(
            control, task.initial_multiplier, task.path.multiplier, task.all_values(control), np.inf, {}
        )
        if not np.isfinite(self.last.values).all():
            raise task.failure(control)
        self._first_row, self._unit = len(self.last.values) - len(task.path), np.zeros(0)

    def first_firmness(self) -> float:
        """A start that was fitted to bounds like these, as it lies close to them, skips the gentle rounds."""
        start, path = self.last, self._task.path
        if not (start.prices.any() or np.ptp(start.control, axis=0).any()):
            return _FIRST
        rows, levels = start.values[self._first_row :], self._levels_at(start)
        nearest = (np.maximum(rows - path.upper, path.lower - rows) / levels).max()
        gap = max(abs(nearest), np.abs(complementarity_gaps(rows, start.prices, path.lower, path.upper) / levels).max())
        return _FIRST / float(np.clip(gap, _WARMEST, 1))

    def solve(self, firmness: float, optimise: Callable[[Search], str]) -> str:
        """One round. Gives what kept it from its aim, if anything did."""
        start = self.last
        self._levels, self._costs = self._levels_at(start), list[float]()
        if not len(self._unit) or firmness <= _FIRST * _GROWTH:  # the start may have been far off
            self._unit = self._natural_penalty(start)
        self._penalty = firmness * self._unit
        self._charged = self._task.charged(start.prices, self._penalty)
        try:
            return optimise(Search(self._charged, start.control, start.multiplier, self._tolerance, self._note))
        except _Enough:
            return ""

    def outgrew(self, before: _Reached) -> bool:
        """Whether the control has grown severalfold since then, on its way to bounds that are still far off."""
        grown = (rms(self.last.control) > _OUTGROWN * rms(before.control)).any()
        closer = self._violations(self.last).sum() < self._violations(before).sum()
        return bool(grown and closer and self.last.gap > _STAGNANT)

    def forget_penalty(self) -> None:
        self._unit = np.zeros(0)

    def _violations(self, point: _Reached) -> Array:
        """`(rows,)`: how far each row lies outside its bounds, as a share of its constraint's swing."""
        rows, path = point.values[self._first_row :], self._task.path
        return np.abs(rows - rows.clip(path.lower, path.upper)) / self._levels

    def _levels_at(self, point: _Reached) -> Array:
        return path_constraint_sizes(
            self._task, self._task.simulate(point.control, FEW_PATHS), point.values[self._first_row :]
        )

    def _natural_penalty(self, start: _Reached) -> Array:
        """`(rows,)`: that which curves the cost as much as it curves itself."""
        task, path = self._task, self._task.path
        metric = ScheduleScaling.at(task, EvaluatedSchedule.at(task, start.control), start.multiplier)
        energy, weight = metric.cost_unit(curvature := metric.curvature()), curvature * metric.dt
        reach = np.sqrt((column_gradients(task, start.control, path.shares) ** 2 * energy / weight).sum(axis=(1, 2)))
        reach = np.resize(reach, len(path))
        shares = np.maximum(path.shares, _LEAST_SHARE / len(path.sides))
        # Far from a broken bound, the penalty is that whose pull moves the control by its own size.
        distant = self._breaks(start) & (reach > _NO_REACH * self._levels)
        out_of_reach = np.where(distant, reach, self._levels) * self._levels
        return energy * shares / np.where(reach > _IN_REACH * self._levels, reach**2, out_of_reach)

    def _breaks(self, point: _Reached) -> Array:
        """`(rows,)`: whether the row's constraint is broken at any time."""
        path = self._task.path
        outside = self._violations(point) > _NEAR
        return np.resize(path.by_side(outside).any(axis=0), len(path))

    def _note(
        self, control: Array, multiplier: Array, *, residual: Mapping[str, float], converged: bool, **told: Any
    ) -> None:
        values, path = self._charged.all_values(control), self._charged.path
        rows = values[self._first_row :]
        gaps = np.abs(path.gaps(rows))
        self.last = _Reached(
            control, multiplier, path.prices(rows), values, float((gaps / self._levels).max()), residual
        )
        if converged:  # swings that were measured far from here could flatter the gap
            self.last = self.last._replace(gap=float((gaps / self._levels_at(self.last)).max()))
        met = self.last.gap <= (max(self._tolerance, _NEAR) if told["remark"] else self._tolerance)
        self._report(converged and met, told["check"], told["remark"])
        self._lingered += self._near
        if self._lingered > _LINGER:
            self.accept_nearly()
        self._costs.append(told["values"][0])
        idle = (
            len(self._costs) > _LOOK_BACK and np.ptp(self._costs[-_LOOK_BACK - 1 :]) <= _IDLE * self._penalty @ gaps**2
        )
        if (
            converged
            or (idle and self.last.gap > _NEAR)
            or max(residual.values()) <= min(_INEXACT * self.last.gap, _LOOSEST)
        ):
            raise _Enough

    def _report(self, converged: bool, check: float, remark: str) -> None:
        last = self.last
        residuals = {**last.residuals, "feasibility": max(last.residuals["feasibility"], last.gap)}
        self._task.report(
            last.control,
            np.concatenate([last.multiplier, last.prices]),
            residual=residuals,
            converged=converged,
            values=last.values,
            check=max(check, last.gap) if converged else check,
            remark=remark,
        )

    @property
    def _near(self) -> bool:
        return self.last.gap <= _NEAR and max(self.last.residuals.values()) <= KINK_TOLERANCE

    def accept_nearly(self) -> None:
        if self._near:
            self._report(True, _NEAR, NEARLY)

    @property
    def broken(self) -> bool:
        return bool(self._breaks(self.last).any())

    def nudge(self) -> None:
        move = _NUDGE * self._task.sizes[1] * generator(0, Stream.PROBE).uniform(-0.5, 1.5, self.last.control.shape)
        control = (self.last.control + move).clip(*self._task.control_bounds)
        if np.isfinite(values := self._task.all_values(control)).all():
            self.last = self.last._replace(control=control, values=values)
        self.last = self.last._replace(multiplier=0 * self.last.multiplier, prices=0 * self.last.prices, gap=np.inf)

    def infeasible(self) -> Exception:
        return self._task.infeasible(self.last.values, np.r_[np.full(self._first_row - 1, np.inf), self._levels])
