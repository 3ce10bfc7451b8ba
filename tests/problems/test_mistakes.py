"""Mistakes that users make. Each gets the right result, or an error that names its cause."""

import math
import traceback

import attrs
import numpy as np
import pytest
from oracles import problem
from scipy import special

import socpkit
from socpkit import NumericalError, OptionError, ProblemError
from socpkit.regressors import Voronoi
from socpkit.solvers import QuasiNewton

PLANE = {"initial_state": [1.0, 2.0], "control_dim": 2}
# The best control is 0.5 throughout.
TARGET = {"diffusion": lambda t, y, u: 0.1, "terminal_cost": lambda y: (y - 1) ** 2 / 2}


def solve(members, **options):
    return socpkit.solve(problem(**members), **{"steps": 4, "paths": 16} | options)


def cases(table):
    return pytest.mark.parametrize(("members", "message"), table.values(), ids=table)


# Shapes


@cases(
    {
        "outer product": ({"drift": lambda t, y, u: y[:, 0] + u}, r"drift.*\((\d+), \1\).*\(\1, 1\).*u\[:, 0\]"),
        "outer product in a cost": ({"running_cost": lambda t, y, u: y[:, 0] + u}, r"running_cost.*u\[:, 0\]"),
        "outer product in a constraint": (
            {"constraint": lambda t, y, u: y[:, 0] + u, "constraint_upper": 1},
            r"constraint.*u\[:, 0\]",
        ),
        "outer product, summed": ({"running_cost": lambda t, y, u: (y[:, 0] + u).sum(axis=1)}, "mixes paths"),
        "matrix as diagonal noise": (PLANE | {"diffusion": lambda t, y, u: np.eye(2)}, "set noise_dim = 2"),
        "matrices as diagonal noise": (
            PLANE | {"diffusion": lambda t, y, u: np.ones((len(y), 2, 3))},
            "set noise_dim = 3",
        ),
        "diagonal as general noise": (PLANE | {"noise_dim": 2, "diffusion": lambda t, y, u: y}, "diffusion.*matrix"),
        "number as general noise": (PLANE | {"noise_dim": 2, "diffusion": lambda t, y, u: 1}, "diffusion.*matrix"),
        "list of columns": (PLANE | {"drift": lambda t, y, u: [y[:, 1], u[:, 0]]}, "drift.*column_stack"),
        "ragged list": (PLANE | {"drift": lambda t, y, u: [y[:, 1], 1.0]}, "drift.*column_stack"),
        "list of constraints": (
            PLANE | {"terminal_constraint": lambda y: [y[:, 0], y[:, 1]], "constraint_upper": [1, 1]},
            "terminal_constraint.*column_stack",
        ),
        "one column for two states": (PLANE | {"drift": lambda t, y, u: u[:, 0]}, r"drift.*\(\d+, 2\)"),
        "cost not summed": (PLANE | {"running_cost": lambda t, y, u: u**2}, r"running_cost.*sum\(axis=1\)"),
        "cost summed over paths": ({"running_cost": lambda t, y, u: np.sum(u**2)}, "running_cost mixes paths"),
        "mean over paths": ({"drift": lambda t, y, u: u + y.mean()}, "drift mixes paths"),
        "first path for first state": (PLANE | {"drift": lambda t, y, u: u * y[0]}, r"drift.*y\[:, 0\]"),
        "random numbers": ({"drift": lambda t, y, u: np.random.default_rng().normal(size=y.shape)}, "random"),
        "no return": ({"terminal_cost": lambda y: None}, "terminal_cost returned None.*return"),
        "control_dim left at 1": (
            {"initial_state": [1, 2], "drift": lambda t, y, u: np.column_stack([u[:, 0], u[:, 1]])},
            "control_dim",
        ),
        "control_dim left at 1, returned": ({"initial_state": [1, 2]}, "drift.*control_dim"),
        "control_dim left at 1, in a product": ({"drift": lambda t, y, u: u @ np.ones((3, 1))}, "3 controls"),
        "control_dim left at 1, in bounds": ({"control_upper": [1, 2]}, "control_dim is 1"),
        "math.sqrt": ({"diffusion": lambda t, y, u: math.sqrt(1 + y)}, "diffusion.*one state at a time"),
        "if": ({"drift": lambda t, y, u: u if y > 0 else -u}, "drift.*one state at a time"),
        "max": ({"terminal_cost": lambda y: max(y, 0)}, "terminal_cost.*one state at a time"),
        "if, later on": ({"drift": lambda t, y, u: -u if t > 0.5 and y > 0 else u}, "drift.*one state at a time"),
        "shape that changes in time": ({"drift": lambda t, y, u: u if t < 0.5 else u + y[:, 0]}, "drift.*shape"),
        "missing argument": ({"drift": lambda y, u: u}, r"drift\(self, t, y, u\)"),
        "extra argument": ({"terminal_cost": lambda t, y: y}, r"terminal_cost\(self, y\)"),
        "number for a method": ({"diffusion": 0.1}, r"diffusion\(self, t, y, u\)"),
        "complex": ({"drift": lambda t, y, u: u + 0j}, "drift.*real"),
        "single precision": ({"drift": lambda t, y, u: u.astype(np.float32)}, "drift.*float64"),
    }
)
def test_a_malformed_method(members, message):
    with pytest.raises(ProblemError, match=message):
        solve(members)


