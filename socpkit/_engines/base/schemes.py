"""Time steps, each with its exact adjoint.

The compiled engine runs the same steps on arrays of a graph's values, with `dt` one too, and differentiates that.

A step takes its `Span` and the point x = (y, u), and gives the next state and, for
the NumPy engine, a function `back(pull, p, out)`. That adds the product of the adjoints p `(r, n, paths)` with the
derivative of the state's *increment* to `out` `(r, n + m, paths)`. It gets the model's own derivatives from `pull`.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import attrs
import numpy as np

from socpkit._core.types import Array
from socpkit._engines.base.sparsity import colour
from socpkit.problems._checked import Model

Pull: TypeAlias = Callable[[str, float, Array, Array, Array], None]
Back: TypeAlias = Callable[[Pull, Array, Array], None]


class Span(NamedTuple):
    """The times at which one step reads the methods, and its length."""

    start: float
    stop: float
    middle: float
    dt: float
    flow: Any = None  # for the exponential scheme: `(2 + kernels, n, n)`


@attrs.frozen(eq=False)
class _Scheme:
    model: Model
    noise_reads: Array
    noiseless: bool = False
    kernels: int = 0  # the most that any step's flow has

    order = supports = inner = 0
    needs_signs = False

    @property
    def extras(self) -> int:
        """The numbers that a step takes besides ΔW: coin flips, or `inner` more sets of increments."""
        return self.model.d * (self.needs_signs + self.inner)

    def no_extras(self, dw: Array) -> Array | None:
        """For a step that leaves out what happens within it."""
        return np.zeros((*dw.shape[:-2], self.extras, dw.shape[-1])) if self.extras else None

    def freezes(self, points: int) -> bool:
        """Whether a mean over so many increments takes the `frozen` step, which is cheaper and as good."""
        return points > 1 and not (
            self.order == 2 and self.supports <= 2 and not self.needs_signs and self.model.d <= 2
        )

    def frozen(self, span: Span, x: Array) -> tuple[Array, Array, tuple[float, Array]]:
        """For a step whose σ is held still: the end by Euler, the mean end, and where σ is read."""
        model, dt, n, predicted = self.model, span.dt, self.model.n, x.copy()
        predicted[:n] += dt * model.drift(span.start, x)
        if self.order == 1:
            return predicted, predicted, (span.start, x)
        mean = x.copy()
        mean[:n] = (x[:n] + predicted[:n] + dt * model.drift(span.stop, predicted)) / 2
        return predicted, mean, (span.middle, (x + predicted) / 2)


@attrs.frozen(eq=False)
class Euler(_Scheme):
    """Weak order 1."""

    order = 1

    def step(self, span: Span, x: Array, dw: Array, extras: Array | None = None) -> tuple[Array, Back]:
        model, dt, start = self.model, span.dt, span.start
        after = x[: model.n] + dt * model.drift(start, x)
        if not self.noiseless:
            after += model.shock(model.diffusion(start, x), dw)

        def back(pull: Pull, p: Array, out: Array) -> None:
            pull("drift", start, x, dt * p, out)
            if not self.noiseless:
                pull("diffusion", start, x, model.pair(p, dw), out)

        return after, back


@attrs.frozen(eq=False)
class Platen(_Scheme):
    """Weak order 2 with no derivatives: Heun's step for the drift, and differences of σ along its own columns.

    With ȳ = y + b dt, the noise is ½ σ(y) ΔW plus a weighted sum of σ at supporting points ȳ ± σ_g √dt, one pair
    for each group g of Brownian motions, and at ȳ itself.
    """

    order = 2

    @functools.cached_property
    def _groups(self) -> tuple[Array, Array]:
        """Which Brownian motions each group holds, and which of them drives each column of σ (-1 for none)."""
        model = self.model
        depends = self.noise_reads[:, : model.n]
        if not model.diagonal:
            count = model.d if depends.any() else 0
            return np.eye(count, model.d), np.repeat(np.arange(count)[:, None], model.d, axis=1)
        groups = colour(depends)
        members, drivers = np.zeros((len(groups), model.d)), np.full((len(groups), model.d), -1)
        for row, group in enumerate(groups):
            members[row, group] = 1
            driven, driver = np.nonzero(depends[:, group])
            drivers[row, driven] = group[driver]
        return members, drivers

    @functools.cached_property
    def _has_areas(self) -> bool:
        """Whether one Brownian motion changes the size of another's noise, which brings in Lévy areas."""
        drivers = self._groups[1]
        return bool(((drivers >= 0) & (drivers != np.arange(self.model.d))).any())

    @property
    def needs_signs(self) -> bool:  # type: ignore[override]
        return self._has_areas

    @functools.cached_property
    def supports(self) -> int:  # type: ignore[override]
        groups = len(self._groups[0])
        return 2 if groups == 1 else 2 * groups + 1  # with one group, ȳ has weight zero

    def step(self, span: Span, x: Array, dw: Array, extras: Array | None = None) -> tuple[Array, Back]:
        model, n, dt, start, stop = self.model, self.model.n, span.dt, span.start, span.stop
        y, slope = x[:n], model.drift(start, x)
        predicted = x.copy()
        predicted[:n] += dt * slope
        if not self.noiseless:
            sigma = model.diffusion(start, x)
            points, weights = self._supporting_points(predicted, sigma, dt), self._weights(dw, extras, dt)
            shock = model.shock(sigma, dw)
            predicted[:n] += shock
        after = (predicted[:n] + y + dt * model.drift(stop, predicted)) / 2
        if not self.noiseless:
            for point, weight in zip(points, weights, strict=True):
                after += model.shock(model.diffusion(stop, point), weight)

        def back(pull: Pull, p: Array, out: Array) -> None:
            half, later = p / 2, np.zeros(out.shape)
            pull("drift", stop, predicted, dt * half, later)
            if not self.noiseless:
                q = model.pair(half + later[:, :n], dw)  # the adjoint of σ(y)
                pulled = np.zeros((len(points), *out.shape))
                for point, weight, total in zip(points, weights, pulled, strict=True):
                    pull("diffusion", stop, point, model.pair(p, weight), total)
                    later += total
                self._add_spreads(pulled[:, :, :n], q, dt)
                pull("diffusion", start, x, q, out)
            out += later
            pull("drift", start, x, dt * (half + later[:, :n]), out)

        return after, back

    def _supporting_points(self, centre: Array, sigma: Array, dt: float) -> list[Array]:
        n, root = self.model.n, dt**0.5
        points = [centre.copy() for _ in range(self.supports)]
        for group, members in enumerate(self._groups[0]):
            column = sigma * (root * members[:, None]) if self.model.diagonal else root * sigma[:, group]
            points[2 * group][:n] += column
            points[2 * group + 1][:n] -= column
        return points

    def _weights(self, dw: Array, signs: Array | None, dt: float) -> list[Array]:
        weights, quarter = [], dw / 4
        for driver in self._groups[1]:
            if signs is None:
                iterated = dw * dw - dt
            else:
                own = np.arange(self.model.d)
                area = np.sign(own - driver)[:, None] * signs * signs[driver]
                iterated = dw * dw[driver] + dt * (area - (own == driver)[:, None])
            iterated *= (driver >= 0)[:, None] * (0.25 / dt**0.5)
            weights += [quarter + iterated, quarter - iterated]
        if len(weights) < self.supports:
            weights.append((0.5 - len(weights) / 4) * dw)
        return weights

    def _add_spreads(self, pulled: Array, q: Array, dt: float) -> None:
        """Add to q what σ(y) does by placing the supporting points, whose adjoints are `pulled`."""
        root = dt**0.5
        for group, members in enumerate(self._groups[0]):
            spread = pulled[2 * group] - pulled[2 * group + 1]
            if self.model.diagonal:
                q += spread * (root * members[:, None])
            else:
                q[:, :, group] += root * spread


