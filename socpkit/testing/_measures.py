"""The contract of a measure of risk."""

import contextlib
import math
import numbers
import warnings
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from socpkit._core.errors import ConvergenceWarning, ProblemError
from socpkit._core.registry import resolve
from socpkit._core.threads import reproducible
from socpkit._core.types import Array
from socpkit.measures import Measure
from socpkit.measures._audit import MISFIT, misfit
from socpkit.measures._base import Sum, outside_parts, weighed
from socpkit.problems import Problem
from socpkit.solvers._solve import solve
from socpkit.testing._clauses import Breach, clause, own_randomness, require, unchanged

_PATHS = 1000
_LEVEL = 4.0  # of positive values, whose spread is 1: the least of them is still clear of zero
_UNITS = 1.0, 0.05, 30.0  # in which the derivative is compared, since a missing factor may be near 1 in any one
_AWKWARD_UNITS = 1e-8, 1e-4, 1e4, 1e8
_HUGE = 1e100  # a measure that is beyond this has good reason to overflow at twice the values
_ALIKE = 0.1  # of a measure's size and swing: room for smoothing, and for a correction such as paths - 1
_NEARBY = 0.1  # controls so far from the answer must do no better, in a range of about 1


def check_measure(measure: Any) -> None:
    """Raise an `AssertionError` that names the clause, if a measure breaks its contract.

    `measure` is a registered name, a class or an instance. It is tried on positive values, and on values of both signs
    unless it refuses those or gives NaN. The parts of a sum are checked one by one, and then together.
    """
    whole = resolve("measures", measure)
    parts = outside_parts(whole) if isinstance(whole, Sum) else []
    for each in (*parts, whole):
        name = repr(each) if isinstance(each, Sum) else type(each).__name__
        with reproducible(), own_randomness(name), unchanged(name, each):
            trials = [_Trial(each, _LEVEL)] + [_Trial(each, 0.0)] * _takes_signs(each)
            for title, check, cure in _CLAUSES:
                for trial in trials:
                    with clause(name, title, cure):
                        check(trial)


def _takes_signs(measure: Measure) -> bool:
    with warnings.catch_warnings(), contextlib.suppress(Exception):
        warnings.simplefilter("ignore")
        return math.isfinite(weighed(measure, _Trial(measure, 0.0).values())[0])
    return False


def _scores(count: int) -> Array:
    """Evenly spread normals, in no order."""
    return np.random.default_rng(0).permutation(special.ndtri((np.arange(count) + 0.5) / count))


@attrs.frozen
class _Trial:
    """A measure on values that lie about a `level`."""

    measure: Measure
    level: float

    def values(self, count: int = _PATHS) -> Array:
        """Skewed, and off their level, so that no mistake cancels."""
        scores = _scores(count)
        return self.level - 0.3 + scores + 0.1 * scores**2

    def weigh(self, values: Array) -> tuple[float, Array]:
        try:
            return weighed(self.measure, values)
        except ProblemError as error:
            raise Breach(str(error).partition(". It must")[0]) from None

    def is_finite(self, values: Array) -> bool:
        with contextlib.suppress(OverflowError):
            return all(np.isfinite(part).all() for part in (*self.weigh(values), self.measure(values.copy())))
        return False

    def require_finite(self, values: Array, what: str) -> None:
        require(self.is_finite(values), f"its value or its derivative is NaN or infinite on {what}")

    def leeway(self, values: Array) -> float:
        value, slopes = self.weigh(values)
        return _ALIKE * (abs(value) + values.std() * np.abs(slopes).sum())


def _form(trial: _Trial) -> None:
    trial.weigh(values := trial.values())
    called = trial.measure(values.copy())
    require(isinstance(called, numbers.Real), f"calling it gave {called!r:.60}, not a number")
    trial.require_finite(values, f"values from {values.min():.2g} to {values.max():.2g}")


def _inputs_kept(trial: _Trial) -> None:
    for use in (trial.measure.weigh, trial.measure):
        use(values := trial.values())
        require(np.array_equal(values, trial.values()), "it wrote to the values")


def _determinism(trial: _Trial) -> None:
    first, _, second = (np.r_[trial.weigh(unit * trial.values())] for unit in (1, 2, 1))
    require(np.array_equal(first, second), "two uses on the same values differ")


def _order(trial: _Trial) -> None:
    value, slopes = trial.weigh(values := trial.values())
    for order in (values.argsort(), np.arange(len(values))[::-1]):
        other, moved = trial.weigh(values[order])
        require(abs(other - value) <= 1e-6 * trial.leeway(values), "its value changes with the order of the paths")
        require(
            np.abs(moved - slopes[order]).sum() <= 1e-6 * np.abs(slopes).sum(), "its slopes do not follow their paths"
        )


def _number_of_paths(trial: _Trial) -> None:
    once, often = trial.weigh(values := trial.values())[0], trial.weigh(np.tile(values, 4))[0]
    finding = f"it is {once:.4g}, but {often:.4g} if each path comes four times"
    require(abs(often - once) <= trial.leeway(values), finding)


