"""The contract of a measure of risk.

A measure maps outcomes `(paths,)` to a value and to that value's slopes in the outcomes. Each clause of its contract is
a function below, and the table `_CLAUSES` at the end gives them their names, their order and their cures. A clause gets
a `_MeasureCase`, which supplies fixed outcomes. There are two cases: one with positive outcomes, and one with outcomes
of both signs, which is skipped for a measure that is not defined there.
"""

import math
import numbers
import warnings
from typing import Any, NamedTuple

import attrs
import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from socpkit._core.errors import ConvergenceWarning, ProblemError
from socpkit._core.registry import resolve
from socpkit._core.threads import reproducible
from socpkit._core.types import Array
from socpkit.measures import Measure
from socpkit.measures._audit import MEASURE_DERIVATIVE_TOLERANCE, measure_derivative_error
from socpkit.measures._base import WEIGH_ADVICE, Sum, checked_weigh, user_written_terms
from socpkit.problems import Problem
from socpkit.solvers._solve import solve
from socpkit.testing._clauses import (
    Clause,
    ClauseViolation,
    attributes_unchanged,
    clause,
    global_random_state_unchanged,
    require,
)


class MeasureCheckTuning(NamedTuple):
    """The constants of `check_measure`.

    Attributes
    ----------
    paths : int
        The number of outcomes in most clauses.
    positive_centre : float
        The positive outcomes lie about this value. Their spread is 1, so the least of them is still clear of zero.
    tolerance : float
        Two values count as alike within this fraction of the measure's size. It leaves room for smoothing, and for a
        correction such as dividing by paths - 1.
    order_tolerance : float
        Reordering the paths may change the result by this fraction, which is for rounding alone.
    derivative_scales : tuple of float
        The derivative is tested on outcomes in each of these units, since a missing factor may be near 1 in any one.
    awkward_scales : tuple of float
        The measure must be finite on outcomes in each of these units.
    huge_value : float
        A measure that exceeds this has good reason to overflow on outcomes twice as large.
    solve_paths : int
        The number of paths in the small solve.
    neighbour_distance : float
        Controls this far from the answer of that solve must do no better. The control's range is about 1.
    """

    paths: int = 1000
    positive_centre: float = 4.0
    tolerance: float = 0.1
    order_tolerance: float = 1e-6
    derivative_scales: tuple[float, ...] = (1.0, 0.05, 30.0)
    awkward_scales: tuple[float, ...] = (1e-8, 1e-4, 1e4, 1e8)
    huge_value: float = 1e100
    solve_paths: int = 4000
    neighbour_distance: float = 0.1


TUNING = MeasureCheckTuning()


def check_measure(measure: Any) -> None:
    """Test a measure of risk for common mistakes.

    It is tried on positive outcomes, and on outcomes of both signs unless it refuses those or gives NaN. The terms of
    a sum that you wrote are checked one by one, and then the whole. These must hold:

    - `weigh` returns a number and its derivative ``(paths,)``, and that derivative agrees with finite differences.
    - Calling the measure gives about the same number as `weigh`.
    - It gives the same result each time, changes neither the outcomes nor itself, and uses no global random generator.
    - It depends neither on the order of the paths nor, much, on their number.
    - It is finite on equal outcomes, on very few paths, and in very small or large units.
    - A small problem with this measure in its cost is solved to a minimum.

    Parameters
    ----------
    measure : Measure, type or str
        The measure, its class, or its registered name.

    Raises
    ------
    AssertionError
        If the measure breaks its contract. The message names the clause and its cure.

    Examples
    --------
    >>> import socpkit
    >>> from socpkit.testing import check_measure
    >>> class MeanSquare(socpkit.Measure):
    ...     def weigh(self, values):
    ...         return (values**2).mean(), 2 * values
    >>> check_measure(MeanSquare)  # doctest: +ELLIPSIS
    Traceback (most recent call last):
        ...
    AssertionError: MeanSquare breaks the clause "derivative": its derivative lacks the factor 1 / paths. ...
    """
    whole = resolve("measures", measure)
    if isinstance(whole, Sum):
        for part in user_written_terms(whole):
            _check_clauses(part, owner=type(part).__name__)
        _check_clauses(whole, owner=repr(whole))
    else:
        _check_clauses(whole, owner=type(whole).__name__)


def _check_clauses(measure: Measure, owner: str) -> None:
    """Test every clause on each case that the measure accepts."""
    with reproducible(), global_random_state_unchanged(owner), attributes_unchanged(owner, measure):
        cases = [_MeasureCase(measure, centre=TUNING.positive_centre)]
        both_signs = _MeasureCase(measure, centre=0.0)
        if both_signs.is_accepted():
            cases.append(both_signs)

        for name, test, cure in _CLAUSES:
            for case in cases:
                with clause(owner, name, cure):
                    test(case)


def _normal_scores(count: int) -> Array:
    """Return evenly spread quantiles of the standard normal distribution, in a fixed random order."""
    scores = special.ndtri((np.arange(count) + 0.5) / count)
    return np.random.default_rng(0).permutation(scores)


