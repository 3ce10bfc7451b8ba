"""Every way of writing a problem gives the same, known, answer."""

import dataclasses
import functools

import attrs
import numpy as np
import pytest
from oracles import problem

import socpkit


class Equations(socpkit.Problem):
    """From y_0 = 1, with the integral of u at most 0.5, over a horizon of 2: u = 0.25, at a multiplier of 0.75."""

    __slots__ = ()

    def drift(self, t, y, u):
        return u

    def diffusion(self, t, y, u):
        return 0.5

    def running_cost(self, t, y, u):
        return (u - 1) ** 2 / 2

    def terminal_cost(self, y):
        return y * 0 + 1

    def constraint(self, t, y, u):
        return u


class ClassAttributes(Equations):
    horizon, initial_state, constraint_upper = 2, 1, 0.5


class InstanceAttributes(Equations):
    def __init__(self):
        self.horizon, self.initial_state, self.constraint_upper = np.float32(2), np.array([1]), [0.5]
        self.control_dim, self.feedback = np.int64(1), np.False_


class Slots(Equations):
    __slots__ = ("constraint_upper", "horizon", "initial_state")

    def __init__(self):
        self.horizon, self.initial_state, self.constraint_upper = [2.0], (1.0,), np.array(0.5)


class Properties(Equations):
    horizon = property(lambda self: np.array([2.0]))
    initial_state = property(lambda self: np.ones(1, dtype=np.float32))

    @functools.cached_property
    def constraint_upper(self):
        return self.horizon / 4


def with_fields(decorator):
    @decorator
    class Fields(Equations):
        constraint_upper: float  # it has a default in Problem, and none here
        horizon: float
        initial_state: float = 1.0
        control_lower: float | None = None

    return Fields(0.5, 2.0)


DECORATORS = {
    "attrs": attrs.define,
    "attrs without slots": attrs.define(slots=False),
    "frozen attrs": attrs.frozen,
    "dataclass": dataclasses.dataclass,
    "frozen dataclass": dataclasses.dataclass(frozen=True),
    "slotted dataclass": dataclasses.dataclass(frozen=True, slots=True),
}
STYLES = {
    "class": ClassAttributes,
    **{cls.__name__: cls() for cls in (ClassAttributes, InstanceAttributes, Slots, Properties)},
    **{name: with_fields(decorator) for name, decorator in DECORATORS.items()},
}


@pytest.mark.parametrize("style", STYLES)
def test_each_style_of_class(style):
    solution = socpkit.solve(STYLES[style], steps=4, paths=8)
    assert solution.times == pytest.approx([0, 0.5, 1, 1.5, 2])
    assert solution.control == pytest.approx(np.full((4, 1), 0.25))
    assert solution.multiplier == pytest.approx([0.75])
    assert solution.cost == pytest.approx(1 + 0.75**2)


def test_the_defaults():
    model = ClassAttributes()
    assert (model.control_dim, model.noise_dim, model.feedback) == (1, None, False)
    assert model.control_lower is model.constraint_lower is model.state_names is model.exact_solution() is None


@pytest.mark.parametrize("feedback", [False, True])
def test_methods_get_a_float_and_two_matrices(feedback):
    seen = set()

    def drift(t, y, u):
        seen.add((isinstance(t, float), y.shape[1:], u.shape[1:], len(y) == len(u), y.dtype.name, u.dtype.name))
        return u[:, :2]

    model = problem(initial_state=[1, 2], control_dim=3, feedback=feedback, drift=drift, diffusion=lambda t, y, u: 1)
    socpkit.solve(model, steps=3, paths=64, initial=1)
    assert seen == {(True, (2,), (3,), True, "float64", "float64")}


def final_states(n, **members):
    """After increments that add up to 1, 2, ... in the Brownian motions, on as many paths as states."""
    d = members.get("noise_dim", n)
    model = problem(**{"initial_state": np.zeros(n), "drift": lambda t, y, u: 0} | members)
    return socpkit.simulate(model, lambda t, y: 0, noise=np.tile(np.arange(1, d + 1) / 2, (2, n, 1))).states[-1]


@pytest.mark.parametrize("method", ["drift", "diffusion"])
@pytest.mark.parametrize(
    ("value", "meaning"),
    [
        (lambda y: 3, [3, 3]),
        (lambda y: np.float32(3), [3, 3]),
        (lambda y: [3, 4], [3, 4]),
        (lambda y: np.array([3.0, 4.0]), [3, 4]),
        (lambda y: np.tile([3, 4], (len(y), 1)), [3, 4]),
        (lambda y: np.broadcast_to([3.0, 4.0], y.shape), [3, 4]),
        (lambda y: np.full(len(y), 3.0), [3]),
        (lambda y: [3.0], [3]),
    ],
    ids=["number", "scalar", "list", "(n,)", "(paths, n)", "broadcast", "(paths,)", "(1,)"],
)
def test_each_shape_of_drift_and_diagonal_noise(method, value, meaning):
    n = len(meaning)
    expected = meaning * (np.arange(1, n + 1) if method == "diffusion" else np.ones(n))
    assert final_states(n, **{method: lambda t, y, u: value(y)}) == pytest.approx(np.tile(expected, (n, 1)))


