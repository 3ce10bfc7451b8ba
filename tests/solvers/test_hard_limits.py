"""The gradient solvers keep hard limits, and find the optima that independent methods do."""

import pickle

import attrs
import numpy as np
import pytest
from scipy import optimize, stats

import socpkit
from socpkit import InfeasibleError, Interval, OptionError, ProblemError, Table
from socpkit.solvers import PolicyIteration, PolicySearch

POLICY_SOLVERS = ["policy_iteration", pytest.param("policy_search", marks=pytest.mark.slow)]
STAGES = 8
RATE = 0.4  # of the capacity, in one stage
WEAR = 0.3  # the cost of a flow u is WEAR u²
SEASON = np.sin(np.arange(STAGES))


class Store(socpkit.DiscreteTimeProblem):
    """A store trades on a price, which is a season plus the sum of some factors that revert to zero."""

    horizon = STAGES

    def __init__(self, size=1.0, money=1.0, factors=1, ends_full=False):
        self.size = size
        self.money = money
        self.initial_state = [size / 2] + [0.0] * factors
        self.state_space = [Interval(0, size)] + [None] * factors
        self.control_lower = -RATE * size
        self.control_upper = RATE * size
        self.shock = [stats.norm(0, 0.5 / np.sqrt(factors))] * factors
        if ends_full:
            self.terminal_space = [Interval(size, size)] + [None] * factors

    def transition(self, t, y, u, shock):
        return np.column_stack([y[:, 0] + u[:, 0], 0.7 * y[:, 1:] + shock])

    def stage_cost(self, t, y, u, shock):
        flow = u[:, 0] / self.size
        return self.money * ((SEASON[t] + y[:, 1:].sum(axis=1)) * flow + WEAR * flow**2)


class Tank(socpkit.Problem):
    horizon = 4.0
    feedback = True
    state_names = ("level", "price")
    initial_state = (0.5, 0.5)
    state_space = (Interval(0, 1), None)

    def drift(self, t, y, u):
        return np.column_stack([u[:, 0], -y[:, 1]])

    def diffusion(self, t, y, u):
        return [0.0, 1.0]

    def running_cost(self, t, y, u):
        return y[:, 1] * u[:, 0] + u[:, 0] ** 2 / 4


def variant(cls, **settings):
    return type(cls.__name__, (cls,), settings)


