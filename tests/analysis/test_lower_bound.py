"""The lower bound, against optima that were found without socpkit."""

import json
import math
import subprocess
import sys
import warnings

import numpy as np
import pytest
from scipy import stats

import socpkit
from benchmarks import _decision_families as families
from benchmarks import _decisions
from socpkit import Choice, ConvergenceWarning, Interval, OptionError, Samples
from socpkit._cli import main
from socpkit.regressors import Grid
from socpkit.solvers import DynamicProgramming
from tests.bellman.many_state_models import CHARGES, Offers, Store, Threshold

slow = pytest.mark.slow
ORACLE_ERROR = 2e-4  # of the families' optima


def assert_is_below(bound, optimum):
    assert bound.bound <= optimum + 4 * bound.bound_error + ORACLE_ERROR * abs(optimum)


def poorly_solved(problem, nodes=4):
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        return socpkit.solve(problem, DynamicProgramming(max_iterations=1), Grid(nodes=nodes, interpolation="linear"))


@pytest.mark.parametrize(
    "model",
    [
        _decisions.HydroThermal,
        _decisions.Put,
        _decisions.MaxCall,
        *[
            pytest.param(getattr(_decisions, name), marks=slow)
            for name in ("FullBattery", "Reservoir", "Plant", "GasStore")
        ],
    ],
)
def test_the_gap_of_a_solution_on_a_grid_is_tiny(model):
    problem = model()
    bound = socpkit.lower_bound(problem, socpkit.solve(problem))
    assert_is_below(bound, problem.optimum)
    assert bound.gap + 2 * bound.gap_error < 0.002 * abs(problem.optimum)
    assert bound.gap == bound.cost - bound.bound


@pytest.mark.parametrize("seed", range(8))
def test_the_bound_of_a_finite_process_is_its_optimum_on_every_path(seed):
    problem, optimum = families.finite_process(seed)
    bound = socpkit.lower_bound(problem, socpkit.solve(problem), paths=64)
    assert bound.bound == pytest.approx(optimum, rel=1e-9)
    assert bound.bound_error < 1e-9 * abs(optimum) and bound.grid_error == 0


@pytest.mark.parametrize("seed", range(4))
def test_under_constraints_the_bound_is_the_cost_of_the_best_mixture(seed):
    problem, optimum, _ = families.constrained_finite_process(seed)
    bound = socpkit.lower_bound(problem, socpkit.solve(problem), paths=64)
    # At a kink the value function is that of a feasible neighbour, whose multipliers are a little larger.
    assert optimum - 1e-3 * abs(optimum) < bound.bound <= optimum + 4 * bound.bound_error + 1e-9 * abs(optimum)


@pytest.mark.parametrize("seed", range(5))
def test_a_finite_process_is_bounded_by_a_value_function_with_the_wrong_discount_and_by_none(seed):
    problem, optimum = families.finite_process(seed)
    other, _ = families.finite_process(seed)
    other.discount = socpkit.Discount(factor=0.3)
    solution = socpkit.solve(other)
    for penalty in (True, False):
        assert_is_below(socpkit.lower_bound(problem, solution, paths=256, penalty=penalty), optimum)


@pytest.mark.parametrize(
    ("family", "seed"),
    [
        *[(families.stopping, seed) for seed in range(6)],
        (families.store, 0),
        *[pytest.param(families.store, seed, marks=slow) for seed in range(1, 5)],
    ],
)
def test_a_deliberately_coarse_solution_still_gives_a_bound(family, seed):
    problem, optimum = family(seed)
    bound = socpkit.lower_bound(problem, poorly_solved(problem), paths=256, seed=seed)
    assert_is_below(bound, optimum)
    assert bound.cost >= optimum - 4 * bound.cost_error - ORACLE_ERROR * abs(optimum)


def test_an_unlimited_state_with_noise_is_bounded_by_riccatis_optimum():
    problem, optimum = families.linear_quadratic(0, states=1)
    bound = socpkit.lower_bound(problem, socpkit.solve(problem, "dynamic_programming"), paths=32)
    assert_is_below(bound, optimum)
    assert bound.bound == pytest.approx(optimum, rel=0.002)