@pytest.mark.parametrize("each_path", [False, True])
@pytest.mark.parametrize(("n", "d"), [(1, 1), (1, 3), (2, 1), (2, 2), (2, 3)])
def test_each_shape_of_general_noise(n, d, each_path):
    matrix = np.arange(1.0, n * d + 1).reshape(n, d)
    states = final_states(n, noise_dim=d, diffusion=lambda t, y, u: [matrix] * len(y) if each_path else matrix)
    assert states == pytest.approx(np.tile(matrix @ np.arange(1, d + 1), (n, 1)))


@pytest.mark.parametrize("method", ["running_cost", "terminal_cost", "constraint", "terminal_constraint"])
@pytest.mark.parametrize("value", [lambda y: 3, lambda y: y[:, 0], lambda y: y], ids=["number", "flat", "column"])
def test_each_shape_of_cost_and_constraint(method, value):
    members = {method: (lambda y: value(y)) if "terminal" in method else lambda t, y, u: value(y)}
    bound = {"constraint_upper": 9} if "constraint" in method else {}
    result = socpkit.evaluate(problem(horizon=2, initial_state=3, **members, **bound), lambda t, y: 0, steps=2, paths=4)
    assert result.cost + result.constraint.sum() == pytest.approx(3 if "terminal" in method else 6)


def test_running_and_terminal_constraints_add_up():
    model = problem(
        initial_state=[1, 2],
        control_dim=2,
        constraint=lambda t, y, u: 10,
        terminal_constraint=lambda y: y,
        constraint_upper=[99, 11],
    )
    solution = socpkit.solve(model, steps=2)
    assert solution.constraint == pytest.approx([11, 11])
    assert solution.multiplier == pytest.approx([0, 1])


@pytest.mark.parametrize("what", ["control", "constraint"])
@pytest.mark.parametrize(
    ("lower", "upper", "control"),
    [
        (-1, 1, [1, -1]),
        (None, [1, -3], [1, -3]),
        (np.array([-np.inf, 0]), (np.inf, 5), [2, 0]),
        ([None, -1], [0.5, None], [0.5, -1]),
        ([3, -1], [3, -1], [3, -1]),
        (-np.inf, np.inf, [2, -2]),
    ],
)
def test_each_form_of_bound(what, lower, upper, control):
    members = {f"{what}_lower": lower, f"{what}_upper": upper}
    if what == "constraint":
        members["terminal_constraint"] = lambda y: y
    model = problem(initial_state=[0, 0], control_dim=2, terminal_cost=lambda y: y @ [-2, 2], **members)
    solution = socpkit.solve(model, steps=2)
    assert solution.control == pytest.approx(np.tile(control, (2, 1)), abs=1e-6)
    if what == "constraint":
        assert solution.multiplier == pytest.approx(np.array([2, -2]) - control, abs=1e-6)


@pytest.mark.parametrize("size", [7, 8, 14])
def test_dimensions_that_equal_a_likely_batch_size(size):
    model = problem(
        initial_state=np.zeros(size), control_dim=size, constraint=lambda t, y, u: u, constraint_lower=np.arange(size)
    )
    assert socpkit.solve(model, steps=1).control[0] == pytest.approx(np.arange(size), abs=1e-6)


@pytest.mark.parametrize("names", ["rate", ["rate"], ("rate",), np.array(["rate"])])
def test_names_reach_the_solution(names):
    solution = socpkit.solve(problem(control_names=names, state_names="stock"), steps=2)
    assert (solution.control_names, solution.state_names) == (("rate",), ("stock",))


def test_a_solve_leaves_the_problems_arrays_alone():
    start, matrix = np.array([1.0, 2.0]), np.array([0.1, 0.2])
    model = problem(
        initial_state=start, control_dim=2, diffusion=lambda t, y, u: matrix, terminal_cost=lambda y: y @ [1, 1]
    )
    socpkit.solve(model, steps=3, paths=8)
    assert (start.tolist(), matrix.tolist()) == ([1, 2], [0.1, 0.2])
    assert start.flags.writeable


def test_a_solution_is_frozen():
    solution = socpkit.solve(ClassAttributes, steps=2, paths=4)
    with pytest.raises(AttributeError):
        solution.cost = 0.0
    with pytest.raises(ValueError, match="read-only"):
        solution.control[0] = 0.0
    assert solution.policy(2.0, np.zeros((3, 1))) == pytest.approx(np.full((3, 1), 0.25))