@attrs.frozen
class _MeasureCase:
    """A measure, with outcomes that lie about `centre` to try it on."""

    measure: Measure
    centre: float

    def values(self, paths: int = TUNING.paths) -> Array:
        """Return a new array of the outcomes. They are skewed and a little off centre, so that no mistake cancels."""
        scores = _normal_scores(paths)
        return self.centre - 0.3 + scores + 0.1 * scores**2

    def is_accepted(self) -> bool:
        """Return whether the measure is defined on these outcomes at all."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                value, _ = checked_weigh(self.measure, self.values())
            except Exception:
                return False
        return math.isfinite(value)

    def weigh(self, values: Array) -> tuple[float, Array]:
        """Return the measure's value and slopes. A result of the wrong form violates the clause at hand."""
        try:
            return checked_weigh(self.measure, values)
        except ProblemError as error:
            finding = str(error).removesuffix(f". {WEIGH_ADVICE}")  # The clause adds a cure of its own.
            raise ClauseViolation(finding) from None

    def is_finite(self, values: Array) -> bool:
        """Return whether the value, the slopes and the reported value are all finite."""
        try:
            value, slopes = self.weigh(values)
            reported = self.measure(values.copy())
        except OverflowError:
            return False
        return all(np.isfinite(result).all() for result in (value, slopes, reported))

    def require_finite(self, values: Array, description: str) -> None:
        """Require finite results on the outcomes that have this description."""
        require(self.is_finite(values), f"its value or its derivative is NaN or infinite on {description}")

    def tolerance(self, values: Array) -> float:
        """Return how far two values of the measure may differ and count as alike.

        Its size is the value, plus the most that it could move if each outcome moved by one standard deviation.
        """
        value, slopes = self.weigh(values)
        return TUNING.tolerance * (abs(value) + values.std() * np.abs(slopes).sum())


def _check_form(case: _MeasureCase) -> None:
    values = case.values()
    case.weigh(values)
    reported = case.measure(values.copy())
    require(isinstance(reported, numbers.Real), f"calling it gave {reported!r:.60}, not a number")
    case.require_finite(values, f"values from {values.min():.2g} to {values.max():.2g}")


def _check_inputs_unchanged(case: _MeasureCase) -> None:
    for function in (case.measure.weigh, case.measure):
        values = case.values()
        function(values)
        require(np.array_equal(values, case.values()), "it wrote to the values")


def _check_determinism(case: _MeasureCase) -> None:
    """Require the same result twice, with a use on other outcomes in between."""
    first_value, first_slopes = case.weigh(case.values())
    case.weigh(2 * case.values())
    second_value, second_slopes = case.weigh(case.values())
    agree = first_value == second_value and np.array_equal(first_slopes, second_slopes)
    require(agree, "two uses on the same values differ")


def _check_order_of_paths(case: _MeasureCase) -> None:
    """Require that sorting or reversing the outcomes keeps the value, and moves each slope with its outcome."""
    values = case.values()
    value, slopes = case.weigh(values)
    for order in (values.argsort(), np.arange(len(values))[::-1]):
        reordered_value, reordered_slopes = case.weigh(values[order])
        value_change = abs(reordered_value - value)
        allowed = TUNING.order_tolerance * case.tolerance(values)
        require(value_change <= allowed, "its value changes with the order of the paths")
        slope_change = np.abs(reordered_slopes - slopes[order]).sum()
        require(slope_change <= TUNING.order_tolerance * np.abs(slopes).sum(), "its slopes do not follow their paths")


def _check_number_of_paths(case: _MeasureCase) -> None:
    values = case.values()
    value, _ = case.weigh(values)
    repeated_value, _ = case.weigh(np.tile(values, 4))
    finding = f"it is {value:.4g}, but {repeated_value:.4g} if each path comes four times"
    require(abs(repeated_value - value) <= case.tolerance(values), finding)


@attrs.frozen
class _SlopesDividedByPaths(Measure):
    """A measure with the commonest mistake mended. If this one is right, the finding can name that mistake."""

    measure: Measure

    def weigh(self, values: Array) -> tuple[float, Array]:
        value, slopes = checked_weigh(self.measure, values)
        return value, slopes / len(values)


def _check_derivative(case: _MeasureCase) -> None:
    """Require that the slopes agree with finite differences. If they do not, give the most specific finding."""
    for scale in TUNING.derivative_scales:
        values = scale * case.values()
        if not case.is_finite(values):
            continue
        error = measure_derivative_error(case.measure, values)
        if error > MEASURE_DERIVATIVE_TOLERANCE:
            _, slopes = case.weigh(values)
            require(slopes.any(), "its derivative is zero, though its value moves")
            error_if_divided = measure_derivative_error(_SlopesDividedByPaths(case.measure), values)
            require(error_if_divided > MEASURE_DERIVATIVE_TOLERANCE, "its derivative lacks the factor 1 / paths")
            raise ClauseViolation(f"its derivative disagrees with differences of its value, by {error:.1e} of its size")


