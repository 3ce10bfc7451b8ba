"""The compiled engine reads NumPy as people write it. What the method itself returns is the reference."""

import numpy as np
import pytest
import scipy.special
from numpy import array, zeros
from oracles import problem, task_of
from scipy import special

import socpkit
from socpkit._engines.compiled.elementwise import RULES

A = np.array([[0.5, -1.0, 0.0], [0.2, 0.3, 0.7], [0.0, 1.5, -0.4]])
B = np.array([[1.0, 0.0, -2.0], [0.3, 0.4, 0.5]])
V = np.array([1.0, -2.0, 0.5])
XS, FS = np.array([-1.0, -0.3, 0.1, 0.2, 0.9]), np.array([2.0, 0.5, 1.0, -1.0, 0.0])


def filled(y, u):
    out = np.zeros((len(y), 3))
    out[:, 0] = y[:, 1]
    out[:, 1:] += u
    out[:, 2] *= y[:, 0]
    return out


def filled_in_a_loop(y, u):
    out = np.empty(y.shape)
    for i in range(y.shape[1]):
        out[:, i] = y[:, i - 1] * u[:, i % 2]
    return out


def filled_through_a_view(y, u):
    out = np.ones_like(y)
    view, before = out[:, 1:], out.copy()
    view *= u
    out.T[0] -= y[:, 2]
    return out + before


def filled_from_imported_names(y, u):
    out = zeros((y.shape[0], 3))
    out[:, :2] = array([y[:, 0], u[:, 1]]).T
    return out


def matrices_for_each_path(y, u):
    turn = np.tile(np.eye(3), (len(y), 1, 1))
    turn[:, 0, 1], turn[:, 2, 0] = np.sin(u[:, 0]), y[:, 1]
    return (turn @ y[..., None])[..., 0]


def masked(y, u):
    out = y.copy()
    out[y < 0] = 0
    out[y > 0.5] = np.sqrt(y[y > 0.5] / 2)
    return out


def masked_by_row(y, u):
    out, high = np.zeros_like(y), y[:, 0] > 0
    out[high] += y[high] * y[high, :1]
    out[~high, 1] = y[~high, 0] * u[~high, 1]
    return out


def writes_to_its_arguments(y, u):
    y *= 2
    y[:, 0] += u[:, 0]
    return y


def with_out_and_where(y, u):
    out = np.divide(np.sin(y), y, out=np.ones_like(y), where=y != 0)
    np.maximum(out, 0.9, out=out)
    return out


def filled_along_a_diagonal(y, u):
    out = np.zeros((len(y), 3, 3))
    np.einsum("pii->pi", out)[...] = y
    return out.sum(axis=2)


def unpacked(y, u):
    (a, b, c), (p, q) = y.T, u.T
    return np.array([a * p, b - c, q + 0 * a]).T


def a_stack_of_lists(y, u):
    rows = [[y[:, 0], u[:, 0]], [u[:, 1], y[:, 2]]]
    return np.array(rows).transpose(2, 0, 1).reshape(len(y), 4)