def test_a_solution_that_forbids_too_much_does_not_raise_the_bound():
    problem = Store()
    cautious = socpkit.solve(Store(final=(4, 4), swing=-20))
    bound = socpkit.lower_bound(problem, cautious, policy=lambda t, y: 0.0, paths=128)
    assert_is_below(bound, problem.least_cost())


class Far(socpkit.DiscreteTimeProblem):
    """A reward lies far from the start, where a policy that does not know of it never goes."""

    horizon = 2
    initial_state = 0.0
    control_lower = -80.0
    control_upper = 80.0
    shock = Samples([-1, 1])

    def __init__(self, space, reward):
        self.state_space = space
        self.reward = reward

    def transition(self, t, y, u, shock):
        return y + u

    def stage_cost(self, t, y, u, shock):
        return 1 + shock + np.abs(u) / 100 - self.reward * np.maximum(20 - np.abs(y - 60), 0)


@pytest.mark.parametrize("space", [Interval(0, 100), None], ids=str)
def test_the_bound_covers_states_that_the_solution_never_visits(space):
    bound = socpkit.lower_bound(Far(space, reward=1), socpkit.solve(Far(space, reward=0)), paths=8)
    assert_is_below(bound, 2 + 0.6 - 20)
    assert bound.gap > 19


@pytest.mark.parametrize("charge", CHARGES)
def test_a_threshold_just_beside_a_node_is_found_by_the_solver_and_by_the_bound(charge):
    problem = Threshold(0.507, CHARGES[charge])
    solution = socpkit.solve(problem)
    assert solution.cost == pytest.approx(-0.507, rel=1e-3)
    bound = socpkit.lower_bound(problem, solution, paths=8)
    assert -0.507 * 1.01 < bound.bound <= -0.507 + 1e-6


def test_a_threshold_of_a_state_with_no_limits_is_found_too():
    class Capped(Far):
        horizon = 5
        control_lower = -20.0
        control_upper = 20.0

        def stage_cost(self, t, y, u, shock):
            return shock + u**2 / 100

        def terminal_cost(self, y):
            return -np.clip(y - 50, 0, 20)

    problem = Capped(space=None, reward=None)
    optimum = 5 * 14**2 / 100 - 20
    solution = socpkit.solve(problem, "dynamic_programming")
    assert solution.cost == pytest.approx(optimum, rel=1e-3)
    assert_is_below(socpkit.lower_bound(problem, solution, paths=8), optimum)


def test_a_rule_that_beats_the_relaxation_discredits_it():
    class Needle(Threshold):
        def stage_cost(self, t, y, u, shock):
            return shock - (np.abs(u - 0.31415) < 1e-9)

    problem = Needle(None, None)
    with pytest.warns(ConvergenceWarning, match="Do not trust this bound"):
        bound = socpkit.lower_bound(problem, socpkit.solve(problem), policy=lambda t, y: 0.31415, paths=8)
    assert bound.bound == pytest.approx(-2)


class TestOffers:
    @pytest.fixture(scope="class")
    @classmethod
    def solution(cls):
        return socpkit.solve(Offers())

    def test_a_rule_of_the_users_is_rated_by_what_it_gives_up(self, solution):
        rated = socpkit.lower_bound(Offers(), solution, policy=lambda t, y: 1)
        assert rated.cost == pytest.approx(-10, abs=4 * rated.cost_error)
        assert rated.gap == pytest.approx(-10 - Offers.least_cost(), abs=4 * rated.gap_error + 0.005)
        assert rated.gap_error <= 0.1 * rated.gap

    def test_without_a_penalty_the_bound_is_the_best_offer_in_hindsight(self, solution):
        best = np.random.default_rng(0).standard_normal((1_000_000, 5)).max(axis=1).clip(0).mean()
        foresight = socpkit.lower_bound(Offers(), solution, penalty=False, paths=4096)
        assert foresight.bound == pytest.approx(-10 - best, abs=4 * foresight.bound_error)
        assert "Perfect foresight would save" in str(foresight)

    def test_the_standard_errors_are_the_scatter_over_seeds(self, solution):
        runs = [socpkit.lower_bound(Offers(), solution, penalty=False, paths=64, seed=seed) for seed in range(16)]
        scatter = np.std([run.gap for run in runs], ddof=1)
        assert 0.6 < scatter / np.mean([run.gap_error for run in runs]) < 1.6

    def test_an_assessment_holds_the_gap_unless_it_is_declined(self, solution):
        assessment = socpkit.assess(Offers(), solution, seeds=1)
        assert_is_below(assessment.lower_bound, Offers.least_cost())
        assert "gap to that bound" in str(assessment)
        assert socpkit.assess(Offers(), solution, seeds=1, bound=False).lower_bound is None


