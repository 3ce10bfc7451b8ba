"""One run of a SciPy optimiser on a `ScaledProblem`: SLSQP for a small problem, and L-BFGS-B for a large one.

Each takes the problem and an estimate of its k multipliers, in the problem's own units. Neither returns an answer.
They pass each iterate to `ScaledProblem.accept`, which reports it, and which raises an exception when the run or the
solve is over. So SciPy's own stopping tests are switched off. The optimisers see the cost and each constraint divided
by its entry in `problem.scales`, so the multipliers are converted to those units.

L-BFGS-B takes only a box. The constraints on totals are handled around it by the method of multipliers: minimise the
cost plus an `AugmentedLagrangian`, update the multipliers, raise the penalty, and repeat.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize

from socpkit._core.types import Array
from socpkit.solvers._quasi_newton.scaled import ScaledPoint, ScaledProblem
from socpkit.solvers._quasi_newton.tuning import TUNING
from socpkit.solvers._task.constraints import AugmentedLagrangian

_REFUSED_COST = 1e30  # stands for infinity, which SciPy's line searches cannot take
_ENDLESS_SLSQP = {"maxiter": 10**6, "ftol": 1e-24}
_ENDLESS_LBFGSB = {"ftol": 0, "gtol": 0, "maxiter": 10**6, "maxfun": 10**7}


def run_slsqp(problem: ScaledProblem, multiplier: Array) -> None:
    """Run SLSQP, which keeps a dense Hessian and so suits a few hundred variables. It finds its own multipliers."""

    def values(z: Array) -> Array:
        trial = problem.evaluate(z)
        if trial is None:
            return np.concatenate([[_REFUSED_COST], problem.current.values[1:]])
        return trial.values

    def gradients(z: Array) -> Array:
        return problem.accept(z).gradients  # SLSQP asks for gradients only at the points that it accepts

    def constraint(kind: str, indices: Array, sign: float, bounds: Array) -> dict[str, Any]:
        return {
            "type": kind,
            "fun": lambda z: sign * (values(z)[1 + indices] - bounds[indices]),
            "jac": lambda z: sign * gradients(z)[1 + indices],
        }

    is_equality = problem.lower == problem.upper
    groups = [
        ("eq", np.flatnonzero(is_equality), 1.0, problem.lower),
        ("ineq", np.flatnonzero(np.isfinite(problem.lower) & ~is_equality), 1.0, problem.lower),
        ("ineq", np.flatnonzero(np.isfinite(problem.upper) & ~is_equality), -1.0, problem.upper),
    ]
    optimize.minimize(
        lambda z: values(z)[0],
        problem.current.z,
        jac=lambda z: gradients(z)[0].copy(),
        method="SLSQP",
        bounds=problem.box if problem.has_box else None,
        constraints=[constraint(kind, indices, sign, bounds) for kind, indices, sign, bounds in groups if len(indices)],
        options=_ENDLESS_SLSQP,
    )


def run_lbfgsb(problem: ScaledProblem, multiplier: Array) -> None:
    """Run the method of multipliers around L-BFGS-B, whose work and memory are linear in the variables."""
    tuning = TUNING.limited_memory
    multiplier = multiplier * problem.scales[1:] / problem.scales[0]
    penalty = tuning.first_penalty_in_box if problem.has_box else tuning.first_penalty
    last_violation = np.inf
    for _ in range(tuning.rounds):
        start = problem.current
        term = AugmentedLagrangian(problem.lower, problem.upper, multiplier, penalty)
        _PenalisedProblem(problem, term).minimise()

        next_multiplier = term.next_multiplier(problem.current.values[1:])
        violation = float(np.abs(next_multiplier - multiplier).max(initial=0)) / penalty
        is_stuck = problem.current is start and violation > last_violation / 2
        if violation < tuning.least_violation or is_stuck:
            return
        # A high penalty makes it slow to find which bounds are active, so in a box it rises only if it must.
        if not problem.has_box:
            penalty = min(penalty * tuning.penalty_growth, tuning.largest_penalty)
        elif violation > last_violation / tuning.fast_reduction:
            penalty = min(penalty * tuning.penalty_growth_in_box, tuning.largest_penalty)
        multiplier = next_multiplier
        last_violation = violation


class _PenalisedProblem:
    """The cost plus an augmented Lagrangian, in the variables x of L-BFGS-B: z = z₀ + length * precondition(x)."""

    def __init__(self, problem: ScaledProblem, term: AugmentedLagrangian) -> None:
        self._problem = problem
        self._term = term
        start = problem.current
        self._start = start
        self._start_value = self._value(start)
        is_active = term.next_multiplier(start.values[1:]) != 0
        self._precondition = _preconditioner(problem, start.gradients[1:][is_active], term.penalty)
        # L-BFGS-B first steps a distance of 1, so the unit of length is that of the projected gradient.
        self._length = self._projected_gradient_norm(start)

    def minimise(self) -> None:
        """Move the problem's current point to the minimum, no more exactly than the multipliers deserve."""
        if self._length == 0:
            return
        box = self._problem.box
        z = self._start.z
        optimize.minimize(
            self._objective,
            np.zeros(len(z)),
            jac=True,
            method="L-BFGS-B",
            bounds=optimize.Bounds((box.lb - z) / self._length, (box.ub - z) / self._length),
            callback=self._accept,
            options={"maxcor": TUNING.limited_memory.memory, **_ENDLESS_LBFGSB},
        )

    def _z(self, x: Array) -> Array:
        return self._start.z + self._length * self._precondition(x)

    def _value(self, point: ScaledPoint) -> float:
        return point.values[0] + self._term.value(point.values[1:])

    def _gradient(self, point: ScaledPoint) -> Array:
        return point.gradients[0] + self._term.next_multiplier(point.values[1:]) @ point.gradients[1:]

    def _projected_gradient_norm(self, point: ScaledPoint) -> float:
        box = self._problem.box
        descent = -self._precondition(self._gradient(point))
        return float(np.linalg.norm(np.clip(descent, box.lb - point.z, box.ub - point.z)))

    def _objective(self, x: Array) -> tuple[float, Array]:
        """Return the value and the gradient at x, for L-BFGS-B."""
        z = self._z(x)
        trial = self._problem.evaluate(z)
        value = np.inf if trial is None else self._value(trial)
        if trial is None or value > _REFUSED_COST:
            # Answer with a parabola whose minimum is a tenth of the way, which sends the line search back to there.
            # With the slope s at the start, that is s t - 5 s t², which at t = 1 has the value -4 s and the slope -9 s.
            current = self._problem.current
            current_gradient = self._gradient(current)
            value = self._value(current) + 4 * abs(current_gradient @ (z - current.z))
            gradient = -9 * current_gradient
        else:
            gradient = self._gradient(trial)
        return (value - self._start_value) / self._length**2, self._precondition(gradient) / self._length

    def _accept(self, x: Array) -> None:
        """Take an iterate, and stop L-BFGS-B once the error in the multipliers outweighs that in the minimum."""
        point = self._problem.accept(self._z(x))
        multiplier_change = np.linalg.norm(self._term.next_multiplier(point.values[1:]) - self._term.multiplier)
        enough = TUNING.limited_memory.inexactness * multiplier_change / self._term.penalty
        if self._projected_gradient_norm(point) < enough:
            raise StopIteration


def _preconditioner(problem: ScaledProblem, active: Array, penalty: Array | float) -> Callable[[Array], Array]:
    """Return the map (I + penalty AᵀA)^(-1/2), for the gradients A `(active, variables)` of the active constraints.

    It undoes the penalty's stiffness. But it would bend a box, so with one the map is the identity.
    """
    if problem.has_box or not len(active):
        return lambda x: x
    _, singular_values, directions = np.linalg.svd(active, full_matrices=False)
    shrinkage = 1 - 1 / np.sqrt(1 + penalty * singular_values**2)
    return lambda x: x - (shrinkage * (directions @ x)) @ directions
