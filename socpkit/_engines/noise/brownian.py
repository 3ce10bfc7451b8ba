"""Four ways to draw the Brownian increments of a block of paths.

`NoiseSource` picks one from `SAMPLERS` by the user's `noise` argument. Each takes a generator, the shape
`(steps, d, paths)` for d Brownian motions, and the standard deviation of one increment.

- *plain*: independent normals.
- *antithetic*: the second half of the paths is the mirror image of the first, so the sample mean is exact.
- *matched*: antithetic, and transformed so that the sample covariance is exact too (moment matching).
- *sobol*: scrambled Sobol points.

The last two can improve only so many of the `steps * d` coordinates at once. A Brownian bridge then lets the best
coordinates set the coarsest time scales, which carry most of a path's variance.

A seed must keep its meaning between releases, so the order of the calls to the generator must not change.
"""

import functools
import math

import numpy as np
from scipy import sparse, special

from socpkit._core.types import Array
from socpkit._kernels.normals import normals

_MOST_MATCHED_COORDINATES = 256  # that are whitened together: the work grows as the square of this
_ROWS_AT_A_TIME = 24  # that are made orthogonal: fewer would slow the products, and more the inverses
_MOST_SOBOL_COORDINATES = 1024  # later bridge coordinates carry too little variance to gain from Sobol points


def plain(rng: np.random.Generator, steps: int, dim: int, paths: int, deviation: float) -> Array:
    """Return independent normal increments."""
    return normals(rng, (steps, dim, paths), deviation)


def antithetic(rng: np.random.Generator, steps: int, dim: int, paths: int, deviation: float) -> Array:
    """Return normal increments of which the second half of the paths mirrors the first."""
    return normals(rng, (steps, dim, paths), deviation, paired=True)


