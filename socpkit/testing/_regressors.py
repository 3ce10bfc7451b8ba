"""The contract of an estimator of conditional expectations."""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from socpkit._core.errors import OptionError
from socpkit._core.threads import reproducible
from socpkit._core.types import Array, StateFunction
from socpkit.regressors import ConditionalExpectation, Regression
from socpkit.regressors._base import Integrand
from socpkit.regressors._choice import as_estimator
from socpkit.regressors._sklearn import ScikitLearn
from socpkit.testing._clauses import clause, own_randomness, require, unchanged

_PATHS = 1000
_DT = 0.04
_LOOSE = 0.7  # of the spread of the truth: two cells on an axis meet it, and so does one nearest neighbour


def check_regressor(regressor: Any) -> None:
    """Raise an `AssertionError` that names the clause, if an estimator breaks its contract.

    `regressor` is as in `solve`. It is tried on one state and on two, unless its `check_size` refuses one of these.
    """
    estimator = as_estimator(regressor)
    name = repr(estimator) if isinstance(estimator, ScikitLearn) else type(estimator).__name__
    dims = [n for n in (1, 2) if _accepts(estimator, n)] or [1]
    # `prepare` takes the affine trend out of a regression's targets, which would let a `fit` of zeros pass.
    routes = (True, False) if isinstance(estimator, Regression) else (False,)
    with reproducible(), own_randomness(name), unchanged(name, estimator):
        for direct in routes:
            for title, check, cure in _CLAUSES if direct else _CLAUSES + _STEP_CLAUSES:
                for n in dims:
                    with clause(f"{name}{'.fit' * direct}, on {n} state(s),", title, cure):
                        check(_Trial(estimator, n, direct))


def _accepts(estimator: ConditionalExpectation, n: int) -> bool:
    try:
        estimator.check_size(n, n, 1, _PATHS)
    except OptionError:
        return False
    return True


@attrs.frozen
class _Trial:
    """An estimator with n states and n Brownian motions, reached through `fit` if `direct`, or else `prepare`."""

    estimator: Any
    n: int
    direct: bool

    def normal(self, seed: int, rows: int = _PATHS) -> Array:
        return np.random.default_rng(seed).standard_normal((rows, self.n))

    @property
    def increments(self) -> Array:
        return np.sqrt(_DT) * self.normal(0)

    @property
    def states(self) -> Array:
        return self.normal(1)

    @property
    def queries(self) -> Array:
        return self.normal(2, 400).clip(-2, 2)

    def expect(self, states: Array, f: Integrand) -> StateFunction:
        if self.direct:
            return self.estimator.fit(states, f(states, self.increments))
        return self.estimator.prepare(states, self.increments, _DT).expect(f)

    def values(self, function: StateFunction, queries: Array, outputs: int) -> Array:
        require(callable(function), f"it returned {function!r:.60}, not a function of states")
        values, wanted = np.array(function(queries), dtype=float), (len(queries), outputs)
        if self.direct and outputs == 1 and values.ndim == 1:
            values = values[:, None]
        require(values.shape == wanted, f"its function returned shape {values.shape}, not {wanted}")
        require(np.isfinite(values).all(), "its function returned NaN or infinity")
        return values

    def require_near(self, function: StateFunction, queries: Array, truth: Array) -> None:
        error = np.sqrt(np.mean((self.values(function, queries, truth.shape[1]) - truth) ** 2, axis=0))
        share = (error / truth.std(axis=0)).max()
        require(share <= _LOOSE, f"its error is {share:.0%} of the spread of the true values, above {_LOOSE:.0%}")


def _noisy(y: Array, dw: Array) -> Array:
    """Three unlike outputs, whose conditional expectation is their value at dw = 0."""
    return np.column_stack([2 + y[:, 0] + dw[:, 0], -3 - y[:, -1] - dw[:, -1], y[:, 0] + 0.3 * np.sin(y[:, -1])])


def _first_output(y: Array, dw: Array) -> Array:
    return _noisy(y, dw)[:, :1]


def _shapes(trial: _Trial) -> None:
    for outputs, f in ((1, _first_output), (3, _noisy)):
        function = trial.expect(trial.states, f)
        for rows in (7, 1):
            trial.values(function, trial.queries[:rows], outputs)


def _inputs_kept(trial: _Trial) -> None:
    states, increments, queries = trial.states, trial.increments, trial.queries
    if trial.direct:
        targets = _noisy(states, increments)
        kept = targets.copy()
        trial.estimator.fit(states, targets)(queries)
    else:
        step = trial.estimator.prepare(states, increments, _DT)
        targets = _noisy(step.nodes, 0 * step.nodes)
        kept = targets.copy()
        step.approximate(targets)
        step.expect(_noisy)(queries)
    require(np.array_equal(states, trial.states), "it wrote to the states")
    require(np.array_equal(increments, trial.increments), "it wrote to the increments")
    require(np.array_equal(targets, kept), "it wrote to the targets")
    require(np.array_equal(queries, trial.queries), "its function wrote to its argument")


