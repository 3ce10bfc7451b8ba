"""Schedules that rest on kinks in their controls. Splitting each control at its kinks gives the reference."""

import numpy as np
import pytest
from oracles import first_quick, problem
from scipy import optimize

import socpkit


class Trading:
    """A seeded store that pays a fee on all that it moves beyond a plan, and a toll above a threshold.

    It loses a share of what it takes in. Its level ends at a target, and may have to stay within limits. Buying and
    selling at once never pays at positive prices, so a linear programme in the two parts has the same optimum.
    """

    def __init__(self, seed, limited):
        rng = np.random.default_rng(seed)
        self.limited = limited
        self.steps = int(rng.integers(10, 50))
        self.energy, self.money, self.hour = 10.0 ** rng.integers(-4, 5, 3)
        self.prices = rng.uniform(20, 80, self.steps)
        self.plan = rng.uniform(-0.5, 0.5, self.steps) * (seed % 2)
        self.fee, self.toll, self.threshold = rng.uniform([3, 3, 0.6], [15, 10, 0.9])
        self.efficiency = rng.uniform(0.8, 1) if seed % 3 else 1.0

    def optimum(self):
        """The variables are the purchases, the sales, the distances from the plan and the excesses, in that order."""
        one = np.eye(self.steps)
        none = np.zeros_like(one)
        ones = np.ones(self.steps)
        costs = np.r_[self.prices, -self.prices, self.fee * ones, self.toll * ones]
        levels = np.tril(np.ones_like(one)) @ np.hstack([self.efficiency * one, -one, none, none])
        rows = [
            np.hstack([one, -one, -one, none]),
            np.hstack([-one, one, -one, none]),
            np.hstack([one, -one, none, -one]),
        ]
        limits = [self.plan, -self.plan, self.threshold * ones]
        if self.limited:
            rows += [-levels]
            limits += [1.5 * ones]
        bounds = [(0, 1)] * (2 * self.steps) + [(0, None)] * (2 * self.steps)
        result = optimize.linprog(
            costs, np.vstack([*rows, -levels[-1]]), np.concatenate([*limits, [-2]]), bounds=bounds
        )
        return result.fun * self.money

    def members(self, time_unit):
        starts = np.arange(self.steps) * time_unit
        price, plan = socpkit.Table(starts, self.prices), socpkit.Table(starts, self.plan)
        power = self.energy / time_unit

        def flow(u):
            return self.efficiency * np.maximum(u, 0) + np.minimum(u, 0)

        def cost(t, u):
            x = u / power
            charges = self.fee * abs(x - plan(t)) + self.toll * np.maximum(x - self.threshold, 0)
            return (price(t) * x + charges) * (self.money / time_unit)

        settings = {"initial_state": 0.0, "control_lower": -power, "control_upper": power}
        settings |= {"terminal_constraint": lambda y: y, "constraint_lower": 2 * self.energy}
        if self.limited:
            settings |= {"path_constraint": lambda t, y, u: y, "path_lower": -1.5 * self.energy}
        return flow, cost, settings

    def in_continuous_time(self):
        flow, cost, settings = self.members(self.hour)
        noise = 0.1 * self.energy / self.hour**0.5
        return problem(
            horizon=self.steps * self.hour,
            drift=lambda t, y, u: flow(u),
            diffusion=lambda t, y, u: noise,
            running_cost=lambda t, y, u: cost(t, u),
            **settings,
        )

    def in_discrete_time(self):
        flow, cost, settings = self.members(1.0)
        settings |= {"transition": lambda t, y, u, shock: y + flow(u), "stage_cost": lambda t, y, u, shock: cost(t, u)}
        body = {name: staticmethod(value) if callable(value) else value for name, value in settings.items()}
        return type("Staged", (socpkit.DiscreteTimeProblem,), body | {"horizon": self.steps, "feedback": False})()


@pytest.mark.parametrize("limited", [False, True])
@pytest.mark.parametrize("seed", first_quick(2, range(6)))
def test_random_stores_reach_the_optimum_of_their_linear_programmes(seed, limited):
    store = Trading(seed, limited)
    solution = socpkit.solve(store.in_continuous_time(), steps=store.steps, paths=64)
    assert solution.converged and solution.iterations < 150
    assert solution.cost == pytest.approx(store.optimum(), abs=1e-4 * store.steps * store.money)


