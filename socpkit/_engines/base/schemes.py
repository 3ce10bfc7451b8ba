"""Time steps, each with its exact adjoint.

The compiled engine runs the same steps on arrays of a graph's values, with `dt` one too, and differentiates that.

A step takes the two times at which it reads the methods and the point x = (y, u), and gives the next state and, for
the NumPy engine, a function `back(pull, p, out)`. That adds the product of the adjoints p `(r, n, paths)` with the
derivative of the state's *increment* to `out` `(r, n + m, paths)`. It gets the model's own derivatives from `pull`.
"""

import functools
from collections.abc import Callable
from typing import TypeAlias

import attrs
import numpy as np

from socpkit._core.types import Array
from socpkit._engines.base.sparsity import colour
from socpkit.problems._checked import Model

Span: TypeAlias = tuple[float, float]
Pull: TypeAlias = Callable[[str, float, Array, Array, Array], None]
Back: TypeAlias = Callable[[Pull, Array, Array], None]


@attrs.frozen(eq=False)
class _Scheme:
    model: Model
    dt: float
    noise_reads: Array
    noiseless: bool = False

    order = supports = 0
    needs_signs = False

    def no_signs(self, dw: Array) -> Array | None:
        """Coin flips for a step that leaves the Lévy areas out."""
        return np.zeros(dw.shape) if self.needs_signs else None

    def freezes(self, points: int) -> bool:
        """Whether a mean over so many increments takes the `frozen` step, which is cheaper and as good."""
        return points > 1 and not (
            self.order == 2 and self.supports <= 2 and not self.needs_signs and self.model.d <= 2
        )

    def frozen(self, span: Span, middle: float, x: Array) -> tuple[Array, Array, tuple[float, Array]]:
        """For a step whose σ is held still: the end by Euler, the mean end, and where σ is read."""
        model, dt, n, predicted = self.model, self.dt, self.model.n, x.copy()
        predicted[:n] += dt * model.drift(span[0], x)
        if self.order == 1:
            return predicted, predicted, (span[0], x)
        mean = x.copy()
        mean[:n] = (x[:n] + predicted[:n] + dt * model.drift(span[1], predicted)) / 2
        return predicted, mean, (middle, (x + predicted) / 2)


@attrs.frozen(eq=False)
class Euler(_Scheme):
    """Weak order 1."""

    order = 1

    def step(self, span: Span, x: Array, dw: Array, signs: Array | None = None) -> tuple[Array, Back]:
        model, dt, start = self.model, self.dt, span[0]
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
    def needs_signs(self) -> bool:  # type: ignore[override]
        """Whether one Brownian motion changes the size of another's noise, which brings in Lévy areas."""
        drivers = self._groups[1]
        return bool(((drivers >= 0) & (drivers != np.arange(self.model.d))).any())

    @functools.cached_property
    def supports(self) -> int:  # type: ignore[override]
        groups = len(self._groups[0])
        return 2 if groups == 1 else 2 * groups + 1  # with one group, ȳ has weight zero

    @functools.cached_property
    def _factors(self) -> Array:
        return (self._groups[1] >= 0)[..., None] * (0.25 / self.dt**0.5)

    def step(self, span: Span, x: Array, dw: Array, signs: Array | None = None) -> tuple[Array, Back]:
        model, dt, n, (start, stop) = self.model, self.dt, self.model.n, span
        y, slope = x[:n], model.drift(start, x)
        predicted = x.copy()
        predicted[:n] += dt * slope
        if not self.noiseless:
            sigma = model.diffusion(start, x)
            points, weights = self._supporting_points(predicted, sigma), self._weights(dw, signs)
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
                self._add_spreads(pulled[:, :, :n], q)
                pull("diffusion", start, x, q, out)
            out += later
            pull("drift", start, x, dt * (half + later[:, :n]), out)

        return after, back

    def _supporting_points(self, centre: Array, sigma: Array) -> list[Array]:
        n, root = self.model.n, self.dt**0.5
        points = [centre.copy() for _ in range(self.supports)]
        for group, members in enumerate(self._groups[0]):
            column = sigma * (root * members[:, None]) if self.model.diagonal else root * sigma[:, group]
            points[2 * group][:n] += column
            points[2 * group + 1][:n] -= column
        return points

    def _weights(self, dw: Array, signs: Array | None) -> list[Array]:
        weights, quarter = [], dw / 4
        for driver, factor in zip(self._groups[1], self._factors, strict=True):
            if signs is None:
                iterated = dw * dw - self.dt
            else:
                own = np.arange(self.model.d)
                area = np.sign(own - driver)[:, None] * signs * signs[driver]
                iterated = dw * dw[driver] + self.dt * (area - (own == driver)[:, None])
            iterated *= factor
            weights += [quarter + iterated, quarter - iterated]
        if len(weights) < self.supports:
            weights.append((0.5 - len(weights) / 4) * dw)
        return weights

    def _add_spreads(self, pulled: Array, q: Array) -> None:
        """Add to q what σ(y) does by placing the supporting points, whose adjoints are `pulled`."""
        root = self.dt**0.5
        for group, members in enumerate(self._groups[0]):
            spread = pulled[2 * group] - pulled[2 * group + 1]
            if self.model.diagonal:
                q += spread * (root * members[:, None])
            else:
                q[:, :, group] += root * spread


SCHEMES: dict[str, type[Euler] | type[Platen]] = {"platen": Platen, "euler": Euler}
