"""How far a result is from the known answer."""

import numpy as np
from numpy.typing import ArrayLike

from socpkit import ExactSolution
from socpkit._core.types import Array

LEFT_END, MIDPOINT = 0.0, 0.5


def control_error(control: Array, exact: ExactSolution, horizon: float, where: float = MIDPOINT) -> float:
    """sqrt(Δt Σ |u_n − u*(t_n + where Δt)|²). A first-order step aims at the left end, a second-order one midway."""
    assert exact.control is not None
    dt = horizon / len(control)
    wanted = np.array([exact.control((step + where) * dt) for step in range(len(control))])
    return float(np.sqrt(dt * ((control - wanted) ** 2).sum()))


def held_error(control: Array, exact: ExactSolution, horizon: float) -> float:
    """The L² distance from u* to the schedule as a step function, by Gauss's rule within each step."""
    points, weights = np.polynomial.legendre.leggauss(3)
    return float(np.sqrt(weights @ [control_error(control, exact, horizon, (1 + x) / 2) ** 2 for x in points] / 2))


def multiplier_error(multiplier: ArrayLike, exact: ExactSolution) -> float | None:
    return None if exact.multiplier is None else float(np.abs(np.subtract(multiplier, exact.multiplier)).max())


def cost_error(cost: float, exact: ExactSolution) -> float | None:
    return None if exact.cost is None else abs(cost - exact.cost)
