"""Learn a model's units from a few pilot paths."""

from typing import NamedTuple

import attrs
import numpy as np

from socpkit._controls.rules import Schedule
from socpkit._core.seeds import Stream, generator
from socpkit._core.types import Array, Rule
from socpkit._engines.base.arrivals import draw_arrivals, uniforms
from socpkit._engines.base.sampling import Sampling
from socpkit._engines.numpy.balances import find_balances, pairs_needed
from socpkit._engines.numpy.rates import linearise
from socpkit.problems._checked import Model
from socpkit.problems._method import Method

_PILOT_PATHS = 8
_UNUSED = 1e-12  # of an input's usual size: no more than rounding
_DECADES = 15
_NO_BOUND = 10.0**_DECADES


class Pilot(NamedTuple):
    scale: Array  # (n + m,)
    samples: list[tuple[float, Array]]  # a few times, each with points `(n + m, paths)` in general position
    sampling: Sampling  # with its linearisation, if it needs one


def pilot(model: Model, sampling: Sampling, rule: Rule, earlier: Array | float = 0.0) -> Pilot:
    """A size that is mere rounding beside an `earlier` scale `(n + m,)` counts as zero."""
    rng, clock = generator(0, Stream.PROBE), sampling.clock
    sampling = attrs.evolve(
        sampling, linear=linearise(model, clock, rule) if sampling.scheme == "exponential" else None
    )
    points = _euler_paths(model, sampling, rule, rng)
    sizes = typical_sizes(points)
    sizes[: model.n] = state_sizes(points[:, : model.n])
    if isinstance(rule, Schedule):  # it cannot explode, so no part of it need be left out
        sizes[model.n :] = np.sqrt(np.mean(rule.values**2, axis=0))
    sizes[sizes < _UNUSED * earlier] = 0
    scale = _units(model, clock.horizon, points[len(points) // 2, :, :1], sizes)
    samples = [
        (
            model.within(clock.times[step].item(), 0.0)[0],
            _scatter(model, scale, points[min(step, len(points) - 1)], rng),
        )
        for step in (clock.steps // 3, clock.steps - 1)
    ]
    if sampling.linear and model.running.defined:
        balances = find_balances(model, clock, *_pairs(model, scale, points, rng), scale[: model.n])
        sampling = attrs.evolve(sampling, linear=attrs.evolve(sampling.linear, balances=balances))
    return Pilot(scale, samples, sampling)


def _pairs(model: Model, scale: Array, points: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Points `(n + m, pairs)` from all along the paths, and others beside them that differ in their states alone."""
    count = pairs_needed(model)
    steps = np.linspace(0, len(points) - 1, count).round().astype(int)
    first = points[steps, :, np.arange(count) % points.shape[2]].T
    second = _scatter(model, scale, first, rng)
    first[model.n :] = second[model.n :]
    return first, second


def typical_sizes(points: Array) -> Array:
    """For points `(times, inputs, paths)`, a size of each input that a late explosion does not sway. 0 if unused."""
    sizes = np.abs(points).mean(axis=2)
    used = (sizes > _UNUSED * sizes.max(axis=0)).sum(axis=0)
    median = np.sort(sizes, axis=0)[-np.maximum((used + 1) // 2, 1), np.arange(points.shape[1])]
    return np.maximum(median, sizes[: (len(sizes) + 1) // 2].max(axis=0))  # one that decays keeps its early size


def state_sizes(states: Array) -> Array:
    """`typical_sizes`, but for a state that barely leaves its first value, how far it moves."""
    sizes, moves = typical_sizes(states), typical_sizes(states - states[:1])
    return np.where((moves < 1e-4 * sizes) & (moves > 1e-11 * sizes), moves, sizes)


def _euler_paths(model: Model, sampling: Sampling, rule: Rule, rng: np.random.Generator) -> Array:
    """`(times, n + m, paths)`, for as long as they stay finite."""
    clock, flows = sampling.clock, sampling.linear and sampling.linear.flows(sampling.clock)
    y, settings, rounds = np.repeat(model.settings.initial_state[:, None], _PILOT_PATHS, axis=1), model.settings, {}
    if settings.start:
        y = settings.start(uniforms(rng, settings.start.dim, _PILOT_PATHS, evenly=True), rng)
    if settings.jumps:
        rounds = draw_arrivals(rng, settings.jumps, clock, _PILOT_PATHS, evenly=True, favour=False)[0].rounds
    increments = np.sqrt(clock.lengths)[:, None, None] * rng.standard_normal((clock.steps, model.d, _PILOT_PATHS))
    points = np.empty((clock.steps, model.n + model.m, _PILOT_PATHS))
    for step, (t, dt, x, dw) in enumerate(zip(clock.times.tolist(), clock.lengths, points, increments, strict=False)):
        x[: model.n], x[model.n :] = y, rule(t, y.T).T
        start, _ = model.within(t, 0.0)
        push = dt * model.drift(start, x) + model.shock(model.diffusion(start, x), dw)
        y = y + (flows[step][0] @ push if flows else push)
        for paths, sizes in (*rounds.get(2 * step, ()), *rounds.get(2 * step + 1, ())):
            y[:, paths] += model.all_methods["jump"](start, np.vstack([y[:, paths], x[model.n :, paths], sizes]))
        if not np.abs(y).max() < 1e100:
            return points[: max(1, step // 2)]
    return points


def _scatter(model: Model, scale: Array, x: Array, rng: np.random.Generator) -> Array:
    """Points in general position near x, with the signs of its states, and with controls inside their bounds."""
    reach = np.where(x == 0, 1, np.sign(x)) * scale[:, None] * rng.uniform(0.05, 0.5, x.shape)
    reach[model.n :] *= rng.choice([-1, 1], size=(model.m, x.shape[1]))
    inward = (x + reach).clip(*model.box) - x
    inward = np.where(inward == 0, (x - reach).clip(*model.box) - x, inward)
    return x + inward * rng.uniform(0.5, 0.9, x.shape)


def _units(model: Model, horizon: float, x: Array, sizes: Array) -> Array:
    """A scale for every input. A control, or a state that stays at zero, gets the least change that matters."""
    n, t = model.n, horizon / 2
    reached = (horizon * model.running(t, x) + model.terminal(t, x))[1:, 0]
    bound = np.abs(model.constraints.clip(np.nan_to_num(reached)))[:, None]  # a far one says nothing of the sizes
    floors = {"constraint": bound / horizon, "terminal_constraint": bound}
    outputs = [
        (method, np.maximum(np.abs(method(t, x)), floors.get(name, 0)))
        for name, method in model.methods.items()
        if name not in ("drift", "diffusion")
    ]
    units = sizes.copy()
    idle = np.flatnonzero(sizes[:n] == 0)
    units[idle] = _telling_changes(model, t, x, idle, outputs)
    state = units[:n, None]
    dynamics = [
        (model.drift, np.maximum(np.abs(model.drift(t, x)), state / horizon)),
        (model.diffusion, (state if model.diagonal else state[:, None]) / np.sqrt(horizon)),
    ]
    found = _telling_changes(model, t, x, np.arange(n, len(x)), dynamics)
    found[found == 0] = _telling_changes(model, t, x, n + np.flatnonzero(found == 0), outputs)
    width = model.controls.upper - model.controls.lower
    found = np.where(found > 0, np.minimum(found, width), np.where(width < _NO_BOUND, width, 0))
    units[n:] = np.maximum(found, sizes[n:])
    return np.where(units > 0, units, 1.0)


def _telling_changes(model: Model, t: float, x: Array, inputs: Array, references: list[tuple[Method, Array]]) -> Array:
    """For each input, the least power of ten that moves some output by half its reference size. 0 if none does."""
    if not len(inputs):
        return np.zeros(0)
    centres = [method(t, x) for method, _ in references]
    moves = np.eye(len(x))[:, inputs]

    def tells(change: Array) -> Array:
        moved = np.hstack([x + moves * change, x - moves * change]).clip(*model.box)
        told = np.zeros(moved.shape[1], dtype=bool)
        for (method, size), centre in zip(references, centres, strict=True):
            large = (np.abs(method(t, moved) - centre) >= size / 2) & (size > 0)
            told |= large.reshape(-1, large.shape[-1]).any(axis=0)
        return np.logical_or(*told.reshape(2, -1))

    change = np.ones(len(inputs))
    shrinking = tells(change)
    searching = np.ones(len(inputs), dtype=bool)
    for _ in range(_DECADES):
        trial = np.where(searching, np.where(shrinking, change / 10, change * 10), change)
        told = tells(trial)
        change = np.where(shrinking & ~told, change, trial)
        searching &= told == shrinking
        if not searching.any():
            break
    return np.where(searching, 0.0, change)
