"""Stating a problem with no end, and all that can be done with its solution."""

import json
import math
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import socpkit
from socpkit import Choice, Discount, Integers, OptionError, ProblemError, Samples, Table
from socpkit._cli import main
from socpkit._results import endless
from socpkit.solvers._dynamic_programming.endless import design
from socpkit.testing import check_problem
from tests.discrete_models import variant


class Machine(socpkit.DiscreteTimeProblem):
    """Replacing it at a wear of w takes 1 + w / 0.3 stages a cycle, and costs 20 + w (w - 1) / 0.6."""

    horizon = math.inf
    initial_state = 0
    state_space = Integers(0, 9)
    control_space = Choice([0, 1])
    shock = Samples([0, 1], weights=[0.7, 0.3])

    def transition(self, t, y, u, shock):
        return np.where(u == 1, 0, np.minimum(y + shock, 9))

    def stage_cost(self, t, y, u, shock):
        return np.where(u == 1, 20.0, y)


class Store(socpkit.DiscreteTimeProblem):
    """It does best to buy at 1 and 2, and to sell at 5 and 4."""

    horizon = math.inf
    period = 4
    initial_state = 0
    state_space = Integers(0, 2)
    control_space = Choice([-1, 0, 1])

    def price(self, t):
        return (1, 2, 5, 4)[t]

    def transition(self, t, y, u, shock):
        return y + u

    def stage_cost(self, t, y, u, shock):
        return self.price(t) * u


class Steering(socpkit.DiscreteTimeProblem):
    """Under u = -y / 2, the state is noise alone from the second stage on."""

    horizon = math.inf
    discount = Discount(factor=0.8)
    initial_state = 2.0
    shock = stats.norm()

    def transition(self, t, y, u, shock):
        return y / 2 + u + shock

    def stage_cost(self, t, y, u, shock):
        return y**2 + u**2


class Regulator(socpkit.Problem):
    """Its value is y**2 / 2 + 0.03, and its best control is -y / 2."""

    horizon = math.inf
    discount = Discount(rate=1.5)
    initial_state = 1.0

    def drift(self, t, y, u):
        return u

    def diffusion(self, t, y, u):
        return 0.3

    def running_cost(self, t, y, u):
        return y**2 + u**2


def halving(t, y):
    return -y / 2


@pytest.fixture(scope="module")
def steering():
    return socpkit.solve(Steering())


@pytest.fixture(scope="module")
def regulator():
    return socpkit.solve(Regulator())


class TestStatement:
    @pytest.mark.parametrize(
        ("base", "members", "message"),
        [
            (Store, {"period": None}, "stage_cost differs between t = 0 and t = 1.*Set period"),
            (Store, {"period": None, "price": lambda self, t: 1 + (t > 300)}, "stage_cost differs"),
            (Store, {"period": None, "price": Table([0, 77, 78], [1, 2, 1])}, "t = 77"),
            (Store, {"price": Table(range(8), [1, 2, 5, 4, 1, 2, 6, 4])}, "do not repeat with period = 4: at t = 6"),
            (Store, {"price": Table([0, 2, 4, 8], [1, 5, 1, 1])}, "do not repeat with period = 4: at t = 6"),
            (Store, {"period": 2.5}, "period counts the stages"),
            (Store, {"period": (24, 168)}, "common multiple"),
            (Steering, {"shock": lambda self, t: stats.norm(0, 1 + t)}, "shock differs"),
            (Steering, {"control_upper": lambda self, t, y: t + 0 * y}, "control_upper differs"),
            (Steering, {"terminal_constraint": lambda self, y: y, "constraint_upper": 1}, "never applies"),
            (Steering, {"terminal_space": socpkit.Interval(0, 1)}, "terminal_space never applies"),
            (Steering, {"feedback": False}, "must be a policy"),
            (Steering, {"cost_measure": socpkit.measures.Variance()}, "only measure is the mean"),
            (Steering, {"path_constraint": lambda self, t, y, u: y, "path_upper": 1}, "path_constraint is not"),
            (Regulator, {"discount": None}, "needs a discount"),
            (Regulator, {"running_cost": lambda self, t, y, u: (y - np.sin(t)) ** 2}, "running_cost differs"),
        ],
    )
    def test_a_mistake_is_named_with_its_cure(self, base, members, message):
        with pytest.raises(ProblemError, match=message):
            socpkit.solve(variant(base, **members))

    @pytest.mark.parametrize(
        ("options", "message"),
        [({"solver": "policy_search"}, "infinite horizon.*dynamic_programming"), ({"regressor": "polynomial"}, "grid")],
    )
    def test_only_the_grid_takes_it(self, options, message):
        with pytest.raises(OptionError, match=message):
            socpkit.solve(Steering(), **options)

    @pytest.mark.parametrize("periods", [1, 3])
    def test_a_table_may_cover_several_periods_that_are_alike(self, periods):
        prices = Table(range(4 * periods), [1, 2, 5, 4] * periods)
        assert socpkit.solve(variant(Store, price=prices)).cost == pytest.approx(-1.5)

    def test_the_methods_see_only_the_first_period(self):
        seen = set()
        problem = variant(Store, price=lambda self, t: seen.add(t) or (1, 2, 5, 4)[t])
        socpkit.evaluate(problem, socpkit.solve(problem), horizon=10)
        assert seen == {0, 1, 2, 3}

    def test_a_finite_horizon_ignores_the_period(self):
        assert socpkit.solve(variant(Store, horizon=3, period="weekly")).cost == -4

    def test_a_terminal_cost_is_never_paid(self):
        assert socpkit.solve(variant(Store, terminal_cost=lambda self, y: 100 * y)).cost == pytest.approx(-1.5)

    def test_a_problem_passes_the_contract(self):
        known = socpkit.ExactSolution(cost=30 / 11, policy=lambda t, y: y >= 3)
        check_problem(variant(Machine, exact_solution=lambda self: known))
        with pytest.raises(AssertionError, match="costs"):
            wrong = socpkit.ExactSolution(cost=2.0, policy=known.policy)
            check_problem(variant(Machine, exact_solution=lambda self: wrong))


