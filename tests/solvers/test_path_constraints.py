"""Constraints at every time, against published answers and programmes that share no code with the solvers."""

import numpy as np
import pytest
from oracles import first_quick, problem
from risk_oracles import GAUSSIAN, battery, limited, tracking
from scipy import stats

import socpkit
from benchmarks._risk import BrysonDenham, Ceiling
from socpkit._engines.sampled.problem import SampledProblem
from socpkit.measures import Probability, Variance
from socpkit.solvers import QuasiNewton

SEEDS = range(3)


@pytest.mark.parametrize(("seed", "engine"), [(0, "auto"), (1, "numpy"), (2, "auto")])
def test_bryson_and_denhams_masses_are_in_their_places(seed, engine):
    solution = socpkit.solve(BrysonDenham(), seed=seed, engine=engine)
    masses = solution.path_multiplier[:, 0]
    assert solution.converged
    assert solution.cost == pytest.approx(4, rel=0.005)
    assert solution.multiplier == pytest.approx([-18, 6], rel=0.05)
    assert [masses[np.abs(solution.times - t) < 0.04].sum() for t in (1 / 3, 2 / 3)] == pytest.approx(
        [18, 18], rel=0.05
    )
    assert solution.path_constraint.shape == (solution.steps + 1, 1)
    assert solution.path_constraint.max() == pytest.approx(1 / 9, abs=1e-5)


@pytest.mark.parametrize("seed", first_quick(1, SEEDS))
def test_a_policy_under_a_ceiling_binds_where_it_should(seed):
    solution, (first, last) = socpkit.solve(Ceiling(), seed=seed), Ceiling.BINDS
    times, density = solution.times, solution.path_multiplier[:, 0] / solution.times[1]
    assert solution.converged
    assert solution.cost == pytest.approx(4.229475, rel=0.02)
    assert density[(times > first + 0.15) & (times < last - 0.15)] == pytest.approx(1, rel=0.1)
    assert np.abs(density[(times < first - 0.2) | (times > last + 0.2)]).max() < 0.02
    assert socpkit.evaluate(Ceiling(), solution, paths=10_000).path_constraint.max() < 1.001


CASES = [(at + 7 * turn, kind, (at + turn) % 2) for turn in range(3) for at, kind in enumerate(GAUSSIAN)]


@pytest.mark.parametrize(("seed", "kind", "mixed"), first_quick(7, CASES))
def test_each_measure_limits_a_random_system_in_awkward_units(seed, kind, mixed):
    steps, options = (8, {"paths": 4000}) if seed < 7 else (40, {})
    known = limited(seed, kind, steps, mixed)
    solution = socpkit.solve(known.problem, steps=steps, scheme="euler", seed=seed, **options)
    assert solution.converged
    assert solution.cost == pytest.approx(known.cost, abs=0.01 * known.saving)
    assert known.masses.sum() > 0
    assert solution.path_multiplier.cumsum() == pytest.approx(known.masses.cumsum(), abs=0.1 * known.masses.sum())


@pytest.mark.parametrize(("seed", "kind", "mixed"), first_quick(1, CASES[:7]))
def test_a_policy_keeps_to_each_measure_and_beats_the_best_schedule(seed, kind, mixed):
    known = limited(seed, kind, 10, mixed, feedback=True)
    solution = socpkit.solve(known.problem, steps=10, scheme="euler", seed=seed)
    fresh = socpkit.evaluate(known.problem, solution, scheme="euler", seed=seed)
    assert solution.converged
    assert fresh.cost < known.cost
    excess = fresh.path_constraint - known.problem.path_upper
    assert (excess <= 4 * fresh.path_constraint_error + 1e-3 * known.unit * (kind != "chance")).all()