def _constants(trial: _Trial) -> None:
    levels = np.array([3.0, -2.0])
    function = trial.expect(trial.states, lambda y, dw: np.tile(levels, (len(y), 1)))
    error = np.abs(trial.values(function, trial.queries, 2) / levels - 1).mean()
    require(error <= 0.05, f"it is off by {error:.0%} where every target is the same")


def _accuracy(trial: _Trial) -> None:
    truth = _noisy(trial.queries, 0 * trial.queries)
    trial.require_near(trial.expect(trial.states, _noisy), trial.queries, truth)


def _separate_rows(trial: _Trial) -> None:
    function, picked = trial.expect(trial.states, _noisy), [5, 0, 0, 3]
    together, apart = trial.values(function, trial.queries, 3)[picked], trial.values(function, trial.queries[picked], 3)
    require(np.allclose(together, apart, rtol=1e-5, atol=1e-5), "its value at one state changed with the other rows")


def _separate_fits(trial: _Trial) -> None:
    function = trial.expect(trial.states, _noisy)
    before = trial.values(function, trial.queries, 3)
    trial.expect(1 + 2 * trial.normal(3), lambda y, dw: -_noisy(y, dw))
    require(np.array_equal(before, trial.values(function, trial.queries, 3)), "a later fit changed an earlier function")


def _determinism(trial: _Trial) -> None:
    first, second = (trial.values(trial.expect(trial.states, _noisy), trial.queries, 3) for _ in range(2))
    require(np.array_equal(first, second), "two fits to the same data differ")


def _far_queries(trial: _Trial) -> None:
    function = trial.expect(trial.states, _noisy)
    for distance in (5, 1e2, 1e6):
        trial.values(function, distance * np.sign(trial.queries[:16]), 3)


def _coincident(trial: _Trial) -> None:
    if trial.n > 1:
        states, queries = trial.states, trial.queries
        states[:, 1] = queries[:, 1] = 0.5
        trial.require_near(trial.expect(states, _first_output), queries, 2 + queries[:, :1])
    if not trial.direct:  # `fit` is not called where all paths coincide
        start = np.full((_PATHS, trial.n), 0.5)
        values = trial.values(trial.expect(start, _noisy), start[:1], 3)
        require(
            np.allclose(values, _noisy(start, 0 * start)[:1], atol=0.1), "it is wrong where all paths are one point"
        )


def _uneven_scales(trial: _Trial) -> None:
    scale = np.array([1e3, 1e-3])[: trial.n]
    # A `fit` may miss the narrow state, as plain nearest neighbours do, for the affine trend still follows it.
    followed = 1 if trial.direct else trial.n
    function = trial.expect((5 + trial.states) * scale, lambda y, dw: (y / scale - 5 + dw)[:, :followed])
    trial.require_near(function, (5 + trial.queries) * scale, trial.queries[:, :followed])


def _increments(trial: _Trial) -> None:
    function = trial.expect(trial.states, lambda y, dw: dw**2 / _DT)
    means = trial.values(function, trial.queries, trial.n).mean(axis=0)
    require(np.abs(means - 1).max() <= 0.35, f"it finds E[ΔW²] to be {means.round(2)} times dt")


def _step_interface(trial: _Trial) -> None:
    earlier = trial.estimator.prepare(trial.states, trial.increments, _DT)
    for shift in (0.01, 3.0):
        step = trial.estimator.prepare(shift + trial.states, trial.increments, _DT, earlier)
        nodes, queries = np.asarray(step.nodes), shift + trial.queries
        require(nodes.shape[1:] == (trial.n,), f"its nodes have shape {nodes.shape}, not (rows, {trial.n})")
        trial.require_near(step.approximate(2 * nodes), queries, 2 * queries)
        estimate, carry = step.expect_and_carry(_noisy)
        trial.require_near(estimate, queries, _noisy(queries, 0 * queries))
        trial.require_near(carry, nodes, _noisy(nodes, 0 * nodes))


_Clause = tuple[str, Callable[[_Trial], None], str]

_CLAUSES: list[_Clause] = [
    ("shapes", _shapes, "Return a function from (rows, n) to (rows, outputs), for any number of each."),
    ("inputs unchanged", _inputs_kept, "Copy an array before writing to it."),
    ("determinism", _determinism, "Make a seeded generator in each fit, as in np.random.default_rng(0)."),
    ("separate fits", _separate_fits, "Keep what is fitted in the returned function, and nothing on self."),
    ("separate rows", _separate_rows, "Take means and scales from the sample, not from the queries."),
    ("constants", _constants, "Fit an intercept, or make the weights sum to one."),
    ("accuracy", _accuracy, "Fit each column of the targets as a function of all the states."),
    ("far queries", _far_queries, "Give an empty cell, or a state beyond the sample, the nearest fitted value."),
    ("coincident paths", _coincident, "Allow for a state that does not vary: do not divide by its spread."),
    ("uneven scales", _uneven_scales, "Standardise the states before fitting."),
]
_STEP_CLAUSES: list[_Clause] = [
    ("increments", _increments, "Take the mean of f, not its median, over increments of variance dt."),
    ("step interface", _step_interface, "Give the step nodes, approximate and expect; use `previous` only as a start."),
]
