"""Small problems for the tests, and solutions that share no code with the library's solvers."""

from typing import NamedTuple

import attrs
import numpy as np
import pytest
from scipy import linalg, optimize

import socpkit


def problem(**members):
    """A problem made of settings and plain functions. What is left out comes from dy = u dt, y_0 = 0, cost |u|²/2."""
    members = {
        "horizon": 1.0,
        "initial_state": 0.0,
        "drift": lambda t, y, u: u,
        "diffusion": lambda t, y, u: 0.0,
        "running_cost": lambda t, y, u: (u**2).sum(axis=1) / 2,
    } | members
    body = {name: staticmethod(value) if callable(value) else value for name, value in members.items()}
    return type("Made", (socpkit.Problem,), {name: value for name, value in body.items() if value is not None})()


class Steered(socpkit.Problem):
    """dy = u dt + 0.3 dW from y = 1, for a unit of time, at a cost of |u|²/2."""

    __slots__ = ()
    horizon = 1.0
    initial_state = 1.0

    def drift(self, t, y, u):
        return u

    def diffusion(self, t, y, u):
        return 0.3

    def running_cost(self, t, y, u):
        return (u**2).sum(axis=1) / 2


def first_quick(count, cases):
    """Cases of a test, of which all but the first few are left to the slow run."""
    listed = [case if isinstance(case, tuple) else (case,) for case in cases]
    return [pytest.param(*case, marks=[pytest.mark.slow] * (at >= count)) for at, case in enumerate(listed)]


def midpoints(solution):
    return (solution.times[1:] + solution.times[:-1]) / 2


def control_error(solution, exact):
    """The L² distance of each control from a function of time, at the middle of the steps."""
    gaps = solution.control - np.reshape([exact(t) for t in midpoints(solution)], solution.control.shape)
    return np.sqrt(solution.times[1] * (gaps**2).sum(axis=0))


def orders(errors):
    """The observed orders, from errors at step counts that double."""
    errors = np.abs(errors)
    return np.log2(errors[:-1] / errors[1:])


class Answer(NamedTuple):
    control: np.ndarray
    cost: float
    constraint: np.ndarray
    multiplier: np.ndarray


def quadratic_programme(hessian, slope, rows, lower, upper):
    """The minimiser of x'Hx/2 + slope'x with lower ≤ rows @ x ≤ upper, and the multipliers.

    By Lawson and Hanson's least-distance method, which is finite and exact.
    """
    sides = np.vstack([np.eye(len(rows))[np.isfinite(upper)], -np.eye(len(rows))[np.isfinite(lower)]])
    free = -np.linalg.solve(hessian, slope)
    if not len(sides):
        return free, np.zeros(len(rows))
    excess = sides @ rows @ free - np.r_[upper[np.isfinite(upper)], -lower[np.isfinite(lower)]]
    system = np.vstack([linalg.solve_triangular(np.linalg.cholesky(hessian), (sides @ rows).T, lower=True), excess])
    weights = optimize.lsq_linear(system, np.eye(len(system))[-1], (0, np.inf), method="bvls", tol=1e-14).x
    multiplier = sides.T @ weights / (1 - excess @ weights)
    x = free - np.linalg.solve(hessian, rows.T @ multiplier)
    assert np.allclose(rows @ x, np.clip(rows @ x, lower, upper), atol=1e-7), "the programme has no solution"
    return x, multiplier


