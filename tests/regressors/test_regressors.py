"""The accuracy of the estimators, against conditional expectations in closed form."""

import numpy as np
import pytest
from oracles import orders, problem
from scipy import interpolate
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.linear_model import BayesianRidge, LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

import socpkit
from socpkit.regressors import ActiveSubspace, Grid, Hypercube, LocalLinear, Polynomial, Voronoi, combine
from socpkit.regressors._choice import as_estimator

DT = 0.04
ESTIMATORS = [
    Hypercube(),
    Voronoi(),
    LocalLinear(),
    Polynomial(),
    ActiveSubspace(),
    Grid(),
    Grid(interpolation="linear"),
]
every_estimator = pytest.mark.parametrize("estimator", ESTIMATORS, ids=repr)


def cloud(paths, n, seed=0):
    states, normals = np.random.default_rng(seed).normal(size=(2, paths, n))
    return states, np.sqrt(DT) * normals


def wave(y, dw):
    phase = (y + dw).sum(axis=1) / np.sqrt(y.shape[1])
    return np.column_stack([np.sin(phase), np.cos(phase)])


def wave_error(estimator, paths, n, scale=1.0, shift=0.0):
    """The error in E[wave | y] = exp(-Δt/2) wave(y, 0), at fresh states, with the states in other units."""
    (states, increments), queries = cloud(paths, n), cloud(500, n, seed=1)[0].clip(-2, 2)
    step = estimator.prepare(shift + scale * states, increments, DT)
    estimate = step.expect(lambda y, dw: wave((y - shift) / scale, dw))
    return np.sqrt(np.mean((estimate(shift + scale * queries) - np.exp(-DT / 2) * wave(queries, 0)) ** 2))


@pytest.mark.parametrize("n", [1, 2])
@pytest.mark.parametrize(
    ("estimator", "allowed"), list(zip(ESTIMATORS, [0.08, 0.08, 0.06, 0.02, 0.04, 1e-3, 0.02], strict=True)), ids=repr
)
def test_a_smooth_expectation(estimator, allowed, n):
    """The best affine fit is off by 0.37, and one path's own value by 0.14."""
    assert wave_error(estimator, 10_000, n) < allowed


@pytest.mark.parametrize("estimator", ESTIMATORS[:5], ids=repr)
def test_more_paths_give_a_smaller_error(estimator):
    assert wave_error(estimator, 32_000, 2) < 0.6 * wave_error(estimator, 500, 2)


@every_estimator
def test_the_units_of_the_states_do_not_matter(estimator):
    plain = wave_error(estimator, 2000, 2)
    scaled = wave_error(estimator, 2000, 2, scale=np.array([1e6, 1e-6]), shift=np.array([-3e7, 1e-3]))
    assert scaled == pytest.approx(plain, rel=0.1)


@every_estimator
def test_an_affine_function_is_exact_even_far_from_the_sample(estimator):
    estimate = estimator.prepare(*cloud(500, 2), DT).expect(lambda y, dw: 1 + y @ [[2.0], [-3.0]])
    assert estimate(np.array([[0.1, 0.2], [50.0, -50.0]]))[:, 0] == pytest.approx([0.6, 251], rel=1e-6)


@every_estimator
def test_coincident_paths_give_the_mean(estimator):
    increments = cloud(10_000, 2)[1]
    estimate = estimator.prepare(np.ones((10_000, 2)), increments, DT).expect(lambda y, dw: y + dw**2)
    assert estimate(np.ones((1, 2))) == pytest.approx(1 + DT, abs=4 * DT * np.sqrt(2 / 10_000))


@pytest.mark.parametrize(("interpolation", "order"), [("linear", 2), ("cubic", 4)])
def test_the_grid_converges_at_the_order_of_its_interpolation(interpolation, order):
    errors = [wave_error(Grid(nodes, interpolation=interpolation), 4000, 1) for nodes in (33, 65, 129)]
    assert orders(errors) == pytest.approx(order, abs=0.5)


def test_the_grid_integrates_polynomials_in_the_noise_exactly():
    estimate = Grid(quadrature=3).prepare(*cloud(100, 2), DT).expect(lambda y, dw: y * dw**4 + dw[:, ::-1] ** 2)
    assert estimate(np.array([[1.0, -0.5]]))[0] == pytest.approx(3 * DT**2 * np.array([1, -0.5]) + DT)


def test_a_quadratic_in_many_dimensions_is_exact():
    def quadratic(y):
        return (y**2).sum(axis=1, keepdims=True) + y[:, :1] * y[:, -1:]

    states, queries = cloud(3000, 10)[0], cloud(20, 10, seed=1)[0] / 2
    assert Polynomial().fit(states, quadratic(states))(queries) == pytest.approx(quadratic(queries), abs=1e-6)


@pytest.mark.parametrize("estimator", [Hypercube(6), Voronoi(6)], ids=repr)
def test_cells_give_the_means_of_their_own_paths(estimator):
    states, targets = cloud(1000, 1)
    fitted = estimator.fit(states, targets)(states)
    assert len(np.unique(fitted)) == 6
    for level in np.unique(fitted):
        assert targets[fitted == level].mean() == pytest.approx(level)


def test_hypercubes_store_only_occupied_cells():
    states, targets = cloud(200, 30)
    assert Hypercube(10).fit(states, targets)(states) == pytest.approx(targets)  # 10³⁰ cells, and a path in 200


