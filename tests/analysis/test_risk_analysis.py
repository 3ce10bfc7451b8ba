"""`assess`, `study` and `sweep` on problems with path constraints and measures."""

import pickle

import attrs
import numpy as np
import pytest
from oracles import Steered, problem
from scipy import stats

import socpkit
from socpkit import OptionError
from socpkit._analysis.assessment import Errors
from socpkit._analysis.feasibility import holds, path_breaches
from socpkit.measures import CVaR, Probability
from socpkit.problems._checked import Model

SMALL = {"steps": 4, "paths": 40}


class Capped(Steered):
    """The mean rises evenly to a cap b below 2, with a mass of 2 - b at the end, plus the noise's mean there."""

    path_upper, path_names = 1.5, ["level"]

    def terminal_cost(self, y):
        return -y

    def path_constraint(self, t, y, u):
        return y


class Growing(Capped):
    """The best control is (1 - mass) exp(1 - t), which brings the mean to its cap at the end."""

    MASS = 1 - 2 * (4 - np.e) / (np.e**2 - 1)
    path_upper = 4.0

    def drift(self, t, y, u):
        return y + u


class Fixed(socpkit.Solver):
    """Reports a control of zero."""

    takes_path_constraints = takes_measures = True

    def run(self, task):
        task.report(task.initial, np.r_[task.initial_multiplier, task.path.multiplier], residual=0, converged=True)


@pytest.fixture(scope="module")
def assessment():
    return socpkit.assess(Capped, seeds=2, fresh_paths=200, **SMALL)


def test_a_path_constraint_is_reported_at_its_worst_time(assessment):
    assert assessment.path_holds.tolist() == [True] and assessment.advice[0].endswith("add nothing.")
    lines = [" ".join(line.split()) for line in str(assessment).splitlines()]
    assert any(line.startswith("multiplier of level (sum over time) 0.5") for line in lines)
    assert any(line.startswith("level 1.5 +/-") and "t = 1, against <= 1.5: holds" in line for line in lines)


def test_the_step_error_of_a_whole_mass_is_the_true_one():
    found = socpkit.assess(Growing, steps=20, paths=100, scheme="euler", seeds=2, fresh_paths=100)
    error = abs(found.solution.path_multiplier.sum() - Growing.MASS)
    assert found.step_error.path_multiplier == pytest.approx([error], rel=0.1)


@pytest.mark.slow
def test_the_sampling_error_of_a_whole_mass_is_the_true_one():
    found = socpkit.assess(Capped, steps=1, paths=100, noise="plain", seeds=15, fresh_paths=100, engine="numpy")
    low, high = 0.03 * np.sqrt(np.array(stats.chi2.interval(0.999, 15)) / 15)
    assert low < found.sampling_error.path_multiplier[0] < high
    assert found.add_paths


def test_a_breach_between_the_solves_times_asks_for_steps():
    dipping = problem(path_upper=0.5, path_constraint=lambda t, y, u: y + np.sin(2 * np.pi * t) ** 2 * 2 * t)
    found = socpkit.assess(dipping, solver=Fixed, steps=2, seeds=1)
    assert found.path_holds.tolist() == [False] and "t = 0.75, against <= 0.5: broken" in str(found)
    assert "by 1 at t = 0.75 on fresh paths, and is broken only between the solve's times. Add steps" in found.advice[0]


def test_a_breach_that_few_paths_hid_asks_for_paths():
    """On two mirrored paths the solve sees a variance of z², in place of 1."""
    squared = type("Squared", (Capped,), {"path_constraint": lambda self, t, y, u: y**2, "path_upper": 2.0})
    solutions = (socpkit.solve(squared, steps=1, paths=2, noise="antithetic", seed=seed) for seed in range(20))
    flattered = next(each for each in solutions if (1 + each.control[0, 0]) ** 2 + 0.09 > 2.03)
    found = socpkit.assess(squared, flattered, seeds=2)
    assert (
        not found.path_holds[0]
        and "at t = 1 on fresh paths, and is broken at 1 of 3 times. Add paths" in found.advice[0]
    )


def test_many_times_raise_no_more_false_alarms_than_one(assessment):
    """Each column is a trial: at its bound at each of 501 times, with independent errors."""
    trials = 2000
    wide = problem(path_upper=1.0, path_constraint=lambda t, y, u: y + np.zeros(trials))
    model, values = Model.of(wide), 1 + np.random.default_rng(0).normal(size=(501, trials))
    own = attrs.evolve(assessment.solution, path=attrs.evolve(assessment.solution._path, values=0 * values + 1))

    def alarms(shift):
        fresh = attrs.evolve(
            assessment.fresh, steps=500, path_constraint=values + shift, path_constraint_error=1 + 0 * values
        )
        return path_breaches(fresh, own, model, 1e-9).any(axis=0).sum()

    assert alarms(0) <= stats.binom.ppf(0.999, trials, stats.norm.sf(3))
    assert alarms(7.0 * (np.arange(501) == 9)[:, None]) > 0.95 * trials