class Gamble(socpkit.DiscreteTimeProblem):
    """A gamble pays 1 nine times in ten, and is forbidden by the tenth, at once or one stage later."""

    horizon = 2
    initial_state = 0
    state_space = socpkit.Integers(0, 1)
    control_space = Choice([0, 1])
    shock = Samples([0, 1], weights=[9, 1])

    def __init__(self, is_delayed):
        self.is_delayed = is_delayed

    def transition(self, t, y, u, shock):
        return u * shock

    def stage_cost(self, t, y, u, shock):
        is_ruined = y == 1 if self.is_delayed else u * shock == 1
        return np.where(is_ruined, np.inf, 1 - u * (t == 0))


@pytest.mark.parametrize("penalty", [True, False])
@pytest.mark.parametrize("is_delayed", [False, True])
def test_a_choice_that_is_forbidden_without_foresight_stays_forbidden(is_delayed, penalty):
    problem = Gamble(is_delayed)
    assert socpkit.lower_bound(problem, socpkit.solve(problem), paths=64, penalty=penalty).bound == pytest.approx(2)


class Rationed(socpkit.DiscreteTimeProblem):
    horizon = 3
    initial_state = 0
    state_space = socpkit.Integers(0, 0)
    control_space = Choice([0, 1])
    shock = Samples([0, 2])

    def transition(self, t, y, u, shock):
        return y

    def stage_cost(self, t, y, u, shock):
        return -(t + 1) * u * shock


class Capped(Rationed):
    constraint_upper = 1.0

    def stage_constraint(self, t, y, u, shock):
        return u


def test_a_rule_that_breaks_a_constraint_is_said_to():
    rated = socpkit.lower_bound(Capped(), socpkit.solve(Capped()), policy=lambda t, y: 1, paths=16)
    assert (rated.bound, rated.cost, rated.constraint[0]) == pytest.approx((-3, -6, 3))
    assert "The policy breaks" in str(rated)


@pytest.mark.parametrize(("solved", "bounded", "optimum"), [(Capped, Rationed, -6), (Rationed, Capped, -3)])
def test_a_solution_with_other_constraints_gives_a_bound(solved, bounded, optimum):
    assert_is_below(socpkit.lower_bound(bounded(), socpkit.solve(solved()), paths=64), optimum)


def test_a_problem_with_no_noise_has_one_path_and_no_error():
    class Certain(Rationed):
        shock = 1.0

    bound = socpkit.lower_bound(Certain(), socpkit.solve(Certain()))
    assert (bound.bound, bound.bound_error, bound.gap, bound.paths) == (-6, 0, 0, 1)


