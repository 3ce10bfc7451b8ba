"""The contract of an estimator of conditional expectations.

An estimator is asked for E[f(y, ΔW) | y] as a function of the state y. Solvers ask through
`prepare(states, increments, dt)`, which returns a *step*, and then `step.expect(f)`. A `Regression` implements that
with its own `fit(states, targets)`. It is tested by both routes, because `prepare` takes the affine trend out of the
targets first, and so would let a `fit` that returns zeros pass.

Each clause is a function below, and the tables at the end give them their names, their order and their cures. A clause
gets a `_RegressorCase`, which supplies fixed normal states and increments in n = 1 or 2 dimensions.
"""

from typing import Any, NamedTuple

import attrs
import numpy as np

from socpkit._core.errors import OptionError
from socpkit._core.threads import reproducible
from socpkit._core.types import Array, StateFunction
from socpkit.regressors import ConditionalExpectation, Regression
from socpkit.regressors._base import Integrand
from socpkit.regressors._choice import as_estimator
from socpkit.regressors._sklearn import ScikitLearn
from socpkit.testing._clauses import Clause, attributes_unchanged, clause, global_random_state_unchanged, require


class RegressorCheckTuning(NamedTuple):
    """The constants of `check_regressor`.

    Attributes
    ----------
    paths : int
        The number of states in a fit.
    queries : int
        The number of states at which a fitted function is read. They lie within two standard deviations of the mean.
    dt : float
        The length of the step, and so the variance of the increments. The noise is then a fifth of the signal.
    max_error : float
        The largest root mean square error, as a fraction of the true values' standard deviation. It is so loose that
        two cells on an axis meet it, and so does one nearest neighbour.
    max_constant_error : float
        The largest relative error in a constant, which leaves room for a little shrinkage or unfinished training.
    max_point_error : float
        The largest error where all paths are at one point, so that the estimate is a plain mean.
    max_variance_error : float
        The largest relative error in E[ΔW²]. The median of ΔW² is 55% too low, and so fails.
    row_tolerance : float
        A value may change by this much with the other rows of the query, which allows for single precision.
    far_distances : tuple of float
        A fitted function must be finite this many standard deviations from the data.
    """

    paths: int = 1000
    queries: int = 400
    dt: float = 0.04
    max_error: float = 0.7
    max_constant_error: float = 0.05
    max_point_error: float = 0.1
    max_variance_error: float = 0.35
    row_tolerance: float = 1e-5
    far_distances: tuple[float, ...] = (5, 1e2, 1e6)


TUNING = RegressorCheckTuning()


def check_regressor(regressor: Any) -> None:
    """Test an estimator of conditional expectations for common mistakes.

    It is tried on one state and on two, unless its `check_size` refuses one of these. These must hold:

    - Its fitted functions map ``(rows, n)`` to ``(rows, outputs)``, and treat each row separately.
    - It gives the same fit each time, changes neither its inputs, its earlier fits nor itself, and uses no global
      random generator.
    - It recovers constants, and smooth functions roughly, even if the states have very different scales.
    - It is finite far from the data, and copes with a state that is the same on all paths.
    - It takes the mean over the Brownian increments, and the step from its `prepare` has all the members of one.

    Parameters
    ----------
    regressor : ConditionalExpectation, type, str or scikit-learn regressor
        The estimator, in any form that `socpkit.solve` takes.

    Raises
    ------
    AssertionError
        If the estimator breaks its contract. The message names the clause and its cure.

    Examples
    --------
    >>> import numpy as np
    >>> from socpkit.regressors import Regression
    >>> from socpkit.testing import check_regressor
    >>> class Flat(Regression):
    ...     def fit(self, states, targets):
    ...         mean = targets.mean(axis=0)
    ...         return lambda y: np.tile(mean, (len(y), 1))
    >>> check_regressor(Flat)  # doctest: +ELLIPSIS
    Traceback (most recent call last):
        ...
    AssertionError: Flat.fit, on 1 state(s), breaks the clause "accuracy": ...
    """
    estimator = as_estimator(regressor)
    owner = repr(estimator) if isinstance(estimator, ScikitLearn) else type(estimator).__name__
    dimensions = [n for n in (1, 2) if _accepts_dimension(estimator, n)]
    if not dimensions:  # Trying it anyway makes the check fail with the reason.
        dimensions = [1]

    with reproducible(), global_random_state_unchanged(owner), attributes_unchanged(owner, estimator):
        if isinstance(estimator, Regression):
            cases = [_RegressorCase(estimator, n, through_fit=True) for n in dimensions]
            _check_clauses(_CLAUSES, cases, f"{owner}.fit")
        cases = [_RegressorCase(estimator, n, through_fit=False) for n in dimensions]
        _check_clauses(_CLAUSES + _STEP_CLAUSES, cases, owner)


