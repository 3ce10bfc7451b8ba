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
        return type("Staged", (socpkit.DiscreteTimeProblem,), body | {"horizon": self.steps})()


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