class TestSolution:
    @pytest.mark.parametrize("engine", ["compiled", "numpy"])
    def test_a_relative_value_is_the_excess_over_the_mean_until_the_first_replacement(self, engine):
        solution = socpkit.solve(Machine(), engine=engine)
        mean = 30 / 11
        rises = [(mean - wear) / 0.3 for wear in range(3)]
        assert (solution.cost, solution.cost_error) == (pytest.approx(mean, rel=1e-9), 0)
        assert solution.value(7, range(4)) == pytest.approx(np.cumsum([0, *rises]), abs=1e-8)
        assert "long-run mean" in str(solution)

    def test_the_policy_and_the_value_repeat_with_the_period(self):
        solution = socpkit.solve(variant(Store, discount=Discount(factor=0.99)))
        one_period = np.array([1, 2, -5, -4]) @ 0.99 ** np.arange(4)
        assert [solution.policy(t, [1])[0, 0] for t in (1, 2, 401, 10**6 + 2)] == [1, -1, 1, -1]
        assert solution.value(8, [0])[0] == pytest.approx(one_period / (1 - 0.99**4))

    @pytest.mark.parametrize("t", [-1, 0.5, math.inf, "noon"])
    def test_a_time_must_be_a_stage(self, steering, t):
        with pytest.raises(OptionError, match="t must be"):
            steering.policy(t, [0.0])

    def test_steps_count_those_in_a_unit_of_time(self):
        solution = socpkit.solve(Regulator(), steps=50)
        assert solution.times == pytest.approx(np.linspace(0, 1, 51))
        assert solution.policy(12.345, [4.0])[0, 0] == pytest.approx(-2, rel=0.03)
        assert solution.marginal_value(0.5, [1.0])[0, 0] == pytest.approx(-1, rel=0.01)

    def test_a_constraint_in_continuous_time_is_discounted(self):
        """With no noise, u = -y / 2 spends 0.1, and is best if that spending costs 1."""
        problem = variant(
            Regulator,
            diffusion=lambda self, t, y, u: 0.0,
            running_cost=lambda self, t, y, u: y**2,
            constraint=lambda self, t, y, u: u**2,
            constraint_upper=0.1,
        )
        solution = socpkit.solve(problem)
        assert solution.cost == pytest.approx(0.4, rel=0.01)
        assert solution.multiplier[0] == pytest.approx(1, rel=0.02)

    def test_an_iteration_that_is_cut_short_does_not_converge(self, monkeypatch):
        tuning = design.TUNING
        monkeypatch.setattr(design, "TUNING", tuning._replace(endless=tuning.endless._replace(most_steps=(1, 1))))
        with pytest.warns(socpkit.ConvergenceWarning):
            assert not socpkit.solve(Machine()).converged

    def test_it_is_drawn_over_many_stages(self, steering):
        plt.switch_backend("agg")
        axes = steering.plot()
        assert axes[0, 1].get_xlim()[1] >= 10
        plt.close("all")

    @pytest.mark.parametrize("problem", [Store(), Steering(), Regulator()], ids=lambda each: type(each).__name__)
    def test_a_file_and_a_pickle_give_the_same_answers(self, problem, tmp_path):
        solution = socpkit.solve(problem)
        solution.save(tmp_path / "solution.npz")
        states = [0, 1, 2] if isinstance(problem, Store) else [-500.0, 0.3, 2.0]
        alone = socpkit.load(tmp_path / "solution.npz")
        assert str(alone) == str(solution)
        assert np.array_equal(alone.value(5, states), solution.value(5, states))
        for copy in (socpkit.load(tmp_path / "solution.npz", problem=problem), pickle.loads(pickle.dumps(solution))):
            assert copy.policy(5, states) == pytest.approx(solution.policy(5, states), rel=1e-6)

    def test_it_does_not_fit_a_finite_horizon_or_another_period(self):
        solution = socpkit.solve(Store())
        with pytest.raises(OptionError, match="no end, but the problem has a finite horizon"):
            socpkit.evaluate(variant(Store, horizon=4), solution)
        with pytest.raises(OptionError, match="period 4, but the problem has 3"):
            socpkit.evaluate(variant(Store, period=3), solution)


