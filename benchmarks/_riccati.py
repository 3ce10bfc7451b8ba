"""Random constrained linear-quadratic problems with feedback, and their solutions by Riccati's equation."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import integrate, optimize

import socpkit
from socpkit._core.types import Array


class RandomRegulator(socpkit.Problem):
    """The noise depends on the state and the control. A bound that binds limits the control's energy, or a mean."""

    horizon = 1.0
    feedback = True
    noise_dim = 2

    def __init__(self, n: int, seed: int, on_energy: bool) -> None:
        rng, m, d = np.random.default_rng(seed), max(1, n // 2), self.noise_dim
        self.control_dim, self.on_energy = m, on_energy
        self.initial_state = rng.normal(0.5, 1, n)
        # Each matrix acts on (y, 1, u).
        sizes = np.r_[np.full(n, 0.6 / np.sqrt(n)), 0.6, np.full(m, 1 / np.sqrt(m))]
        self.rates = rng.normal(size=(n, n + 1 + m)) * sizes
        self.shocks = rng.normal(size=(d, n, n + 1 + m)) * sizes * 0.25
        self.weights = np.r_[rng.uniform(0.5, 2, n), 0, rng.uniform(0.3, 1, m)]
        self.final, self.direction = rng.uniform(0.5, 2, n), rng.normal(size=n)
        free = self._constraint_at(0.0)
        self.constraint_upper = free / 2 if on_energy else free - 0.3

    def drift(self, t: float, y: Array, u: Array) -> ArrayLike:
        return _joined(y, u) @ self.rates.T

    def diffusion(self, t: float, y: Array, u: Array) -> ArrayLike:
        return (self.shocks @ _joined(y, u).T).T

    def running_cost(self, t: float, y: Array, u: Array) -> ArrayLike:
        return _joined(y, u) ** 2 @ self.weights

    def terminal_cost(self, y: Array) -> ArrayLike:
        return y**2 @ self.final

    def constraint(self, t: float, y: Array, u: Array) -> ArrayLike:
        return (u**2).sum(axis=1) if self.on_energy else y @ self.direction

    def exact_solution(self) -> socpkit.ExactSolution:
        multiplier = optimize.brentq(lambda mu: self._constraint_at(mu) - self.constraint_upper, 0, 1000)
        cost = self._lagrangian(multiplier) - multiplier * self.constraint_upper
        return socpkit.ExactSolution(cost=cost, multiplier=[multiplier])

    def _constraint_at(self, multiplier: float) -> float:
        return (self._lagrangian(multiplier + 1e-4) - self._lagrangian(multiplier - 1e-4)) / 2e-4

    def _lagrangian(self, multiplier: float) -> float:
        """The least value of cost + multiplier × constraint, which is a quadratic form in (y, 1)."""
        n, running = len(self.initial_state), np.diag(self.weights)
        if self.on_energy:
            running[n + 1 :, n + 1 :] += multiplier * np.eye(self.control_dim)
        else:
            running[:n, n] = running[n, :n] = multiplier * self.direction / 2

        def rate(_: float, flat: Array) -> Array:
            form, moved = flat.reshape(n + 1, n + 1), np.zeros(running.shape)
            moved[: n + 1] = form[:, :n] @ self.rates
            total = running + moved + moved.T + sum(shock.T @ form[:n, :n] @ shock for shock in self.shocks)
            cross = total[n + 1 :, : n + 1]
            return (total[: n + 1, : n + 1] - cross.T @ np.linalg.solve(total[n + 1 :, n + 1 :], cross)).ravel()

        final, start = np.diag(np.r_[self.final, 0]).ravel(), np.r_[self.initial_state, 1]
        form = integrate.solve_ivp(rate, (0, self.horizon), final, "DOP853", rtol=1e-11, atol=1e-12).y[:, -1]
        return float(start @ form.reshape(n + 1, n + 1) @ start)


def _joined(y: Array, u: Array) -> Array:
    return np.vstack([y.T, np.ones(len(y)), u.T]).T