@attrs.frozen
class _Divided(Measure):
    """A measure with the commonest mistake mended."""

    measure: Measure

    def weigh(self, values: Array) -> tuple[float, Array]:
        value, slopes = weighed(self.measure, values)
        return value, slopes / len(values)


def _derivative(trial: _Trial) -> None:
    for values in (unit * trial.values() for unit in _UNITS):
        if trial.is_finite(values) and (error := misfit(trial.measure, values)) > MISFIT:
            require(trial.weigh(values)[1].any(), "its derivative is zero, though its value moves")
            require(misfit(_Divided(trial.measure), values) > MISFIT, "its derivative lacks the factor 1 / paths")
            raise Breach(f"its derivative disagrees with differences of its value, by {error:.1e} of its size")


def _reported(trial: _Trial) -> None:
    smooth, true = trial.weigh(values := trial.values())[0], trial.measure(values.copy())
    require(abs(smooth - true) <= trial.leeway(values), f"weigh gives {smooth:.4g}, but calling it gives {true:.4g}")


def _ties(trial: _Trial) -> None:
    trial.require_finite(np.ceil(trial.values()), "whole numbers, many of which are equal")
    trial.require_finite(trial.level + np.tile([-1.0, 0.0, 1.0], 4), "values of which some equal their mean")
    for level in (trial.level, trial.level + 0.1, trial.level - 1):
        trial.require_finite(np.full(16, level), f"values that all equal {level:g}")


def _few_paths(trial: _Trial) -> None:
    for count in (1, 2, 3):
        trial.require_finite(trial.values(count), f"{count} path(s)")


def _awkward_units(trial: _Trial) -> None:
    for unit in _AWKWARD_UNITS:
        finite = values = unit * trial.values()
        while unit > 1 and not trial.is_finite(finite) and finite.std() > 1:
            finite = finite / 2
        if abs(trial.weigh(finite)[0]) < _HUGE or finite is values:
            trial.require_finite(values, f"values of about {unit:g}")


@attrs.frozen
class _Hedge(Problem):
    """The control narrows the outcome, and raises its mean. It is bounded, so that any measure has a minimum."""

    cost_measure: Measure
    initial_state: float

    horizon = 1.0
    control_lower, control_upper = -0.5, 0.8

    def drift(self, t: float, y: Array, u: Array) -> ArrayLike:
        return u**2

    def diffusion(self, t: float, y: Array, u: Array) -> ArrayLike:
        return (1 - u) / 2

    def terminal_cost(self, y: Array) -> ArrayLike:
        return y


def _small_solve(trial: _Trial) -> None:
    problem, scores = _Hedge(trial.measure, trial.level - 0.5), _scores(4 * _PATHS)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        options: dict[str, Any] = {"noise": scores[None, :, None], "scheme": "euler", "engine": "numpy"}
        solution = solve(problem, initial=0.1, progress=False, **options)
    require(solution.converged, f"the solve ended as {solution.status}")
    assert solution.control is not None
    near = (solution.control[0, 0] + _NEARBY * np.array([0, -1, 1])).clip(problem.control_lower, problem.control_upper)
    outcomes = [problem.initial_state + u**2 + (1 - u) / 2 * scores for u in near]
    found, *others = (trial.weigh(values)[0] for values in outcomes)
    finding = f"the solve stopped where the measure is {found:.4g}, but a control nearby gives {min(others):.4g}"
    require(found <= min(others) + _NEARBY**2 * trial.leeway(outcomes[0]), finding)


_CLAUSES: list[tuple[str, Callable[[_Trial], None], str]] = [
    ("form", _form, "Let weigh return a pair: a number, and its derivative in each value, shaped (paths,)."),
    ("inputs unchanged", _inputs_kept, "Copy the values before writing to them: use np.sort, not values.sort."),
    ("determinism", _determinism, "Let the result depend on the values and the measure's options alone."),
    ("order of paths", _order, "Treat all paths alike. After sorting, put each slope back: slopes[order] = weights."),
    ("number of paths", _number_of_paths, "Take means and shares of the paths, not sums and counts."),
    (
        "derivative",
        _derivative,
        "Give the slope in each path's value, which for a mean is 1 / paths, and smooth a measure that moves in steps.",
    ),
    ("reported value", _reported, "Let __call__ give what weigh does, but for smoothing; or leave it out."),
    ("ties", _ties, "All paths are equal at a fixed start. Do not divide by a spread of zero: its slope there is 0."),
    (
        "few paths",
        _few_paths,
        "A problem with no noise has one path. Do not divide by paths - 1, nor by an empty tail.",
    ),
    ("awkward units", _awkward_units, "Take the largest value out before exp, as scipy.special.logsumexp does."),
    ("small solve", _small_solve, "Make the value continuous, and the derivative right, on any values."),
]