def matched(
    rng: np.random.Generator, steps: int, dim: int, paths: int, deviation: float, start: Array | None = None
) -> Array:
    """Return antithetic increments with an exact sample covariance.

    It is exact in full if there are enough paths, and otherwise among coordinates of like time scales. If random
    initial states `start` `(n, paths)` are given, the increments are also uncorrelated with those.
    """
    pairs = paths // 2
    if pairs < 2:
        return antithetic(rng, steps, dim, paths, deviation)

    half = normals(rng, (steps * dim, pairs))
    if start is not None:
        _remove_correlation(half, start)
    # A sample covariance can be inverted safely only for clearly fewer coordinates than pairs.
    group_size = min(_MOST_MATCHED_COORDINATES, 3 * pairs // 4)
    _whiten(half, group_size, paths)
    half = half.reshape(steps, dim, pairs)
    if steps * dim > group_size:
        half = _brownian_bridge(half)

    increments = np.empty((steps, dim, paths))
    np.multiply(half, deviation, out=increments[..., :pairs])
    np.multiply(half, -deviation, out=increments[..., pairs : 2 * pairs])
    increments[..., 2 * pairs :] = 0  # an odd path out has no partner, so only zeros keep the mean exact
    return increments


def sobol(rng: np.random.Generator, steps: int, dim: int, paths: int, deviation: float) -> Array:
    """Return increments whose coarse time scales come from scrambled Sobol points, and the rest from plain normals."""
    from scipy.stats import qmc  # slow to import, and few runs need it

    sobol_coordinates = min(steps * dim, _MOST_SOBOL_COORDINATES)
    log2_points = (paths - 1).bit_length()
    points = qmc.Sobol(sobol_coordinates, bits=30, rng=rng).random_base2(log2_points)[:paths]
    coarse = special.ndtri(points.T + 2.0**-31)  # the shift keeps the points off zero
    fine = normals(rng, (steps * dim - sobol_coordinates, paths))
    return deviation * _brownian_bridge(np.concatenate([coarse, fine]).reshape(steps, dim, paths))


SAMPLERS = {"plain": plain, "antithetic": antithetic, "matched": matched, "sobol": sobol}


def matched_uniforms(rng: np.random.Generator, dim: int, pairs: int) -> Array:
    """Return uniform numbers `(dim, pairs)`, to be used together with their mirror images 1 - u.

    Together they are stratified in each row, and the rows are all but uncorrelated, since they are ranked like
    whitened normals.
    """
    half = normals(rng, (dim, pairs))
    _whiten(half, max(1, 3 * pairs // 4), 2 * pairs)
    ranks = np.abs(half).argsort(axis=1).argsort(axis=1)
    return (1 + np.sign(half) * (ranks + rng.random(half.shape)) / pairs) / 2


def _remove_correlation(half: Array, start: Array) -> None:
    """Make the normals `(coordinates, pairs)` uncorrelated with the initial states `(n, paths)`, in place."""
    pairs = half.shape[1]
    # Mirroring already cancels whatever the two paths of a pair share.
    differences = start[:, :pairs] - start[:, pairs : 2 * pairs]
    random_states = differences[differences.any(axis=1)]
    basis = np.linalg.qr(random_states[: pairs // 8].T)[0]  # an eighth leaves room to whiten the rest
    half -= half @ basis @ basis.T


def _whiten(half: Array, group_size: int, paths: int) -> None:
    """Transform `half` `(coordinates, pairs)` in place, so that with its mirror image it has unit covariance.

    The rows are treated in groups, and the covariances between groups are left as they are.
    """
    in_full_groups = len(half) - len(half) % group_size
    for rows, size in ((half[:in_full_groups], group_size), (half[in_full_groups:], len(half) - in_full_groups)):
        if len(rows) > 0:
            _orthogonalise(rows.reshape(-1, size, half.shape[1]), square_length=paths / 2)


def _orthogonalise(groups: Array, square_length: float) -> None:
    """Make the rows of each of the `groups` `(groups, rows, pairs)` orthogonal and equally long, in place.

    This is Gram and Schmidt's method, a few rows at a time. It gives what the inverse Cholesky factor of a group's
    covariance would, but nearly all its work is in matrix products, which are fast and release the GIL.
    """
    for start in range(0, groups.shape[1], _ROWS_AT_A_TIME):
        rows = groups[:, start : start + _ROWS_AT_A_TIME]
        if start > 0:
            earlier = groups[:, :start]
            rows = rows - (rows @ earlier.mT / square_length) @ earlier
        cholesky = np.linalg.cholesky(rows @ rows.mT / square_length)
        groups[:, start : start + _ROWS_AT_A_TIME] = np.linalg.inv(cholesky) @ rows


def _brownian_bridge(coordinates: Array) -> Array:
    """Return increments of unit variance from normals `(steps, d, paths)` ordered from coarse time scales to fine."""
    steps = len(coordinates)
    return (_bridge_matrix(steps) @ coordinates.reshape(steps, -1)).reshape(coordinates.shape)


@functools.lru_cache(maxsize=4)
def _bridge_matrix(steps: int) -> sparse.csr_array:
    """Return the orthogonal matrix from the bridge's coordinates to the increments, whose columns are Haar's wavelets.

    The first coordinate moves all the steps alike. Each later one splits an interval of steps in two, and moves the two
    parts opposite ways, so that the increment over the whole interval stays.
    """
    rows = [np.arange(steps)]
    columns = [np.zeros(steps, dtype=int)]
    entries = [np.full(steps, 1 / math.sqrt(steps))]
    used = 1
    edges = np.array([0, steps])  # of the intervals at this level
    while len(edges) <= steps:
        lengths = np.diff(edges)
        is_split = lengths > 1
        own_steps = np.flatnonzero(is_split.repeat(lengths))
        lefts = edges[:-1][is_split]
        lengths = lengths[is_split]
        first_lengths = lengths // 2
        second_lengths = lengths - first_lengths
        deviations = np.sqrt(first_lengths * second_lengths / lengths)

        parts = np.column_stack([deviations / first_lengths, -deviations / second_lengths])
        rows.append(own_steps)
        columns.append((used + np.arange(len(lengths))).repeat(lengths))
        entries.append(parts.ravel().repeat(np.column_stack([first_lengths, second_lengths]).ravel()))
        used += len(lengths)
        edges = np.union1d(edges, lefts + first_lengths)
    places = (np.concatenate(rows), np.concatenate(columns))
    return sparse.csr_array((np.concatenate(entries), places), shape=(steps, steps))