def _accepts_dimension(estimator: ConditionalExpectation, n: int) -> bool:
    """Return whether the estimator takes n states with n Brownian motions."""
    try:
        estimator.check_size(n, n, 1, TUNING.paths)
    except OptionError:
        return False
    return True


def _check_clauses(clauses: list[Clause], cases: list["_RegressorCase"], owner: str) -> None:
    for name, test, cure in clauses:
        for case in cases:
            with clause(f"{owner}, on {case.n} state(s),", name, cure):
                test(case)


@attrs.frozen
class _RegressorCase:
    """An estimator with n states and n Brownian motions, which is reached through `fit` or else through `prepare`.

    Each property makes a new array with the same contents, so a clause can tell whether the estimator wrote to one.
    """

    estimator: Any
    n: int
    through_fit: bool

    def normals(self, seed: int, rows: int = TUNING.paths) -> Array:
        """Return fixed standard normal numbers `(rows, n)`."""
        return np.random.default_rng(seed).standard_normal((rows, self.n))

    @property
    def increments(self) -> Array:
        return np.sqrt(TUNING.dt) * self.normals(seed=0)

    @property
    def states(self) -> Array:
        return self.normals(seed=1)

    @property
    def queries(self) -> Array:
        return self.normals(seed=2, rows=TUNING.queries).clip(-2, 2)

    def expect(self, states: Array, f: Integrand) -> StateFunction:
        """Return the estimate of E[f(y, ΔW) | y], fitted on these states."""
        if self.through_fit:
            return self.estimator.fit(states, f(states, self.increments))
        return self.estimator.prepare(states, self.increments, TUNING.dt).expect(f)

    def evaluate(self, function: StateFunction, queries: Array, outputs: int) -> Array:
        """Return a fitted function's values at the queries, and require them to be finite and `(rows, outputs)`."""
        require(callable(function), f"it returned {function!r:.60}, not a function of states")
        values = np.array(function(queries), dtype=float)
        if self.through_fit and outputs == 1 and values.ndim == 1:
            values = values[:, None]
        expected_shape = (len(queries), outputs)
        require(values.shape == expected_shape, f"its function returned shape {values.shape}, not {expected_shape}")
        require(np.isfinite(values).all(), "its function returned NaN or infinity")
        return values

    def require_near(self, function: StateFunction, queries: Array, truth: Array) -> None:
        """Require that a fitted function is roughly the `truth` `(rows, outputs)` at the queries, in every output."""
        values = self.evaluate(function, queries, outputs=truth.shape[1])
        rms_errors = np.sqrt(np.mean((values - truth) ** 2, axis=0))
        error = (rms_errors / truth.std(axis=0)).max()
        finding = f"its error is {error:.0%} of the spread of the true values, above {TUNING.max_error:.0%}"
        require(error <= TUNING.max_error, finding)


