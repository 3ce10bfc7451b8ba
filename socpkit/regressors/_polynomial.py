"""Global least squares on products of Hermite polynomials."""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any, ClassVar

import attrs
import numpy as np
from scipy import linalg

from socpkit._core.arguments import is_count
from socpkit._core.memory import require_memory
from socpkit._core.registry import register
from socpkit._core.types import Array
from socpkit._storage.tags import saved
from socpkit.regressors._cloud import Cloud
from socpkit.regressors._functions import Affine, Fitted, Frame, Trended
from socpkit.regressors._regression import BuiltInRegression
from socpkit.regressors._warp import Warp

_HIGHEST_DEGREE = 5  # above this, errors at the edge of the sample grow from one time step to the next
_MOST_TERMS = 200
_PATHS_PER_TERM = 12
_SUITS = 0.003  # the relative misfit below which plain polynomials are kept
_STRAIGHT = 1e-3  # the relative misfit below which the affine part alone is kept, which is far quicker to call
_SQUASH = 2.0  # in standard deviations
_MOST_SQUASHED_APART = 3
_MARGIN = 0.05
_RIDGE = 1e-12
_BATCH_FLOATS = 2**16


@register("polynomial")
@attrs.frozen
class Polynomial(BuiltInRegression):
    """A polynomial in the standardised states, which goes on as an affine function beyond the sample.

    `degree` is the total degree, and `interactions` the most states that one term may hold. By default both are as
    high as the paths and the dimension allow. With `warp`, the nonlinear terms take the logarithm of a skewed state,
    and squash the tails where that fits better, as it does for functions that level off.
    """

    degree: int | None = attrs.field(default=None, validator=is_count())
    interactions: int | None = attrs.field(default=None, validator=is_count())
    warp: bool = True

    detrend: ClassVar[bool] = False  # the affine terms are part of the basis

    def check_size(self, state_dim: int, noise_dim: int, steps: int, paths: int) -> None:
        terms = _count_terms(state_dim, *self._shape(state_dim, paths))
        require_memory(
            terms * (paths + 3 * terms),
            f"A polynomial with {terms:,} terms",
            "Lower its degree, or set interactions to 1 or 2.",
        )

    def _shape(self, axes: int, paths: int) -> tuple[int, int]:
        """The degree and the interactions."""
        budget = min(_MOST_TERMS, paths / _PATHS_PER_TERM)
        if self.degree:
            return self.degree, self.interactions or self.degree
        for degree in range(_HIGHEST_DEGREE, 1, -1):
            for interactions in (self.interactions,) if self.interactions else (degree, 2)[: 1 + (degree <= 3)]:
                if _count_terms(axes, degree, interactions) <= budget:
                    return degree, interactions
        return (2, 1) if 2 * axes <= budget else (1, 1)

    def _design(self, cloud: Cloud, previous: Any) -> "_Design":
        states = np.asfortranarray(cloud.states)
        axes = tuple(np.flatnonzero(cloud.frame.inverse_scale).tolist())
        degree, interactions = self._shape(len(axes), len(states))
        warp = Warp.for_sample(states) if self.warp and degree > 1 else Warp.identity(states.shape[1])
        ends = warp(np.stack(cloud.ends))
        edges = warp.inverse(ends + _MARGIN * np.array([[-1], [1]]) * (ends[1] - ends[0]))
        inner = Cloud(warp(states)).frame if warp.bend.any() else cloud.frame
        bases = [Basis(warp, inner, _powers(states.shape[1], axes, degree, interactions, tuple(warp.bend != 0)))]
        if self.warp and degree > 1:
            powers = _powers(states.shape[1], axes, degree, interactions, (True,) * states.shape[1])
            bases.append(Basis(warp, inner, powers, "axes" if len(axes) <= _MOST_SQUASHED_APART else "radius"))
        return _Design(cloud, bases, states, edges)


def _count_terms(axes: int, degree: int, interactions: int) -> int:
    return sum(math.comb(axes, held) * math.comb(degree, held) for held in range(min(interactions, degree) + 1))


@functools.lru_cache(maxsize=32)
def _powers(n: int, axes: tuple[int, ...], degree: int, interactions: int, warped: tuple[bool, ...]) -> Array:
    """The powers `(terms, n)` of the terms that are not affine in the state."""
    rows = []
    for held in range(1, min(interactions, degree) + 1):
        shares = [
            share for share in itertools.product(range(1, degree - held + 2), repeat=held) if sum(share) <= degree
        ]
        for chosen, share in itertools.product(itertools.combinations(axes, held), shares):
            if sum(share) > 1 or warped[chosen[0]]:
                rows.append(np.bincount(chosen, share, n))
    return np.array(rows, dtype=int).reshape(-1, n)


