"""The two engines agree, and the compiled one has sane slopes where differences have none."""

import attrs
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import problem, task_of
from scipy import special

import socpkit
from socpkit._kernels.primitives import PRIMITIVES

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # as a solve does

NEAR_ZERO = "negative exp expm1 log1p tanh expit sin cos tan sinh cosh arcsin arccos arctan arcsinh arctanh erf erfc"

# Each takes two arrays between -1 and 1, and stays inside its domain.
SMOOTH = {
    **{name: getattr(np, name) for name in ("add", "subtract", "multiply")},
    **{name: lambda a, b, name=name: PRIMITIVES[name].compute(0.4 * (a + b)) for name in NEAR_ZERO.split()},
    **{
        name: lambda a, b, name=name: PRIMITIVES[name].compute(2.5 + a * b)
        for name in ("sqrt", "cbrt", "log", "arccosh", "gamma", "gammaln")
    },
    **{
        name: lambda a, b, name=name: PRIMITIVES[name].compute(2 + a, 2 + b)
        for name in ("divide", "power", "hypot", "arctan2")
    },
    "mixing": lambda a, b: a @ np.tril(np.ones((a.shape[1],) * 2)) / 3 - np.roll(b, 1, axis=1),
    "norm": lambda a, b: a * np.linalg.norm(2 + b, axis=1, keepdims=True) / 4,
}
ROUGH = {
    "absolute": lambda a, b: np.abs(a - b / 2),
    "maximum": np.maximum,
    "minimum": lambda a, b: np.minimum(a, -b),
    "fmod": lambda a, b: np.fmod(3 * a, 1.5 + b),
    "floor": lambda a, b: np.floor(3 * a + 0.123) * b,
    "rint": lambda a, b: np.rint(3 * a + 0.123) * b,
    "where": lambda a, b: np.where(a > 0.123, np.sqrt(a), b),
    "less": lambda a, b: (a < 0.123) * b,
    "less_equal": lambda a, b: (a <= 0.123) * b,
    "equal": lambda a, b: (np.sign(a + 0.123) == 1) * b,
    "not_equal": lambda a, b: (np.sign(a + 0.123) != 1) * b,
    "logical_and": lambda a, b: ((a > 0.123) & (b < 0.321)) * a,
    "logical_or": lambda a, b: ((a > 0.123) | (b < 0.321)) * a,
    "logical_not": lambda a, b: ~(a > 0.123) * b,
    "interp": lambda a, b: np.interp(a, [-0.7, 0.1, 0.4], [1, -1, 0.5]) * b,
}


def test_the_random_models_draw_on_every_primitive_that_a_model_can():
    ours = {name for name, primitive in PRIMITIVES.items() if not isinstance(primitive.compute, np.ufunc)} - {"where"}
    assert PRIMITIVES.keys() - SMOOTH.keys() - ROUGH.keys() == ours


def random_model(seed, operations, first):
    """In awkward units. Its drift starts with the operation `first`, and the others are drawn."""
    rng = np.random.default_rng(seed)
    (n, m), d, (state, control, money) = rng.integers(1, 4, 2), [None, 1, 2][seed % 3], 10 ** rng.uniform(-4, 4, 3)

    def function(*start):
        names, reach = [*start, *rng.choice(list(operations), 2)], rng.normal(size=(m, n))
        picks, pace = rng.integers(0, 8, (len(names), 2)), rng.normal() * rng.integers(2)

        def value(t, y, u):
            held = [np.tanh(y / state + pace * t), np.sin(u @ reach / control + 0.3)]
            for name, (one, other) in zip(names, picks, strict=True):
                held.append(np.tanh(operations[name](held[-1 - one % 2], held[other % len(held)])))
            return sum(held[2:]) / len(names)

        return value

    drift, noise, cost, limit, final = function(first), function(), function(), function(), function()
    loads = rng.normal(size=(n, d or 1))
    return problem(
        initial_state=state * rng.normal(size=n),
        control_dim=m,
        control_lower=-5 * control,  # saturated functions say nothing of its size
        control_upper=5 * control,
        noise_dim=d,
        drift=lambda t, y, u: state * drift(t, y, u),
        diffusion=lambda t, y, u: 0.3 * state * (noise(t, y, u)[..., None] * loads if d else noise(t, y, u)),
        running_cost=lambda t, y, u: money * cost(t, y, u).sum(axis=1),
        constraint=limit,
        terminal_cost=lambda y: money * final(0.0, y, np.zeros((len(y), m))).sum(axis=1),
        constraint_upper=1.0,
    ), control * rng.normal(size=(3, m))


