"""Regression Monte Carlo, against optima that were found without socpkit."""

import numpy as np
import pytest
from scipy import stats
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer

import socpkit
from benchmarks import _decisions, _many_states
from benchmarks._decisions import independent_run
from socpkit import Choice, ConvergenceWarning, Integers
from socpkit.regressors import ActiveSubspace, Regression
from tests.bellman.many_state_models import AgingOffers, Offers, Store

slow = pytest.mark.slow


def assert_is_optimal(solution, optimum, share):
    assert solution.converged
    assert solution.cost - optimum <= share * abs(optimum)
    assert solution.cost >= optimum - 4 * solution.cost_error - 2e-4 * abs(optimum)  # It does not flatter.


@pytest.mark.parametrize(
    ("model", "most_loss", "most_gap"),
    [
        (_many_states.MaxCall5, 0.005, 0.02),
        pytest.param(_many_states.MaxCall10, 0.005, 0.02, marks=slow),
        pytest.param(_many_states.FactorBattery, 0.005, 0.02, marks=slow),
        pytest.param(_many_states.Basket, 0.01, 0.03, marks=slow),
        pytest.param(_many_states.FactorSwing, 0.01, 0.03, marks=slow),
    ],
)
def test_the_default_policy_is_near_the_optimum_and_the_bound_shows_it(model, most_loss, most_gap):
    problem = model()
    solution = socpkit.solve(problem)
    assert (solution.solver, solution.regressor) == ("dynamic_programming", "active_subspace")
    assert_is_optimal(solution, problem.optimum, most_loss)

    bound = socpkit.lower_bound(problem, solution)
    assert bound.bound <= problem.optimum + 3 * bound.bound_error
    assert bound.gap + 2 * bound.gap_error < most_gap * abs(problem.optimum)


@pytest.mark.parametrize(
    "regressor",
    [
        "hypercube",
        "local_linear",
        "active_subspace",
        pytest.param("polynomial", marks=slow),
        pytest.param("voronoi", marks=slow),
        pytest.param(make_pipeline(SplineTransformer(n_knots=8), Ridge(1e-3)), marks=slow, id="splines"),
    ],
)
def test_each_estimator_values_the_put(regressor):
    problem = _decisions.Put()
    assert_is_optimal(socpkit.solve(problem, regressor=regressor), problem.optimum, 0.015)


@pytest.mark.parametrize(
    ("family", "seed"),
    [
        *[(_many_states.factored_stopping, seed) for seed in range(3)],
        *[pytest.param(_many_states.factored_stopping, seed, marks=slow) for seed in range(3, 6)],
        *[pytest.param(_many_states.factored_store, seed, marks=slow) for seed in range(2)],
    ],
)
def test_random_problems_in_awkward_units_are_solved_and_bounded(family, seed):
    problem, optimum = family(seed)
    solution = socpkit.solve(problem)
    assert_is_optimal(solution, optimum, 0.005)
    bound = socpkit.lower_bound(problem, solution, paths=256)
    assert bound.bound <= optimum + 4 * bound.bound_error + 2e-4 * abs(optimum)
    assert bound.gap < 0.01 * abs(optimum)


@slow
def test_a_constraint_gets_its_multiplier_and_holds_on_other_paths():
    problem, optimum, multiplier = _many_states.factored_capped_store(0)
    solution = socpkit.solve(problem)
    assert solution.converged
    assert solution.cost == pytest.approx(optimum, rel=0.005)
    assert solution.multiplier == pytest.approx(multiplier, rel=0.05)
    run = independent_run(problem, solution.policy, paths=4000, seed=0)
    assert run.constraint[0] == pytest.approx(problem.constraint_upper, abs=4 * run.constraint_error[0])