def _three_outputs(y: Array, dw: Array) -> Array:
    """Return the usual integrand `(rows, 3)`. Its outputs are unlike each other, so that a mix-up shows."""
    return np.column_stack([2 + y[:, 0] + dw[:, 0], -3 - y[:, -1] - dw[:, -1], y[:, 0] + 0.3 * np.sin(y[:, -1])])


def _one_output(y: Array, dw: Array) -> Array:
    return _three_outputs(y, dw)[:, :1]


def _true_expectation(y: Array) -> Array:
    """Return the conditional expectation of `_three_outputs`, which is linear in dw."""
    return _three_outputs(y, np.zeros_like(y))


def _check_shapes(case: _RegressorCase) -> None:
    for outputs, f in ((1, _one_output), (3, _three_outputs)):
        function = case.expect(case.states, f)
        for rows in (7, 1):
            case.evaluate(function, case.queries[:rows], outputs)


def _check_inputs_unchanged(case: _RegressorCase) -> None:
    """Require that neither fitting nor a fitted function writes to any array that it is given."""
    states = case.states
    increments = case.increments
    queries = case.queries
    if case.through_fit:
        targets = _three_outputs(states, increments)
        original_targets = targets.copy()
        function = case.estimator.fit(states, targets)
    else:
        step = case.estimator.prepare(states, increments, TUNING.dt)
        targets = _true_expectation(step.nodes)
        original_targets = targets.copy()
        step.approximate(targets)
        function = step.expect(_three_outputs)
    function(queries)

    require(np.array_equal(states, case.states), "it wrote to the states")
    require(np.array_equal(increments, case.increments), "it wrote to the increments")
    require(np.array_equal(targets, original_targets), "it wrote to the targets")
    require(np.array_equal(queries, case.queries), "its function wrote to its argument")


def _check_determinism(case: _RegressorCase) -> None:
    first = case.evaluate(case.expect(case.states, _three_outputs), case.queries, outputs=3)
    second = case.evaluate(case.expect(case.states, _three_outputs), case.queries, outputs=3)
    require(np.array_equal(first, second), "two fits to the same data differ")


def _check_separate_fits(case: _RegressorCase) -> None:
    function = case.expect(case.states, _three_outputs)
    before = case.evaluate(function, case.queries, outputs=3)
    case.expect(1 + 2 * case.normals(seed=3), lambda y, dw: -_three_outputs(y, dw))
    after = case.evaluate(function, case.queries, outputs=3)
    require(np.array_equal(before, after), "a later fit changed an earlier function")


def _check_separate_rows(case: _RegressorCase) -> None:
    function = case.expect(case.states, _three_outputs)
    rows = [5, 0, 0, 3]
    among_all = case.evaluate(function, case.queries, outputs=3)[rows]
    alone = case.evaluate(function, case.queries[rows], outputs=3)
    agree = np.allclose(among_all, alone, rtol=TUNING.row_tolerance, atol=TUNING.row_tolerance)
    require(agree, "its value at one state changed with the other rows")


def _check_constants(case: _RegressorCase) -> None:
    constants = np.array([3.0, -2.0])
    function = case.expect(case.states, lambda y, dw: np.tile(constants, (len(y), 1)))
    error = np.abs(case.evaluate(function, case.queries, outputs=2) / constants - 1).mean()
    require(error <= TUNING.max_constant_error, f"it is off by {error:.0%} where every target is the same")


def _check_accuracy(case: _RegressorCase) -> None:
    function = case.expect(case.states, _three_outputs)
    case.require_near(function, case.queries, _true_expectation(case.queries))


def _check_far_queries(case: _RegressorCase) -> None:
    function = case.expect(case.states, _three_outputs)
    corners = np.sign(case.queries[:16])
    for distance in TUNING.far_distances:
        case.evaluate(function, distance * corners, outputs=3)