@pytest.mark.parametrize("seed", first_quick(1, range(1, 4)))
def test_so_do_stores_in_discrete_time(seed):
    store = Trading(seed, limited=False)
    solution = socpkit.solve(store.in_discrete_time(), "quasi_newton")
    assert solution.converged and solution.iterations < 150
    assert solution.cost == pytest.approx(store.optimum(), abs=1e-4 * store.steps * store.money)


def test_unbounded_controls_are_shrunk_by_their_fees_as_in_the_lasso():
    wanted = np.random.default_rng(0).normal(size=(40, 2)) * [1, 1e3]
    fees = np.array([0.7, 300])
    target = socpkit.Table(np.arange(40) / 40, wanted)
    model = problem(
        initial_state=(0, 0),
        control_dim=2,
        running_cost=lambda t, y, u: (((u - target(t)) ** 2 / 2 + fees * abs(u)) / fees**2).sum(axis=1),
    )
    solution = socpkit.solve(model, steps=40)
    exact = np.sign(wanted) * np.maximum(np.abs(wanted) - fees, 0)
    assert solution.converged and solution.iterations < 10
    assert solution.control / fees == pytest.approx(exact / fees, abs=1e-6)


def test_a_kink_that_moves_with_another_control_is_not_taken_for_a_bound():
    """Each control alone is best on the kink, at any common value. Together they should move to 1."""
    model = problem(
        initial_state=(0, 0),
        control_dim=2,
        running_cost=lambda t, y, u: 5 * abs(u[:, 0] - u[:, 1]) + ((u - 1) ** 2).sum(axis=1),
    )
    assert socpkit.solve(model, steps=4).control == pytest.approx(np.ones((4, 2)), abs=1e-3)


def store_with_a_shortfall_penalty(seed, steps, budgeted):
    """Return a store whose fee has a kink in each entry and whose penalty has one in all, and its optimum.

    It starts on all those kinks for an even seed. With a budget, what it buys in the first half is limited.
    """
    rng = np.random.default_rng(seed)
    prices = 40 + 25 * np.sin(np.arange(steps) / 3) + rng.normal(0, 3, steps)
    fee, goal = rng.uniform([3, 0], [15, 2 * (seed % 2)])
    energy, money = 10.0 ** rng.integers(-3, 4, 2)
    is_early = (np.arange(steps) < steps // 2).astype(float)
    price, early = socpkit.Table(np.arange(steps), prices), socpkit.Table(np.arange(steps), is_early)
    budget = {"constraint": lambda t, y, u: early(t) * u, "constraint_upper": 0.0} if budgeted else {}
    model = problem(
        horizon=float(steps),
        initial_state=0.0,
        control_lower=-energy,
        control_upper=energy,
        drift=lambda t, y, u: u,
        diffusion=lambda t, y, u: 0.0,
        running_cost=lambda t, y, u: (price(t) * u + fee * abs(u)) * (money / energy),
        terminal_cost=lambda y: 200 * money * np.maximum(goal - y / energy, 0),
        **budget,
    )
    rows = np.array([-np.ones(steps), is_early * budgeted])
    result = optimize.linprog(np.r_[fee + prices, fee - prices], np.hstack([rows, -rows]), [-goal, 0], bounds=(0, 1))
    return model, result.fun * money


@pytest.mark.filterwarnings("ignore::socpkit.ConvergenceWarning")  # Such a kink may keep the residual large.
@pytest.mark.parametrize("steps, budgeted", [(24, False), (400, False), (400, True), (1000, False)])
@pytest.mark.parametrize("seed", first_quick(1, range(6)))
def test_entries_move_together_along_a_kink_that_they_share(seed, steps, budgeted):
    model, optimum = store_with_a_shortfall_penalty(seed, steps, budgeted)
    assert socpkit.solve(model, steps=steps).cost == pytest.approx(optimum, rel=1e-3)


@pytest.mark.parametrize("base", [0, 50, 1e5])
def test_kinks_that_are_close_together_are_told_apart(base):
    prices = 20 * np.sin(np.arange(12))
    price = socpkit.Table(np.arange(12), prices)
    model = problem(
        horizon=12.0,
        running_cost=lambda t, y, u: price(t) * (u - base) + 30 * abs(u - base - 2) + 20 * abs(u - base),
    )
    assert socpkit.solve(model, steps=12).cost == pytest.approx(np.minimum(60, 2 * prices + 40).sum(), rel=1e-4)


def test_a_fee_that_forbids_all_trade_gives_exact_zeros():
    solution = socpkit.solve(problem(control_lower=-1, control_upper=1, running_cost=lambda t, y, u: u + 2 * abs(u)))
    assert solution.converged and not solution.control.any() and solution.cost == 0