EXPRESSIONS = """
-y / (1 + y**2) + 3 * u[:, :1] - 2
2.0**y + abs(y) ** 1.5 + (1 + y * y) ** -2 + (2 + y**2) ** u[:, [0]]
y / 4 + y / 3 + 1 / (2 + y**2) + y**3.0 + y**0
y % 0.7 + y // 0.7
y @ A + u @ B
(A @ y.T).T + np.dot(A, y.T).T
np.dot(y, V) + y.dot(V) + V @ y.T + np.inner(y, V) + np.vecdot(y, y)
np.tensordot(y, B, (1, 1))
np.einsum("pi,ij,pj->p", y, A, y)
np.einsum("ij,kj", y, B)
np.einsum("...i,...j->...ij", y, u).reshape(-1, 6)
np.einsum("pii->p", y[:, :, None] * y[:, None] * A)
np.outer(y[:, 0], V) + np.multiply.outer(u[:, 0], V)
np.cross(y, V) + np.cross(y, y[:, ::-1])
np.trace(y[:, :, None] * A, axis1=1, axis2=2)
y[:, [2, 0]] * u + y[..., -1:] + y[:, np.array([True, False, True])]
np.column_stack([y[:, 1], u[:, 0], np.ones(len(y)), np.full(len(y), 2.5)])
np.stack([y[:, 0], u[:, 1]], axis=-1) + np.vstack([y[:, 1], y[:, 2]]).T
np.concatenate([y, u], axis=1) + np.hstack((u, y)) + np.append(y, u, axis=1)
np.c_[y[:, 0], u]
np.block([y, u])
np.roll(y, 1, axis=1) - np.flip(y, 1) + np.take(y, [1, 1, 0], axis=1)
np.repeat(u, 2, axis=1) + np.tile(u, 2) + np.pad(y, ((0, 0), (1, 0)))
np.pad(y, ((0, 0), (1, 1)), "edge")
np.diff(y, axis=1) + np.diff(y[:, 1:], axis=1, prepend=0)
np.split(y, [1], axis=1)[1] * np.squeeze(np.expand_dims(u, 1), 1)
np.moveaxis(np.broadcast_to(y, (2, *y.shape)), 0, -1).sum(axis=(1, 2))
y.sum(axis=1) + y.prod(1) + y.mean(axis=-1) + np.sum(y, 1) + sum(y.T)
y - y.max(axis=1, keepdims=True) + np.min(u, axis=1)[:, None] + np.ptp(y, 1)[:, None]
y.var(axis=1, ddof=1) + y.std(axis=1) + np.average(y, 1, [1, 2, 3])
y.cumsum(axis=1) + np.cumprod(y, 1) + np.maximum.accumulate(y, axis=1)
np.linalg.norm(y, axis=1) + np.linalg.norm(y, 1, axis=1) + np.linalg.norm(u, np.inf, 1) + np.linalg.norm(y, 3, 1)
np.max([y[:, 0], u[:, 0], 0 * y[:, 0]], axis=0) + np.transpose([y[:, 1], u[:, 1]]).sum(axis=1)
np.sum([y[:, i] ** 2 for i in range(3)], axis=0)
np.where(y > 0, np.sqrt(y), -y) + np.where(u[:, :1] < 0, 1, 0) * y
np.where((y > -0.5) & ~(y >= 0.5) | (y < -1), y**2, 0.25)
(y > 0) * y + (y <= 0).astype(float) * y**2 + (y > 0).sum(axis=1, keepdims=True)
(y > 0).any(axis=1) * u[:, 0] + np.all(y < 1, axis=1) * u[:, 1]
np.select([y < -0.5, y < 0.5], [-y, y**2], 1.0)
np.clip(y, -0.5, V**2) + y.clip(min=0) + np.clip(y, None, u[:, :1])
np.nan_to_num(np.log(y))
np.round(y, 1) + y
np.interp(y, XS, FS) + np.interp(y, [0, 1], [3, 4], left=-1, right=7)
np.polyval([2, 0, -1, 0.5], y) + np.poly1d([1.0, 2.0])(y)
np.polynomial.Polynomial([1, 2, 3])(y) + np.polynomial.polynomial.polyval(y, [1.0, 0, 2])
np.polynomial.Chebyshev([1, 2, 3, 4], domain=[-2, 3])(y) + np.polynomial.Legendre([0, 1, 2])(y)
special.logsumexp(y, axis=1)[:, None] * scipy.special.softmax(y, axis=1) + special.log_softmax(y, axis=1)
special.softplus(y)
np.asarray(y, dtype=float) * np.atleast_2d(y) + np.array(y) + np.full_like(y, 2) + y.astype(float)
((y > 0) @ (A != 0)) * y + np.dot(y > 0, A > 0) * y**2 + np.einsum("pi,ij->pj", y < 0, A != 0)
(np.vecdot(y > 0, y < 1) + 2.0 * np.inner(y > 0, V != 0) + 4.0 * np.einsum("pi->p", y > 0)) * u[:, 0]
np.reciprocal(2 + y**2) + np.sum(y > 0, axis=1, dtype=float, keepdims=True)
np.where(y > 9, y / np.float64(0), special.boxcox(2 + y, 0))
np.where(y > 9, y * np.inf, y**2)
y if isinstance(y, np.ndarray) and y.ndim == 2 and not np.isscalar(y) else 0 * y
"""
BODIES = [
    filled,
    filled_in_a_loop,
    filled_through_a_view,
    filled_from_imported_names,
    matrices_for_each_path,
    masked,
    masked_by_row,
    writes_to_its_arguments,
    with_out_and_where,
    filled_along_a_diagonal,
    unpacked,
    a_stack_of_lists,
]
NAMES = {"np": np, "scipy": scipy, "special": special, "A": A, "B": B, "V": V, "XS": XS, "FS": FS}
WAYS = {text: eval(f"lambda y, u: {text}", NAMES) for text in EXPRESSIONS.strip().splitlines()}
WAYS |= {body.__name__: body for body in BODIES}