@attrs.frozen(eq=False)
class LinearQuadratic(socpkit.Problem):
    """dy = (A y + B u) dt + S dW, with a quadratic cost and constraints ∫ (C y + D u) dt + E y_T."""

    A: np.ndarray
    B: np.ndarray
    S: np.ndarray
    weight: np.ndarray  # of (y - target, u), jointly
    target: np.ndarray
    C: np.ndarray
    D: np.ndarray
    E: np.ndarray
    initial_state: np.ndarray
    constraint_lower: object = -np.inf
    constraint_upper: object = np.inf
    control_lower: object = -np.inf
    control_upper: object = np.inf
    horizon: float = 1.0

    @property
    def control_dim(self):
        return self.B.shape[1]

    @property
    def noise_dim(self):
        return self.S.shape[1]

    def drift(self, t, y, u):
        return y @ self.A.T + u @ self.B.T

    def diffusion(self, t, y, u):
        return self.S

    def running_cost(self, t, y, u):
        x = np.hstack([y - self.target, u])
        return (x @ self.weight * x).sum(axis=1) / 2

    def terminal_cost(self, y):
        return (y**2).sum(axis=1) / 4

    def constraint(self, t, y, u):
        return y @ self.C.T + u @ self.D.T

    def terminal_constraint(self, y):
        return y @ self.E.T

    def programme(self, steps):
        """The cost as a quadratic form in (1, schedule), and the constraints as rows, with no error of time step."""
        (n, m), dt = self.B.shape, self.horizon / steps
        flow = np.block([[self.A, self.B], [np.zeros((m, n + m))]])
        nodes, weights = np.polynomial.legendre.leggauss(4)
        inside = [(linalg.expm(flow * dt * (node + 1) / 2), w * dt / 2) for node, w in zip(nodes, weights, strict=True)]
        basis = np.eye(1 + steps * m)
        mean, shift = np.outer(self.initial_state, basis[0]), np.outer(np.r_[self.target, np.zeros(m)], basis[0])
        form, rows, across = 0.0, 0.0, linalg.expm(flow * dt)[:n]
        for step in range(steps):
            start = np.vstack([mean, basis[1 + step * m : 1 + (step + 1) * m]])
            for move, weight in inside:
                x = move @ start
                form = form + weight * (x - shift).T @ self.weight @ (x - shift)
                rows = rows + weight * np.hstack([self.C, self.D]) @ x
            mean = across @ start
        form = form + mean.T @ mean / 2
        form[0, 0] += self._cost_of_noise()
        return form, rows + self.E @ mean

    def _cost_of_noise(self):
        """Twice the cost of the covariance, whose equation is linear in (covariance, its integral, 1)."""
        n = len(self.A)
        flow = np.zeros((2 * n * n + 1, 2 * n * n + 1))
        flow[: n * n, : n * n] = np.kron(self.A, np.eye(n)) + np.kron(np.eye(n), self.A)
        flow[: n * n, -1], flow[n * n : -1, : n * n] = (self.S @ self.S.T).ravel(), np.eye(n * n)
        final, integral = linalg.expm(flow * self.horizon)[:-1, -1].reshape(2, n, n)
        return final.trace() / 2 + (self.weight[:n, :n] * integral).sum()

    def answer(self, steps):
        """The best schedule of that many steps."""
        (form, rows), m, k = self.programme(steps), self.control_dim, len(self.C)
        lower, upper = (
            np.r_[np.broadcast_to(bound, k) - rows[:, 0], np.tile(np.broadcast_to(box, m), steps)]
            for bound, box in ((self.constraint_lower, self.control_lower), (self.constraint_upper, self.control_upper))
        )
        every = np.vstack([rows[:, 1:], np.eye(steps * m)])
        control, multiplier = quadratic_programme(form[1:, 1:], form[0, 1:], every, lower, upper)
        x = np.r_[1, control]
        return Answer(control.reshape(steps, m), x @ form @ x / 2, rows @ x, multiplier[:k])


def random_linear_quadratic(seed, kinds, boxed=False, n=2, m=2, noise=0.2):
    """A feasible problem with a constraint of each kind, which the unconstrained optimum breaks unless it is "slack".

    The kinds are "upper", "lower", "two-sided", "equality" and "slack".
    """
    rng, k = np.random.default_rng(seed), len(kinds)
    root = rng.normal(size=(n + m, n + m)) / np.sqrt(n + m)
    free = LinearQuadratic(
        A=0.5 * rng.normal(size=(n, n)) / np.sqrt(n),
        B=rng.normal(size=(n, m)) / np.sqrt(m),
        S=noise * rng.normal(size=(n, 2)),
        weight=root @ root.T / 2 + np.eye(n + m) / 2,
        target=rng.normal(size=n),
        C=rng.normal(size=(k, n)),
        D=rng.normal(size=(k, m)),
        E=rng.normal(size=(k, n)) / 2,
        initial_state=rng.normal(size=n),
    )
    # Pricing the constraints gives a schedule that is optimal for the bounds that it happens to meet.
    signs = [{"upper": 1, "lower": -1, "slack": 0}.get(kind, rng.choice([-1, 1])) for kind in kinds]
    prices, steps = np.array(signs) * rng.uniform(0.3, 1.0, k), 10
    form, rows = free.programme(steps)
    slope = form[0, 1:] + prices @ rows[:, 1:]
    unbounded = -np.linalg.solve(form[1:, 1:], slope).reshape(steps, m)
    low, high = np.quantile(unbounded, [0.25, 0.75], axis=0) + np.array([[-0.02], [0.02]])
    if not boxed:
        low, high = np.full(m, -np.inf), np.full(m, np.inf)
    control, _ = quadratic_programme(form[1:, 1:], slope, np.eye(steps * m), np.tile(low, steps), np.tile(high, steps))
    met = rows @ np.r_[1, control]
    room = np.array([{"two-sided": 0.5, "equality": 0.0, "slack": 5.0}.get(kind, np.inf) for kind in kinds])
    return attrs.evolve(
        free,
        constraint_lower=met - np.where(prices < 0, 0, room),
        constraint_upper=met + np.where(prices > 0, 0, room),
        control_lower=low,
        control_upper=high,
    )


