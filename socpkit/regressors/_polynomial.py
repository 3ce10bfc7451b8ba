"""Global least squares on products of Hermite polynomials."""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any, ClassVar

import attrs
import numpy as np
from scipy import linalg

from socpkit._arguments import is_count
from socpkit._registry import register
from socpkit._resources import require_memory
from socpkit._types import Array
from socpkit.regressors._functions import Affine, Fitted, Frame, Trended
from socpkit.regressors._regression import BuiltInRegression

_HIGHEST_DEGREE = 7
_MOST_TERMS = 200
_PATHS_PER_TERM = 12
_SKEWED = 3.0  # how much longer one tail must be than the other for an axis to be warped
_MARGIN = 0.05
_RIDGE = 1e-12
_BATCH_FLOATS = 2**16


@register("polynomial")
@attrs.frozen
class Polynomial(BuiltInRegression):
    """A polynomial in the standardised states, which goes on as an affine function beyond the sample.

    `degree` is the total degree, and `interactions` the most states that one term may hold. By default both are as
    high as the paths and the dimension allow. With `warp`, the nonlinear terms of a strongly skewed state are
    polynomials in its shifted logarithm, which suits prices and wealth.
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

    def _design(self, states: Array, previous: Any) -> "_Design":
        frame = Frame.of(states)
        axes = tuple(np.flatnonzero(frame.inverse_scale).tolist())
        degree, interactions = self._shape(len(axes), len(states))
        low, high = states.min(axis=0), states.max(axis=0)
        middle = np.median(states[:: 1 + len(states) // 4096], axis=0)
        bend = _bend(middle - low, high - middle) if self.warp and degree > 1 else 0 * middle
        warp = Warp(middle, bend)
        ends = warp(np.stack([low, high]))
        lower, upper = warp.inverse(ends + _MARGIN * np.array([[-1], [1]]) * (ends[1] - ends[0]))
        basis = Basis(
            warp,
            Frame.of(warp(states)) if bend.any() else frame,
            _powers(len(low), axes, degree, interactions, tuple(bend != 0)),
        )
        return _Design(frame, basis, states, lower, upper)


def _count_terms(axes: int, degree: int, interactions: int) -> int:
    return sum(math.comb(axes, held) * math.comb(degree, held) for held in range(min(interactions, degree) + 1))


def _bend(below: Array, above: Array) -> Array:
    """The bend of the logarithm that makes the two tails equally long, where they are far from it."""
    skewed = (np.maximum(below, above) > _SKEWED * np.minimum(below, above)) & (
        np.minimum(below, above) > 1e-6 * (below + above)
    )
    return np.where(skewed, above - below, 0) / np.where(skewed, above * below, 1)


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


@attrs.frozen(eq=False)
class Warp:
    """y ↦ log(1 + bend (y - middle)) / bend on each axis, or the identity where bend is 0."""

    middle: Array
    bend: Array

    def __call__(self, states: Array) -> Array:
        return self._apply(np.log1p, states)

    def inverse(self, warped: Array) -> Array:
        return self._apply(np.expm1, warped)

    def _apply(self, curve: np.ufunc, states: Array) -> Array:
        if not self.bend.any():
            return states
        result = np.array(states, order="F")
        for axis in np.flatnonzero(self.bend):
            middle, bend = self.middle[axis], self.bend[axis]
            result[:, axis] = middle + curve(bend * (states[:, axis] - middle)) / bend
        return result


@attrs.frozen(eq=False)
class Basis:
    warp: Warp
    frame: Frame
    powers: Array

    @functools.cached_property
    def _factors(self) -> Array:
        """For each term, the rows of the table of one-dimensional polynomials to multiply. Row 0 holds ones."""
        rows = np.where(self.powers > 0, self.powers * self.powers.shape[1] + np.arange(self.powers.shape[1]), 0)
        return -np.sort(-rows, axis=1)[:, : np.count_nonzero(self.powers, axis=1).max(initial=1)].T

    def batches(self, states: Array) -> Iterator[tuple[slice, Array]]:
        """The terms `(terms, rows)` for a few rows at a time, which keeps them in the cache."""
        z, degree = self.frame(self.warp(states)), self.powers.max(initial=1)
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


@attrs.frozen(eq=False)
class Series(Fitted):
    basis: Basis
    coefficients: Array  # (terms, outputs)

    def __call__(self, states: Array) -> Array:
        values = np.empty((self.coefficients.shape[1], len(states)))
        for rows, terms in self.basis.batches(states):
            values[:, rows] = self.coefficients.T @ terms
        return values.T

    def mixed(self, matrix: Array) -> "Series":
        return Series(self.basis, self.coefficients @ matrix)


class _Design:
    def __init__(self, frame: Frame, basis: Basis, states: Array, lower: Array, upper: Array) -> None:
        self._frame, self._basis, self._edges = frame, basis, (lower, upper)
        self._affine = 1 + states.shape[1]
        self._terms = np.empty((self._affine + len(basis.powers), len(states)))
        self._terms[0], self._terms[1 : self._affine] = 1, frame(states)
        for rows, terms in basis.batches(states):
            self._terms[self._affine :, rows] = terms
        self._gram = self._terms @ self._terms.T
        self._norms = np.sqrt(np.maximum(self._gram.diagonal(), 1e-6 * len(states)))[:, None]
        scaled = self._gram / self._norms / self._norms.T
        self._factor = linalg.cho_factor(scaled + _RIDGE * len(scaled) * np.eye(len(scaled)), check_finite=False)

    def __call__(self, targets: Array) -> Fitted:
        # The affine part goes first and alone, so that it explains all it can, however alike the terms are.
        size, linear = self._affine, self._terms[: self._affine]
        inverse = np.linalg.pinv(self._gram[:size, :size], rcond=1e-10, hermitian=True)
        trend = inverse @ (linear @ targets)
        rest = targets.T - trend.T @ linear
        if size == len(self._terms) or (np.abs(rest).max(axis=1) <= 1e-7 * np.abs(targets.T).max(axis=1)).all():
            return Affine(self._frame, trend)
        solved = linalg.cho_solve(self._factor, self._terms @ rest.T / self._norms, check_finite=False) / self._norms
        # The nonlinear terms' own affine share is held with them at the edge, so only the trend goes on beyond it.
        remainder = Trended(Affine(self._frame, solved[:size]), Series(self._basis, solved[size:]), *self._edges)
        return Trended(Affine(self._frame, trend), remainder, *self._edges)