@pytest.mark.parametrize("first", SMOOTH)
@settings(max_examples=2, deadline=None, derandomize=True, database=None)
@given(seed=st.integers(0, 2**16), scheme=st.sampled_from(["platen", "euler"]))
def test_a_random_smooth_model_has_the_same_values_and_gradients(first, seed, scheme):
    model, control = random_model(seed + list(SMOOTH).index(first), SMOOTH, first)
    ours, theirs = (task_of(model, True, scheme=scheme, initial=control, engine=each) for each in ("compiled", "numpy"))
    (values, gradients), (their_values, their_gradients) = ours.gradients(control), theirs.gradients(control)
    assert values == pytest.approx(their_values, rel=1e-9)
    width, sizes = 1e-5 * np.abs(control).max(), np.abs(gradients).max(axis=(1, 2), keepdims=True)
    moves = width * np.eye(control.size).reshape(-1, *control.shape)
    differences = (theirs.values(control + moves) - theirs.values(control - moves)).T / (2 * width)
    assert (np.abs(gradients - differences.reshape(gradients.shape)) <= 1e-6 * sizes).all()
    assert (np.abs(gradients - their_gradients) <= 1e-3 * sizes).all()  # whose own differences are rougher


@pytest.mark.parametrize("first", ROUGH)
@settings(max_examples=3, deadline=None, derandomize=True, database=None)
@given(seed=st.integers(0, 2**16))
def test_a_random_rough_model_has_the_same_paths_and_cost(first, seed):
    model, control = random_model(seed + list(ROUGH).index(first), SMOOTH | ROUGH, first)
    options = {"policy": lambda t, y: control[int(3 * t)], "steps": 3, "paths": 40, "scheme": "euler"}
    ours, theirs = (socpkit.evaluate(model, engine=engine, **options) for engine in ("compiled", "numpy"))
    assert [ours.cost, *ours.constraint] == pytest.approx([theirs.cost, *theirs.constraint], rel=1e-9)


@pytest.mark.parametrize("name", socpkit.available("problems"))
def test_a_library_problem_is_compiled_and_has_the_same_answer(name):
    options = {"steps": 24 if name in ("battery", "epidemic", "production", "rayleigh") else 10, "paths": 512}
    # On so few steps the battery's own budget barely binds, and its multiplier is too near zero to compare.
    model = socpkit.create("problems", name, **({"throughput_budget": 2.0} if name == "battery" else {}))
    ours, theirs = (socpkit.solve(model, engine=engine, **options) for engine in ("auto", "numpy"))
    assert (ours.engine, theirs.engine, ours.status) == ("compiled", "numpy", theirs.status)
    assert ours.cost == pytest.approx(theirs.cost, rel=2e-3 if ours.feedback else 1e-6)
    assert ours.multiplier == pytest.approx(theirs.multiplier, rel=3e-2 if ours.feedback else 1e-4)


@pytest.mark.parametrize("scheme", ["platen", "euler"])
def test_what_a_solver_asks_of_a_step_or_a_policy_is_the_same(scheme):
    model, control = random_model(5, SMOOTH, "mixing")
    type(model).feedback = True
    ours, theirs = (task_of(model, scheme=scheme, initial=control, engine=each) for each in ("compiled", "numpy"))
    paths, size = theirs.simulate(control), np.abs(model.initial_state).max()
    y, u, dw, price = paths.states[2], paths.controls[2], paths.increments[2], np.ones(paths.totals.shape[1] - 1)
    policy = [lambda y, row=row: row * np.cos(y[:, :1] / size) for row in control]
    for ask in (
        lambda task: task.step(2, y, u, dw),
        lambda task: task.step_gradients(2, y, u, dw, lambda after: after / size**2, price),
        lambda task: task.hamiltonian(1, y, lambda after: after / size**2, price).slopes(u),
        lambda task: task.gradients(policy),
    ):
        for one, other in zip(ask(ours), ask(theirs), strict=True):
            assert one == pytest.approx(other, abs=1e-5 * np.abs(other).max())


