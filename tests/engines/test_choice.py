"""What cannot be compiled faithfully runs on the NumPy engine, and the user is told the line."""

import importlib
import json
import math
import subprocess
import sys

import numpy as np
import pytest
from oracles import problem
from scipy import interpolate, stats

import socpkit
from socpkit._kernels import machine
from socpkit.problems import WangLiu3

GRID, SPLINE = np.linspace(0, 1, 11), interpolate.CubicSpline([-9, 0, 1, 9], [81, 0, 1, 81])
STORE = np.zeros((10_000, 1))
SIZES = {"steps": 4, "paths": 32}


def by_a_loop(x):
    return np.array([math.cosh(value) for value in x[:, 0]])


def by_an_if(x):
    if (x > 100).any():
        return 0 * x
    return x**2


def by_a_caught_error(x):
    try:
        return np.cosh(np.frombuffer(x.tobytes()))
    except Exception:
        return 0 * x


def by_a_store(x):
    STORE[: len(x)] = x
    return STORE[: len(x)] ** 2


def by_a_size(x):
    return x**2 if len(x) > 19 or len(x) < 19 else 0 * x


UNREAD = {
    "scipy.stats": lambda x: x**2 + stats.norm.cdf(x),
    "spline": lambda x: SPLINE(x),
    "vectorize": lambda x: np.vectorize(math.cosh)(x),
    "index": lambda x: x**2 + 0 * GRID[np.clip(x, 0, 1).astype(int)],
    "sort": lambda x: np.sort(np.hstack([x, x + 1]), axis=1)[:, 0] ** 2,
    "complex": lambda x: np.abs(x + 1j) ** 2,
    "count of rare truths": lambda x: x**2 + np.add.accumulate(np.hstack([x > 90, x > 91]), axis=1)[:, 1:],
    "reciprocal of a rare integer": lambda x: x**2 + np.reciprocal(1 + (x > 90)),
    "method of a matrix": lambda x: np.eye(1).dot(x.T).T ** 2,
    **{body.__name__: body for body in (by_a_loop, by_an_if, by_a_caught_error, by_a_store)},
}


def costing(function):
    def running_cost(t, y, u):
        return function(u - 1)

    return problem(diffusion=lambda t, y, u: 0.1, running_cost=running_cost, terminal_cost=lambda y: y**2)


@pytest.mark.parametrize("function", [*UNREAD.values(), by_a_size], ids=[*UNREAD, "by_a_size"])
def test_what_is_not_read_gets_the_answer_of_the_numpy_engine(function):
    auto, numpy = (socpkit.solve(costing(function), engine=engine, **SIZES) for engine in ("auto", "numpy"))
    assert auto.converged and auto.engine == "numpy"
    np.testing.assert_array_equal(auto.control, numpy.control)
    fresh = [socpkit.evaluate(costing(function), auto, paths=64, engine=engine).cost for engine in ("auto", "numpy")]
    assert fresh[0] == fresh[1]


@pytest.mark.parametrize("function", UNREAD.values(), ids=UNREAD)
def test_asking_for_the_compiled_engine_gives_the_line(function):
    lines = "|".join(str(line) for *_, line in function.__code__.co_lines())
    with pytest.raises(socpkit.OptionError, match=rf"(?s)running_cost .*test_choice\.py, line ({lines}): .*engine="):
        socpkit.solve(costing(function), engine="compiled", **SIZES)