class TestRuns:
    def test_a_simulation_lasts_for_the_horizon(self):
        times = []
        run = socpkit.simulate(Store(), lambda t, y: times.append(t) or (1, 1, -1, -1)[t % 4], horizon=6)
        assert run.times.tolist() == list(range(7))
        assert run.states[:, 0, 0].tolist() == [0, 1, 2, 1, 0, 1, 2]
        assert times[-6:] == list(range(6))

    def test_a_simulation_in_continuous_time_keeps_its_steps(self):
        run = socpkit.simulate(Regulator(), halving, horizon=2.5, steps=40, paths=2000)
        assert run.times == pytest.approx(np.arange(101) / 40)
        assert run.states[-1].mean() == pytest.approx((1 - 1 / 80) ** 100)

    def test_given_shocks_set_the_length(self):
        shocks = np.arange(6.0).reshape(3, 2, 1)
        assert np.array_equal(socpkit.simulate(Steering(), halving, noise=shocks).states[1:], shocks)
        costs = 1.25 * (4 + 0.8 * shocks[0] ** 2 + 0.64 * shocks[1] ** 2)
        assert socpkit.evaluate(Steering(), halving, noise=shocks).cost == pytest.approx(costs.mean())

    @pytest.mark.parametrize(("horizon", "later_weight"), [(None, 4), (math.inf, 4), (3, 0.8 + 0.64)])
    def test_a_total_is_cut_off_only_by_a_horizon(self, horizon, later_weight):
        result = socpkit.evaluate(Steering(), halving, horizon=horizon)
        assert result.cost == pytest.approx(1.25 * (4 + later_weight), abs=4 * result.cost_error)
        assert result.cost_error < 0.01 * result.cost

    def test_a_total_too_long_to_run_is_extended(self, monkeypatch):
        monkeypatch.setattr(endless, "TUNING", endless.TUNING._replace(most_steps=200))
        result = socpkit.evaluate(variant(Steering, discount=Discount(factor=0.9999)), halving, paths=1000)
        assert result.cost == pytest.approx(1.25 * (4 + 9999), abs=4 * result.cost_error)
        assert result.cost_error < 0.01 * result.cost

        walk = variant(Steering, discount=Discount(factor=0.9999), transition=lambda self, t, y, u, shock: y + shock)
        with pytest.warns(socpkit.ConvergenceWarning, match="neither ended nor settled"):
            socpkit.evaluate(walk, halving, paths=200)

    def test_a_long_run_mean_forgets_the_start(self):
        problem = variant(Steering, discount=None, initial_state=1e4)
        result = socpkit.evaluate(problem, halving, horizon=40)
        assert result.cost == pytest.approx(1.25, abs=4 * result.cost_error)

    def test_a_rule_is_compared_with_a_solution(self):
        change = socpkit.evaluate(Machine(), lambda t, y: y >= 5, baseline=socpkit.solve(Machine()), paths=100)
        assert change.cost == pytest.approx((20 + 20 / 0.6) / (1 + 5 / 0.3) - 30 / 11, abs=4 * change.cost_error)
        assert change.cost > 10 * change.cost_error

    def test_a_total_runs_until_all_paths_have_ended(self):
        problem = variant(Machine, ends=lambda self, t, y, u, shock: u == 1)
        result = socpkit.evaluate(problem, lambda t, y: y >= 3)
        assert result.cost == pytest.approx(30, abs=4 * result.cost_error)

    def test_the_value_of_another_problem_brings_no_bias(self, steering):
        """The policy is linear, so its cost under other noise is a geometric series."""
        gain = -steering.policy(0, [1.0])[0, 0]
        cost = (1 + gain**2) * (4 + 4 * 4) / (1 - 0.8 * (0.5 - gain) ** 2)
        result = socpkit.evaluate(variant(Steering, shock=stats.norm(0, 2)), steering)
        assert result.cost == pytest.approx(cost, rel=1e-3)

    def test_an_unstable_rule_has_no_finite_total(self):
        with pytest.raises(socpkit.NumericalError, match="policy's cost has no finite total"):
            socpkit.evaluate(Steering(), lambda t, y: y, paths=8)

    def test_a_method_that_fails_is_named(self):
        problem = variant(Steering, stage_cost=lambda self, t, y, u, shock: np.sqrt(y) + u**2)
        with pytest.raises(socpkit.NumericalError, match="stage_cost returned nan"):
            socpkit.evaluate(problem, halving)

    @pytest.mark.slow
    def test_workers_change_nothing(self):
        costs = {socpkit.evaluate(Steering(), halving, paths=20_000, horizon=5, n_jobs=jobs).cost for jobs in (1, 2)}
        assert len(costs) == 1

    @pytest.mark.parametrize(
        ("problem", "horizon", "message"),
        [(Steering(), 2.5, "whole number"), (Steering(), -1, "horizon"), (variant(Steering, horizon=3), 5, "no end")],
    )
    def test_a_bad_horizon_is_refused(self, problem, horizon, message):
        with pytest.raises(OptionError, match=message):
            socpkit.simulate(problem, halving, horizon=horizon)


