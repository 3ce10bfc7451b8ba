"""Sequential quadratic programming with the steps' own Hessian, for long horizons."""

from collections import deque

import numpy as np

from socpkit._core.types import Array
from socpkit.solvers._quasi_newton.optimisers import Scaled
from socpkit.solvers._quasi_newton.programme import Soft, best_step
from socpkit.solvers._quasi_newton.stages import Stages
from socpkit.solvers._task.task import PathRows

_LEAST_DAMPING, _FIRST_DAMPING, _MOST_DAMPING = 1e-6, 1e-3, 1e6  # of the curvature that the units suppose
_SHARES = 0.25 ** np.arange(4)  # of a step, that are tried before it is given up
_NEAR = 0.01  # of the control's size: within this of where it was read, a Hessian is kept
_MEMORY = 10  # steps


def stagewise(problem: Scaled, multiplier: Array) -> None:
    """A Hessian costs several gradients. So near the end one is kept, and Anderson's mixing makes up for its errors."""
    damping, energy, recent = _FIRST_DAMPING, problem.scales[0], deque[tuple[Array, Array]](maxlen=_MEMORY)
    stages, read_at = None, problem.current.z
    task, path = problem.task, problem.task.path
    while damping < _MOST_DAMPING:
        now = problem.current
        rows = task.all_values(now.point.control)[len(now.values) :] if len(path) else np.zeros(0)
        charges = path.prices(rows) if len(path) else rows
        if stages is None:
            stages, read_at = Stages.at(task, now.point.control, multiplier, charges, problem.unit, energy), now.z
        lower, upper = np.r_[problem.box.lb, problem.lower], np.r_[problem.box.ub, problem.upper]
        here = np.r_[now.z, now.values[1:]]
        try:
            move, prices = best_step(
                stages,
                damping,
                now.slopes,
                lower - here,
                upper - here,
                _soft(path, rows, charges, stages.row_units, energy),
            )
        except np.linalg.LinAlgError:
            return
        recent.append((now.z, move))
        mixed = [(1.0, _mixed(recent).clip(problem.box.lb, problem.box.ub))] * (len(recent) > 1)
        for share, z in (*mixed, *((share, now.z + share * move) for share in _SHARES)):  # noqa: B007
            if (trial := problem.at(z)) and _merit(problem, trial.values, prices) < _merit(problem, now.values, prices):
                break
        else:
            damping = max(100 * damping, 1.0)
            recent.clear()
            continue
        problem.accept(z)
        multiplier = prices * energy / problem.scales[1:]
        if np.linalg.norm(z - read_at) > _NEAR:
            stages, damping = (
                None,
                max(damping / 10, _LEAST_DAMPING) if share == 1 else 3 * max(damping, _FIRST_DAMPING) / share,
            )
            recent.clear()


def _soft(path: PathRows, rows: Array, prices: Array, units: Array, energy: float) -> Soft:
    penalty = np.ones(0) if path.penalty is None else path.penalty
    lower, upper = ((end - rows - path.multiplier / penalty) / units for end in (path.lower, path.upper))
    return Soft(penalty * units**2 / energy, prices * units / energy, lower, upper)


def _merit(problem: Scaled, values: Array, prices: Array) -> float:
    return values[0] + 2 * np.abs(prices) @ np.abs(values[1:] - values[1:].clip(problem.lower, problem.upper))


def _mixed(recent: deque[tuple[Array, Array]]) -> Array:
    """Of the points that the recent steps aimed at, the mix whose own step would be the shortest."""
    points, moves = map(np.array, zip(*recent, strict=True))
    shares = np.linalg.lstsq((moves[:-1] - moves[-1]).T, -moves[-1], rcond=1e-8)[0]
    aims = points + moves
    return aims[-1] + shares @ (aims[:-1] - aims[-1])