DERIVATIVES = [
    *(f"{name}_d{part}" for name in ("drift", "diffusion", "running_cost", "constraint") for part in "yu"),
    "terminal_cost_dy",
    "terminal_constraint_dy",
]


def ridge(rng, shape, n, m):
    """A random function g(W (y, u) + c t) of that shape, and the product of an adjoint with its Jacobian.

    It is sparse or dense, and affine, quadratic or neither, so that each of the library's shortcuts comes up.
    """
    size = int(np.prod(shape))
    weights = 0.5 * rng.normal(size=(size, n + m)) * (rng.random((size, n + m)) < rng.choice([0.4, 1.0]))
    rates = rng.normal(size=size)
    outer, slope = [(lambda z: z, np.ones_like), (lambda z: z**2 / 4, lambda z: z / 2), (np.sin, np.cos)][
        rng.integers(3)
    ]

    def inner(t, y, u):
        return np.hstack([y, u]) @ weights.T + rates * (1 + t) / 2

    def pull(t, y, u, adjoint=1.0):
        return (slope(inner(t, y, u)).reshape(len(y), *shape) * adjoint).reshape(len(y), -1) @ weights

    return lambda t, y, u: outer(inner(t, y, u)).reshape(len(y), *shape), pull


def random_members(seed, n=2, m=2, d=None, k=2):
    """The settings and methods of a random problem, with all its derivatives."""
    rng = np.random.default_rng(seed)
    members = {"initial_state": rng.normal(size=n), "control_dim": m, "noise_dim": d, "constraint_upper": 1e3}
    members["horizon"] = 0.25  # a quadratic drift explodes sooner or later
    shapes = {"drift": (n,), "diffusion": (n,) if d is None else (n, d), "running_cost": (), "constraint": (k,)}
    for name, shape in shapes.items():
        members[name], pull = ridge(rng, shape, n, m)
        members[f"{name}_dy"] = lambda *arguments, pull=pull: pull(*arguments)[:, :n]
        members[f"{name}_du"] = lambda *arguments, pull=pull: pull(*arguments)[:, n:]
    for name, shape in {"terminal_cost": (), "terminal_constraint": (k,)}.items():
        value, pull = ridge(rng, shape, n, 0)
        members[name] = lambda y, value=value: value(0.0, y, y[:, :0])
        members[f"{name}_dy"] = lambda y, *adjoint, pull=pull: pull(0.0, y, y[:, :0], *adjoint)
    return members


def supplying(members, names=()):
    return problem(**{name: value for name, value in members.items() if name in names or name not in DERIVATIVES})


def task_of(model, audited=False, **options):
    """The task that a solver would be handed, on few paths and steps; or that after a review of its start."""

    class Handed(Exception):
        pass

    class Taker(socpkit.Solver):
        finds_policies = takes_uneven_steps = takes_random_start = takes_jumps = takes_hidden_states = True
        takes_path_constraints = takes_measures = True
        schemes = ("platen", "euler", "exponential")

        def run(self, task):
            raise Handed(task)

    try:
        socpkit.solve(model, Taker, **{"steps": 3, "paths": 8} | options)
    except Handed as handed:
        task = handed.args[0]
    if audited and task._sample.review(task._guess, final=True).wrong_derivatives:
        return attrs.evolve(task, sample=task._sample.rebuilt(task._guess))
    return task