def test_as_many_paths_as_dimensions_hide_nothing():
    with pytest.raises(ProblemError, match="noise_dim"):
        solve(PLANE | {"diffusion": lambda t, y, u: np.eye(2)}, paths=2)
    members = PLANE | {"diffusion": lambda t, y, u: [0.1, 0.2], "terminal_cost": lambda y: (y**2).sum(axis=1) / 2}
    assert solve(members, steps=2, paths=2).control == pytest.approx(np.tile([-0.5, -1], (2, 1)), abs=1e-5)


@pytest.mark.parametrize("solver", ["quasi_newton", "gradient_projection"])
def test_a_model_may_change_its_arguments_in_place(solver):
    def drift(t, y, u):
        y[:] = u
        u *= 0
        return y

    def terminal_cost(y):
        y -= 1
        return y**2 / 2

    solution = solve(TARGET | {"drift": drift, "terminal_cost": terminal_cost}, solver=solver)
    assert solution.control == pytest.approx(0.5, abs=1e-3)


def test_a_model_may_reuse_its_result():
    buffers = {}

    def drift(t, y, u):
        return np.multiply(u, 2 * t, out=buffers.setdefault(u.shape, np.empty(u.shape)))

    solution = solve({"drift": drift, "terminal_cost": lambda y: -y})
    assert solution.control[:, 0] == pytest.approx([0.25, 0.75, 1.25, 1.75])


# Values


@cases(
    {
        "no horizon": ({"horizon": None}, "no horizon"),
        "zero horizon": ({"horizon": 0}, "horizon must be a positive"),
        "endless horizon": ({"horizon": np.inf}, "math.inf, a Problem needs a discount"),
        "negative endless horizon": ({"horizon": -np.inf}, "horizon must be a positive"),
        "interval as horizon": ({"horizon": (0, 1)}, "horizon must be one number"),
        "text": ({"horizon": "1"}, "horizon must be a number"),
        "method for a setting": ({"initial_state": lambda: 1.0}, "initial_state.*@property"),
        "NaN state": ({"initial_state": [np.nan]}, "initial_state must be finite"),
        "matrix state": ({"initial_state": np.ones((2, 2))}, "initial_state.*flat"),
        "crossed controls": ({"control_lower": 1, "control_upper": 0, "control_names": "rate"}, "'rate' are crossed"),
        "crossed constraints": (
            {"terminal_constraint": lambda y: y, "constraint_lower": 1, "constraint_upper": 0},
            "crossed: constraint_lower",
        ),
        "NaN control bound": ({"control_upper": np.nan}, "control_upper holds NaN"),
        "NaN constraint bound": ({"terminal_constraint": lambda y: y, "constraint_lower": np.nan}, "lower holds NaN"),
        "too many bounds": ({"terminal_constraint": lambda y: y, "constraint_upper": [1, 2]}, "2 entries.*1 column"),
        "no bound": ({"terminal_constraint": lambda y: y}, "terminal_constraint has no bound"),
        "no constraint": ({"constraint_upper": 1}, "no constraint"),
        "no cost": ({"running_cost": None}, "no cost"),
        "no controls": ({"control_dim": 0}, "control_dim must be at least 1"),
        "too many names": ({"state_names": ["a", "b"]}, "state_names has 2"),
        "text for a flag": ({"feedback": "no"}, "feedback must be True or False"),
    }
)
def test_a_malformed_setting(members, message):
    with pytest.raises(ProblemError, match=message):
        solve(members)


@pytest.mark.parametrize("dtype", [int, np.uint8, np.float32])
def test_integer_and_single_precision_states(dtype):
    assert solve(TARGET | {"initial_state": np.array([2], dtype)}).control == pytest.approx(-0.5, abs=1e-6)


@pytest.mark.parametrize("options", [{}, {"solver": "gradient_projection"}, {"feedback": True}], ids=str)
def test_the_root_of_a_negative_state_is_traced(options):
    members = {"initial_state": 0.1, "diffusion": lambda t, y, u: np.sqrt(y), "feedback": "feedback" in options}
    with pytest.raises(NumericalError, match=r"diffusion returned nan at t = 0\.\d+, y = \[-\d.*np\.maximum"):
        solve(members, solver=options.get("solver"), paths=64)


