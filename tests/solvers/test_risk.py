"""Measures in the cost and the constraints, against closed forms and solutions that share no code with the solvers."""

import numpy as np
import pytest
from oracles import first_quick, problem, random_members, task_of
from risk_oracles import GAUSSIAN, MeanAndShortfall, capped_policy, tracking
from scipy import stats

import socpkit
from benchmarks._risk import PRICES, Chance, Insured, MeanAndVariance, Reservoir, TailLoss
from socpkit.measures import CVaR, Entropic, Mean, Probability, Quantile, Variance

SEEDS = range(3)
ALL_SLOW = first_quick(0, SEEDS)


@pytest.mark.parametrize(
    ("model", "seed"), first_quick(2, [(kind(), seed) for seed in SEEDS for kind in (Chance, TailLoss)])
)
def test_the_chance_and_the_tail_loss_have_their_known_costs_and_prices(model, seed):
    solution, exact = socpkit.solve(model, seed=seed), model.exact_solution()
    fresh = socpkit.evaluate(model, solution, seed=seed)
    assert solution.converged
    assert solution.cost == pytest.approx(exact.cost, rel=0.01)
    assert solution.multiplier == pytest.approx(exact.multiplier, rel=0.1)
    assert fresh.constraint[0] == pytest.approx(model.constraint_upper, abs=3.5 * fresh.constraint_error[0])


@pytest.mark.parametrize("seed", first_quick(1, SEEDS))
def test_the_variance_problem_has_the_answer_that_is_best_from_the_start(seed):
    solution = socpkit.solve(MeanAndVariance(), seed=seed)
    assert solution.converged
    assert solution.cost == pytest.approx(-1.138787, rel=0.005)


@pytest.mark.parametrize("seed", ALL_SLOW)
def test_a_portfolio_under_a_cvar_bound_agrees_with_the_martingale_method(seed):
    solution, exact = socpkit.solve(model := Insured(), seed=seed), model.exact_solution()
    fresh = socpkit.evaluate(model, solution, seed=seed)
    assert solution.converged
    assert solution.cost == pytest.approx(exact.cost, rel=0.03)
    assert solution.multiplier == pytest.approx(exact.multiplier, rel=0.1)
    assert fresh.constraint[0] <= -0.8 + 3.5 * fresh.constraint_error[0]


@pytest.mark.parametrize("seed", first_quick(1, SEEDS))
def test_a_policy_under_a_cvar_bound_agrees_with_a_dynamic_programme(seed):
    steps, paths = (20, None) if seed else (6, 8192)
    model, cost, price = capped_policy(seed, steps)
    solution = socpkit.solve(model, steps=steps, paths=paths, seed=seed)
    assert solution.converged
    assert solution.cost == pytest.approx(cost, rel=0.03)
    assert solution.multiplier[0] == pytest.approx(price, rel=0.1)


@pytest.mark.parametrize(("feedback", "seed"), first_quick(0, [(way, seed) for seed in SEEDS for way in (False, True)]))
def test_the_reservoirs_chance_of_overflow_holds_at_every_time_on_fresh_paths(feedback, seed, tmp_path):
    (file := tmp_path / "tariff.csv").write_text("hour,price\n" + "".join(f"{h},{p}\n" for h, p in enumerate(PRICES)))
    model = Reservoir(socpkit.Table.from_csv(file, time="hour", values="price"), feedback)
    solution = socpkit.solve(model, seed=seed)
    chances = (socpkit.simulate(model, solution, paths=50_000, seed=seed).states > 8).mean(axis=1)
    assert solution.converged
    assert chances.max() == pytest.approx(0.05, abs=3.5 * np.sqrt(0.05 * 0.95 / 50_000))


@pytest.mark.parametrize(("seed", "kind"), list(enumerate(kind for kind in GAUSSIAN if kind != "chance")))
def test_each_measure_as_a_cost_sizes_a_bet_in_awkward_units(seed, kind):
    """The loss of a bet u is normal, with mean u²/2 - gain u and deviation u."""
    rng = np.random.default_rng(seed)
    gain, (stake, money) = rng.uniform(3, 4), 10 ** rng.uniform(-3, 3, 2)
    measure, margin = GAUSSIAN[kind](money)
    model = problem(
        drift=lambda t, y, u: (u / stake) ** 2 / 2 - gain * u / stake,
        diffusion=lambda t, y, u: u / stake,
        running_cost=None,
        terminal_cost=lambda y: money * y[:, 0],
        cost_measure=measure,
    )
    bets = np.linspace(0, 4, 4001)
    costs = money * (bets**2 / 2 - gain * bets) + margin(money * bets)
    solution = socpkit.solve(model, steps=2, seed=seed)
    assert solution.converged
    assert solution.cost == pytest.approx(costs.min(), rel=0.02)
    assert solution.control.mean() / stake == pytest.approx(bets[costs.argmin()], rel=0.05)