def _check_coincident_paths(case: _RegressorCase) -> None:
    """Require a right answer where one state is the same on all paths, and where all of them are."""
    if case.n > 1:
        states = case.states
        queries = case.queries
        states[:, 1] = 0.5
        queries[:, 1] = 0.5
        case.require_near(case.expect(states, _one_output), queries, _true_expectation(queries)[:, :1])

    if not case.through_fit:  # `fit` is never called where all paths coincide.
        states = np.full((TUNING.paths, case.n), 0.5)
        values = case.evaluate(case.expect(states, _three_outputs), states[:1], outputs=3)
        is_right = np.allclose(values, _true_expectation(states[:1]), atol=TUNING.max_point_error)
        require(is_right, "it is wrong where all paths are one point")


def _check_uneven_scales(case: _RegressorCase) -> None:
    """Require that the estimator recovers each standardised state, when the states' units differ by a million."""
    scales = np.array([1e3, 1e-3])[: case.n]
    offset = 5
    # A `fit` may miss the narrow state, as plain nearest neighbours do, since the affine trend still follows it.
    outputs = 1 if case.through_fit else case.n

    def standardised_state(y: Array, dw: Array) -> Array:
        return (y / scales - offset + dw)[:, :outputs]

    function = case.expect((offset + case.states) * scales, standardised_state)
    case.require_near(function, (offset + case.queries) * scales, case.queries[:, :outputs])


def _check_increments(case: _RegressorCase) -> None:
    function = case.expect(case.states, lambda y, dw: dw**2 / TUNING.dt)
    ratios = case.evaluate(function, case.queries, outputs=case.n).mean(axis=0)
    require(np.abs(ratios - 1).max() <= TUNING.max_variance_error, f"it finds E[ΔW²] to be {ratios.round(2)} times dt")


def _check_step_interface(case: _RegressorCase) -> None:
    """Require that each member of a step works, when it is prepared from an earlier step that lay near or far."""
    earlier_step = case.estimator.prepare(case.states, case.increments, TUNING.dt)
    for shift in (0.01, 3.0):
        step = case.estimator.prepare(shift + case.states, case.increments, TUNING.dt, earlier_step)
        queries = shift + case.queries
        nodes = np.asarray(step.nodes)
        require(nodes.shape[1:] == (case.n,), f"its nodes have shape {nodes.shape}, not (rows, {case.n})")

        case.require_near(step.approximate(2 * nodes), queries, 2 * queries)
        estimate, carried = step.expect_and_carry(_three_outputs)
        case.require_near(estimate, queries, _true_expectation(queries))
        case.require_near(carried, nodes, _true_expectation(nodes))


# These clauses hold for both routes.
_CLAUSES = [
    Clause("shapes", _check_shapes, "Return a function from (rows, n) to (rows, outputs), for any number of each."),
    Clause("inputs unchanged", _check_inputs_unchanged, "Copy an array before writing to it."),
    Clause("determinism", _check_determinism, "Make a seeded generator in each fit, as in np.random.default_rng(0)."),
    Clause("separate fits", _check_separate_fits, "Keep what is fitted in the returned function, and nothing on self."),
    Clause("separate rows", _check_separate_rows, "Take means and scales from the sample, not from the queries."),
    Clause("constants", _check_constants, "Fit an intercept, or make the weights sum to one."),
    Clause("accuracy", _check_accuracy, "Fit each column of the targets as a function of all the states."),
    Clause(
        "far queries", _check_far_queries, "Give an empty cell, or a state beyond the sample, the nearest fitted value."
    ),
    Clause(
        "coincident paths",
        _check_coincident_paths,
        "Allow for a state that does not vary: do not divide by its spread.",
    ),
    Clause("uneven scales", _check_uneven_scales, "Standardise the states before fitting."),
]
# These hold only for the route through `prepare`.
_STEP_CLAUSES = [
    Clause("increments", _check_increments, "Take the mean of f, not its median, over increments of variance dt."),
    Clause(
        "step interface",
        _check_step_interface,
        "Give the step nodes, approximate and expect; use `previous` only as a start.",
    ),
]
