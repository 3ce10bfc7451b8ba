"""Time steps, each with its exact adjoint.

The compiled engine runs the same steps on arrays of a graph's values, with `dt` one too, and differentiates that.

A step takes its `Span` and the point x = (y, u), adds its running terms to `totals` `(1 + k, paths)`, and gives the
next state. It reads the running terms at the points and with the weights at which it reads the drift. So a flow that
fills a store is exactly the flow that is paid for, and an optimiser cannot profit from a difference between the two.

For the NumPy engine a step also gives a function `back(pull, p, weights, out)`. Under the adjoints p `(r, n, paths)` of
the state's *increment* and the `weights` `(r, 1 + k, paths or 1)` of the totals, that adds the step's slopes to `out`
`(r, n + m, paths)`. It gets the model's own derivatives from `pull`. There, `of_x` is the adjoint of x, and `later`
gathers the adjoints of the points at the step's end.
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
Back: TypeAlias = Callable[[Pull, Array, Array, Array], None]


class Span(NamedTuple):
    """The times at which one step reads the methods, and its length."""

    start: float
    stop: float
    middle: float
    dt: float
    flow: Any = None  # for the exponential scheme, the φ matrices: `(2 + kernels, n, n)`
    balance: Any = None  # for the same scheme: `(1 + k, n)`, the multiples of the drift that the running terms hold


class Frozen(NamedTuple):
    predicted: Array
    corrected: Array  # where the running terms are read
    mean: Array  # of the next state
    diffusion_at: tuple[float, Array]


@attrs.frozen(eq=False)
class _Scheme:
    model: Model
    noise_reads: Array
    noiseless: bool = False
    kernels: int = 0  # the most that any step's flow has

    order = supports = inner = 0
    needs_signs = False
    stages = 2  # the points at which a step reads the running terms, with equal weights: its start, and then its end
    conserves_flows = True  # whether the running terms are integrated exactly as the drift is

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

    def add_running(self, span: Span, x: Array, end: Array, totals: Array | None) -> None:
        """Add the step's running terms, which are read at its start x and at a point for its `end`."""
        if totals is None or not self.model.running.defined:
            return
        rates = np.zeros(totals.shape, totals.dtype)
        self.model.running.add(span.start, x, rates)
        if self.stages == 2:
            self.model.running.add(span.stop, end, rates)
        totals += rates * (span.dt / self.stages)

    def frozen(self, span: Span, x: Array) -> Frozen:
        """The points of a step whose σ is held still, before any noise is added to them."""
        model, dt, n = self.model, span.dt, self.model.n
        slope = model.drift(span.start, x)
        predicted = x.copy()
        predicted[:n] += dt * slope
        if self.order == 1:
            return Frozen(predicted, predicted, predicted, (span.start, x))
        corrected, mean = predicted.copy(), predicted.copy()
        corrected[:n] += dt / 2 * (model.drift(span.stop, predicted) - slope)
        mean[:n] += dt / 2 * (model.drift(span.stop, corrected) - slope)
        return Frozen(predicted, corrected, mean, (span.middle, (x + predicted) / 2))


@attrs.frozen(eq=False)
class Euler(_Scheme):
    """Weak order 1."""

    order = stages = 1

    def step(
        self, span: Span, x: Array, dw: Array, extras: Array | None = None, totals: Array | None = None
    ) -> tuple[Array, Back]:
        model, n, dt, start = self.model, self.model.n, span.dt, span.start
        end = x.copy()
        end[:n] += dt * model.drift(start, x)
        if not self.noiseless:
            end[:n] += model.shock(model.diffusion(start, x), dw)
        self.add_running(span, x, end, totals)

        def back(pull: Pull, p: Array, weights: Array, out: Array) -> None:
            of_rates = dt / self.stages * weights
            if self.stages == 2:
                later = np.zeros(out.shape)
                pull("running", span.stop, end, of_rates, later)
                out += later
                p = p + later[:, :n]
            pull("running", start, x, of_rates, out)
            pull("drift", start, x, dt * p, out)
            if not self.noiseless:
                pull("diffusion", start, x, model.pair(p, dw), out)

        return end[:n], back


