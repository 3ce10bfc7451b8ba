"""Small problems on which a coarse and a fine sweep could agree on a wrong answer. Each optimum is by hand."""

import numpy as np
import pytest
from scipy import optimize, stats

import socpkit
from socpkit import Choice, Integers, Interval, Samples


class OneStage(socpkit.DiscreteTimeProblem):
    horizon = 1
    initial_state = 0.0

    def transition(self, t, y, u, shock):
        return y


class FarUpperBound(OneStage):
    optimum = 2.0
    constraint_lower, constraint_upper = 1.0, 1e5

    def stage_cost(self, t, y, u, shock):
        return 1 + u**2

    def stage_constraint(self, t, y, u, shock):
        return u


class OffsetConstraint(FarUpperBound):
    constraint_lower, constraint_upper = 1e5 + 1, None

    def stage_constraint(self, t, y, u, shock):
        return 1e5 + u


class OneShockDiffersByStage(OneStage):
    optimum = 1 - 20 / 4
    horizon = 2
    initial_state = (0, 0)
    state_space = Integers(0, 1)
    control_space = Choice([0, 1])
    shock = Samples([0, 1, 2, 3])

    def transition(self, t, y, u, shock):
        return np.column_stack([(shock[:, 0] == 2) * (t == 0), u[:, 0]])

    def stage_cost(self, t, y, u, shock):
        return u[:, 0] - 20 * y[:, 0] * y[:, 1]


class WholeUntilSteered(OneStage):
    optimum = 0.035 + 0.05**2 + 2 / 3
    shock = Samples([-1, 0, 1])
    control_lower = 0.0

    def transition(self, t, y, u, shock):
        return y + u + shock

    def stage_cost(self, t, y, u, shock):
        return 0.1 * u

    def terminal_cost(self, y):
        return (y - 0.4) ** 2


class SwitchOnTheBound(OneStage):
    optimum = 11.0
    horizon = 3
    state_space = Integers(0, 1)
    control_lower, control_upper = 0.0, 1.0

    def transition(self, t, y, u, shock):
        return np.where(u >= 1, 1, y)

    def stage_cost(self, t, y, u, shock):
        return u + 10 * (1 - y)


class RareStart(OneStage):
    optimum = stats.norm.sf(2.01)
    initial_state = stats.norm()
    control_space = Choice([0, 1])

    def stage_cost(self, t, y, u, shock):
        return (y > 2.01) + u


class QuantityDiscount(OneStage):
    optimum = 0.77 * 63
    control_lower, control_upper = 0.0, 100.0

    def stage_cost(self, t, y, u, shock):
        return np.where(u >= 63, 0.77, 1) * u + 3 * np.maximum(50 - u, 0)


@pytest.mark.parametrize("engine", ["auto", "numpy"])
@pytest.mark.parametrize(
    "model",
    [FarUpperBound, OffsetConstraint, OneShockDiffersByStage, WholeUntilSteered, SwitchOnTheBound, QuantityDiscount],
)
def test_the_answer_is_right(model, engine):
    solution = socpkit.solve(model(), engine=engine)
    assert solution.converged
    assert solution.cost == pytest.approx(model.optimum, rel=1e-3)


@pytest.mark.filterwarnings("ignore::socpkit.ConvergenceWarning")
def test_a_jump_in_the_value_of_a_random_start_is_right_or_not_converged():
    solution = socpkit.solve(RareStart())
    assert solution.cost == pytest.approx(RareStart.optimum, rel=1e-3 if solution.converged else 0.05)


class Knapsack(socpkit.DiscreteTimeProblem):
    feedback = False
    initial_state = 0.0
    control_space = Choice([0, 1])

    def __init__(self, weights, prices, capacity):
        self.weights = weights
        self.prices = prices
        self.horizon = len(weights)
        self.state_space = Interval(0, capacity)

    def transition(self, t, y, u, shock):
        return y + self.weights[t] * u

    def stage_cost(self, t, y, u, shock):
        return -self.prices[t] * u


@pytest.mark.parametrize(("seed", "items"), [*((seed, 9) for seed in range(8)), (8, 16), (9, 40)])
def test_a_knapsack_with_real_weights_matches_an_integer_programme(seed, items):
    rng = np.random.default_rng(seed)
    weights = rng.uniform(0.5, 4, items) * 10 ** rng.uniform(-3, 4)
    prices = rng.uniform(5, 30, items)
    capacity = weights[rng.random(items) < 0.5].sum() * (1 + 1e-5 * (seed % 2))  # Some selection fits exactly.
    constraint = optimize.LinearConstraint(weights / capacity, ub=1 + 1e-9)
    best = optimize.milp(-prices, constraints=constraint, integrality=1, bounds=(0, 1), options={"mip_rel_gap": 0})
    solution = socpkit.solve(Knapsack(weights, prices, capacity))
    assert solution.converged
    assert solution.cost == pytest.approx(best.fun, rel=1e-9 if items <= 16 else 1e-3)


@pytest.mark.parametrize(("wealth", "space"), [(1.0, None), (3.7e4, Interval(0, None))])
def test_a_saver_with_log_utility_consumes_the_known_share(wealth, space):
    class Saver(socpkit.DiscreteTimeProblem):
        horizon = 20
        initial_state = wealth
        state_space = space
        control_lower = 0.0
        shock = stats.lognorm(0.2, scale=np.exp(0.03))

        def control_upper(self, t, y):
            return y

        def transition(self, t, y, u, shock):
            return (y - u) * shock

        def stage_cost(self, t, y, u, shock):
            return -np.log(u)

        def terminal_cost(self, y):
            return -np.log(y)

    # Each of the 21 outlays is a 21st of the wealth, grown by the returns so far.
    solution = socpkit.solve(Saver())
    assert solution.converged
    assert solution.cost == pytest.approx(-21 * np.log(wealth / 21) - 0.03 * 210, rel=1e-3)
    assert solution.policy(10, [0.5 * wealth]).item() == pytest.approx(0.5 * wealth / 11, rel=0.01)