@attrs.frozen(eq=False)
class Exponential(Platen):
    """Platen's step, with the linear part of the drift integrated exactly, as Cox and Matthews did for Heun's.

    The supporting points are pulled back through φ₁, so that they leave a fast state where it is.
    """

    needs_signs = False  # a set of inner increments does as well

    @property
    def inner(self) -> int:  # type: ignore[override]
        return 0 if self.noiseless else self.kernels + self._has_areas

    def freezes(self, points: int) -> bool:
        return False

    def step(self, span: Span, x: Array, dw: Array, extras: Array | None = None) -> tuple[Array, Back]:
        model, n, dt, start, stop, (first, second, *kernels) = self.model, self.model.n, span.dt, *span[:2], span.flow
        y, slope, moves = x[:n], model.drift(start, x), len(self._groups[0]) > 0
        if self.noiseless:
            kick, correction = first @ (dt * slope), np.zeros((1, 1))
        else:
            sigma, inner = model.diffusion(start, x), [] if extras is None else np.split(extras, self.inner)
            shock, points = model.shock(sigma, dw), [x]
            kick = first @ (dt * slope + shock)
            for kernel, increments in zip(kernels, inner, strict=False):
                kick = kick + model.shock(sigma, increments, through=kernel)
            if moves:
                (offsets := x.copy())[:n] = first @ (dt * slope)
                for point in (points := self._supporting_points(offsets, sigma, dt)):
                    point[:n] = y + first @ point[:n]
            weights = self._weights(dw, inner[-1] / dt**0.5 if self._has_areas else None, dt)
            pairs = [*zip(points, weights, strict=True)]
            correction = sum((model.shock(model.diffusion(stop, at), weight) for at, weight in pairs), shock / -2)
        predicted = x.copy()
        predicted[:n] += kick
        change = dt * (model.drift(stop, predicted) - slope)
        after = predicted[:n] + kick + first @ (correction - kick) + second @ change

        def back(pull: Pull, p: Array, out: Array) -> None:
            later, of_change, of_correction = np.zeros(out.shape), dt * second.T @ p, first.T @ p
            pull("drift", stop, predicted, of_change, later)
            out += later
            of_push = first.T @ (of_kick := 2 * p - of_correction + later[:, :n])
            if not self.noiseless and self.noise_reads.any():
                q, pulled = model.pair(of_push - of_correction / 2, dw), np.zeros((len(pairs), *out.shape))
                for kernel, increments in zip(kernels, inner, strict=False):
                    q += model.pair(kernel.T @ of_kick, increments)
                for (point, weight), total in zip(pairs, pulled, strict=True):
                    pull("diffusion", stop, point, model.pair(of_correction, weight), total)
                    out += total
                if moves:
                    self._add_spreads(of_offsets := first.T @ pulled[:, :, :n], q, dt)
                    of_push += first.T @ of_offsets.sum(axis=0)
                pull("diffusion", start, x, q, out)
            pull("drift", start, x, dt * of_push - of_change, out)

        return after, back


Scheme: TypeAlias = Euler | Platen
SCHEMES: dict[str, type[Scheme]] = {"platen": Platen, "euler": Euler, "exponential": Exponential}
