"""The compiled model is the user's model, in values and in slopes, and tracing it disturbs nobody else."""

import pickle
import sys
import threading

import numpy as np
import pytest
from numpy import zeros
from oracles import problem
from scipy import special

import socpkit
from socpkit._engines.compiled import agreement, expansion, routines
from socpkit._kernels.primitives import PRIMITIVES


def reaching(terminal_constraint):
    """To bring the mean of y to 1 takes the multiplier -1."""
    return problem(diffusion=lambda t, y, u: 1.0, terminal_constraint=terminal_constraint, constraint_lower=1.0)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "picked",
    [
        lambda y, number: np.where(number, y, 0),
        lambda y, number: np.where(0 * number, 0, y),
        lambda y, number: np.where(number * (1 + y**2), y, 0),
        lambda y, number: np.where(np.array([number]), y, 0),
    ],
)
def test_a_number_as_a_condition_only_picks_a_branch(picked, seed):
    number = np.random.default_rng(seed).normal() * 10.0**seed
    solution = socpkit.solve(reaching(lambda y: picked(y, number)), steps=4, paths=50, engine="compiled")
    assert solution.multiplier == pytest.approx([-1], rel=1e-5)


@pytest.fixture
def fresh_caches():
    caches = agreement._gradient, expansion.expand, routines._kernels_of_form
    for cache in caches:
        cache.cache_clear()
    yield
    for cache in caches:
        cache.cache_clear()


@pytest.mark.usefixtures("fresh_caches")
def test_a_wrong_slope_in_the_trace_is_noticed(monkeypatch):
    monkeypatch.setitem(PRIMITIVES, "sinh", PRIMITIVES["sinh"]._replace(slopes=lambda z, x: (1.02 * x.apply("cosh"),)))
    model = reaching(lambda y: np.sinh(np.arcsinh(y)))
    solution = socpkit.solve(model, steps=4, paths=50)
    assert (solution.engine, solution.multiplier[0]) == ("numpy", pytest.approx(-1, rel=1e-5))
    with pytest.raises(socpkit.OptionError, match="terminal_constraint has other slopes"):
        socpkit.solve(model, steps=4, paths=50, engine="compiled")


def guarded_root(y):
    try:
        with np.errstate(invalid="raise"):
            return np.sqrt(y[:, 0] + 3.5)
    except FloatingPointError:
        return np.sqrt(np.maximum(y[:, 0] + 3.5, 0))


def through_flat(y):
    excess = np.zeros_like(y)
    excess.reshape(-1)[:] = np.maximum(y.reshape(-1) - 3, 0)
    return 100 * excess.sum(axis=1)


def after_flattening(y):
    own = y * 1
    flat = own.ravel()
    own[:] = np.minimum(own, 3)
    return flat.reshape(y.shape).sum(axis=1) ** 2


RARELY_DIFFERENT = {
    "logsumexp": (lambda y: np.exp(special.logsumexp(np.log(np.maximum(y + 2, 0)), axis=1)), True),
    "logaddexp": (lambda y: np.exp(np.logaddexp(*np.log(np.maximum(y + 2, 0)).T)), True),
    "subtract": (lambda y: np.subtract.reduce(np.maximum(y - 3, 0), axis=1, initial=0), True),
    "divide": (lambda y: np.divide.reduce(np.maximum(y - 2, 1), axis=1, initial=1), True),
    "interp": (lambda y: np.interp(y[:, 0], [-np.inf, -3, 0, np.inf], [1, 1, 0, 0]), True),
    "guarded root": (guarded_root, False),
    "write to the flat array": (through_flat, False),
    "write to its source": (after_flattening, False),
}


@pytest.mark.parametrize(("function", "compiles"), RARELY_DIFFERENT.values(), ids=RARELY_DIFFERENT)
def test_engines_agree_where_few_paths_go(function, compiles):
    model = problem(initial_state=[0, 0], control_dim=2, diffusion=lambda t, y, u: 1.0, terminal_cost=function)
    ours, theirs = (
        socpkit.evaluate(model, lambda t, y: 0 * y, steps=2, paths=40_000, engine=engine).cost
        for engine in ("compiled" if compiles else "auto", "numpy")
    )
    assert ours == pytest.approx(theirs, rel=1e-9)