KINKS = {
    "abs": np.abs,
    "maximum": lambda x: np.maximum(x, 0) + 0.3 * x,
    "two maxima": lambda x: np.maximum(x, 0) - np.maximum(-x, 0),
    "minimum": lambda x: np.minimum(2 * x, x),
    "clip": lambda x: np.clip(x, 0, 1),
    "where": lambda x: np.where(x > 0, 3 * x, x),
    "mask": lambda x: (x > 0) * x - (x < 0) * 2 * x,
    "interp": lambda x: np.interp(x, [-1, 0, 1], [2, 0, 1]),
    "norm": lambda x: np.linalg.norm(np.hstack([x, 2 * x]), axis=1),
    "root of a square": lambda x: np.sqrt(x**2) + 0.5 * x,
    "signed power": lambda x: np.sign(x) * np.abs(x) ** 1.5,
    "sign times abs": lambda x: np.sign(x) * np.abs(x),
    "abs to a float": lambda x: np.abs(x) ** 1.0,
}


@pytest.mark.parametrize("kink", KINKS.values(), ids=KINKS)
@pytest.mark.parametrize("place", [0.0, 0.75], ids=["at zero", "elsewhere"])
@pytest.mark.parametrize("of", ["control", "state"])
def test_at_a_kink_the_gradient_lies_between_the_slopes_on_either_side(kink, place, of):
    if of == "state":
        model = problem(running_cost=None, terminal_cost=lambda y: kink(y - place))
    else:
        model = problem(running_cost=lambda t, y, u: kink(u - place))
    task, control = task_of(model, steps=1, engine="compiled"), np.full((1, 1), place)
    (cost,), gradient = task.gradients(control)
    least, most = sorted((task.values(control + width)[0] - cost) / width for width in (-(2.0**-30), 2.0**-30))
    assert least - 1e-4 <= gradient.item() <= most + 1e-4


@pytest.mark.parametrize(
    "edge",
    [
        lambda x: np.sqrt(np.maximum(x, 0)),
        lambda x: np.maximum(x, 0) ** 0.3,
        lambda x: np.where(x > 0, np.sqrt(x), 0),
        lambda x: np.where(x > 0, x * np.log(x), 0),
        lambda x: np.where(x != 0, np.sin(x) / x, 1),
        lambda x: np.where(x > 0, np.exp(-1 / x), 0),
        lambda x: special.xlogy(np.abs(x), np.abs(x)),
        lambda x: np.arcsin(np.clip(1 + x, -1, 1)),
        lambda x: np.cbrt(x) + np.hypot(x, x),
        lambda x: 1 / (1 + np.exp(1e4 * (1 - x))),
        lambda x: np.logaddexp(0, 1e4 * x) + np.tanh(1e4 * (x - 1)),
    ],
)
@pytest.mark.parametrize("start", [0.0, -0.5])
def test_at_the_edge_of_a_domain_the_gradient_is_finite(edge, start):
    model = problem(
        initial_state=start,
        drift=lambda t, y, u: u * (1 + edge(y)),
        diffusion=lambda t, y, u: 0.1 * u * edge(y),
        running_cost=lambda t, y, u: edge(u + start) + edge(y),
        terminal_cost=edge,
    )
    values, gradients = task_of(model, engine="compiled").gradients(np.zeros((3, 1)))
    assert np.isfinite(values).all() and np.isfinite(gradients).all()


@pytest.mark.parametrize("call", [socpkit.solve, socpkit.simulate, socpkit.evaluate])
def test_a_failure_of_compiled_code_names_the_method_the_time_and_the_state(call):
    @attrs.frozen
    class Leaking(socpkit.Problem):
        horizon, initial_state, state_names = 1.0, 0.45, ("level",)

        def drift(self, t, y, u):
            return -1.0

        def diffusion(self, t, y, u):
            return 0.0

        def running_cost(self, t, y, u):
            return np.sqrt(y) + u**2

    policy = () if call is socpkit.solve else (lambda t, y: 0 * y,)
    with pytest.raises(socpkit.NumericalError, match=r"running_cost returned nan at t = 0\.5.*-0\.05"):
        call(Leaking(), *policy, steps=10, engine="compiled")