@pytest.mark.parametrize(
    ("shift", "bounds", "chance"),
    [(5, (None, 0.05), 0.05), (-6, (0.9, None), 0.9), (-6, (0.2, 0.3), 0.2), (4, (0.2, 0.2), 0.2)],
)
def test_a_chance_with_no_slope_at_the_start_is_still_met(shift, bounds, chance):
    members = dict(zip(("constraint_lower", "constraint_upper"), bounds, strict=True), constraint_measure=Probability())
    model = problem(diffusion=lambda t, y, u: 0.5, terminal_constraint=lambda y: y + shift, **members)
    solution = socpkit.solve(model, steps=3)
    assert solution.converged
    assert solution.control == pytest.approx(0.5 * stats.norm.ppf(chance) - shift, abs=0.01)


def test_a_chance_as_the_cost_leaves_its_plateau():
    members = {"constraint": lambda t, y, u: u**2, "constraint_upper": 5.5**2, "cost_measure": Probability()}
    model = problem(diffusion=lambda t, y, u: 0.5, running_cost=None, terminal_cost=lambda y: 5 - y[:, 0], **members)
    assert socpkit.solve(model, steps=3).cost == pytest.approx(stats.norm.sf(1), abs=0.003)


def test_a_users_measure_serves_in_the_cost_and_in_both_kinds_of_constraint():
    """The cost is y(1) plus effort. Its measure adds 0.5 / √2, which is also the room that each limit must leave."""
    own, margin = MeanAndShortfall(), 0.5 / np.sqrt(2)
    model = problem(
        diffusion=lambda t, y, u: 0.5,
        terminal_cost=lambda y: y[:, 0],
        terminal_constraint=lambda y: -y,
        constraint_upper=margin,
        path_constraint=lambda t, y, u: y - t * np.sqrt(t),
        path_upper=0.2,
        cost_measure=own,
        constraint_measure=own,
        path_measure=own,
    )
    solution = socpkit.solve(model, steps=4)
    assert (solution.cost, solution.multiplier[0]) == pytest.approx((margin, 1), abs=0.01)
    assert solution.path_constraint[:, 0] == pytest.approx(
        (margin - solution.times) * np.sqrt(solution.times), abs=0.01
    )


def test_a_schedule_fitted_to_few_paths_still_holds_on_fresh_ones():
    """With 30 controls for 60 paths in the tail, the solve's own paths flatter it by several errors."""
    solution = socpkit.solve(TailLoss(), steps=30, paths=1200)
    fresh = socpkit.evaluate(TailLoss(), solution, paths=1200 * 8)
    assert fresh.constraint[0] == pytest.approx(-0.8, abs=3.5 * fresh.constraint_error[0])


def test_too_few_paths_for_a_tail_are_said_before_the_solve():
    with pytest.raises(socpkit.ConvergenceWarning, match=r"about 10 of 200 .* at least 4,000"):
        socpkit.solve(Chance(), paths=200, callback=pytest.fail)


def test_evaluate_takes_more_paths_for_a_rarer_chance():
    model = tracking(terminal_constraint=lambda y: y, constraint_upper=1e-3, constraint_measure=Probability())
    assert socpkit.evaluate(model, lambda t, y: 0.0, steps=1).paths * 1e-3 >= 500


def test_a_wrong_derivative_in_a_users_measure_is_refused():
    class Unscaled(socpkit.Measure):
        def weigh(self, values):
            return values.mean(), np.ones(len(values))

    with pytest.raises(socpkit.ProblemError, match=r"Unscaled\.weigh disagrees"):
        socpkit.solve(tracking(cost_measure=Unscaled()), steps=3)


def risky(seed):
    return problem(
        **random_members(seed),
        cost_measure=Mean() + Variance() / 2,
        constraint_measure=[CVaR(0.3), Entropic(0.5)],
        path_constraint=lambda t, y, u: np.column_stack([np.sin(y[:, 0] + t) * u[:, 1], y[:, 1] ** 2]),
        path_upper=[50.0, 50.0],
        path_measure=[Quantile(0.7), MeanAndShortfall()],
    )


@pytest.mark.parametrize("engine", ["compiled", "numpy"])
@pytest.mark.parametrize(("seed", "paths"), [(0, 600), (1, 20_000)])
def test_one_backward_pass_gives_the_gradient_of_any_sum_of_measures(engine, seed, paths):
    task, rng = task_of(risky(seed), paths=paths, engine=engine), np.random.default_rng(seed)
    (control, move), weights = rng.normal(size=(2, 3, 2)) / 2, rng.normal(size=3 + len(task.path))
    assert (len(task._sample.noise.blocks) > 1) == (paths > 600)
    ahead, behind = (weights @ task.all_values(control + side * move) for side in (1e-6, -1e-6))
    assert (task.gradient(control, weights) * move).sum() == pytest.approx((ahead - behind) / 2e-6, rel=1e-4)


