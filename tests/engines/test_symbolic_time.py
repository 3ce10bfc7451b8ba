"""One call traces a method at all times, however it uses t. What the method itself returns is the reference."""

import math

import numpy as np
import pytest
from oracles import problem, task_of

import socpkit

STEPS = 60
RNG = np.random.default_rng(0)
HELD = socpkit.Table(np.arange(20) / 20, RNG.normal(size=20))
FINE = socpkit.Table(np.arange(700) / 700, RNG.normal(size=700))  # A step spans several of its rows.
SLOPED = socpkit.Table([0, 0.5, 1], [[1, 2], [0, 5], [3, -1]], kind="linear")
LIST = RNG.normal(size=11).tolist()


def augmented(t, y):
    later = t
    later += 1
    return y * later * t


def unpacked(t, y):
    low, high = SLOPED(t)
    return np.clip(y, low - 10, high + 10) * high


def filled(t, y):
    out = np.zeros_like(np.hstack([y, y]))
    out[:, 0] = HELD(t)
    out[:, 1] += t
    return (out * y).sum(axis=1, keepdims=True)


def forgiving(t, y):
    try:
        return y * LIST[int(10 * t)]
    except Exception:
        return y


IN_ONE_CALL = {
    "arithmetic": lambda t, y: (2 - t) ** 2 / (1 + t) * y + t % 0.25 - (-t) // 0.3,
    "ufuncs": lambda t, y: np.sin(7 * t) * y + np.maximum(t, 0.4) * np.exp(-t),
    "a table": lambda t, y: HELD(t) * y,
    "a table's mean over a step": lambda t, y: FINE(t) * y,
    "a table at a later time": lambda t, y: HELD((t + 0.3) % 1) * y,
    "a table with columns": lambda t, y: (SLOPED(t) * y).sum(axis=1, keepdims=True) + SLOPED(t)[1] * y,
    "unpacking": unpacked,
    "a slice of columns": lambda t, y: y * SLOPED(t)[:1],
    "interp and where": lambda t, y: (
        np.interp(t, [0, 1], [3, 4]) * y + np.where(t < 0.5, y, t) + np.where(t > 0.2, 1, t)
    ),
    "an exponent": lambda t, y: (1 + y**2) ** t,
    "a comparison as a number": lambda t, y: (t < 0.5) * y + ((t > 0.2) & (t < 0.7)) * 2.0,
    "augmented assignment": augmented,
    "filling": filled,
    "an if": lambda t, y: y**2 if t < 0.3 else np.sin(y) if HELD(t) > 0 else t * y,
    "Python's max": lambda t, y: max(t, 0.5) * y + abs(t - 0.2),
    "a test of its type": lambda t, y: y * t if isinstance(t, float) else y,
}
TIME_BY_TIME = {
    "an index": lambda t, y: LIST[int(10 * t)] * y,
    "math": lambda t, y: math.sin(7 * t) * y + math.floor(3 * t) + round(t, 1),
    "a sum of booleans": lambda t, y: ((t < 0.5) + (t < 0.7)) * y,
    "a key": lambda t, y: {0.0: 2.0}.get(t, 1.0 + t) * y,
    "a caught error": forgiving,
    "a branch and then an index": lambda t, y: t * y if t < 0.5 else LIST[int(10 * t)] * y,
}


def is_traced(array):
    """This is outside the method, since one that asks for a type is traced time by time."""
    return type(array) is not np.ndarray


@pytest.mark.parametrize("name", [*IN_ONE_CALL, *TIME_BY_TIME])
def test_each_use_of_time_is_compiled_to_the_methods_own_values(name):
    term = (IN_ONE_CALL | TIME_BY_TIME)[name]
    traced_calls = []

    def drift(t, y, u):
        if is_traced(y):
            traced_calls.append(t)
        return term(t, y) / 4 + u

    model = problem(initial_state=0.5, drift=drift, diffusion=lambda t, y, u: 0.1)
    compiled, direct = (
        task_of(model, steps=None, times=np.linspace(0, 1, STEPS + 1), engine=engine)
        for engine in ("compiled", "numpy")
    )
    assert (len(traced_calls) < 10) == (name in IN_ONE_CALL)
    control = np.full((STEPS, 1), 0.3)
    assert compiled.simulate(control).states == pytest.approx(direct.simulate(control).states, rel=1e-11)
    assert all(0 <= t <= 1 for t in traced_calls)  # A time that the method has kept is a number afterwards.


@pytest.mark.parametrize(
    "price",
    [lambda t: np.cos(t / 3), lambda t: t % 7 - (t // 24) * 0.5, lambda t: t**14 / 59**14, lambda t: LIST[t % 11]],
    ids=["ufunc", "whole numbers", "a power beyond 64 bits", "an index"],
)
def test_a_stage_is_still_a_whole_number(price):
    class Buyer(socpkit.DiscreteTimeProblem):
        horizon = STEPS
        initial_state = 0.0

        def transition(self, t, y, u, shock):
            return y + u

        def stage_cost(self, t, y, u, shock):
            return price(t) * u

    cost = socpkit.evaluate(Buyer(), lambda t, y: 1.0, engine="compiled").cost
    assert cost == pytest.approx(sum(map(price, range(STEPS))), rel=1e-12)


@pytest.mark.parametrize(
    "drift",
    [lambda t, y, u: u + (1 if (t > 0.8) is True else 0), lambda t, y, u: u + (t > 0.8 if type(t) is float else 0)],
    ids=["is", "type"],
)
def test_a_method_that_tests_identity_is_still_compiled(drift):
    states = socpkit.simulate(problem(drift=drift), lambda t, y: 0.0, steps=10, engine="compiled").states
    assert states[-1] == pytest.approx(0.2)