def test_a_module_of_helpers_is_read_and_gives_its_own_line(tmp_path, monkeypatch):
    source = """from numpy import sinc, zeros
def square(x):
    out = zeros(x.shape)
    out[:, 0] = x[:, 0] ** 2
    return out
def ripple(x):
    return sinc(x)
"""
    (tmp_path / "some_helpers.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    helpers = importlib.import_module("some_helpers")
    assert socpkit.solve(costing(helpers.square), engine="compiled", **SIZES).control == pytest.approx(0.5)
    with pytest.raises(socpkit.OptionError, match=r"calls sinc.*some_helpers\.py, line 7"):
        socpkit.solve(costing(helpers.ripple), engine="compiled", **SIZES)
    assert "not compiled" in str(socpkit.solve(costing(helpers.ripple), **SIZES))


def test_a_setting_that_a_callback_changes_is_noticed():
    target = [1.0]

    def move(solution):
        target[0] = 3.0

    model = problem(running_cost=lambda t, y, u: np.cosh(u - target[0]))
    solution = socpkit.solve(model, callback=move, steps=4)
    assert solution.engine == "numpy" and solution.control == pytest.approx(3, abs=1e-4)


def test_numpy_is_left_as_it_was_found():
    before = dict(vars(np))

    def drift(t, y, u):
        return np.array([u[:, 0]]).T + np.zeros((len(y), 1))

    assert socpkit.solve(problem(drift=drift), steps=2).engine == "compiled"
    assert all(vars(np)[name] is member for name, member in before.items())


def test_a_model_that_would_be_slow_to_compile_is_left_to_numpy():
    mixing = np.random.default_rng(0).normal(size=(150, 150)) / 150
    model = problem(initial_state=np.ones(150), drift=lambda t, y, u: y @ mixing + u, terminal_cost=lambda y: y[:, 0])
    assert socpkit.solve(model, steps=2).engine == "numpy"
    with pytest.raises(socpkit.OptionError, match="drift is too large to compile"):
        socpkit.solve(model, steps=2, engine="compiled")


def test_an_unknown_engine_is_refused():
    with pytest.raises(socpkit.OptionError, match="compiled"):
        socpkit.solve("wang_liu_3", engine="compile")


@pytest.mark.parametrize(
    ("name", "field", "values"),
    [
        ("wang_liu_3", "alpha", [0.1, 0.2, 0.3]),
        ("wang_liu_3", "constraint_upper", [1, 1.2, 2]),
        ("wang_liu_2", "horizon", [0.5, 1, 2]),
        ("merton", "power", [0.3, 0.5, -0.5]),
    ],
)
def test_a_sweep_compiles_nothing_that_its_first_solve_did_not(monkeypatch, name, field, values):
    texts, compiled = [], machine.compiled
    socpkit.sweep(name, field, values[:1], steps=5, paths=256)
    monkeypatch.setattr(
        machine, "compiled", lambda text, optimised: texts.append(optimised) or compiled(text, optimised)
    )
    swept = socpkit.sweep(name, field, values, steps=5, paths=256)
    assert {solution.engine for solution in swept.solutions} == {"compiled"}
    assert False not in texts  # a kernel that has run long may still be optimised


WITHOUT_LLVMLITE = """
import json, sys
sys.modules["llvmlite"] = None
import socpkit
solutions = [socpkit.solve(name, steps=4, paths=256) for name in ("wang_liu_3", "mean_variance")]
try:
    socpkit.solve("wang_liu_3", engine="compiled")
except socpkit.OptionError as error:
    print(json.dumps([str(error), *([each.engine, each.cost] for each in solutions)]))
"""


def test_all_works_where_llvmlite_does_not_load():
    done = subprocess.run([sys.executable, "-c", WITHOUT_LLVMLITE], capture_output=True, text=True, check=True)
    message, schedule, policy = json.loads(done.stdout)
    assert "llvmlite does not load" in message
    for name, (engine, cost) in (("wang_liu_3", schedule), ("mean_variance", policy)):
        assert (engine, cost) == ("numpy", pytest.approx(socpkit.solve(name, steps=4, paths=256).cost, rel=1e-5))


def test_the_engine_is_saved_with_the_solution(tmp_path):
    socpkit.solve(WangLiu3(), **SIZES).save(tmp_path / "solution.npz")
    assert socpkit.load(tmp_path / "solution.npz").engine == "compiled"