def least_cost(stages, decay, spread, start, cost, ends_full=False):
    """Solve Bellman's equation on a grid, for a store of size 1 that starts half full. `cost` may be infinite."""
    levels = np.linspace(0, 1, 81)
    prices = np.linspace(-4, 4, 161)
    chances = stats.norm.pdf(prices, decay * prices[:, None], spread)
    chances /= chances.sum(axis=1, keepdims=True)
    moves = (levels - levels[:, None])[..., None]
    value = np.zeros((len(levels), len(prices)))
    if ends_full:
        value[:-1] = 1e9
    for t in reversed(range(stages)):
        value = (cost(t, moves, prices) + value @ chances.T).min(axis=1)
    return np.interp(start, prices, value[len(levels) // 2])


def store_optimum(ends_full=False):
    def cost(t, moves, prices):
        return np.where(np.abs(moves) <= RATE + 1e-9, (SEASON[t] + prices) * moves + WEAR * moves**2, np.inf)

    return least_cost(STAGES, 0.7, 0.5, 0.0, cost, ends_full)


def assert_near_optimum(problem, solution, optimum, share):
    fresh = socpkit.evaluate(problem, solution, paths=20_000)
    assert solution.converged
    assert -4 * fresh.cost_error <= fresh.cost - optimum <= share * abs(optimum) + 3 * fresh.cost_error


@pytest.fixture(scope="module")
def stored():
    return socpkit.solve(Store(), "policy_iteration", paths=1024)


class TestPolicies:
    @pytest.mark.parametrize(
        ("seed", "solver", "ends_full"), [(0, "policy_iteration", True), (1, "policy_search", False)]
    )
    def test_a_store_in_any_units_earns_what_a_dynamic_programme_does(self, solver, seed, ends_full):
        size, money = 10 ** np.random.default_rng(seed).uniform(-5, 5, 2)
        problem = Store(size, money, ends_full=ends_full)
        solution = socpkit.solve(problem, solver, paths=1024)
        assert_near_optimum(problem, solution, money * store_optimum(ends_full), share=0.02)

        # The policy keeps the limits by itself, with no simulation to correct it.
        rng = np.random.default_rng(seed)
        y = np.tile(problem.initial_state, (500, 1))
        for t in range(STAGES):
            u = solution.policy(t, y)
            y = problem.transition(t, y, u, rng.normal(0, 1.5, (500, 1)))
            assert np.abs(u).max() <= RATE * size
            assert np.abs(y[:, 0] / size - 0.5).max() <= 0.5 + 1e-11
        if ends_full:
            assert y[:, 0] == pytest.approx(size, rel=1e-11)
            with pytest.raises(InfeasibleError, match="No control is allowed at t = 7"):
                solution.policy(STAGES - 1, [0.1 * size, 0.0])

    @pytest.mark.parametrize("solver", POLICY_SOLVERS)
    def test_a_tank_in_continuous_time_earns_what_a_dynamic_programme_does(self, solver):
        dt = 0.25

        def cost(t, moves, prices):
            return prices * moves + moves**2 / (4 * dt)

        solution = socpkit.solve(Tank(), solver, steps=16, scheme="euler")
        assert_near_optimum(Tank(), solution, least_cost(16, 1 - dt, dt**0.5, 0.5, cost), share=0.03)
        assert solution._fan.states[:, 0].min() >= 0
        assert np.abs(solution._fan.controls).max() <= 1 / dt + 1e-9

    def test_a_store_with_five_price_factors_is_solved_on_default_options(self):
        problem = Store(250.0, 1e-3, factors=5)
        assert_near_optimum(problem, socpkit.solve(problem), 1e-3 * store_optimum(), share=0.02)

    @pytest.mark.parametrize("engine", ["numpy", "compiled"])
    def test_gradients_go_through_the_limits(self, engine):
        class Probe(socpkit.Solver):
            finds_policies = takes_hard_limits = takes_discrete_time = True

            def run(self, task):
                rng = np.random.default_rng(0)
                schedule = rng.uniform(-0.35, 0.35, (STAGES, 2))
                direction = 1e-6 * rng.standard_normal(schedule.shape)
                change = (task.values(schedule + direction) - task.values(schedule - direction))[0] / 2
                assert (task.simulate(schedule).controls != schedule[:, None]).any()
                assert (task.gradients(schedule)[1][0] * direction).sum() == pytest.approx(change, rel=1e-4)
                task.report(schedule, [], residual=0, converged=True)

        class TwoPumps(Store):
            control_dim = 2

            def __init__(self):
                super().__init__()
                self.control_upper = lambda t, y: 0.2 + 0.1 * np.tanh(y)

            def transition(self, t, y, u, shock):
                return np.column_stack([0.9 * y[:, 0] + 3 * u[:, 0] + 2 * u[:, 1], 0.7 * y[:, 1:] + shock])

        assert socpkit.solve(TwoPumps(), Probe, paths=16, engine=engine).feedback

    def test_two_controls_of_one_state_go_to_policy_search(self):
        class InAndOut(Store):
            control_dim = 2

            def __init__(self):
                super().__init__(factors=5)
                self.control_lower = 0.0

            def transition(self, t, y, u, shock):
                return super().transition(t, y, u[:, :1] - u[:, 1:], shock)

            def stage_cost(self, t, y, u, shock):
                return super().stage_cost(t, y, u[:, :1] - u[:, 1:], shock) + 2 * WEAR * u[:, 0] * u[:, 1]

        with pytest.raises(OptionError, match=r"Several controls.*policy_search"):
            socpkit.solve(InAndOut(), "policy_iteration")
        assert_near_optimum(InAndOut(), socpkit.solve(InAndOut()), store_optimum(), share=0.03)

    @pytest.mark.parametrize("solver", POLICY_SOLVERS)
    def test_a_bound_on_the_mean_final_level_is_met(self, solver):
        problem = variant(Store, constraint_lower=0.6, terminal_constraint=lambda self, y: y[:, 0])()
        solution = socpkit.solve(problem, solver)
        assert solution.converged
        assert socpkit.evaluate(problem, solution, paths=20_000).constraint == pytest.approx([0.6], abs=0.01)

    @pytest.mark.slow
    def test_a_solution_is_a_first_guess_for_the_other_solver_on_two_workers(self, stored):
        solution = socpkit.solve(Store(), "policy_search", initial=stored, n_jobs=2)
        assert_near_optimum(Store(), solution, store_optimum(), share=0.02)

    def test_a_saved_policy_needs_its_problem(self, stored, tmp_path):
        y = [[0.0, 1.5], [0.9, -1.5]]  # At the second it would buy more than fits.
        stored.save(tmp_path / "store.npz")
        alone = socpkit.load(tmp_path / "store.npz")
        with pytest.raises(OptionError, match=r"problem= to socpkit\.load"):
            alone.policy(0, y)
        assert socpkit.evaluate(Store(), alone, paths=64).cost == socpkit.evaluate(Store(), stored, paths=64).cost
        for copy in (socpkit.load(tmp_path / "store.npz", problem=Store()), pickle.loads(pickle.dumps(stored))):
            assert np.array_equal(copy.policy(4, y), stored.policy(4, y))
            assert copy.policy(4, y)[1, 0] == pytest.approx(0.1, abs=1e-12)

    def test_a_file_with_an_unknown_scheme_is_refused(self, stored, tmp_path):
        attrs.evolve(stored, rule=attrs.evolve(stored._rule, scheme="other")).save(tmp_path / "store.npz")
        with pytest.raises(socpkit.StorageError, match="scheme"):
            socpkit.load(tmp_path / "store.npz")

    def test_a_state_outside_its_space_has_no_control(self, stored):
        with pytest.raises(InfeasibleError, match="outside state_space"):
            stored.policy(3, [1.1, 0.0])

    def test_eulers_scheme_keeps_in_a_state_whose_drift_is_random(self):
        def drift(self, t, y, u):
            return np.column_stack([u[:, 0] + y[:, 1], -y[:, 1]])

        problem = variant(Tank, drift=drift)()
        with pytest.raises(ProblemError, match='scheme="euler"'):
            socpkit.solve(problem, "policy_iteration", steps=4, paths=256, scheme="platen")
        simulation = socpkit.simulate(problem, lambda t, y: 0.0, steps=4, scheme="euler")
        assert np.abs(simulation.states[..., 0] - 0.5).max() == 0.5

    @pytest.mark.parametrize("solver", [PolicyIteration, PolicySearch])
    def test_a_path_that_noise_takes_out_is_an_error(self, solver):
        leaky = variant(Tank, diffusion=lambda self, t, y, u: [0.5, 1.0])
        with pytest.raises(ProblemError, match=r"leaves its limits.*'level'.*moves with noise"):
            socpkit.solve(leaky(), solver, steps=8)

    def test_a_plug_in_that_does_not_declare_limits_is_refused(self):
        class Old(socpkit.Solver):
            finds_policies = True

            def run(self, task):
                pytest.fail("It was handed the problem.")

        with pytest.raises(OptionError, match=r"takes no hard limits.*takes_hard_limits"):
            socpkit.solve(Tank(), Old)


def best_schedule(costs, wear, dt, lower, upper, final=(0, 1), share_of_room=None):
    """Solve the quadratic programme of a store of size 1 that starts half full."""
    steps = len(costs)
    filling = dt * np.tril(np.ones((steps, steps)))
    rows = [optimize.LinearConstraint(filling[:-1], -0.5, 0.5)]
    rows.append(optimize.LinearConstraint(filling[-1], final[0] - 0.5, final[1] - 0.5))
    if share_of_room is not None:  # u <= share_of_room * (1 - y)
        before = filling - dt * np.eye(steps)
        rows.append(optimize.LinearConstraint(np.eye(steps) + share_of_room * before, ub=share_of_room / 2))
    result = optimize.minimize(
        lambda u: dt * (costs @ u + wear * u @ u),
        np.zeros(steps),
        jac=lambda u: dt * (costs + 2 * wear * u),
        bounds=optimize.Bounds(lower, upper),
        constraints=rows,
        method="SLSQP",
        options={"ftol": 1e-13},
    )
    return result.x, result.fun


Planned = variant(Store, feedback=False)


class TestSchedules:
    @pytest.mark.parametrize(("seed", "engine"), [(0, "compiled"), pytest.param(1, "numpy", marks=pytest.mark.slow)])
    def test_a_store_in_any_units_follows_the_quadratic_programme(self, seed, engine):
        rng = np.random.default_rng(seed)
        size, money = 10 ** rng.uniform(-5, 5, 2)
        upper = rng.uniform(0.2, RATE, STAGES)
        problem = Planned(size, money, ends_full=True)
        problem.control_upper = Table(np.arange(STAGES), size * upper)
        solution = socpkit.solve(problem, paths=64, engine=engine)

        controls, cost = best_schedule(SEASON, WEAR, 1, -RATE, upper, final=(1, 1))
        assert solution.converged
        assert solution.cost == pytest.approx(money * cost, rel=1e-4)
        assert solution.control[:, 0] / size == pytest.approx(controls, abs=1e-3)
        levels = 0.5 + solution.control[:, 0].cumsum() / size
        assert (solution.control[:, 0] <= size * upper).all()
        assert np.abs(levels - 0.5).max() <= 0.5 + 1e-12
        assert levels[-1] == pytest.approx(1, abs=1e-12)
        assert solution.path_names == solution.constraint_names == ()

    def test_a_bound_may_read_a_state_that_has_no_noise(self):
        class Tapering(Tank):
            feedback = False
            initial_state = (0.5, -2.0)

            def control_upper(self, t, y):
                return 1.5 * (1 - y[:, 0])

            def diffusion(self, t, y, u):
                return [0.0, 0.01]

            def running_cost(self, t, y, u):
                return np.cos(2 * np.floor(2 * t)) * u[:, 0] + u[:, 0] ** 2 / 4

        solution = socpkit.solve(Tapering(), steps=8, paths=16)
        controls, _ = best_schedule(np.cos(2 * np.arange(8)), 0.25, 0.5, -np.inf, np.inf, share_of_room=1.5)
        assert solution.control[:, 0] == pytest.approx(controls, abs=1e-3)

    def test_the_users_own_path_constraint_is_all_that_shows(self):
        problem = variant(Planned, path_upper=0.25, path_names=("flow",), path_constraint=lambda self, t, y, u: u)()
        solution = socpkit.solve(problem, paths=64)
        controls, _ = best_schedule(SEASON, WEAR, 1, -RATE, 0.25)
        assert solution.path_names == ("flow",)
        assert solution.path_constraint[:-1, 0] == pytest.approx(controls, abs=1e-3)

    def test_a_position_and_its_speed_both_end_on_their_limits(self):
        class Car(socpkit.DiscreteTimeProblem):
            horizon = 10
            feedback = False
            initial_state = (0, 0)
            terminal_space = (Interval(700, 700), Interval(0, 0))

            def transition(self, t, y, u, shock):
                return np.column_stack([y[:, 0] + y[:, 1], y[:, 1] + u[:, 0]])

            def stage_cost(self, t, y, u, shock):
                return u**2

        solution = socpkit.solve(Car())
        effects = np.array([np.arange(10)[::-1], np.ones(10)])
        assert solution.converged
        assert solution.control[:, 0] == pytest.approx(np.linalg.lstsq(effects, [700, 0])[0], abs=1e-2)
        assert effects @ solution.control[:, 0] == pytest.approx([700, 0], abs=1e-6)

    def test_a_limit_on_a_random_state_needs_feedback(self):
        problem = Planned()
        problem.control_upper = lambda t, y: np.exp(y[:, 1])
        with pytest.raises(ProblemError, match=r"random and sets a bound.*feedback = True"):
            socpkit.solve(problem)
        inflow = variant(
            Tank, feedback=False, drift=lambda self, t, y, u: np.column_stack([u[:, 0] + y[:, 1], -y[:, 1]])
        )
        with pytest.raises(ProblemError, match=r"'level' is random.*feedback = True"):
            socpkit.solve(inflow(), scheme="euler")

    @pytest.mark.parametrize(("cls", "solver"), [(Planned, "quasi_newton"), (Store, "policy_search")])
    def test_a_start_that_cannot_reach_the_terminal_space_is_infeasible(self, cls, solver):
        problem = cls(ends_full=True)
        problem.control_upper = 0.05
        with pytest.raises(InfeasibleError, match=r"t = 0.*must lie in \[0.6, 1\]"):
            socpkit.solve(problem, solver)

    def test_the_papers_method_names_a_solver_that_takes_limits(self):
        with pytest.raises(OptionError, match=r"takes no hard limits.*quasi_newton"):
            socpkit.solve(variant(Tank, feedback=False)(), "gradient_projection")