class TestAnalysis:
    def test_an_assessment_finds_the_error_of_the_steps(self):
        solution = socpkit.solve(Regulator(), steps=16)
        assessment = socpkit.assess(Regulator(), solution, seeds=2)
        assert 0.5 < assessment.step_error.cost / (solution.cost - 0.53) < 2
        assert assessment.add_steps

    @pytest.mark.slow
    def test_an_assessment_confirms_steps_that_the_solver_chose(self, regulator):
        assessment = socpkit.assess(Regulator(), regulator, seeds=1)
        assert assessment.fresh.cost == pytest.approx(regulator.cost, rel=1e-3)
        assert assessment.step_error.cost < 0.005 * regulator.cost

    def test_a_sweep_may_vary_the_discount(self):
        result = socpkit.sweep(variant(Store, discount=Discount(factor=0.9)), "discount", [0.9, 0.99, 1.0])
        totals = [np.array([1, 2, -5, -4]) @ factor ** np.arange(4) / (1 - factor**4) for factor in (0.9, 0.99)]
        assert [solution.cost for solution in result.solutions] == pytest.approx([*totals, -1.5])

    def test_the_command_line_solves_saves_and_evaluates(self, tmp_path, capsys):
        model = f"{__file__}:Store"
        file = str(tmp_path / "store.npz")
        assert main(["solve", model, "--out", file, "--plot", str(tmp_path / "store.png"), "--assess", "--json"]) == 0
        assert json.loads(capsys.readouterr().out)["cost"] == pytest.approx(-1.5)
        assert main(["evaluate", model, file, "--horizon", "40", "--json"]) == 0
        document = json.loads(capsys.readouterr().out)
        assert (document["cost"], document["steps"]) == (pytest.approx(-1.5), 40)
        assert main(["solve", model, "--set", "horizon=4", "--json"]) == 0
        assert json.loads(capsys.readouterr().out)["cost"] == -6