@pytest.mark.parametrize(("seed", "hours"), first_quick(2, [(0, 12), (1, 24), (2, 48), (3, 168)]))
def test_a_store_with_linear_costs_trades_as_a_linear_programme_does(seed, hours):
    model, cost, capacity = battery(seed, hours)
    solution = socpkit.solve(model)
    assert solution.converged
    assert solution.cost == pytest.approx(cost, rel=1e-4)
    assert -1e-5 < solution.path_constraint.min() / capacity < solution.path_constraint.max() / capacity < 1 + 1e-5
    assert (solution.path_multiplier[solution.path_constraint > capacity / 2] >= 0).all()
    assert (solution.path_multiplier[solution.path_constraint < capacity / 2] <= 0).all()


def test_a_path_constraint_on_the_control_alone_is_a_bound():
    """Its starting value can be moved, so it is met and not only checked."""
    bounded = socpkit.solve(tracking(control_upper=0.7), steps=10, paths=64)
    model = tracking(path_constraint=lambda t, y, u: u**3, path_upper=0.7**3)
    assert socpkit.solve(model, steps=10, paths=64).control == pytest.approx(bounded.control, abs=1e-4)


def test_equal_bounds_make_the_mean_follow_a_curve():
    model = tracking(path_constraint=lambda t, y, u: y - t**2, path_lower=0.0, path_upper=0.0)
    solution = socpkit.solve(model, steps=10, paths=64)
    assert solution.control[:, 0] == pytest.approx(solution.times[1:] + solution.times[:-1], abs=1e-4)


def test_a_limit_on_a_variance_holds_back_a_bet():
    """Var y(1) = 0.04 for dy = u (dt + dW), and the limit binds only at the end."""
    members = {"diffusion": lambda t, y, u: u, "running_cost": None, "terminal_cost": lambda y: -y[:, 0]}
    model = problem(**members, path_constraint=lambda t, y, u: y, path_upper=0.04, path_measure=Variance())
    solution = socpkit.solve(model, steps=5)
    assert solution.control == pytest.approx(0.2, rel=0.01)
    assert solution.path_multiplier[:, 0] == pytest.approx([0, 0, 0, 0, 0, 2.5], abs=0.03)


def test_a_column_that_no_control_moves_costs_no_iterations():
    def iterations(**members):
        return socpkit.solve(tracking(horizon=4.0, **members), steps=20, paths=256).iterations

    both = {"path_upper": [1.0, 5.0], "path_measure": [None, Variance()]}
    alone = iterations(path_constraint=lambda t, y, u: y, path_upper=1.0)
    assert iterations(path_constraint=lambda t, y, u: np.hstack([y, y]), **both) <= alone + 3


def test_ten_times_the_steps_take_no_more_backward_passes(monkeypatch):
    backward, counts = SampledProblem.backward, []

    def counted(self, rule, totals, prices):
        counts[-1] += len(totals)
        return backward(self, rule, totals, prices)

    monkeypatch.setattr(SampledProblem, "backward", counted)
    for steps in (30, 300):
        counts.append(0)
        assert socpkit.solve(BrysonDenham(), steps=steps, paths=16).converged
    assert counts[1] <= 2 * counts[0]


def test_a_warm_start_on_another_grid_brings_its_masses():
    coarse, first = socpkit.solve(BrysonDenham(), steps=30, paths=16), []
    socpkit.solve(BrysonDenham(), steps=60, paths=16, initial=coarse, callback=lambda s: first.append(s) or True)
    assert first[0].path_multiplier.sum() == pytest.approx(36, rel=0.02)


def test_a_step_reads_its_own_side_of_a_limit_that_drops():
    cap = socpkit.Table([0, 0.3, 0.5], [5.0, 0.1, 5.0])
    members = {"running_cost": lambda t, y, u: (u[:, 0] - 1) ** 2, "path_constraint": lambda t, y, u: u - cap(t)}
    solution = socpkit.solve(problem(**members, path_upper=0.0, tables=[cap]), steps=10)
    assert solution.control[:, 0] == pytest.approx([1, 1, 1, 0.1, 0.1, 1, 1, 1, 1, 1], abs=1e-4)
    assert solution.path_constraint[:, 0] == pytest.approx([-4, -4, -4, 0, 0, 0, -4, -4, -4, -4, -4], abs=1e-4)
    assert "binds from t = 0.3 to 0.5" in str(solution)


