"""Smooth problems in discrete time with known answers: a plain one, and a random linear-quadratic family."""

import numpy as np
from scipy import stats

import socpkit

# Each gives a distribution with a mean of zero and this standard deviation.
LAWS = {
    "normal": lambda size: stats.norm(0, size),
    "exponential": lambda size: stats.expon(-size, size),
    "rare": lambda size: socpkit.Samples(size * np.array([1 / 7, -7]), weights=[49, 1]),
}


class LinearQuadratic(socpkit.DiscreteTimeProblem):
    """y' = A y + B u + shock, at a cost of y Q y + u R u, with each state, each control and the cost in its own units.

    The matrices are held in natural units. With `spread`, each control also scales a shock of its own.
    """

    def __init__(self, seed, n, horizon=None, feedback=True, decades=3, spread=0.0, radius=None, law="normal"):
        rng = np.random.default_rng(seed)
        m = int(rng.integers(1, min(n, 4) + 1))
        self.horizon = horizon or int(rng.integers(3, 25))
        self.control_dim = m
        self.feedback = feedback
        self.spread = spread
        self.factor = rng.choice([1.0, 0.9])
        self.discount = socpkit.Discount(factor=self.factor)

        a = rng.normal(size=(n, n))
        self.a = a * (radius or rng.uniform(0.5, 1.1)) / np.abs(np.linalg.eigvals(a)).max()
        self.b = rng.normal(size=(n, m))
        root = rng.normal(size=(n, n))
        self.q = root @ root.T / n + 0.1 * np.eye(n)
        self.r = np.diag(10 ** rng.uniform(-1, 1, m))
        self.start = rng.normal(size=n)
        self.deviations = rng.uniform(0.1, 0.6, n)

        self.state_unit = 10 ** rng.uniform(-decades, decades, n)
        self.control_unit = 10 ** rng.uniform(-decades, decades, m)
        self.cost_unit = 10 ** rng.uniform(-decades, decades)
        self.initial_state = self.start * self.state_unit
        self.shock = [LAWS[law](size) for size in [*self.deviations, *[spread] * (m if spread else 0)]]

    def transition(self, t, y, u, shock):
        n = len(self.a)
        push = u / self.control_unit
        if self.spread:
            push = push * (1 + shock[:, n:])
        return ((y / self.state_unit) @ self.a.T + push @ self.b.T + shock[:, :n]) * self.state_unit

    def stage_cost(self, t, y, u, shock):
        push = u / self.control_unit
        return self.terminal_cost(y) + self.cost_unit * ((push @ self.r) * push).sum(axis=1)

    def terminal_cost(self, y):
        state = y / self.state_unit
        return self.cost_unit * ((state @ self.q) * state).sum(axis=1)

    def least_cost(self):
        return self._riccati()[0]

    def first_control(self):
        return self._riccati()[1]

    def _riccati(self):
        """Return the optimal cost and first control. Under a schedule, noise spreads as it would with no control."""
        a, b, beta = self.a, self.b, self.factor
        value = idle_value = self.q
        constant = 0.0
        for _ in range(self.horizon):
            exposed = value if self.feedback else idle_value
            constant = beta * (constant + exposed.diagonal() @ self.deviations**2)
            curvature = self.r + beta * (b.T @ value @ b + self.spread**2 * np.diag((b.T @ exposed @ b).diagonal()))
            coupling = beta * b.T @ value @ a
            value = self.q + beta * a.T @ value @ a - coupling.T @ np.linalg.solve(curvature, coupling)
            idle_value = self.q + beta * a.T @ idle_value @ a
        control = -self.control_unit * np.linalg.solve(curvature, coupling @ self.start)
        return self.cost_unit * (self.start @ value @ self.start + constant), control


class Walk(socpkit.DiscreteTimeProblem):
    """Push a random walk towards zero. The mean final state is 3 plus the sum of the controls."""

    horizon = 3
    initial_state = 3.0
    feedback = False
    shock = stats.norm(0, 0.5)

    def transition(self, t, y, u, shock):
        return y + u + shock

    def stage_cost(self, t, y, u, shock):
        return u**2 / 2

    def terminal_cost(self, y):
        return y**2 / 2


def variant(base=Walk, **members):
    return type("Variant", (base,), members)()