@saved("basis")
@attrs.frozen(eq=False)
class Basis:
    warp: Warp
    frame: Frame
    powers: Array
    squash: str = "none"  # or "axes" or "radius": how the coordinates are drawn into a bounded region

    @property
    def _consistent(self) -> bool:
        return self.powers.shape[1:] == self.frame.centre.shape == self.warp.bend.shape

    @functools.cached_property
    def _factors(self) -> Array:
        """For each term, the rows of the table of one-dimensional polynomials to multiply. Row 0 holds ones."""
        rows = np.where(self.powers > 0, self.powers * self.powers.shape[1] + np.arange(self.powers.shape[1]), 0)
        return -np.sort(-rows, axis=1)[:, : np.count_nonzero(self.powers, axis=1).max(initial=1)].T

    def batches(self, states: Array) -> Iterator[tuple[slice, Array]]:
        """The terms `(terms, rows)` for a few rows at a time, which keeps them in the cache."""
        z, degree = self.frame(self.warp(states)), self.powers.max(initial=1)
        if self.squash == "axes":
            z = 2 * np.tanh(z / _SQUASH)
        elif self.squash == "radius":
            z *= 1.5 / np.sqrt(1 + (z**2).mean(axis=0))
        size = max(256, _BATCH_FLOATS // max(len(self.powers), (degree + 1) * len(z)))
        for start in range(0, len(states), size):
            rows = slice(start, start + size)
            table = np.empty((degree + 1, *z[:, rows].shape))
            table[0], table[1] = 1, z[:, rows]
            for power in range(1, degree):
                np.multiply(table[1], table[power], out=table[power + 1])
                table[power + 1] -= power * table[power - 1]
            flat = table.reshape(-1, table.shape[-1])
            terms = flat[self._factors[0]]
            for factor in self._factors[1:]:
                terms *= flat[factor]
            yield rows, terms


@saved("series")
@attrs.frozen(eq=False)
class Series(Fitted):
    basis: Basis
    coefficients: Array  # (terms, outputs)

    def __call__(self, states: Array) -> Array:
        values = np.empty((self.coefficients.shape[1], len(states)))
        for rows, terms in self.basis.batches(states):
            values[:, rows] = self.coefficients.T @ terms
        return values.T

    def times_matrix(self, matrix: Array) -> "Series":
        return Series(self.basis, self.coefficients @ matrix)


class _Design:
    """Fits the affine part, and then the rest in the first basis that suits it, or else in the best."""

    def __init__(self, cloud: Cloud, bases: list[Basis], states: Array, edges: Array) -> None:
        self._cloud, self._edges = cloud, edges
        self._fits = [_BasisFit(basis, cloud.z, states) for basis in bases if len(basis.powers)]

    def __setstate__(self, state: dict[str, Any]) -> None:
        """The first release kept the states standardised, under a row of ones, and its fits are now relics."""
        if "_cloud" not in state:
            frame, bases = state["_frame"], [fit.state["basis"] for fit in state["_fits"]]
            states = frame.centre + state["_linear"][1:].T / np.where(frame.inverse_scale > 0, frame.inverse_scale, 1)
            state = vars(_Design(Cloud(states), bases, states, state["_edges"]))
        vars(self).update(state)

    def __call__(self, targets: Array) -> Fitted:
        trend, rest = self._cloud.fit_trend(targets)
        level, slopes = trend.coefficients[0], trend.coefficients[1:]
        curved = np.abs(rest).max(axis=1) > _STRAIGHT * np.abs(slopes).sum(axis=0) + 1e-9 * np.abs(level)
        if not (self._fits and curved.any()):
            return trend
        best, least = None, np.inf
        for fit in self._fits:
            solved, unexplained = fit(rest)
            if best is None or unexplained[curved].max() < least:
                best, least = (fit.basis, solved), unexplained[curved].max()
            if least <= _SUITS**2:
                break
        assert best is not None
        affine, series = np.split(best[1], [len(trend.coefficients)])
        # The nonlinear terms' own affine share is held with them at the edge, so only the trend goes on beyond it.
        return Trended(trend, Trended(Affine(trend.frame, affine), Series(best[0], series), *self._edges), *self._edges)


@attrs.frozen(eq=False)
class _BasisFit:
    basis: Basis
    z: Array  # the standardised states (n, paths)
    states: Array

    @functools.cached_property
    def _factorised(self) -> tuple[Array, Array, Any]:
        affine = 1 + len(self.z)
        terms = np.empty((affine + len(self.basis.powers), len(self.states)))
        terms[0], terms[1:affine] = 1, self.z
        for rows, batch in self.basis.batches(self.states):
            terms[affine:, rows] = batch
        gram = terms @ terms.T
        norms = np.sqrt(np.maximum(gram.diagonal(), 1e-6 * len(self.states)))[:, None]
        scaled = gram / norms / norms.T + _RIDGE * len(gram) * np.eye(len(gram))
        return terms, norms, linalg.cho_factor(scaled, check_finite=False)

    def __call__(self, targets: Array) -> tuple[Array, Array]:
        """For `(outputs, paths)`: the coefficients, and the share of each output's sum of squares that is left."""
        terms, norms, factor = self._factorised
        products = terms @ targets.T
        solved = linalg.cho_solve(factor, products / norms, check_finite=False) / norms
        total = np.einsum("op,op->o", targets, targets)
        return solved, 1 - (solved * products).sum(axis=0) / np.where(total > 0, total, 1)
