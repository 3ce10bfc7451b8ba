"""Find a schedule that meets the constraints on totals, or evidence that there is none.

Solvers for schedules turn to this when the linearised constraints lead nowhere. It ignores the cost, and minimises the
*distance*: the Euclidean norm of the constraints' scaled violations. It makes several attempts with L-BFGS-B, and
guards against three ways in which a local method would wrongly give up:

- At a saddle the gradient vanishes, so each later attempt starts a little aside.
- On a plateau, as where a chance is 0 or 1, the third attempt starts from a scan of far larger and smaller controls.
- A narrow band may be stepped over, so schedules that miss it on opposite sides are bisected.

There are m controls and k constraints on totals.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

from socpkit._core.seeds import Stream, generator
from socpkit._core.types import Array
from socpkit.solvers.toolkit._scaling import EvaluatedSchedule, ScheduleScaling
from socpkit.solvers.toolkit._sizes import rms


class FeasibilityTuning(NamedTuple):
    """The effort that is spent before the constraints are called infeasible.

    Attributes
    ----------
    target_distance : float
        The distance at which the search stops. It is well inside the solvers' default tolerance.
    feasible_distance : float
        The distance that still counts as feasible if the search gets no further.
    attempts : int
        The most runs of L-BFGS-B.
    iterations, least_decrease : int, float
        The `maxiter` and the `ftol` of each run. A new run in new units does more than a long one.
    scan_attempt : int
        The attempt, counted from 0, that starts from the scan. The search is never called stuck before it.
    stuck_ratio : float
        An attempt that leaves more than this share of the distance has gained nothing.
    perturbation : float
        The share of a control's size by which a later attempt starts aside.
    scan_exponents : tuple of (start, stop, step)
        The powers of ten, times a control's size, that the scan tries. That size may be far too small. They lie closest
        where a narrow target is likeliest.
    scan_halvings : int
        The scan also halves the control, up to one less than this many times.
    scan_paths : int
        The paths on which the scan is screened. Only promising controls are tried on all.
    scan_crossings : int
        The most controls of the scan that overshoot a bound and are bisected.
    edge_bisections : int
        The halvings that find where a region begins. Its edge need not be exact.
    band_bisections : int
        The most halvings that look for a band. A step from a plateau may overshoot it by many powers of ten.
    """

    target_distance: float = 1e-7
    feasible_distance: float = 1e-6
    attempts: int = 12
    iterations: int = 100
    least_decrease: float = 1e-11
    scan_attempt: int = 2
    stuck_ratio: float = 0.99
    perturbation: float = 0.01
    scan_exponents: tuple[tuple[float, float, float], ...] = ((-3, -1, 0.25), (-1, 4, 0.02), (4, 18.1, 0.25))
    scan_halvings: int = 60
    scan_paths: int = 8
    scan_crossings: int = 3
    edge_bisections: int = 24
    band_bisections: int = 80


TUNING = FeasibilityTuning()


def sign_patterns(m: int) -> Array:
    """Return directions `(2 or 4, m)` in which to probe m controls: all up, alternating, and the opposite of each."""
    patterns = np.array([np.ones(m), (-1.0) ** np.arange(m)])[: min(m, 2)]
    return np.vstack([patterns, -patterns])


def nearest_feasible(scaling: ScheduleScaling, point: EvaluatedSchedule) -> tuple[EvaluatedSchedule, bool]:
    """Search from a schedule for one that meets the constraints on totals, whatever its cost.

    The search is local, with a coarse scan of far controls. So it gives evidence of infeasibility, and not a proof.

    Parameters
    ----------
    scaling : ScheduleScaling
        The problem, and its units near `point`.
    point : EvaluatedSchedule
        Where to start.

    Returns
    -------
    best : EvaluatedSchedule
        The schedule with the least violation that was found.
    may_be_feasible : bool
        False only if `best` violates the constraints, and the search could get no nearer. It is true if the search ran
        out of attempts, or was stopped by controls at which the model fails.
    """
    return _FeasibilitySearch(scaling, point).run()


class _FeasibilitySearch:
    """One call of `nearest_feasible`, with the best schedule that it has seen."""

    def __init__(self, scaling: ScheduleScaling, start: EvaluatedSchedule) -> None:
        self._task = scaling.task
        self._scaling = scaling
        self._scale = scaling.constraint_scale(start)
        self._start = start
        self._best = start
        self._model_failed = False  # in the last attempt. The edge of the model's domain proves nothing
        self._by_violated_sides: dict[bytes, EvaluatedSchedule] = {}  # a schedule for each way of missing the bounds
        self._remember_sides(EvaluatedSchedule.at(self._task, self._task.initial))

    def run(self) -> tuple[EvaluatedSchedule, bool]:
        """Make attempts until the constraints are met, or until one gains nothing."""
        stuck = False
        for attempt in range(TUNING.attempts):
            distance_before = self._distance(self._best.values)
            self._model_failed = False
            if distance_before <= TUNING.target_distance:
                break
            self._minimise_distance(self._starting_control(attempt), distance_before)
            self._bisect_opposite_misses()
            gained_nothing = self._distance(self._best.values) > TUNING.stuck_ratio * distance_before
            stuck = attempt >= TUNING.scan_attempt and gained_nothing
            if stuck:
                break

        best = self._best
        if self._distance(best.values) == 0 < self._distance(self._start.values):
            # Deep inside, the constraints may be flat, and an optimiser would not see them until it had left again.
            edge = self._first_passing(self._start.control, best.control, lambda distance: distance == 0)
            best = EvaluatedSchedule.at(self._task, edge)
        is_feasible = self._distance(best.values) <= TUNING.feasible_distance
        return best, is_feasible or self._model_failed or not stuck

    def _violation(self, values: Array) -> Array:
        """Return the signed violations `(..., k)`, from the cost and the constraints `(..., 1 + k)`."""
        return self._scaling.constraints.violation(values[..., 1:])

    def _distance(self, values: Array) -> float:
        return float(np.linalg.norm(self._violation(values) / self._scale))

    def _keep_if_best(self, point: EvaluatedSchedule) -> None:
        if self._distance(point.values) < self._distance(self._best.values):
            self._best = point

    def _remember_sides(self, point: EvaluatedSchedule) -> None:
        self._by_violated_sides[np.sign(self._violation(point.values)).tobytes()] = point

    def _starting_control(self, attempt: int) -> Array:
        """Return the best control so far. After the first attempt it is moved aside, each time the other way."""
        control = self._best.control
        if attempt > 0:
            factors = generator(0, Stream.PROBE).uniform(0.5, 1.5, control.shape)
            control = control + (-1) ** attempt * TUNING.perturbation * self._task.sizes[1] * factors
        control = control.clip(*self._task.control_bounds)
        if attempt == TUNING.scan_attempt:
            return self._leave_plateau(control)
        return control

    def _minimise_distance(self, start: Array, distance_unit: float) -> None:
        """Run L-BFGS-B on half the squared distance, in units in which both it and the schedule have a norm near 1."""
        unit = np.broadcast_to(np.maximum(self._scaling.control_sizes, rms(start)) * np.sqrt(len(start)), start.shape)

        def objective(z: Array) -> tuple[float, Array]:
            """Return the value and the gradient at z, and keep the schedule if it is the best."""
            trial = EvaluatedSchedule.at(self._task, z.reshape(start.shape) * unit)
            if not trial.finite:  # answer with a high value, which sends the line search back
                self._model_failed = True
                return 4 * (self._distance(self._best.values) / distance_unit) ** 2 + 1, np.zeros(z.size)
            self._keep_if_best(trial)
            self._remember_sides(trial)
            if self._distance(trial.values) <= TUNING.target_distance:
                return 0.0, np.zeros(z.size)
            violation = self._violation(trial.values) / self._scale / distance_unit
            gradient = np.tensordot(violation / self._scale / distance_unit, trial.gradients[1:], axes=1) * unit
            return float(violation @ violation) / 2, gradient.ravel()

        lower, upper = self._task.control_bounds
        box = optimize.Bounds((lower / unit).ravel(), (upper / unit).ravel())
        options = {"maxiter": TUNING.iterations, "ftol": TUNING.least_decrease, "gtol": 0}
        optimize.minimize(objective, (start / unit).ravel(), method="L-BFGS-B", jac=True, bounds=box, options=options)

    def _bisect_opposite_misses(self) -> None:
        """Look between the best schedule and each other one that misses a constraint on its opposite side."""
        for other in self._by_violated_sides.values():
            control = self._within_band(self._best.control, self._best.values, other.control, other.values)
            if control is None:
                continue
            point = EvaluatedSchedule.at(self._task, control)
            if point.finite:
                self._keep_if_best(point)

    def _leave_plateau(self, control: Array) -> Array:
        """Scan far controls, and return one on the way to them that is nearer to feasible. Or else return `control`."""
        task = self._task
        values = task.values(control)
        goal = self._distance(values) / 2
        candidates = _far_controls(control, task.sizes[1]).clip(*task.control_bounds)
        rough_values = task.thinned(TUNING.scan_paths).values(candidates)
        for candidate, rough in zip(candidates, rough_values, strict=True):
            if self._distance(rough) < goal and self._distance(task.values(candidate)) < goal:
                return self._first_passing(control, candidate, lambda distance: distance < goal)

        overshoots = (self._violation(values) * self._violation(rough_values) < 0).any(axis=1)
        for candidate in candidates[overshoots][: TUNING.scan_crossings]:
            between = self._within_band(control, values, candidate, task.values(candidate))
            if between is not None:
                return between
        return control

    def _first_passing(self, start: Array, end: Array, passes: Callable[[float], bool]) -> Array:
        """Return the schedule nearest to `start`, on the way to `end`, whose distance passes a test that `end` does."""

        def side(control: Array) -> int:
            return 1 if passes(self._distance(self._task.values(control))) else -1

        return _bisect(start, end, side, TUNING.edge_bisections)

    def _within_band(self, start: Array, start_values: Array, end: Array, end_values: Array) -> Array | None:
        """Return a schedule that meets the first constraint which the two miss on opposite sides, if there is one."""
        start_signs = np.sign(self._violation(start_values))
        crossed = np.flatnonzero(start_signs * self._violation(end_values) < 0)
        if not len(crossed):
            return None
        constraint = crossed[0]

        def side(control: Array) -> float:
            return -start_signs[constraint] * self._violation(self._task.values(control))[constraint]

        return _bisect(start, end, side, TUNING.band_bisections)


def _far_controls(control: Array, sizes: Array) -> Array:
    """Return the schedules `(trials, steps, m)` of the scan: `control` plus constants, and then divided by 2, 4, ..."""
    exponents = np.concatenate([np.arange(*span) for span in TUNING.scan_exponents])
    shifts = (10.0**exponents)[:, None, None] * sign_patterns(len(sizes)) * sizes
    divisors = 2.0 ** np.arange(1, TUNING.scan_halvings)
    return np.concatenate([control + shifts.reshape(-1, 1, len(sizes)), control / divisors[:, None, None]])


def _bisect(start: Array, end: Array, side: Callable[[Array], float], halvings: int) -> Array:
    """Bisect between two schedules, where `side` is negative at `start` and positive at `end`.

    Return the first schedule at which it is zero, or else the last `end`. SciPy's bisection would not do: it may return
    either side, and its scalar cannot resolve a band that is many powers of ten narrower than the interval.
    """
    for _ in range(halvings):
        middle = (start + end) / 2
        side_of_middle = side(middle)
        if side_of_middle == 0:
            return middle
        if side_of_middle < 0:
            start = middle
        else:
            end = middle
    return end
