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

import math

import numpy as np
from scipy import special
from scipy.linalg import blas, lapack

from socpkit._core.types import Array
from socpkit._kernels.normals import normals

_MOST_MATCHED_COORDINATES = 256  # that are whitened together: the work grows as the square of this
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
    for first in range(0, len(half), group_size):
        rows = half[first : first + group_size]
        covariance = blas.dsyrk(2 / paths, rows.T, trans=1)
        cholesky, _ = lapack.dpotrf(covariance, overwrite_a=True)
        inverse, _ = lapack.dtrtri(cholesky, overwrite_c=True)
        rows.T[:] = blas.dtrmm(1, inverse, rows.T, side=1, overwrite_b=True)


def _brownian_bridge(coordinates: Array) -> Array:
    """Return increments of unit variance from normals `(steps, d, paths)` ordered from coarse time scales to fine.

    The first normal sets the increment over all the steps. Each later one splits the increment over an interval in two.
    """
    steps = len(coordinates)
    increments = np.empty(coordinates.shape)  # the increment over each interval is kept at its left end
    increments[0] = math.sqrt(steps) * coordinates[0]
    used = 1
    intervals = np.array([[0, steps]])
    while True:
        intervals = intervals[intervals[:, 1] - intervals[:, 0] > 1]
        if not len(intervals):
            return increments
        left = intervals[:, 0]
        right = intervals[:, 1]
        middle = (left + right) // 2
        share = ((middle - left) / (right - left))[:, None, None]
        deviation = np.sqrt(share * (right - middle)[:, None, None])

        remainder = increments[left]
        first_part = deviation * coordinates[used : used + len(intervals)]
        first_part += share * remainder
        remainder -= first_part
        increments[left] = first_part
        increments[middle] = remainder

        used += len(intervals)
        intervals = np.column_stack([left, middle, middle, right]).reshape(-1, 2)
