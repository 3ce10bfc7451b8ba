"""Rules for an expectation over some columns of a stage's shock, at rising *levels* of accuracy.

A continuous part of the shock is a function of standard normal numbers. The lowest levels are Gauss–Hermite rules,
which suit a smooth integrand. A value function has kinks, on which those converge badly. So the higher levels are
evenly spaced points weighted by the density, and each halves the spacing of the one before. A product of
those rules over many normal numbers would be far too large, so those get a Sobol net, which each level doubles.

A part with few values is summed exactly. One with many is cut into strata, each of which keeps its mean.
If the part has one column, each also keeps its variance.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy import special

from socpkit._core.types import Array
from socpkit.problems._shocks import Shock, ShockPart, Support


class QuadratureTuning(NamedTuple):
    """The sizes of the rules.

    Attributes
    ----------
    hermite_points : tuple of int
        The points along each normal number, at the lowest levels.
    reach : float
        An even rule covers this many standard deviations. The chance of a draw beyond is 6e-7.
    most_product_dims, first_net_points : int
        More normal numbers get a net, which at the lowest level has at least so many points for each of them.
    most_exact_values : int
        A part with at most so many values is summed exactly at every level.
    strata_reach : float
        One with more has a stratum for each point of a continuous rule, evenly spaced over this many deviations.
    """

    hermite_points: tuple[int, ...] = (2, 3, 5)
    reach: float = 5.0
    most_product_dims: int = 4
    first_net_points: int = 2
    most_exact_values: int = 64
    strata_reach: float = 3.0


TUNING = QuadratureTuning()

FIRST_EVEN_LEVEL = len(TUNING.hermite_points)  # Its points lie one standard deviation apart.


@functools.lru_cache(maxsize=256)
def shock_rule(shock: Shock, columns: tuple[int, ...], level: int, exact: bool = False) -> Support:
    """Return whole shocks `(points, d)` and their probabilities, for an integrand that reads only those `columns`.

    The other columns stand at their medians. With `exact`, each point is a value that the shock can take.
    """
    values = shock.median[None]
    probabilities = np.ones(1)
    continuous = []
    for part, given in _parts_within(shock, columns):
        if part.support is None:
            continuous.append((part, given))
            continue
        support = part.support if exact else _reduced(part.support, level)
        values, probabilities = _product(values, probabilities, support, [given])

    if continuous:
        normals, weights = normal_rule(sum(part.dim for part, _ in continuous), level)
        blocks = np.split(normals, np.cumsum([part.dim for part, _ in continuous])[:-1])
        drawn = np.vstack([part.from_normals(block) for (part, _), block in zip(continuous, blocks, strict=True)])
        places = [given for _, given in continuous]
        values, probabilities = _product(values, probabilities, Support(drawn.T, weights), places)
    return Support(values, probabilities)


def rule_size(shock: Shock, columns: tuple[int, ...], level: int, exact: bool = False) -> float:
    """Return about how many points `shock_rule` has, without making them."""
    size = 1.0
    dim = 0
    for part, _ in _parts_within(shock, columns):
        if part.support is None:
            dim += part.dim
        else:
            size *= len((part.support if exact else _reduced(part.support, level)).probabilities)
    if dim > TUNING.most_product_dims:
        return size * _net_size(dim, level)
    size *= float(len(normal_rule(1, level)[1])) ** dim
    if level >= FIRST_EVEN_LEVEL:  # Only the points within a ball are kept.
        size *= (np.sqrt(np.pi) / 2) ** dim / special.gamma(dim / 2 + 1)
    return size


def is_exact(shock: Shock, columns: tuple[int, ...], level: int, exact: bool = False) -> bool:
    """Return whether `shock_rule` is an exact sum."""
    supports = [part.support for part, _ in _parts_within(shock, columns)]
    return all(support is not None and (exact or _reduced(support, level) is support) for support in supports)


@functools.lru_cache(maxsize=64)
def normal_rule(dim: int, level: int) -> tuple[Array, Array]:
    """Return the points `(dim, count)` and the probabilities of a rule for independent standard normal numbers."""
    if dim > TUNING.most_product_dims:
        return _matched_net(dim, _net_size(dim, level))
    if level < FIRST_EVEN_LEVEL:
        points, weights = special.roots_hermitenorm(TUNING.hermite_points[level])
    else:
        spacing = 2.0 ** (FIRST_EVEN_LEVEL - level)
        points = np.arange(-TUNING.reach, TUNING.reach + spacing / 2, spacing)
        weights = np.exp(-(points**2) / 2)

    indices = np.indices((len(points),) * dim).reshape(dim, -1)
    normals = points[indices]
    probabilities = weights[indices].prod(axis=0)
    kept = (normals**2).sum(axis=0) <= TUNING.reach**2 if level >= FIRST_EVEN_LEVEL else slice(None)
    return normals[:, kept], probabilities[kept] / probabilities[kept].sum()


def _net_size(dim: int, level: int) -> int:
    return int(2 ** (level + np.ceil(np.log2(TUNING.first_net_points * (dim + 1)))))


def _matched_net(dim: int, count: int) -> tuple[Array, Array]:
    """Return Sobol points and their mirror images, with an exact covariance. Like Gauss–Hermite, it sums a cubic."""
    from scipy.stats import qmc  # It is slow to import.

    half = special.ndtri(qmc.Sobol(dim, seed=0).random(count // 2).T)
    variances, axes = np.linalg.eigh(half @ half.T / half.shape[1])
    half = (axes / np.sqrt(variances)) @ axes.T @ half
    return np.hstack([half, -half]), np.full(count, 1 / count)


def _parts_within(shock: Shock, columns: tuple[int, ...]) -> list[tuple[ShockPart, slice]]:
    """Return each part that gives any of the `columns`, with all the columns that it gives."""
    pairs = zip(shock.parts, shock.columns_of, strict=True)
    return [(part, given) for part, given in pairs if any(given.start <= column < given.stop for column in columns)]


def _product(values: Array, probabilities: Array, factor: Support, places: list[slice]) -> tuple[Array, Array]:
    """Return every pair of a point of a rule and a point of `factor`, whose values go into the columns `places`."""
    columns = np.concatenate([np.arange(place.start, place.stop) for place in places])
    paired = np.repeat(values, len(factor.values), axis=0)
    paired[:, columns] = np.tile(factor.values, (len(values), 1))
    return paired, np.outer(probabilities, factor.probabilities).ravel()


def _reduced(support: Support, level: int) -> Support:
    """Return the support itself if it is small, and otherwise one or two points for each of its strata."""
    count = len(normal_rule(1, level)[1])
    if len(support.values) <= max(2 * count, TUNING.most_exact_values):
        return support
    return strata(support, count)


def strata(support: Support, count: int) -> Support:
    """Return one or two points for each of about that many strata of a support."""
    edges = special.ndtr(np.linspace(-TUNING.strata_reach, TUNING.strata_reach, count + 1)[1:-1])
    midpoints = support.probabilities.cumsum() - support.probabilities / 2
    starts = np.flatnonzero(np.diff(edges.searchsorted(midpoints), prepend=-1))
    probabilities = np.add.reduceat(support.probabilities, starts)[:, None]
    weights = support.probabilities[:, None]
    means = np.add.reduceat(weights * support.values, starts) / probabilities
    if support.values.shape[1] > 1:
        return Support(means, probabilities[:, 0])

    # Two points within the stratum, a below its mean and b above, keep its variance too if a b equals that.
    deviations = support.values - means.repeat(np.diff(starts, append=len(weights)), axis=0)
    variances = np.add.reduceat(weights * deviations**2, starts) / probabilities
    room_below = -np.minimum.reduceat(deviations, starts)
    room_above = np.maximum.reduceat(deviations, starts)
    is_spread = (room_below > 0) & (room_above > 0)
    below = np.where(is_spread, np.sqrt(variances).clip(variances / np.where(is_spread, room_above, 1), room_below), 1)
    above = np.where(is_spread, variances / below, 1)
    values = means + np.where(is_spread, np.hstack([-below, above]), 0)
    shares = np.hstack([above, below]) / (above + below)
    return Support(values.reshape(-1, 1), (probabilities * shares).ravel())