class TestRefusals:
    @pytest.mark.parametrize(
        ("arguments", "message"),
        [
            ({"paths": 1}, "paths"),
            ({"seed": -1}, "seed"),
            ({"n_jobs": 0}, "n_jobs"),
            ({"penalty": "no"}, "True or False"),
            ({"policy": 3}, "function"),
        ],
    )
    def test_a_bad_argument(self, arguments, message):
        with pytest.raises(OptionError, match=message):
            socpkit.lower_bound(Rationed(), socpkit.solve(Rationed()), **arguments)

    def test_a_rule_in_place_of_the_solution(self):
        with pytest.raises(OptionError, match="pass it as policy="):
            socpkit.lower_bound(Rationed(), lambda t, y: 0)

    def test_a_problem_with_no_end_which_an_assessment_passes_over(self):
        class Forever(Rationed):
            horizon = math.inf
            discount = socpkit.Discount(factor=0.5)

            def stage_cost(self, t, y, u, shock):
                return -u * shock

        solution = socpkit.solve(Forever())
        with pytest.raises(OptionError, match="finite horizon"):
            socpkit.lower_bound(Forever(), solution)
        assert socpkit.assess(Forever(), solution, seeds=1).lower_bound is None

    def test_a_solution_with_no_value_function_and_too_many_controlled_states(self):
        problem, _ = families.linear_quadratic(0, states=4)
        solution = socpkit.solve(problem, "policy_iteration", paths=256)
        with pytest.raises(OptionError, match="policy_iteration keeps none"):
            socpkit.lower_bound(problem, solution)
        with pytest.raises(OptionError, match="at most 3"):
            socpkit.lower_bound(problem, solution, penalty=False)

    def test_foresight_that_gains_without_limit(self):
        class Bet(socpkit.DiscreteTimeProblem):
            horizon = 2
            initial_state = 0.0
            shock = stats.norm(0, 1)

            def transition(self, t, y, u, shock):
                return u

            def stage_cost(self, t, y, u, shock):
                return y * shock + np.abs(u) / 10

        with pytest.raises(OptionError, match="without limit"):
            socpkit.lower_bound(Bet(), socpkit.solve(Bet()), penalty=False)


MODEL = """
import socpkit
from scipy import stats

class Sale(socpkit.DiscreteTimeProblem):
    horizon = 3
    initial_state = [0.0] * 3
    control_space = socpkit.Choice([0, 1])
    shock = [stats.norm(0, 1)] * 3

    def transition(self, t, y, u, shock): return y / 2 + shock
    def stage_cost(self, t, y, u, shock): return -u[:, 0] * y.max(axis=1)
    def ends(self, t, y, u, shock): return u == 1
"""
ON_WORKERS = """
import json, os
import joblib
from distributed import Client, LocalCluster

def answers(solution, n_jobs):
    bound = socpkit.lower_bound(Sale(), solution, policy=lambda t, y: y[:, 0] > 0, paths=1000, n_jobs=n_jobs)
    by_default = socpkit.lower_bound(Sale(), solution, n_jobs=n_jobs)
    fresh = socpkit.evaluate(Sale(), solution, paths=17_000, n_jobs=n_jobs)
    return [bound.bound, bound.gap, bound.gap_error, by_default.bound, by_default.paths, fresh.cost, fresh.cost_error]

if __name__ == "__main__":
    solution = socpkit.solve(Sale())
    results = [answers(solution, 1), answers(solution, 2)]
    local = dict(host="127.0.0.1", dashboard_address=None, scheduler_kwargs=dict(dashboard_address="127.0.0.1:0"))
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, local_directory=os.getcwd(), **local)
    with cluster, Client(cluster), joblib.parallel_config(backend="dask"):
        results.append(answers(solution, 2))
    print(json.dumps(results))
"""


@slow
def test_processes_and_a_dask_cluster_give_the_same_bits_as_one_worker(tmp_path):
    (tmp_path / "script.py").write_text(MODEL + ON_WORKERS)
    command = [sys.executable, "-W", "error::UserWarning", "script.py"]
    finished = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=240, check=True)
    alone, on_processes, on_cluster = json.loads(finished.stdout)
    assert alone == on_processes == on_cluster


def test_the_command_line_bounds_a_saved_solution(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "sale.py").write_text(MODEL)
    assert main(["solve", "sale.py", "--out", "sale.npz"]) == 0
    capsys.readouterr()
    results = []
    for flags in ([], ["--foresight", "--policy", "sale.npz"]):
        assert main(["bound", "sale.py", "sale.npz", "--paths", "200", "--json", *flags]) == 0
        results.append(json.loads(capsys.readouterr().out))
    penalised, foresight = results
    assert penalised["paths"] == 200
    assert 0 <= penalised["gap"] < 0.02 < foresight["gap"]
