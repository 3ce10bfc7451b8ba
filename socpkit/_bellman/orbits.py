"""Rules for a mean over a stage's shock that have no bias, however few points they have.

A fixed rule of quadrature has an error, which in a control variate or a penalty would be a bias. So each path gets a
rule of its own, whose points are the *orbit* of its normal numbers under a group of shifts. The rule's sum is exactly
the mean given that orbit. A function's value on the path, less the sum, therefore has a mean of zero.

- A part of the shock with few values is summed.
- One normal number z has the lattice z + j Δ, weighted by the density.
- If the product of those sums would be large, the shifts are the points of a Sobol net, which are added to the binary
  digits of the uniform numbers Φ(z). Each point also has its mirror image, and all weigh the same.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy import special

from socpkit._core.types import Array
from socpkit.problems._laws import UNIFORM_MARGIN
from socpkit.problems._shocks import Shock, ShockPart, Support


class OrbitTuning(NamedTuple):
    """The sizes of the sums.

    Attributes
    ----------
    reach, fine_reach : float
        The standard deviations that a lattice covers, and one that has points to spare. The chances of a draw beyond
        are 4e-8 and 3e-12.
    fine_spacing : float
        A lattice has points to spare if they lie no further apart even then.
    most_values : int
        A part of the shock with more values is handled as a continuous one.
    sobol_bits : int
        The binary digits of a uniform number that a net shifts.
    """

    reach: float = 5.5
    fine_reach: float = 7.0
    fine_spacing: float = 1 / 3
    most_values: int = 256
    sobol_bits: int = 30


TUNING = OrbitTuning()


class OrbitSize(NamedTuple):
    """How many points a rule may have."""

    lattice: int  # along each normal number
    product: int  # in a product of the sums over several numbers, beyond which a net is used
    net: int  # a power of two


class _NormalRule(NamedTuple):
    """The points and the probabilities, each `(points, rows or 1)`, of a mean over one normal number."""

    normals: Array
    probabilities: Array


class OrbitRule:
    """The rules for one `shock`. Each has `points` points."""

    def __init__(self, shock: Shock, size: OrbitSize) -> None:
        self._shock = shock
        self._size = size
        self._parts = [part for part in shock.parts for _ in range(part.dim)]  # for each normal number
        supports = [_summed_support(part) for part in self._parts]
        product = math.prod([size.lattice if support is None else len(support.values) for support in supports])
        self._is_net = len(self._parts) > 1 and product > size.product
        self.points = size.net if self._is_net else product

    def __call__(self, normals: Array) -> tuple[Array, Array]:
        """Return the shocks `(points, d, rows)` and their probabilities `(points, rows or 1)`.

        `normals` `(dim, rows)` are the paths' own. Any beyond those that the shock takes are ignored.
        """
        normals = normals[: self._shock.dim]
        varied, probabilities = self._net(normals) if self._is_net else self._product(normals)
        _, count, columns = varied.shape
        shocks = self._shock.from_normals(varied.reshape(len(varied), count * columns)).reshape(-1, count, columns)
        return np.broadcast_to(shocks, (*shocks.shape[:2], normals.shape[1])).swapaxes(0, 1), probabilities

    def _product(self, normals: Array) -> tuple[Array, Array]:
        """Return the normal numbers `(dim, points, rows or 1)` and the probabilities of the product of all the sums."""
        sums = [self._sum(part, own) for part, own in zip(self._parts, normals, strict=True)]
        if len(sums) == 1:
            return sums[0].normals[None], sums[0].probabilities
        indices = np.indices([len(each.normals) for each in sums]).reshape(len(sums), self.points)
        varied = np.empty((len(sums), self.points, max((each.normals.shape[1] for each in sums), default=1)))
        probabilities = np.ones((self.points, 1))
        for dim, (each, index) in enumerate(zip(sums, indices, strict=True)):
            varied[dim] = each.normals[index]
            probabilities = probabilities * each.probabilities[index]
        return varied, probabilities

    def _sum(self, part: ShockPart, own: Array) -> _NormalRule:
        """Return the sum over one normal number of a part, given the paths' `own` `(rows,)`."""
        support = _summed_support(part)
        if support is not None:
            chances = support.probabilities[:, None]
            return _NormalRule(special.ndtri(chances.cumsum(axis=0) - chances / 2), chances)
        count = self._size.lattice
        reach = TUNING.fine_reach if 2 * TUNING.fine_reach / count <= TUNING.fine_spacing else TUNING.reach
        spacing = 2 * reach / count
        first = (own + reach) % spacing - reach
        lattice = first + spacing * np.arange(count)[:, None]
        density = np.exp(-(lattice**2) / 2)
        return _NormalRule(lattice, density / density.sum(axis=0))

    def _net(self, normals: Array) -> tuple[Array, Array]:
        """Return the same for a Sobol net."""
        half = self.points // 2
        cells = 2.0**TUNING.sobol_bits
        remainders, digits = np.modf(special.ndtr(normals).clip(0, 1 - UNIFORM_MARGIN) * cells)
        shifted = digits.astype(np.int64)[:, None] ^ _digital_shifts(len(normals), half)[..., None]
        uniforms = (shifted + remainders[:, None]) / cells
        varied = np.empty((len(normals), self.points, normals.shape[1]))
        special.ndtri(uniforms.clip(UNIFORM_MARGIN, 1 - UNIFORM_MARGIN), out=varied[:, :half])
        np.negative(varied[:, :half], out=varied[:, half:])
        return varied, np.full((self.points, 1), 1 / self.points)


def _summed_support(part: ShockPart) -> Support | None:
    """Return the values of a part, if they are few enough to sum over."""
    has_few = part.support is not None and len(part.support.values) <= TUNING.most_values
    return part.support if has_few else None


@functools.lru_cache(maxsize=16)
def _digital_shifts(dim: int, count: int) -> Array:
    """Return the points `(dim, count)` of a scrambled Sobol net as integers. They are a group under exclusive or."""
    from scipy.stats import qmc  # It is slow to import.

    points = qmc.Sobol(dim, bits=TUNING.sobol_bits, seed=0).random(count)
    digits = (points * 2**TUNING.sobol_bits).astype(np.int64).T
    return digits ^ digits[:, :1]  # This takes out the random shift, and so puts zero in the net.