class TestStore:
    @pytest.fixture(scope="class")
    @classmethod
    def problem(cls):
        return Store(factors=4, final=(1, 4))

    @pytest.fixture(scope="class")
    @classmethod
    def solution(cls, problem):
        return socpkit.solve(problem)

    def test_the_policy_keeps_the_limits_and_costs_what_is_reported(self, problem, solution):
        assert_is_optimal(solution, problem.least_cost(), 0.005)
        run = independent_run(problem, solution.policy, paths=4000, seed=0)
        assert run.breach < 1e-9
        assert run.cost == pytest.approx(solution.cost, abs=4 * run.cost_error)

    def test_the_value_and_its_slope_are_right_at_other_levels(self, problem, solution):
        states = np.zeros((3, 5))
        states[:, 0] = [0.0, 0.75, 4.0]
        assert solution.value(0, states) == pytest.approx(
            [problem.least_cost(level) for level in states[:, 0]], abs=0.5
        )
        slope = (problem.least_cost(0.6) - problem.least_cost(0.9)) / 0.3
        assert solution.marginal_value(0, states)[1, 0] == pytest.approx(slope, rel=0.01)

    def test_the_first_control_follows_prices_that_no_path_starts_from(self, solution):
        at_30, at_130 = solution.policy(0, [[2, -5, -5, -5, -5], [2, 20, 20, 20, 20]]).ravel()
        assert at_30 == 1.5 and at_130 < 0

    def test_a_state_that_cannot_reach_the_terminal_space_has_no_value(self, solution):
        assert np.isinf(solution.value(8, [0.5, 0, 0, 0, 0])).all()

    def test_a_file_keeps_the_value_and_with_the_problem_the_policy(self, problem, solution, tmp_path):
        solution.save(tmp_path / "store.npz")
        states = socpkit.simulate(problem, solution, paths=20).states[3]
        assert np.array_equal(socpkit.load(tmp_path / "store.npz").value(3, states), solution.value(3, states))
        loaded = socpkit.load(tmp_path / "store.npz", problem=problem)
        assert np.array_equal(loaded.policy(3, states), solution.policy(3, states))

    @slow
    def test_threads_and_the_numpy_engine_give_the_same_answer(self, problem, solution):
        assert socpkit.solve(problem, n_jobs=2).cost == solution.cost
        assert socpkit.solve(problem, engine="numpy").cost == pytest.approx(solution.cost, rel=1e-5)


@pytest.mark.parametrize("model", [Offers, AgingOffers])
def test_a_random_start_and_a_limit_that_forces_a_stop(model):
    solution = socpkit.solve(model())
    assert solution.regressor == "active_subspace"
    assert_is_optimal(solution, model.least_cost(), 0.002)
    bound = socpkit.lower_bound(model(), solution, paths=256)
    assert bound.bound == pytest.approx(model.least_cost(), abs=0.02)


def test_a_cost_that_reads_twelve_shocks_is_summed_over_few_points():
    class Unseen(socpkit.DiscreteTimeProblem):
        horizon = 1
        initial_state = 0.0
        control_lower = -5.0
        control_upper = 5.0
        shock = [stats.norm(0.1, 0.5)] * 12

        def transition(self, t, y, u, shock):
            return y

        def stage_cost(self, t, y, u, shock):
            return (u[:, 0] - shock.sum(axis=1)) ** 2

    solution = socpkit.solve(Unseen(), socpkit.solvers.DynamicProgramming(tolerance=0.02))
    assert solution.policy(0, 0.0)[0, 0] == pytest.approx(1.2, abs=1e-6)
    assert solution.value(0, 0.0)[0] == pytest.approx(3.0)


def test_an_estimator_is_given_only_the_exogenous_states():
    widths = set()

    class Affine(Regression):
        def fit(self, states, targets):
            widths.add(states.shape[1])
            return lambda y: np.zeros((len(y), targets.shape[1]))

    assert_is_optimal(socpkit.solve(AgingOffers(), regressor=Affine()), AgingOffers.least_cost(), 0.002)
    assert widths == {3}


class Timing(socpkit.DiscreteTimeProblem):
    """Entering pays one stage later, by a price that is known now. No cost of the first stage shows that."""

    horizon = 2
    initial_state = [0, *[stats.norm(0, 3**-0.5)] * 3]
    state_space = [Integers(0, 1), None, None, None]
    control_space = Choice([0, 1])

    def transition(self, t, y, u, shock):
        return np.column_stack([u[:, 0], y[:, 1:]])

    def stage_cost(self, t, y, u, shock):
        return t * y[:, 0] * (1 - y[:, 1:].sum(axis=1) ** 2) - 1


