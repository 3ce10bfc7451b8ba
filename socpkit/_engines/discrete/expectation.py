"""Choose the rule of quadrature by which a Hamiltonian averages over one stage's shock.

A short step of an SDE has small normal increments, so a few points serve any model. A stage's shock is large, and may
be skewed, discrete or rare. So the gradient that is to be averaged is first tried along some lines through the shocks.

- If it is affine along them, as in a linear-quadratic model with additive noise, the mean shock is enough.
- If it is quadratic, a pair of points on each principal axis gives the exact mean and covariance.
- Otherwise the rule is a product over the parts of the shock, if that is small enough.
- Failing that, each state gets a stratified sample of its own, whose errors a fit averages away.

There are n states and m controls. The rules that are returned hold shocks, and not the normal numbers behind them.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import linalg, special

from socpkit._core.seeds import Stream, generator
from socpkit._core.types import Array
from socpkit._engines.noise.block import Quadrature
from socpkit._engines.stages.quadrature import FIRST_EVEN_LEVEL, normal_rule, rule_size, shock_rule
from socpkit.problems._shocks import Shock, ShockPart, Support


class ExpectationTuning(NamedTuple):
    """The sizes of the rules, and the test of the gradient's degree.

    Attributes
    ----------
    affordable_points : int
        The points that a product may always have: five along each of three normal numbers, or three along four.
    affordable_evaluations : int
        A rule may have more points than otherwise, as long as their number times that of the states is below this.
    most_atoms : int
        A shock with up to this many values is summed exactly.
    finest_level : int
        The level of `shock_rule` with 81 points, which places a kink to within a sixteenth of a standard deviation.
    sampled_pairs : int
        The fewest mirrored pairs at each state, where no product will do. A control that is fitted to its own sample
        is biased by about the inverse of their number, and its cost by the square of that.
    lines : int
        The lines along which the gradient is tried, each at a state of its own.
    line_reach : float
        Their ends come from normal numbers that are spread evenly up to this size, so that rare shocks are met too.
    straightness : float
        A difference of higher order counts as zero below this share of the gradient's change along the lines.
    """

    affordable_points: int = 128
    affordable_evaluations: int = 2**17
    most_atoms: int = 256
    finest_level: int = FIRST_EVEN_LEVEL + 3
    sampled_pairs: int = 16
    lines: int = 128
    line_reach: float = 4.0
    straightness: float = 1e-3


TUNING = ExpectationTuning()

_ROUNDING = 1e-8  # the relative error that finite differences and quantile functions may leave
_POINTS_ON_LINE = 4  # which give one third difference

# From shocks `(width, count)` and the index of a state for each, to the gradients `(n + m, count)`.
GradientsUnder: TypeAlias = Callable[[Array, Array], Array]


def stage_quadrature(shock: Shock, rows: int, seed: int, index: int, gradients_under: GradientsUnder) -> Quadrature:
    """Return the cheapest rule that serves at that many states."""
    rng = generator(seed, Stream.EXPLORE, 1, index)
    mean, axis_points = _moment_points(shock)
    if shock.dim == 0 or rows == 0:
        return _equally_likely(mean)

    product = _product_rule(shock, max(TUNING.affordable_points, TUNING.affordable_evaluations // rows))
    degree = _degree(shock, rows, rng, gradients_under)
    if degree == 1:
        return _equally_likely(mean)
    if degree == 2 and (product is None or len(product.probabilities) > axis_points.shape[1]):
        return _equally_likely(axis_points)
    return product or _sampled_rule(shock, rows, rng)


def _degree(shock: Shock, rows: int, rng: np.random.Generator, gradients_under: GradientsUnder) -> int | None:
    """Return 1 or 2 if the gradient is a polynomial of that degree in the shock, and otherwise None."""
    normals = rng.uniform(-TUNING.line_reach, TUNING.line_reach, (2, shock.dim, TUNING.lines))
    starts, stops = (shock.from_normals(each) for each in normals)
    # The points on the axes may be no values of the shock, so some of the lines end there.
    _, axis_points = _moment_points(shock)
    on_axes = min(axis_points.shape[1], TUNING.lines // 2)
    stops[:, :on_axes] = axis_points[:, rng.permutation(axis_points.shape[1])[:on_axes]]

    shocks = np.linspace(starts, stops, _POINTS_ON_LINE, axis=1).reshape(shock.width, -1)
    states = np.tile(np.linspace(0, rows - 1, TUNING.lines).astype(int), _POINTS_ON_LINE)
    try:
        gradients = gradients_under(shocks, states).reshape(-1, _POINTS_ON_LINE, TUNING.lines)
    except Exception:  # the shocks are our own, and the model may refuse them
        return None
    change = np.abs(np.diff(gradients, axis=1)).sum(axis=(1, 2))
    allowed = TUNING.straightness * change + _ROUNDING * np.abs(gradients).sum(axis=(1, 2))
    for degree in (1, 2):
        differences = np.abs(np.diff(gradients, degree + 1, axis=1)).sum(axis=(1, 2))
        if np.isfinite(allowed).all() and (differences <= allowed).all():
            return degree
    return None


@functools.lru_cache(maxsize=64)
def _moment_points(shock: Shock) -> tuple[Array, Array]:
    """Return the mean shock `(width, 1)`, and equally likely points `(width, count)` with the covariance too."""
    means = []
    roots = []
    for part in shock.parts:
        values, probabilities = _rule_for_moments(part)
        means.append(probabilities @ values)
        offsets = np.sqrt(probabilities)[:, None] * (values - means[-1])
        roots.append(np.linalg.qr(offsets).R.T)  # This times its transpose is the covariance.
    mean = np.concatenate(means)[:, None]
    root = linalg.block_diag(*roots)
    return mean, mean + np.sqrt(root.shape[1]) * np.hstack([root, -root])


def _rule_for_moments(part: ShockPart) -> Support:
    """Return a rule that has the mean and the covariance of one part. Only a normal part takes several numbers."""
    if part.support is not None:
        return part.support
    if part.dim == 1:
        normals, probabilities = normal_rule(1, TUNING.finest_level)
    else:
        normals = np.sqrt(part.dim) * np.hstack([np.eye(part.dim), -np.eye(part.dim)])
        probabilities = np.full(2 * part.dim, 0.5 / part.dim)
    return Support(part.from_normals(normals).T, probabilities)


def _equally_likely(shocks: Array) -> Quadrature:
    """Return the rule on the shocks `(width, points)`, or `(width, points, rows)` if each state has its own."""
    points = shocks.shape[1]
    return Quadrature(np.atleast_3d(shocks).swapaxes(0, 1), np.full(points, 1 / points), are_shocks=True)


def _product_rule(shock: Shock, most_points: int) -> Quadrature | None:
    """Return the finest product over the parts of the shock that is small enough, or None if none is."""
    columns = tuple(range(shock.width))
    is_finite = all(part.support is not None for part in shock.parts)
    exact = is_finite and rule_size(shock, columns, 0, exact=True) <= max(most_points, TUNING.most_atoms)
    for level in range(TUNING.finest_level, 0, -1):
        if exact or rule_size(shock, columns, level) <= most_points:
            values, probabilities = shock_rule(shock, columns, level, exact)
            return Quadrature(values[..., None], probabilities, are_shocks=True)
    return None


def _sampled_rule(shock: Shock, rows: int, rng: np.random.Generator) -> Quadrature:
    """Return mirrored draws of their own at each state, with the exact covariance or else stratified on each axis."""
    pairs = max(TUNING.sampled_pairs, shock.dim, TUNING.affordable_evaluations // (2 * rows))
    if _is_normal(shock):
        frames, _ = np.linalg.qr(rng.standard_normal((rows, pairs, shock.dim)))
        signs = rng.choice([-1.0, 1.0], (rows, 1, shock.dim))  # The factorisation favours one sign.
        return _mirrored(shock, np.sqrt(pairs) * (signs * frames).T)
    shape = (shock.dim, pairs, rows)
    strata = rng.random(shape).argsort(axis=1)
    magnitudes = -special.ndtri((strata + 1 - rng.random(shape)) / (2 * pairs))
    return _mirrored(shock, rng.choice([-1.0, 1.0], shape) * magnitudes)


def _is_normal(shock: Shock) -> bool:
    """Return whether the shock is an affine function of its normal numbers."""
    direction = np.sqrt(np.arange(1, shock.dim + 1) / shock.dim)
    values = shock.from_normals(np.outer(direction, np.arange(-4.0, 5.0)))
    is_straight = np.abs(np.diff(values, 2)) <= _ROUNDING * np.abs(values).max(axis=1, keepdims=True)
    return all(part.support is None or part.dim == 0 for part in shock.parts) and bool(is_straight.all())


def _mirrored(shock: Shock, half: Array) -> Quadrature:
    """Return the rule with equal weights on the normal numbers `(dim, pairs, rows or 1)` and their negatives."""
    normals = np.concatenate([half, -half], axis=1)
    dim, points, rows = normals.shape
    return _equally_likely(shock.from_normals(normals.reshape(dim, -1)).reshape(shock.width, points, rows))
