"""Choose the rule of quadrature by which a Hamiltonian averages over one stage's shock.

A short step of an SDE has small normal increments, so a few points serve any model. A stage's shock is large, and may
be skewed, discrete or rare. So each stage has a *thorough* rule. It is a product over the parts of the shock if that is
small enough, and otherwise a stratified sample of its own at each state. A cheaper rule is used only where it gives the
same gradients as the thorough one, as it does for a linear-quadratic model with a normal shock.

There are n states and m controls. The rules that are returned hold shocks, and not the normal numbers behind them.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from socpkit._core.seeds import Stream, generator
from socpkit._core.types import Array
from socpkit._engines.noise.block import Quadrature
from socpkit._engines.stages.quadrature import FIRST_EVEN_LEVEL, rule_size, shock_rule
from socpkit.problems._shocks import Shock


class ExpectationTuning(NamedTuple):
    """The sizes of the rules, and the test of a cheap one.

    Attributes
    ----------
    most_points : int
        The most points of a product. It allows five along each of three normal numbers, or three along each of four.
    most_atoms : int
        A shock with up to this many values is summed exactly.
    finest_level : int
        The level of `shock_rule` with 81 points, which places a kink to within a sixteenth of a standard deviation.
    sampled_pairs : int
        The fewest mirrored pairs at each state, where no product will do. A control that is fitted to its own sample
        is biased by about the inverse of their number, and its cost by the square of that.
    tested_rows : int
        The states at which two rules are compared.
    agreement : float
        The gap between their gradients that is let pass, as a share of the gradient's size over the shocks.
    """

    most_points: int = 128
    most_atoms: int = 256
    finest_level: int = FIRST_EVEN_LEVEL + 3
    sampled_pairs: int = 16
    tested_rows: int = 48
    agreement: float = 1e-3


TUNING = ExpectationTuning()

_ROUNDING = 1e-9  # the relative error that finite differences and quantile functions may leave

# From a rule and the indices of some states, to the mean gradients `(n + m, rows)` there.
GradientsUnder = Callable[[Quadrature, Array], Array]


def stage_quadrature(shock: Shock, rows: int, seed: int, index: int, gradients_under: GradientsUnder) -> Quadrature:
    """Return the cheapest rule that serves at that many states."""
    rng = generator(seed, Stream.EXPLORE, 1, index)
    tested = np.unique(np.linspace(0, rows - 1, TUNING.tested_rows).astype(int))
    product = _product_rule(shock)
    thorough = product or _sampled_rule(shock, len(tested), rng)

    most = len(thorough.probabilities)
    cheap_rules = [rule for rule in _cheap_rules(shock, len(tested), rng) if len(rule.probabilities) < most]
    if cheap_rules and rows:
        expected = gradients_under(thorough, tested)
        is_defined = np.isfinite(expected).all(axis=0)
        # The gradients under single shocks show how much the shock matters, even where their mean is zero.
        one_shock = Quadrature(cheap_rules[0].increments[:1], np.ones(1), are_shocks=True)
        scatter = np.nan_to_num(np.abs(gradients_under(one_shock, tested) - expected), posinf=0)[:, is_defined]
        allowed = TUNING.agreement * scatter.sum(axis=1) + _ROUNDING * np.abs(expected[:, is_defined]).sum(axis=1)
        for position, rule in enumerate(cheap_rules):
            gaps = np.abs(gradients_under(rule, tested) - expected)[:, is_defined].sum(axis=1)
            if is_defined.mean() > 1 / 2 and (gaps <= allowed).all():
                return list(_cheap_rules(shock, rows, rng))[position]
    return product or _sampled_rule(shock, rows, rng)


def _cheap_rules(shock: Shock, rows: int, rng: np.random.Generator) -> Iterator[Quadrature]:
    """Yield a mirrored pair of random signs at each state, and then a pair of points on each axis."""
    if shock.dim == 0:
        return
    yield _mirrored(shock, rng.choice([-1.0, 1.0], (shock.dim, 1, rows if shock.dim > 1 else 1)))
    if shock.dim > 1:
        yield _mirrored(shock, np.sqrt(shock.dim) * np.eye(shock.dim)[..., None])


def _product_rule(shock: Shock) -> Quadrature | None:
    """Return the finest product over the parts of the shock that is small enough, or None if none is."""
    columns = tuple(range(shock.width))
    is_finite = all(part.support is not None for part in shock.parts)
    exact = is_finite and rule_size(shock, columns, 0, exact=True) <= TUNING.most_atoms
    for level in range(TUNING.finest_level, 0, -1):
        if exact or rule_size(shock, columns, level) <= (TUNING.most_atoms if is_finite else TUNING.most_points):
            values, probabilities = shock_rule(shock, columns, level, exact)
            return Quadrature(values[..., None], probabilities, are_shocks=True)
    return None


def _sampled_rule(shock: Shock, rows: int, rng: np.random.Generator) -> Quadrature:
    """Return mirrored draws of their own at each state, with the exact covariance or else stratified on each axis."""
    pairs = max(TUNING.sampled_pairs, shock.dim)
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
    shocks = shock.from_normals(normals.reshape(dim, -1)).reshape(shock.width, points, rows)
    return Quadrature(shocks.swapaxes(0, 1), np.full(points, 1 / points), are_shocks=True)