def test_an_estimator_that_cannot_represent_the_value_stalls_and_says_what_would_do():
    optimum = -2 - 2 * stats.norm.pdf(1)  # E max(Z² - 1, 0) = 2 φ(1)
    assert_is_optimal(socpkit.solve(Timing()), optimum, 0.002)
    with pytest.warns(ConvergenceWarning, match='too poor. regressor="active_subspace" saves about [12]\\d'):
        poor = socpkit.solve(Timing(), regressor=DummyRegressor())
    assert poor.cost > optimum + 0.3


class Mode(socpkit.DiscreteTimeProblem):
    """A stage in the mode saves 1, but is forbidden above a price. The price moves by at most 0.3 in a stage."""

    horizon = 3
    initial_state = (0, 0.0, 0.0, 0.0)
    state_space = [Integers(0, 1), None, None, None]
    control_space = Choice([0, 1])
    shock = [stats.uniform(-0.1, 0.2)] * 3

    def __init__(self, highest):
        self.highest = highest

    def transition(self, t, y, u, shock):
        return np.column_stack([u[:, 0], y[:, 1:] + shock])

    def stage_cost(self, t, y, u, shock):
        is_too_high = y[:, 1:].sum(axis=1) > self.highest[t]
        return np.where(is_too_high & (y[:, 0] == 1), np.inf, 1 - y[:, 0])


def test_a_dead_end_at_prices_that_no_path_reaches_forbids_nothing():
    solution = socpkit.solve(Mode(highest=[0.01, 0.31, 0.61]), regressor=ActiveSubspace(terms=4))
    assert solution.converged and solution.cost == pytest.approx(1, abs=1e-3)


def test_a_dead_end_at_only_some_prices_is_avoided_and_the_solve_says_so():
    with pytest.warns(ConvergenceWarning, match="dead ends at only some values"):
        solution = socpkit.solve(Mode(highest=[1, 1, 0.35]), regressor=ActiveSubspace(terms=4))
    assert solution.cost == pytest.approx(2, abs=1e-3)


def test_a_declared_value_that_is_too_rare_to_be_drawn_stalls_the_solve_and_widens_the_errors():
    class Jackpot(Offers):
        shock = [*Offers.shock[:2], socpkit.Samples([0, 1e8], weights=[1, 1e-8])]

    with pytest.warns(ConvergenceWarning, match="too rare to occur"):
        solution = socpkit.solve(Jackpot())
    # Always waiting for it would earn 10, and 1 for each of the four offers that may hold it.
    assert solution.cost - 3 * solution.cost_error < -14
    bound = socpkit.lower_bound(Jackpot(), solution, paths=64)
    assert bound.bound - 3 * bound.bound_error < -14


@slow
def test_a_tank_in_continuous_time_costs_as_much_on_four_factors_as_on_their_sum():
    class FactorTank(_decisions.Tank):
        state_names = None
        initial_state = (0.5, *[0.125] * 4)
        state_space = (socpkit.Interval(0, 1), *[None] * 4)

        def drift(self, t, y, u):
            return np.column_stack([u[:, 0], -y[:, 1:]])

        def diffusion(self, t, y, u):
            return [0.0, 0.5, 0.5, 0.5, 0.5]

        def running_cost(self, t, y, u):
            return y[:, 1:].sum(axis=1) * u[:, 0] + u[:, 0] ** 2 / 4

    on_grid = socpkit.solve(_decisions.Tank(), steps=10)
    solution = socpkit.solve(FactorTank(), steps=10)
    assert solution.regressor == "active_subspace"
    assert solution.cost == pytest.approx(on_grid.cost, rel=0.015)
    bound = socpkit.lower_bound(FactorTank(), solution, paths=64)
    assert bound.bound <= on_grid.cost + 3 * bound.bound_error
    assert "holds on these 10 time steps" in str(bound)