@pytest.mark.parametrize("estimator", ESTIMATORS[:2], ids=repr)
def test_cells_stay_still_while_the_states_barely_move(estimator):
    """The same paths in another order, and one more far out, give other cells if those are laid out afresh."""
    (states, increments), queries = cloud(2000, 2), cloud(300, 2, seed=1)[0].clip(-1, 1)
    first = estimator.prepare(states, increments, DT)
    moved = np.vstack([states[::-1], [[6.0, 6.0]]]), np.vstack([increments[::-1], [[0.0, 0.0]]])

    def change(step):
        return np.median(np.abs(step.expect(wave)(queries) - first.expect(wave)(queries)))

    assert change(estimator.prepare(*moved, DT, first)) < change(estimator.prepare(*moved, DT)) / 3


@every_estimator
def test_an_estimator_follows_states_that_move_far(estimator):
    states, increments = cloud(4000, 1)
    step = estimator.prepare(states + 20, increments, DT, estimator.prepare(states, increments, DT))
    queries = np.linspace(19, 21, 50)[:, None]
    assert np.abs(step.expect(wave)(queries) - np.exp(-DT / 2) * wave(queries, 0)).mean() < 0.04


def test_a_grid_that_is_too_large_is_refused_before_any_simulation():
    times = set()

    def drift(t, y, u):
        times.add(t)
        return u - y

    with pytest.raises(socpkit.OptionError, match=r"too large.*polynomial"):
        socpkit.solve(problem(initial_state=np.ones(12), drift=drift), regressor="grid", steps=50)
    assert len(times) < 5


@pytest.mark.parametrize("final", [LinearRegression(), BayesianRidge()], ids=["many outputs", "single output"])
def test_a_pipeline_is_cloned_for_each_fit(final):
    estimator, states = as_estimator(make_pipeline(PolynomialFeatures(2), final)), cloud(200, 2)[0]
    squares, products = estimator.fit(states, states**2), estimator.fit(states, states[:, :1] * states[:, 1:])
    assert squares(np.array([[1.0, 2.0]]))[0] == pytest.approx([1, 4], abs=1e-4)
    assert products(np.array([[1.0, 2.0]]))[0] == pytest.approx([2], abs=1e-4)
    assert not hasattr(final, "coef_")


def test_a_random_regressor_repeats_itself():
    forest, (states, targets) = ExtraTreesRegressor(3, max_depth=3), cloud(100, 2)
    first, second = (as_estimator(forest).fit(states, targets)(states) for _ in range(2))
    assert np.array_equal(first, second)
    assert forest.random_state is None


class Quadratic(socpkit.Regression):
    def fit(self, states, targets):
        coefficients = np.linalg.lstsq(np.vander(states[:, 0], 3), targets)[0]
        return lambda y: np.vander(y[:, 0], 3) @ coefficients


@pytest.mark.parametrize(
    "regressor",
    [
        "hypercube",
        "voronoi",
        "grid",
        "polynomial",
        "local_linear",
        "active_subspace",
        Quadratic,
        LinearRegression,
        BayesianRidge(),
    ],
    ids=str,
)
def test_any_estimator_plugs_into_a_solve(regressor):
    solution = socpkit.solve("wang_liu_3", regressor=regressor, steps=8, paths=200)
    assert (solution.solver, solution.converged) == ("gradient_projection", True)
    assert solution.multiplier == pytest.approx([1.0005592], abs=0.5 / 8)


def test_a_classifier_is_refused():
    with pytest.raises(socpkit.OptionError, match="not a scikit-learn regressor"):
        socpkit.solve("wang_liu_3", regressor=LogisticRegression())


@pytest.mark.parametrize("seed", range(3))
@every_estimator
def test_combine_is_the_weighted_sum_that_it_says(estimator, seed):
    rng, step = np.random.default_rng(seed), estimator.prepare(*cloud(200, 2), DT)
    f, g, y = step.approximate(np.sin(step.nodes)), lambda y: y[:, [0, 1, 1]] ** 2, 3 * rng.normal(size=(9, 2))
    a, b, c = rng.normal(size=(2, 4)), rng.normal(size=(3, 2)), rng.normal(size=2)
    inner = combine((f, 0.5), (g, b), constant=c)
    assert inner(y) == pytest.approx(0.5 * f(y) + g(y) @ b + c)
    assert combine((inner, a))(y) == pytest.approx(inner(y) @ a)
    assert combine((combine((f, -2), constant=1), a))(y) == pytest.approx((1 - 2 * f(y)) @ a)
    assert combine(constant=c)(y) == pytest.approx(np.tile(c, (9, 1)))


@pytest.mark.parametrize("term", [np.sin, (2, np.sin), (np.sin, [1, 2])])
def test_combine_refuses_what_is_no_function_and_weight(term):
    with pytest.raises(socpkit.OptionError, match="combine"):
        combine(term)


@every_estimator
def test_far_from_the_sample_a_fit_goes_on_in_a_straight_line(estimator):
    step = estimator.prepare(*cloud(500, 1), DT)
    values = step.approximate(step.nodes**2 + step.nodes**3)(np.array([[100.0], [200.0], [300.0]]))
    assert values[2] - values[1] == pytest.approx(values[1] - values[0])


@pytest.mark.parametrize(("interpolation", "degree"), [("linear", 1), ("cubic", 3)])
@pytest.mark.parametrize("seed", range(4))
def test_between_its_nodes_a_grid_is_scipys_spline(interpolation, degree, seed):
    rng = np.random.default_rng(seed)
    unit, states = 10 ** rng.uniform(-6, 6), np.abs(cloud(500, 1, seed)[0])
    states = unit * (3 + np.vstack([states, -states]))  # with no skew, so that the axis is not warped
    step = Grid(nodes=int(rng.integers(5, 80)), interpolation=interpolation).prepare(states, 0 * states, DT)
    values = rng.normal(size=(len(step.nodes), 2))
    expected = interpolate.make_interp_spline(step.nodes[:, 0], values, degree)(states[:, 0])
    assert step.approximate(values)(states) == pytest.approx(expected, abs=1e-9)