def test_an_explosive_drift_is_named():
    with pytest.raises(NumericalError, match=r"drift returned inf at t = .*explodes"):
        solve({"initial_state": 5.0, "drift": lambda t, y, u: y**3 + u}, steps=20)


@pytest.mark.parametrize(
    ("kink", "start", "control"),
    [(np.abs, 0.4, -0.4), (lambda y: np.maximum(y, -y), 2.0, -1.0), (lambda y: np.where(y > 0, y, -3 * y), -4.0, 3.0)],
    ids=["abs", "maximum", "where"],
)
def test_an_optimum_beside_or_on_a_kink(kink, start, control):
    solution = solve({"initial_state": start, "terminal_cost": kink})
    assert solution.converged
    assert solution.control == pytest.approx(control, abs=1e-3)


@cases(
    {
        "probability as a cost": ({"terminal_cost": lambda y: 5.0 * (y < 0)}, "terminal_cost jumps"),
        "probability as a constraint": (
            {"terminal_constraint": lambda y: y < 0, "constraint_upper": 0.1},
            "terminal_constraint jumps",
        ),
        "penalty in a quadratic": ({"running_cost": lambda t, y, u: u**2 + 5 * (y < 0)}, "running_cost jumps"),
        "penalty in a smooth cost": ({"terminal_cost": lambda y: np.cosh(y) + 5 * (y < 0)}, "terminal_cost jumps"),
        "switching drift": ({"drift": lambda t, y, u: u + np.sign(y), "terminal_cost": lambda y: y}, "drift jumps"),
    }
)
def test_a_jump_is_refused_since_gradients_cannot_see_it(members, message):
    with pytest.raises(ProblemError, match=f"{message}.*expit"):
        solve(members | {"diffusion": lambda t, y, u: 1.0}, paths=64)


@pytest.mark.parametrize(
    "cost",
    [
        lambda t, y, u: np.cosh(u - 1) - 1,
        lambda t, y, u: np.exp(-t) * np.log1p((u - 1) ** 2),
        lambda t, y, u: np.exp(u - 1) - u + special.expit((y - 9) / 0.01),
    ],
    ids=["cosh", "log", "exp"],
)
def test_rounding_near_a_cost_of_zero_is_no_jump(cost):
    assert solve({"running_cost": cost}, steps=10).control == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("solver", ["quasi_newton", "gradient_projection"])
@pytest.mark.parametrize(("steps", "paths"), [(1, 100), (4, 2), (4, 3), (4, 101), (4.0, 1e2)])
def test_small_and_odd_sizes(solver, steps, paths):
    solution = solve(TARGET, solver=solver, steps=steps, paths=paths)
    assert solution.control == pytest.approx(np.full((int(steps), 1), 0.5), abs=0.08 if paths == 3 else 1e-3)


@pytest.mark.parametrize("solver", ["quasi_newton", "gradient_projection"])
def test_one_path(solver):
    """Its noise moves the control by a normal amount, of standard deviation 0.05."""
    assert solve(TARGET, solver=solver, paths=1).control == pytest.approx(0.5, abs=0.2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps": 0}, "steps must be at least 1"),
        ({"paths": 2.5}, "paths must be a whole number"),
        ({"seed": -1}, "seed"),
        ({"seed": None}, "seed"),
        ({"callback": lambda: None}, "callback"),
        ({"scheme": "milstein"}, "platen"),
        ({"solver": "quasi_newton", "regressor": "voronoi"}, "no regressor.*gradient_projection"),
        ({"solver": "policy_iteration"}, "quasi_newton"),
        ({"solver": "gradient_projection", "scheme": "platen"}, "no platen scheme"),
        ({"solver": "quasi_newtn"}, "Did you mean 'quasi_newton'"),
        ({"regressor": "Voronoy"}, "Did you mean 'voronoi'"),
        ({"solver": Voronoi()}, "A solver must be"),
    ],
)
def test_an_unusable_option(options, message):
    with pytest.raises(OptionError, match=message):
        solve(TARGET, **options)


# Names


@pytest.mark.parametrize(
    ("wrong", "right"),
    [
        ("constraint_uper", "constraint_upper"),
        ("runing_cost", "running_cost"),
        ("terminal_costs", "terminal_cost"),
        ("final_cost", "terminal_cost"),
        ("Feedback", "feedback"),
        ("feedbak", "feedback"),
        ("controls_lower", "control_lower"),
        ("u_max", "control_upper"),
        ("upper_control", "control_upper"),
        ("control_upper_bound", "control_upper"),
        ("n_controls", "control_dim"),
        ("noise_dims", "noise_dim"),
        ("drift_dx", "drift_d[yu]"),
    ],
)
def test_a_misspelt_name_does_not_pass(wrong, right):
    with pytest.raises(ProblemError, match=f"'{wrong}'.*Did you mean '{right}'"):
        solve({wrong: 1.0})