@pytest.mark.slow
def test_default_steps_are_split_until_the_limit_holds_between_them():
    def swing(t):
        return np.sin(20 * t)

    model = problem(
        running_cost=lambda t, y, u: (u[:, 0] - 2) ** 2, path_constraint=lambda t, y, u: u + swing(t), path_upper=1.0
    )
    solution, times = socpkit.solve(model), np.linspace(0, 1, 5001)
    assert max(solution.policy(t, [0.0]).item() + swing(t) for t in times) < 1.01


@pytest.mark.parametrize("feature", first_quick(1, ["start", "stiff", "jumps"]))
def test_a_chance_at_every_time_goes_with_wider_dynamics(feature):
    """The cost wants y as high as can be, so at the end its 90% quantile is the limit: that fixes the mean control."""
    members, room = {
        "start": ({"initial_state": stats.uniform(-1, 1), "diffusion": lambda t, y, u: 0.0}, 1.1),
        "stiff": ({"drift": lambda t, y, u: 2000 * (u - y), "diffusion": lambda t, y, u: 20.0}, 1 - 0.1**0.5 * 1.28155),
        "jumps": ({"jumps": socpkit.Jumps(0.2, stats.expon()), "jump": lambda t, y, u, size: size}, None),
    }[feature]
    wants = {"running_cost": lambda t, y, u: (u[:, 0] - 3) ** 2, "path_constraint": lambda t, y, u: y - 1}
    model = problem(**wants, **members, path_upper=0.1, path_measure=Probability())
    if room is None:
        counts, sizes = np.arange(1, 12)[:, None], np.linspace(0, 3, 3001)
        room = 1 - np.interp(-0.1, -stats.poisson(0.2).pmf(counts[:, 0]) @ stats.gamma(counts).sf(sizes), sizes)
    solution = socpkit.solve(model, steps=6)
    assert solution.converged
    assert solution.control.mean() == pytest.approx(room, abs=0.02)


def test_a_chance_with_no_noise_is_kept_on_the_safe_side():
    members = {"path_constraint": lambda t, y, u: y - 0.4, "path_upper": 0.05, "path_measure": Probability()}
    solution = socpkit.solve(model := tracking(diffusion=lambda t, y, u: 0.0, **members), steps=10)
    assert 0.399 < socpkit.simulate(model, solution).states.max() <= 0.4
    assert not solution.path_constraint.any()
    assert "more of a chance would buy nothing" in str(solution)


@pytest.mark.parametrize("feedback", [False, True])
def test_a_limit_out_of_reach_is_named_with_its_worst_time(feedback):
    model = tracking(control_lower=0.5, path_constraint=lambda t, y, u: y, path_upper=0.3, feedback=feedback)
    with pytest.raises(socpkit.InfeasibleError, match=r"at t = 1 must be <= 0\.3, and misses that by 0\.2"):
        socpkit.solve(model, steps=5, paths=128)


def test_a_band_too_narrow_for_a_schedule_points_to_feedback():
    model = tracking(path_constraint=lambda t, y, u: np.abs(y) - 0.5, path_upper=0.05, path_measure=Probability())
    with pytest.raises(socpkit.InfeasibleError, match="feedback = True"):
        socpkit.solve(model, QuasiNewton(max_iterations=150), steps=5, paths=2000)


def test_a_start_beyond_the_limit_is_refused_before_the_solve():
    with pytest.raises(socpkit.InfeasibleError, match="starts at 0, which no control can change"):
        socpkit.solve(tracking(path_constraint=lambda t, y, u: y, path_upper=-0.3), callback=pytest.fail)


@pytest.mark.parametrize(("solver", "feedback"), [("gradient_projection", False), ("policy_iteration", True)])
def test_other_solvers_refuse_and_name_one_that_serves(solver, feedback):
    model = tracking(path_constraint=lambda t, y, u: y, path_upper=1.0, feedback=feedback)
    with pytest.raises(socpkit.OptionError, match=f"no path_constraint.*{['quasi_newton', 'policy_search'][feedback]}"):
        socpkit.solve(model, solver)