@pytest.mark.parametrize("factor", [1, 100])
@pytest.mark.parametrize(("chance", "met"), [(0.9989995, True), (0.9985, False)])
def test_the_tolerance_on_a_chance_is_a_share_of_the_rarer_outcome(chance, met, factor, assessment):
    safe = problem(terminal_constraint=lambda y: y, constraint_lower=0.999 * factor)
    safe.constraint_measure = factor * Probability()
    fresh = attrs.evolve(assessment.fresh, constraint=np.array([chance * factor]), constraint_error=np.zeros(1))
    assert holds(fresh, Model.of(safe), 1e-3).tolist() == [met]


@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.parametrize(("bump", "met"), [(1e-4, True), (1e-2, False)])
def test_the_tolerance_on_a_bound_of_zero_follows_the_units(unit, bump, met):
    rising = problem(
        path_upper=0, path_constraint=lambda t, y, u: unit * (y - (1 - t) + (0.5 + bump) * (0.4 < t < 0.6))
    )
    assert socpkit.assess(rising, solver=Fixed, steps=1, seeds=1, fresh_paths=4).path_holds.tolist() == [met]


def test_a_rare_chance_gets_enough_fresh_paths():
    rare = problem(diffusion=lambda t, y, u: 1.0, terminal_constraint=lambda y: y - 4, constraint_upper=0.005)
    rare.constraint_measure = Probability()
    assert socpkit.assess(rare, solver=Fixed, steps=1, paths=12_000, seeds=1).fresh.paths * 0.005 >= 999


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"path_upper": 1.6}, "other path bounds"),
        (
            {"path_upper": None, "path_constraint": None, "path_names": None},
            r"1 path constraint\(s\), but the problem has 0",
        ),
        ({"path_measure": CVaR(0.1)}, r"'level' by Mean\(\), but the problem by CVaR"),
    ],
)
def test_a_solution_of_another_problem_is_refused(changes, cause, assessment):
    with pytest.raises(OptionError, match=cause):
        socpkit.assess(type("Other", (Capped,), changes), assessment.solution)


def without_paths(result):
    """As the last release pickled it."""
    state = {name: value for name, value in result.__getstate__().items() if not name.startswith(("path_", "_breach"))}
    (old := object.__new__(type(result))).__setstate__(state)
    return pickle.loads(pickle.dumps(old))


def test_results_from_before_path_constraints_still_work():
    assert without_paths(Errors(1.0, np.zeros(1), np.zeros(1))).path_multiplier.shape == (0,)
    plain = "wang_liu_3"
    for result in (
        socpkit.assess(plain, seeds=1, fresh_paths=100, **SMALL),
        socpkit.sweep(plain, "horizon", [1.0], **SMALL),
        socpkit.study(plain, steps=[2, 4], paths=40),
    ):
        assert str(without_paths(result)) == str(result)


def test_a_study_follows_the_whole_mass():
    found = socpkit.study(Growing, steps=[10, 20], paths=100, scheme="euler")
    errors = [abs(solution.path_multiplier.sum() - Growing.MASS) for solution in found.solutions]
    assert found.path_multiplier.error == pytest.approx(errors, rel=0.1)
    assert found.multiplier is None and "path multiplier" in str(found)


def test_a_sweep_of_a_path_bound_gives_its_price_from_warm_starts():
    starts = []

    class Watching(socpkit.solvers.QuasiNewton):
        takes_path_constraints = True

        def run(self, task):
            starts.append(task.path.multiplier.sum())
            return super().run(task)

    found = socpkit.sweep(Capped, "path_upper", [0.5, 1.25, 1.5, 3.0], Watching, **SMALL)
    assert found.statuses[0] == "infeasible" and found.path_names == ("level",)
    assert found.path_constraints[:, 0] == pytest.approx([np.nan, 1.25, 1.5, 2], abs=1e-4, nan_ok=True)
    assert found.path_multipliers[:, 0] == pytest.approx([np.nan, 0.75, 0.5, 0], abs=1e-4, nan_ok=True)
    assert starts == pytest.approx([0, 0.5, 0.5], abs=1e-4)
    assert str(found).splitlines()[2].split() == ["path_upper", "status", "cost", "level", "multiplier"]
    _, prices = found.plot(found._layout.new_axes(managed=False))
    assert prices.lines[0].get_ydata()[1:] == pytest.approx([0.75, 0.5, 0], abs=1e-4)


@pytest.mark.slow
def test_a_sweep_of_a_chance_meets_each_bound_at_its_price():
    chances = np.array([0.02, 0.1, 0.3])
    members = {"path_constraint": lambda self, t, y, u: y - 1.8, "path_measure": Probability()}
    found = socpkit.sweep(type("Risky", (Capped,), members), "path_upper", chances, steps=2)
    scores = stats.norm.isf(chances)
    assert found.path_constraints[:, 0] == pytest.approx(chances, rel=0.01)
    assert found.path_multipliers[:, 0] == pytest.approx((0.2 + 0.3 * scores) * 0.3 / stats.norm.pdf(scores), rel=0.15)