def test_a_misspelt_instance_attribute_or_field_does_not_pass():
    base = type(problem())

    class Plain(base):
        def __init__(self):
            self.control_uper = 1.0

    @attrs.frozen
    class Fields(base):
        control_uper: float = attrs.field(default=1.0, validator=attrs.validators.gt(0))

    class Initialised(base):
        def __init__(self):
            self._set_up()

        def _set_up(self):
            self.control_uper = 1.0

    for model in (Plain, Fields, Initialised):
        with pytest.raises(ProblemError, match="Did you mean 'control_upper'"):
            socpkit.solve(model, steps=2)


def test_a_name_like_ours_is_welcome_where_the_problem_uses_it():
    class Priced(type(problem())):
        terminal_costs = 2.0
        u_max = 1.0
        diffusions = 0.1

        def __init__(self):
            self.control_upper = self.u_max
            self._noise = self.diffusions

        def terminal_cost(self, y):
            return -self.terminal_costs * y

    assert socpkit.solve(Priced, steps=2).control == pytest.approx(1)


def test_a_misspelt_required_method_is_named():
    with pytest.raises(ProblemError, match="diffusion"):
        socpkit.solve(type("Model", (socpkit.Problem,), {"drift": lambda *_: 0, "difusion": lambda *_: 0}))


def test_a_mistyped_problem_gets_a_suggestion():
    with pytest.raises(socpkit.RegistryError, match="Did you mean 'rayleigh'"):
        socpkit.solve("raleigh")


def test_a_class_serves_for_an_instance_unless_it_needs_arguments():
    @attrs.frozen
    class Needy(type(problem())):
        price: float

    assert socpkit.solve(type(problem(**TARGET)), QuasiNewton, steps=2, paths=4).control == pytest.approx(0.5)
    with pytest.raises(ProblemError, match="price"):
        socpkit.solve(Needy)


# Size, and the user's own exceptions


@pytest.mark.parametrize(
    "run",
    [
        lambda: socpkit.solve("regulator", steps=10**4, paths=10**9),
        lambda: socpkit.solve("wang_liu_3", "gradient_projection", steps=10**4, paths=10**9),
        lambda: socpkit.solve("wang_liu_3", steps=10**11),
        lambda: socpkit.simulate("wang_liu_3", lambda t, y: 0.0, steps=10**4, paths=10**9),
    ],
    ids=["policy", "paper", "schedule", "simulate"],
)
def test_a_run_too_large_for_memory_is_refused(run):
    with pytest.raises(OptionError, match=r"would need about [\d,.]+ GiB.*Lower"):
        run()


@pytest.mark.parametrize("kind", [KeyError, ValueError, IndexError, AttributeError])
@pytest.mark.parametrize("when", [0.0, 0.9], ids=["at once", "late"])
def test_an_exception_in_the_model_keeps_its_traceback(kind, when):
    def faulty_drift(t, y, u):
        if t >= when:
            raise kind("my own")
        return u

    with pytest.raises(kind, match="my own") as caught:
        solve({"drift": faulty_drift})
    assert traceback.extract_tb(caught.tb)[-1].name == "faulty_drift"


def test_an_exception_in_a_property_keeps_its_traceback():
    class Faulty(type(problem())):
        @property
        def horizon(self):
            return self.years

    with pytest.raises(AttributeError, match="years"):
        socpkit.solve(Faulty)


def test_rows_read_as_columns_are_not_blamed_on_control_dim():
    model = problem(initial_state=[0, 0, 0], control_dim=2, drift=lambda t, y, u: 0.0)
    type(model).running_cost = staticmethod(lambda t, y, u: y[0] ** 2 + u[0] ** 2)
    with pytest.raises(socpkit.ProblemError, match=r"running_cost.*y\[:, 0\]"):
        socpkit.solve(model)


def test_a_matrix_times_a_batch_of_states_gets_a_hint():
    with pytest.raises(ValueError, match=r"y @ A\.T"):
        socpkit.solve(problem(initial_state=[0, 0], drift=lambda t, y, u: np.eye(2) @ y))


def test_assessing_a_solution_of_other_bounds_is_refused():
    solution = socpkit.solve(socpkit.problems.WangLiu3(delta=1.0), steps=4, paths=16)
    with pytest.raises(socpkit.OptionError, match="other constraint bounds"):
        socpkit.assess("wang_liu_3", solution)
