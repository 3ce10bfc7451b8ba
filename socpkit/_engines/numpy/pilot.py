"""Learn a model's units from a few pilot paths."""

import math
from typing import NamedTuple

import attrs
import numpy as np

from socpkit._controls.clock import Clock
from socpkit._controls.rules import Schedule
from socpkit._core.seeds import Stream, generator
from socpkit._core.types import Array, Rule
from socpkit._engines.noise.arrivals import draw_arrivals, uniforms
from socpkit._engines.noise.block import NoiseBlock
from socpkit._engines.numpy.balances import find_balances, pairs_needed
from socpkit._engines.numpy.evaluator import forward_transition
from socpkit._engines.rates import linearise
from socpkit._engines.sampled.discretisation import Discretisation
from socpkit._engines.schemes.base import Scheme, StepResult, TimeStep
from socpkit._engines.schemes.euler import Euler
from socpkit._engines.transitions.discretised import DiscretisedSde
from socpkit.problems._checked import Model
from socpkit.problems._method import Method

_PILOT_PATHS = 8
_EXPLODED = 1e100
_UNUSED = 1e-12  # of an input's usual size: no more than rounding
_DECADES = 15
_NO_BOUND = 10.0**_DECADES


class Pilot(NamedTuple):
    scale: Array  # (n + m,)
    samples: list[tuple[float, Array]]  # a few times, each with points `(n + m, paths)` in general position
    discretisation: Discretisation  # with its linearisation, if it needs one


def pilot(model: Model, discretisation: Discretisation, rule: Rule, earlier: Array | float = 0.0) -> Pilot:
    """A size that is mere rounding beside an `earlier` scale `(n + m,)` counts as zero."""
    rng, clock = generator(0, Stream.PROBE), discretisation.clock
    discretisation = attrs.evolve(
        discretisation, linearisation=linearise(model, clock, rule) if discretisation.scheme == "exponential" else None
    )
    points = _euler_paths(model, discretisation, rule, rng)
    sizes = typical_sizes(points)
    sizes[: model.n] = state_sizes(points[:, : model.n])
    if isinstance(rule, Schedule):  # it cannot explode, so no part of it need be left out
        sizes[model.n :] = np.sqrt(np.mean(rule.values**2, axis=0))
    sizes[sizes < _UNUSED * earlier] = 0
    scale = _units(model, clock.horizon, points[len(points) // 2, :, :1], sizes)
    samples = [
        (
            model.inside_ends(clock.times[step].item(), 0.0)[0],
            _scatter(model, scale, points[min(step, len(points) - 1)], rng),
        )
        for step in (clock.steps // 3, clock.steps - 1)
    ]
    if discretisation.linearisation and model.running.defined:
        balances = find_balances(model, clock, *_pairs(model, scale, points, rng), scale[: model.n])
        discretisation = attrs.evolve(
            discretisation, linearisation=attrs.evolve(discretisation.linearisation, balances=balances)
        )
    return Pilot(scale, samples, discretisation)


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


@attrs.frozen(eq=False)
class _ExponentialEuler(Scheme):
    """Euler's move passed through φ₁, which keeps it stable under a stiff drift. It has no running terms."""

    order = 1
    running_points = 1

    def step(self, time: TimeStep, x: Array, dw: Array, extras: Array | None, totals: Array | None) -> StepResult:
        model = self.model
        move = time.dt * model.drift(time.start, x) + self.noise_term(model.diffusion(time.start, x), dw)
        return StepResult(x[: model.n] + time.flow[0] @ move)


def _pilot_noise(model: Model, clock: Clock, rng: np.random.Generator) -> NoiseBlock:
    """Return the noise of the pilot paths, with starts and jumps spread evenly among them."""
    settings = model.settings
    start = np.repeat(settings.initial_state[:, None], _PILOT_PATHS, axis=1)
    if settings.start:
        start = settings.start(uniforms(rng, settings.start.dim, _PILOT_PATHS, stratified=True), rng)
    arrivals = None
    if settings.jumps:
        arrivals, _ = draw_arrivals(rng, settings.jumps, clock, _PILOT_PATHS, stratified=True, oversample=False)
    increments = np.sqrt(clock.lengths)[:, None, None] * rng.standard_normal((clock.steps, model.d, _PILOT_PATHS))
    return NoiseBlock(increments, None, start, arrivals)


def _euler_paths(model: Model, discretisation: Discretisation, rule: Rule, rng: np.random.Generator) -> Array:
    """Return the points `(times, n + m, paths)` at the start of each step. If they explode, return only early ones."""
    n = model.n
    clock = discretisation.clock
    linearisation = discretisation.linearisation
    scheme = Euler if linearisation is None else _ExponentialEuler
    unknown_pattern = np.ones((math.prod(model.diffusion.shape), n + model.m), dtype=bool)
    transition = forward_transition(DiscretisedSde(model, clock, scheme, unknown_pattern, True, linearisation))
    noise = _pilot_noise(model, clock, rng)

    points = np.empty((clock.steps, n + model.m, _PILOT_PATHS))
    states = np.array(noise.start, dtype=float)
    for index, t in enumerate(clock.times[:-1].tolist()):
        x = points[index]
        x[:n] = states
        x[n:] = rule(t, states.T).T
        transition.step(index, x[:n], x[n:], noise.at(index), None, out=states)
        if not np.abs(states).max() < _EXPLODED:
            return points[: max(1, index // 2)]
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