def _check_reported_value(case: _MeasureCase) -> None:
    values = case.values()
    smooth, _ = case.weigh(values)
    reported = case.measure(values.copy())
    finding = f"weigh gives {smooth:.4g}, but calling it gives {reported:.4g}"
    require(abs(smooth - reported) <= case.tolerance(values), finding)


def _check_ties(case: _MeasureCase) -> None:
    case.require_finite(np.ceil(case.values()), "whole numbers, many of which are equal")
    case.require_finite(case.centre + np.tile([-1.0, 0.0, 1.0], 4), "values of which some equal their mean")
    for value in (case.centre, case.centre + 0.1, case.centre - 1):
        case.require_finite(np.full(16, value), f"values that all equal {value:g}")


def _check_few_paths(case: _MeasureCase) -> None:
    for paths in (1, 2, 3):
        case.require_finite(case.values(paths), f"{paths} path(s)")


def _check_awkward_units(case: _MeasureCase) -> None:
    """Require finite results in very small and very large units, unless the true value is too large for a float."""
    for scale in TUNING.awkward_scales:
        values = scale * case.values()
        if not _must_overflow(case, values):
            case.require_finite(values, f"values of about {scale:g}")


def _must_overflow(case: _MeasureCase, values: Array) -> bool:
    """Return whether the measure overflows, and is already huge where halving the outcomes first makes it finite."""
    halvings = 0
    while values.std() > 1 and not case.is_finite(values):
        values = values / 2
        halvings += 1
    if halvings == 0:
        return False
    value, _ = case.weigh(values)
    return not abs(value) < TUNING.huge_value


@attrs.frozen
class _Hedging(Problem):
    """A control that narrows the outcome but raises its mean. It is bounded, so that any measure has a minimum.

    In one step the outcome is initial_state + u² + (1 - u) Z / 2, for a standard normal Z.
    """

    cost_measure: Measure
    initial_state: float

    horizon = 1.0
    control_lower = -0.5
    control_upper = 0.8

    def drift(self, t: float, y: Array, u: Array) -> ArrayLike:
        return u**2

    def diffusion(self, t: float, y: Array, u: Array) -> ArrayLike:
        return (1 - u) / 2

    def terminal_cost(self, y: Array) -> ArrayLike:
        return y


def _check_small_solve(case: _MeasureCase) -> None:
    """Require that a one-step problem with this measure converges, to a control that beats both its neighbours."""
    problem = _Hedging(case.measure, initial_state=case.centre - 0.5)
    scores = _normal_scores(TUNING.solve_paths)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        increments = scores[None, :, None]  # (steps, paths, Brownian motions)
        solution = solve(problem, initial=0.1, noise=increments, scheme="euler", engine="numpy", progress=False)
    require(solution.converged, f"the solve ended as {solution.status}")
    assert solution.control is not None

    def outcomes_under(control: float) -> Array:
        u = np.clip(control, problem.control_lower, problem.control_upper)
        return problem.initial_state + u**2 + (1 - u) / 2 * scores

    answer = solution.control[0, 0]
    distance = TUNING.neighbour_distance
    value, _ = case.weigh(outcomes_under(answer))
    value_below, _ = case.weigh(outcomes_under(answer - distance))
    value_above, _ = case.weigh(outcomes_under(answer + distance))
    best_nearby = min(value_below, value_above)

    # Near a minimum, the measure changes with the square of the distance.
    allowed = distance**2 * case.tolerance(outcomes_under(answer))
    finding = f"the solve stopped where the measure is {value:.4g}, but a control nearby gives {best_nearby:.4g}"
    require(value <= best_nearby + allowed, finding)


_CLAUSES = [
    Clause(
        "form",
        _check_form,
        "Let weigh return a pair: a number, and its derivative in each value, shaped (paths,).",
    ),
    Clause(
        "inputs unchanged",
        _check_inputs_unchanged,
        "Copy the values before writing to them: use np.sort, not values.sort.",
    ),
    Clause(
        "determinism",
        _check_determinism,
        "Let the result depend on the values and the measure's options alone.",
    ),
    Clause(
        "order of paths",
        _check_order_of_paths,
        "Treat all paths alike. After sorting, put each slope back: slopes[order] = weights.",
    ),
    Clause(
        "number of paths",
        _check_number_of_paths,
        "Take means and shares of the paths, not sums and counts.",
    ),
    Clause(
        "derivative",
        _check_derivative,
        "Give the slope in each path's value, which for a mean is 1 / paths, and smooth a measure that moves in steps.",
    ),
    Clause(
        "reported value",
        _check_reported_value,
        "Let __call__ give what weigh does, but for smoothing; or leave it out.",
    ),
    Clause(
        "ties",
        _check_ties,
        "All paths are equal at a fixed start. Do not divide by a spread of zero: its slope there is 0.",
    ),
    Clause(
        "few paths",
        _check_few_paths,
        "A problem with no noise has one path. Do not divide by paths - 1, nor by an empty tail.",
    ),
    Clause(
        "awkward units",
        _check_awkward_units,
        "Take the largest value out before exp, as scipy.special.logsumexp does.",
    ),
    Clause(
        "small solve",
        _check_small_solve,
        "Make the value continuous, and the derivative right, on any values.",
    ),
]