def assert_read_faithfully(function, low=-1.5):
    """As a constraint, whose values a step of no drift shows, at points other than those that it was traced at."""
    model = problem(
        initial_state=[0.3, 0.6, 0.9],
        control_dim=2,
        drift=lambda t, y, u: 0.0,
        constraint=lambda t, y, u: function(y, u),
        constraint_upper=1.0,
    )
    task, x = task_of(model, engine="compiled", steps=1), np.random.default_rng(0).uniform(low, 1.5, (203, 5))

    def direct(x):
        return np.reshape(function(x[:, :3].copy(), x[:, 3:].copy()), (len(x), -1)).astype(float)

    expected, width = direct(x), 1e-6
    defined = np.isfinite(expected).all(axis=1)
    values = task.step(0, x[:, :3], x[:, 3:], np.zeros((1, 3)))[1][:, 1:]
    assert values == pytest.approx(expected, rel=1e-12, abs=1e-13, nan_ok=True)

    weights = np.linspace(1, 2, expected.shape[1])
    slopes = np.concatenate(task.term_gradients(0, x[:, :3], x[:, 3:], running=np.r_[0, weights][None, None]), axis=2)
    for slope, move in zip(slopes[0].T, width * np.eye(5), strict=True):
        ahead, behind = ((direct(x + side * move) - expected) @ weights / (side * width) for side in (1, -1))
        smooth = defined & np.isclose(ahead, behind, rtol=1e-3, atol=1e-4)
        assert smooth.sum() > 20
        assert slope[smooth] == pytest.approx((ahead + behind)[smooth] / 2, rel=1e-5, abs=1e-6)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("function", WAYS.values(), ids=WAYS)
def test_a_way_of_writing_is_read(function):
    assert_read_faithfully(function)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("ufunc", RULES, ids=lambda ufunc: ufunc.__name__)
def test_a_ufunc_is_read(ufunc):
    shift = 1.5 if ufunc is np.arccosh else 0.0
    assert_read_faithfully(lambda y, u: 1.0 * ufunc(*(shift + y[:, :2].T)[: ufunc.nin]))


@pytest.mark.parametrize(
    "rate",
    [
        lambda t, u: u if t < 0.5 else 2 * u**2 - np.exp(u),
        lambda t, u: FS[int(5 * t)] * u,
        lambda t, u: {0: 1, 1: 0, 2: -3}[int(3 * t)] * u,
        lambda t, u: np.interp(t, XS, FS) * u ** (1 + int(3 * t)),
        lambda t, u: np.interp(u, XS + t, FS * t),
        lambda t, u: 1.0 if t < 0.3 else np.where(t > 0.7, u, max(t, 0.5)),
        lambda t, u: np.exp(-0.1 * t) * (1 + u**2) ** 0.7 + (t > 0.5) * u,
    ],
    ids=["if", "table", "dict", "changing power", "moving table", "constant at first", "discount"],
)
def test_a_method_may_do_as_it_likes_with_the_time(rate):
    model = problem(drift=lambda t, y, u: rate(t, u - y), diffusion=lambda t, y, u: 0.2, terminal_cost=lambda y: y**2)
    control = np.random.default_rng(0).uniform(0.1, 1, (10, 1))
    ours, theirs = (task_of(model, steps=10, engine=engine) for engine in ("compiled", "numpy"))
    (values, gradients), moves = ours.gradients(control), 1e-6 * np.eye(10)[..., None]
    assert values == pytest.approx(theirs.values(control), rel=1e-12)
    differences = (theirs.values(control + moves) - theirs.values(control - moves)) / 2e-6
    assert gradients[0] == pytest.approx(differences, rel=1e-6, abs=1e-9)


TARGET = 1.0


def test_attributes_closures_and_globals_may_change_between_solves(monkeypatch):
    weights = np.array([1.0])

    class Tracker(socpkit.Problem):
        horizon, initial_state, gain, power = 1.0, 0.0, 1.0, 2

        def drift(self, t, y, u):
            return u

        def diffusion(self, t, y, u):
            return 0.1

        def running_cost(self, t, y, u):
            return (u - self.gain * TARGET * weights) ** 2 + u * (self.power == 1)

    def control():
        return socpkit.solve(tracker, steps=2, paths=8, engine="compiled").control

    tracker = Tracker()
    assert control() == pytest.approx(1)
    tracker.gain = 2.0
    assert control() == pytest.approx(2)
    weights[0] = 3.0
    assert control() == pytest.approx(6)
    monkeypatch.setitem(globals(), "TARGET", 5.0)
    assert control() == pytest.approx(30)
    tracker.power = 1
    assert control() == pytest.approx(29.5)