@attrs.frozen(eq=False)
class EulerWithTrapezoids(Euler):
    """The paper's step: Euler's for the state, but the trapezoid rule for the running terms."""

    stages = 2
    conserves_flows = False


@attrs.frozen(eq=False)
class Platen(_Scheme):
    """Weak order 2 with no derivatives: the trapezoid rule for the drift, and differences of σ along its own columns.

    With ȳ = y + b dt, the noise is ½ σ(y) ΔW plus a weighted sum of σ at supporting points ȳ ± σ_g √dt, one pair
    for each group g of Brownian motions, and at ȳ itself.

    The step's end is predicted as ȳ plus that noise, and corrected by Heun's rule. The trapezoid rule then reads both
    the drift and the running terms at the corrected point. At the predicted one, they would be far less accurate.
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

    def step(
        self, span: Span, x: Array, dw: Array, extras: Array | None = None, totals: Array | None = None
    ) -> tuple[Array, Back]:
        model, n, dt, start, stop = self.model, self.model.n, span.dt, span.start, span.stop
        slope = model.drift(start, x)
        predicted = x.copy()
        predicted[:n] += dt * slope
        if not self.noiseless:
            sigma = model.diffusion(start, x)
            supports = [*zip(self._supporting_points(predicted, sigma, dt), self._weights(dw, extras, dt), strict=True)]
            predicted[:n] += self._noise(span, sigma, dw, supports)
        corrected = predicted.copy()
        corrected[:n] += dt / 2 * (model.drift(stop, predicted) - slope)
        after = predicted[:n] + dt / 2 * (model.drift(stop, corrected) - slope)
        self.add_running(span, x, corrected, totals)

        def back(pull: Pull, p: Array, weights: Array, out: Array) -> None:
            later = np.zeros(out.shape)
            pull("running", stop, corrected, dt / 2 * weights, later)
            pull("drift", stop, corrected, dt / 2 * p, later)
            of_corrected = later[:, :n].copy()
            pull("drift", stop, predicted, dt / 2 * of_corrected, later)
            if not self.noiseless:
                of_noise = p + later[:, :n]
                of_supports = self._pull_supports(pull, span, supports, of_noise, out.shape)
                later += of_supports.sum(axis=0)
                q = model.pair(of_noise / 2, dw)  # the adjoint of σ(y)
                self._add_spreads(of_supports[:, :, :n], q, dt)
                pull("diffusion", start, x, q, out)
            out += later
            pull("drift", start, x, dt * ((p - of_corrected) / 2 + later[:, :n]), out)
            pull("running", start, x, dt / 2 * weights, out)

        return after, back

    def _noise(self, span: Span, sigma: Array, dw: Array, supports: list[tuple[Array, Array]]) -> Array:
        """All the noise of a step, from σ at its start and the supporting points with their weights."""
        noise = self.model.shock(sigma, dw) / 2
        for point, weight in supports:
            noise = noise + self.model.shock(self.model.diffusion(span.stop, point), weight)
        return noise

    def _pull_supports(
        self, pull: Pull, span: Span, supports: list[tuple[Array, Array]], of_noise: Array, shape: tuple[int, ...]
    ) -> Array:
        """The adjoints `(supports, *shape)` of the supporting points."""
        adjoints = np.zeros((len(supports), *shape))
        for (point, weight), adjoint in zip(supports, adjoints, strict=True):
            pull("diffusion", span.stop, point, self.model.pair(of_noise, weight), adjoint)
        return adjoints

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

    The drift's integral then differs from the trapezoid rule on its two points. Running terms that hold a multiple of
    the drift get the same multiple of that difference.
    """

    needs_signs = False  # a set of inner increments does as well
    conserves_flows = False  # only those that `Span.balance` holds

    @property
    def inner(self) -> int:  # type: ignore[override]
        return 0 if self.noiseless else self.kernels + self._has_areas

    def freezes(self, points: int) -> bool:
        return False

    def step(
        self, span: Span, x: Array, dw: Array, extras: Array | None = None, totals: Array | None = None
    ) -> tuple[Array, Back]:
        model, n, dt, start, stop = self.model, self.model.n, span.dt, span.start, span.stop
        first, second, *kernels = span.flow  # φ₁, φ₂, and the kernels of the noise within the step
        slope = model.drift(start, x)
        noise, inner_noise = np.zeros((1, 1)), np.zeros((1, 1))
        if not self.noiseless:
            sigma = model.diffusion(start, x)
            inner = [] if extras is None else np.split(extras, self.inner)
            signs = inner[-1] / dt**0.5 if self._has_areas else None
            supports = [*zip(self._damped_supports(span, x, slope, sigma), self._weights(dw, signs, dt), strict=True)]
            noise = self._noise(span, sigma, dw, supports)
            for kernel, increments in zip(kernels, inner, strict=False):
                inner_noise = inner_noise + model.shock(sigma, increments, through=kernel)
        kick = first @ (dt * slope + noise) + inner_noise
        predicted = x.copy()
        predicted[:n] += kick

        def increment_by(move: Array, change: Array) -> Array:
            """From a guess of the increment, and the drift's change there. φ₂ takes what A does not explain of it."""
            return kick + move - first @ move + second @ change

        move = increment_by(kick, dt * (model.drift(stop, predicted) - slope))
        corrected = x.copy()
        corrected[:n] += move
        change = dt * (model.drift(stop, corrected) - slope)
        increment = increment_by(move, change)
        self.add_running(span, x, corrected, totals)
        if totals is not None and span.balance is not None:
            # For running terms C b + the rest, add C (∫ b dt - its value by the trapezoid rule).
            totals += span.balance @ (increment - noise - dt * slope - change / 2)

        def back(pull: Pull, p: Array, weights: Array, out: Array) -> None:
            of_difference = np.zeros((1, 1)) if span.balance is None else span.balance.T @ weights
            of_increment = p + of_difference
            of_change = second.T @ of_increment - of_difference / 2
            last, later = np.zeros((2, *out.shape))
            pull("running", stop, corrected, dt / 2 * weights, last)
            pull("drift", stop, corrected, dt * of_change, last)
            of_move = of_increment - first.T @ of_increment + last[:, :n]
            of_first_change = second.T @ of_move
            pull("drift", stop, predicted, dt * of_first_change, later)
            out += last + later
            of_kick = of_increment + 2 * of_move - first.T @ of_move + later[:, :n]
            of_noise = first.T @ of_kick - of_difference
            of_slope = dt * (of_noise - of_change - of_first_change)
            if not self.noiseless and self.noise_reads.any():
                q = model.pair(of_noise / 2, dw)
                for kernel, increments in zip(kernels, inner, strict=False):
                    q += model.pair(kernel.T @ of_kick, increments)
                of_supports = self._pull_supports(pull, span, supports, of_noise, out.shape)
                out += of_supports.sum(axis=0)
                if self._noise_reads_state:
                    of_offsets = first.T @ of_supports[:, :, :n]
                    self._add_spreads(of_offsets, q, dt)
                    of_slope += dt * first.T @ of_offsets.sum(axis=0)
                pull("diffusion", start, x, q, out)
            pull("drift", start, x, of_slope, out)
            pull("running", start, x, dt / 2 * weights, out)

        return x[:n] + increment, back

    @property
    def _noise_reads_state(self) -> bool:
        return len(self._groups[0]) > 0

    def _damped_supports(self, span: Span, x: Array, slope: Array, sigma: Array) -> list[Array]:
        if not self._noise_reads_state:
            return [x]
        n, first = self.model.n, span.flow[0]
        offsets = x.copy()
        offsets[:n] = first @ (span.dt * slope)
        points = self._supporting_points(offsets, sigma, span.dt)
        for point in points:
            point[:n] = x[:n] + first @ point[:n]
        return points


Scheme: TypeAlias = Euler | Platen
SCHEMES: dict[str, type[Scheme]] = {"platen": Platen, "euler": Euler, "exponential": Exponential}