def test_a_table_with_infinite_ends_has_finite_slopes():
    table = [-np.inf, -3, 0, np.inf], [1, 1, 0, 0]
    model = problem(diffusion=lambda t, y, u: 0.2, terminal_cost=lambda y: (y + 10) ** 2 + np.interp(y, *table))
    assert socpkit.solve(model, steps=4, engine="compiled").control == pytest.approx(-20 / 3, rel=1e-4)


@pytest.mark.parametrize("feedback", [False, True])
def test_a_solve_changes_engines_where_only_the_compiled_model_is_not_finite(feedback):
    model = problem(
        feedback=feedback, diffusion=lambda t, y, u: 1.0, terminal_cost=lambda y: 1e-9 * guarded_root(y) + y[:, 0]
    )
    solution = socpkit.solve(model, steps=2)
    assert (solution.status, solution.engine) == ("converged", "numpy")
    assert solution.cost == pytest.approx(-0.5, rel=1e-3)
    with pytest.raises(socpkit.OptionError, match="cannot be compiled"):
        socpkit.solve(model, steps=2, engine="compiled")


def test_a_simulation_changes_engines_too():
    model = problem(diffusion=lambda t, y, u: 1.0, terminal_cost=guarded_root)
    assert socpkit.simulate(model, lambda t, y: 0.0, steps=2, paths=40_000).states.min() < -3.5


class Plant:
    def __call__(self, y, u):
        return self.columns(y[:, 1], u[:, 0])

    @staticmethod
    def columns(*parts):
        import numpy

        return numpy.array(parts).T


class Cart(socpkit.Problem):
    horizon, initial_state, parts = 1.0, (0.0, 1.0), {"plant": Plant()}

    def drift(self, t, y, u):
        return self.parts["plant"](y, u)

    def diffusion(self, t, y, u):
        return 0.0

    def running_cost(self, t, y, u):
        return self.effort(u)

    @np.errstate(all="ignore")
    def effort(self, u):
        out = zeros(len(u))
        out[:] = u[:, 0] ** 2
        return out

    def terminal_cost(self, y):
        return y[:, 1] ** 2


class HeavyCart(Cart):
    def drift(self, t, y, u):
        assert isinstance(self, Cart)
        return super().drift(t, y, u / 2)

    def effort(self, u):
        return Cart.effort(self, u) / 4


def test_helpers_are_read_through_attributes_parents_decorators_and_imports():
    assert socpkit.solve(HeavyCart(), steps=2, engine="compiled").cost == pytest.approx(0.5)


def test_other_threads_see_numpys_own_functions_while_a_model_is_traced():
    originals, seen = (np.array, np.zeros, special.logsumexp), []

    def look():
        exec("from numpy import zeros", imported := {})
        here = sys.modules[__name__]
        found = np.array, here.np.zeros, sys.modules["scipy.special"].logsumexp
        seen.append((found, imported["zeros"], here.zeros, pickle.loads(pickle.dumps(np.array))))

    def drift(t, y, u):
        other = threading.Thread(target=look)
        other.start()
        other.join()
        return np.array([u[:, 0]]).T

    assert socpkit.solve(problem(drift=drift), steps=2).engine == "compiled"
    assert set(seen) == {(originals, np.zeros, np.zeros, np.array)}


def test_one_thread_may_trace_while_another_is_tracing():
    costs = []

    def inner():
        costs.append(socpkit.solve(Cart(), steps=2, engine="compiled").cost)

    def drift(t, y, u):
        columns = np.array([u[:, 0]]).T
        if type(y) is not np.ndarray:
            other = threading.Thread(target=inner, daemon=True)
            other.start()
            other.join(60)
        return columns

    socpkit.solve(problem(drift=drift), steps=2, engine="compiled")
    assert costs and costs == pytest.approx([0.5] * len(costs))
