"""Platen's explicit scheme of weak order 2, which is the default (Kloeden and Platen, 1992, section 15.1).

It needs no derivatives of the drift b or the diffusion σ. With ȳ = y + b(y) dt, one step is

    predicted = ȳ + ½ σ(y) ΔW + Σ σ(s) w(s)
    corrected = predicted + ½ dt (b(predicted) - b(y))
    next      = predicted + ½ dt (b(corrected) - b(y))

The sum runs over supporting points s. They are ȳ ± σ_g √dt for each group g of Brownian motions, and ȳ itself. Their
weights w are made of ΔW and of its iterated integrals, so that differences of σ stand for its derivatives.

The textbook's scheme stops at `corrected`. We apply the trapezoid rule once more, so that the drift and the running
terms are read at the same point. Reading both at `predicted` would be far less accurate.

Points are `(n + m, paths)`, with the n states over the m controls. There are d Brownian motions.
"""

import functools
from typing import NamedTuple

import attrs
import numpy as np

from socpkit._core.types import Array
from socpkit._engines.schemes.base import Scheme, StepResult, TimeStep
from socpkit._engines.sparsity import colour

_NO_DRIVER = -1


class MotionGroups(NamedTuple):
    """Groups of Brownian motions that can share a pair of supporting points, as no entry of σ depends on two."""

    members: Array  # (groups, d): 1 for each motion in the group
    drivers: Array  # (groups, d): for each column of σ, the member whose noise changes it, or `_NO_DRIVER`


class Support(NamedTuple):
    """A supporting point, and the weights that σ there is multiplied by in place of ΔW."""

    point: Array  # (n + m, paths)
    weights: Array  # (d, paths)


class PlatenPoints(NamedTuple):
    """The points at which a step called the model, which its adjoint needs again."""

    predicted: Array
    corrected: Array
    supports: list[Support]


@attrs.frozen(eq=False)
class Platen(Scheme):
    """The step above. It leaves out the supporting points that the pattern of σ shows to be needless."""

    order = 2
    running_points = 2

    def step(self, time: TimeStep, x: Array, dw: Array, extras: Array | None, totals: Array | None) -> StepResult:
        model = self.model
        n = model.n
        dt = time.dt

        drift = model.drift(time.start, x)
        predicted = x.copy()
        predicted[:n] += dt * drift
        supports = []
        if not self.noiseless:
            sigma = model.diffusion(time.start, x)
            supports = self._supports(self._points_around(predicted, sigma, dt), dw, extras, dt)
            predicted[:n] += self._total_noise(time, sigma, dw, supports)

        corrected = predicted.copy()
        corrected[:n] += dt / 2 * (model.drift(time.stop, predicted) - drift)
        next_states = predicted[:n] + dt / 2 * (model.drift(time.stop, corrected) - drift)
        self.add_running_terms(time, x, corrected, totals)
        return StepResult(next_states, PlatenPoints(predicted, corrected, supports))

    @functools.cached_property
    def groups(self) -> MotionGroups:
        """The groups of Brownian motions. There are none if σ does not depend on the state."""
        d = self.model.d
        reads_state = self.diffusion_pattern[:, : self.model.n]
        if not self.model.diagonal:
            # A column of a full matrix may move any state, so each motion is a group that drives every column.
            count = d if reads_state.any() else 0
            drivers = np.repeat(np.arange(count)[:, None], d, axis=1)
            return MotionGroups(np.eye(count, d), drivers)

        groups = colour(reads_state)
        members = np.zeros((len(groups), d))
        drivers = np.full((len(groups), d), _NO_DRIVER)
        for row, group in enumerate(groups):
            members[row, group] = 1
            columns, positions = np.nonzero(reads_state[:, group])
            drivers[row, columns] = group[positions]
        return MotionGroups(members, drivers)

    @functools.cached_property
    def has_levy_areas(self) -> bool:
        """Whether one Brownian motion changes the size of another's noise."""
        drivers = self.groups.drivers
        driven_by_another = (drivers != _NO_DRIVER) & (drivers != np.arange(self.model.d))
        return bool(driven_by_another.any())

    @property
    def needs_signs(self) -> bool:
        return self.has_levy_areas  # products of random signs have the moments of the areas that order 2 needs

    @property
    def supporting_points(self) -> int:
        groups = len(self.groups.members)
        return 2 if groups == 1 else 2 * groups + 1  # with one group, the weight of ȳ is zero

    def prefers_frozen_diffusion(self, quadrature_points: int) -> bool:
        own_step_is_cheap = self.supporting_points <= 2 and not self.needs_signs and self.model.d <= 2
        return quadrature_points > 1 and not own_step_is_cheap

    def _points_around(self, centre: Array, sigma: Array, dt: float) -> list[Array]:
        """Return centre + σ_g √dt and centre - σ_g √dt for each group in turn, and then the centre if it is needed."""
        n = self.model.n
        root = dt**0.5
        points = [centre.copy() for _ in range(self.supporting_points)]
        for group, members in enumerate(self.groups.members):
            offset = sigma * (root * members[:, None]) if self.model.diagonal else root * sigma[:, group]
            points[2 * group][:n] += offset
            points[2 * group + 1][:n] -= offset
        return points

    def _supports(self, points: list[Array], dw: Array, signs: Array | None, dt: float) -> list[Support]:
        """Give each of the supporting points its weights. Without the iterated integrals they sum to ½ ΔW."""
        quarter = dw / 4
        weights = []
        for drivers in self.groups.drivers:
            iterated = self._iterated_integrals(drivers, dw, signs, dt)
            iterated *= np.where(drivers == _NO_DRIVER, 0.0, 1.0)[:, None] * (0.25 / dt**0.5)
            weights.append(quarter + iterated)
            weights.append(quarter - iterated)
        if len(weights) < len(points):
            weights.append((0.5 - len(weights) / 4) * dw)
        return [Support(*pair) for pair in zip(points, weights, strict=True)]

    def _iterated_integrals(self, drivers: Array, dw: Array, signs: Array | None, dt: float) -> Array:
        """Return a weak approximation `(d, paths)` of 2 ∫∫ dW_i dW_j, for each motion j and its driver i."""
        if signs is None:  # each motion drives only itself
            return dw * dw - dt
        motions = np.arange(self.model.d)
        levy_areas = np.sign(motions - drivers)[:, None] * signs * signs[drivers]
        kronecker_delta = (motions == drivers)[:, None]
        return dw * dw[drivers] + dt * (levy_areas - kronecker_delta)

    def _total_noise(self, time: TimeStep, sigma: Array, dw: Array, supports: list[Support]) -> Array:
        """Return ½ σ(y) ΔW + Σ σ(s) w(s), as `(n, paths)`."""
        noise = self.noise_term(sigma, dw) / 2
        for point, weights in supports:
            noise = noise + self.noise_term(self.model.diffusion(time.stop, point), weights)
        return noise