@pytest.mark.filterwarnings("ignore::socpkit.ConvergenceWarning")
@pytest.mark.parametrize("feedback", first_quick(1, [False, True]))
def test_workers_give_the_same_bits_though_none_sees_all_paths(feedback):
    members = {"path_constraint": lambda t, y, u: y - 1, "path_upper": 0.05, "path_measure": Probability()}
    model = tracking(**members, cost_measure=CVaR(0.2), feedback=feedback)
    solver, paths = (socpkit.solvers.PolicySearch(max_iterations=1), 200_000) if feedback else (None, 20_000)
    one, two = (socpkit.solve(model, solver, steps=3, paths=paths, n_jobs=jobs) for jobs in (1, 2))
    assert (one.cost, one.path_multiplier.tolist()) == (two.cost, two.path_multiplier.tolist())


def catastrophe(rate):
    """A share of a cover whose mean loss is half as much again as its premium, so that none is best."""
    return problem(
        control_lower=0.0,
        control_upper=1.0,
        jumps=socpkit.Jumps(rate, 1.5 / rate),
        jump=lambda t, y, u, size: -u * size,
        running_cost=None,
        terminal_cost=lambda y: -y[:, 0],
        cost_measure=Mean() + 1e-9 * MeanAndShortfall(),  # which takes no weighted paths
    )


def test_a_rare_jump_under_a_measure_gets_the_paths_to_show_it():
    solution = socpkit.solve(catastrophe(2e-3), steps=2, initial=0.5)
    assert solution.converged
    assert solution.paths * 2e-3 >= 200
    assert solution.control == pytest.approx(0, abs=1e-6)


def test_a_jump_too_rare_for_any_paths_is_warned_of_and_never_converges():
    with pytest.warns(socpkit.ConvergenceWarning, match="rare jump") as warned:
        solution = socpkit.solve(catastrophe(1e-6), steps=2)
    assert (solution.status, len(warned)) == ("stalled", 2)


def test_an_aversion_that_rests_on_a_few_paths_is_not_trusted():
    model = tracking(running_cost=lambda t, y, u: u**2, terminal_cost=lambda y: y[:, 0], cost_measure=Entropic(12.0))
    with pytest.warns(socpkit.ConvergenceWarning, match="entropic measure rests on the worst"):
        solution = socpkit.solve(model, steps=2)
    assert solution.status == "stalled"
    with pytest.raises(socpkit.ConvergenceWarning, match="comes out too low"):
        socpkit.evaluate(model, solution)


def test_a_measure_that_fails_on_equal_outcomes_is_named():
    class Deviation(socpkit.Measure):
        def weigh(self, values):
            return values.std(), (values - values.mean()) / values.std() / len(values)

    with pytest.raises(socpkit.ProblemError, match=r"Deviation\.weigh is not finite when all outcomes are equal"):
        socpkit.solve(tracking(path_constraint=lambda t, y, u: y, path_upper=1.0, path_measure=Deviation()), steps=3)


def test_a_tail_given_as_a_confidence_level_is_warned_of():
    with pytest.raises(UserWarning, match=r"write CVaR\(tail=0\.05\)"):
        socpkit.solve(tracking(cost_measure=CVaR(0.95)), steps=2)


def test_a_chance_out_of_reach_is_named_with_its_own_bound():
    members = {"terminal_constraint": lambda y: y, "constraint_upper": 0.05, "constraint_measure": Probability()}
    with pytest.raises(socpkit.InfeasibleError, match=r"for its chance to be <= 0\.05"):
        socpkit.solve(tracking(**members, control_lower=0.0), steps=2)


@pytest.mark.parametrize("seed", first_quick(1, SEEDS))
def test_a_policy_search_ends_soon_where_the_price_of_risk_takes_all_the_gain(seed):
    """Gain and CVaR both grow in proportion to the bet, so the Lagrangian saves nothing over no bet at all."""
    members = {"terminal_constraint": lambda y: -y, "constraint_upper": 1.0, "constraint_measure": CVaR(0.05)}
    bet = {"diffusion": lambda t, y, u: 3 * u, "running_cost": None, "terminal_cost": lambda y: -y[:, 0]}
    solution = socpkit.solve(problem(**members, **bet, feedback=True), steps=1, paths=4000, seed=seed)
    assert solution.converged
    assert solution.iterations <= 15
    assert solution.cost == pytest.approx(-1 / (3 * stats.norm.pdf(stats.norm.ppf(0.95)) / 0.05 - 1), rel=0.03)
