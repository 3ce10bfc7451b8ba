"""The pilot run: a few Euler paths under a first guess, from which both engines learn the model's units.

A user's model comes in any units, but finite differences and solvers need a *scale* for each input, which is each of
the n states and m controls. A state's scale is its typical size on the pilot paths. A control's first guess is often
zero, and so may a state be. Such an input gets the least change in it that has a clear effect on the model.

The run also gives sample points near its paths, at which the engines study or trace the methods, and the linear part of
the drift if the scheme is the exponential one. A point x stacks the states and the controls as `(n + m, paths)`.
"""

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
from socpkit._engines.transitions.base import Trajectory, Transition
from socpkit._engines.transitions.discretised import DiscretisedSde
from socpkit.problems._checked import Model
from socpkit.problems._method import Method


class PilotTuning(NamedTuple):
    """The settings of the pilot run.

    Attributes
    ----------
    paths : int
        Only orders of magnitude are wanted, so a few are enough.
    exploded_size : float
        The run ends once a state is this large.
    negligible_size : float
        An input that is below this share of its usual size is zero but for rounding.
    small_move, rounding_move : float
        A state whose moves lie between these shares of its size is scaled by its moves. Smaller moves are rounding.
    decades : int
        The powers of ten, up or down from 1, that are searched for a change with a clear effect. Bounds that are
        further apart than the largest say nothing of a control's size.
    """

    paths: int = 8
    exploded_size: float = 1e100
    negligible_size: float = 1e-12
    small_move: float = 1e-4
    rounding_move: float = 1e-11
    decades: int = 15


TUNING = PilotTuning()


class Pilot(NamedTuple):
    """The results of a pilot run."""

    scale: Array  # (n + m,): all positive
    samples: list[tuple[float, Array]]  # two times, each with points x in general position
    discretisation: Discretisation  # with its linearisation, if it needs one


def pilot(
    model: Model,
    discretisation: Discretisation,
    rule: Rule,
    earlier: Array | float = 0.0,
    transition: Transition | None = None,
) -> Pilot:
    """Run the pilot paths under a rule. A size that is only rounding beside an `earlier` scale counts as zero.

    The paths take the steps of the `transition`, if one is given, and otherwise Euler's.
    """
    rng = generator(0, Stream.PROBE)
    clock = discretisation.clock
    linearisation = linearise(model, clock, rule) if discretisation.scheme == "exponential" else None
    discretisation = attrs.evolve(discretisation, linearisation=linearisation)
    points = _pilot_paths(transition or _euler_transition(model, discretisation), rule, rng)

    sizes = _typical_sizes(points)
    sizes[: model.n] = state_sizes(points[:, : model.n])
    if isinstance(rule, Schedule):  # it cannot explode, so no part of it need be left out
        sizes[model.n :] = np.sqrt(np.mean(rule.values**2, axis=0))
    sizes[sizes < TUNING.negligible_size * earlier] = 0
    midway = points[len(points) // 2, :, :1]
    scale = _scale(model, clock.horizon, midway, sizes)

    samples = []
    for step in (clock.steps // 3, clock.steps - 1):
        t = model.inside_ends(clock.times[step].item(), 0.0)[0]
        x = points[min(step, len(points) - 1)]
        samples.append((t, _nearby_points(model, scale, x, rng)))

    if linearisation is not None and model.running.defined:
        first, second = _pairs_with_equal_controls(model, scale, points, rng)
        balances = find_balances(model, clock, first, second, scale[: model.n])
        discretisation = attrs.evolve(discretisation, linearisation=attrs.evolve(linearisation, balances=balances))
    return Pilot(scale, samples, discretisation)


# The paths.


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
    start = np.repeat(settings.initial_state[:, None], TUNING.paths, axis=1)
    if settings.start:
        start = settings.start(uniforms(rng, settings.start.dim, TUNING.paths, stratified=True), rng)
    arrivals = None
    if settings.jumps:
        arrivals, _ = draw_arrivals(rng, settings.jumps, clock, TUNING.paths, stratified=True, oversample=False)
    increments = np.sqrt(clock.lengths)[:, None, None] * rng.standard_normal((clock.steps, model.d, TUNING.paths))
    return NoiseBlock(increments, None, start, arrivals)


def _euler_transition(model: Model, discretisation: Discretisation) -> Transition:
    linearisation = discretisation.linearisation
    scheme = Euler if linearisation is None else _ExponentialEuler
    unknown_pattern = np.ones((math.prod(model.diffusion.shape), model.n + model.m), dtype=bool)
    return forward_transition(DiscretisedSde(model, discretisation.clock, scheme, unknown_pattern, True, linearisation))


def _pilot_paths(transition: Transition, rule: Rule, rng: np.random.Generator) -> Array:
    """Return the points `(times, n + m, paths)` at the start of each step. If they explode, return only early ones."""
    model = transition.model
    clock = transition.clock
    n = model.n
    noise = _pilot_noise(model, clock, rng)

    limits = model.settings.limits or model.kept_limits
    horizon = transition.whole_horizon
    if horizon is not None and limits is None and isinstance(rule, Schedule) and rule.clock.same_as(clock):
        points = np.empty((clock.steps + 1, n + model.m, TUNING.paths))
        trajectory = Trajectory(points[:, :n], points[:-1, n:])
        horizon.run(rule.values[..., None], noise, np.zeros((1 + model.k, TUNING.paths)), trajectory)
        exploded = np.flatnonzero(_has_exploded(trajectory.states[1:]))
        return points[: max(1, exploded[0] // 2)] if len(exploded) else points[:-1]

    points = np.empty((clock.steps, n + model.m, TUNING.paths))
    states = np.array(noise.start, dtype=float)
    for index, t in enumerate(clock.times[:-1].tolist()):
        x = points[index]
        x[:n] = states if limits is None else limits.states.nearest(states)
        x[n:] = rule(t, x[:n].T.copy()).T
        if limits is not None:
            x[n:] = x[n:].clip(*limits.control_bounds(t, x[:n]))
        transition.step(index, x[:n], x[n:], noise.at(index), None, out=states)
        if _has_exploded(states):
            return points[: max(1, index // 2)]
    return points


def _has_exploded(states: Array) -> Array:
    """Return whether any of the states `(..., n, paths)` is huge or NaN, for each index of the leading axes."""
    return ~(np.abs(states).max(axis=(-2, -1)) < TUNING.exploded_size)


def _nearby_points(model: Model, scale: Array, x: Array, rng: np.random.Generator) -> Array:
    """Return random points near x, with the signs of its states, and with controls strictly inside their bounds."""
    away_from_zero = np.where(x == 0, 1, np.sign(x))
    moves = away_from_zero * scale[:, None] * rng.uniform(0.05, 0.5, x.shape)
    moves[model.n :] *= rng.choice([-1, 1], size=(model.m, x.shape[1]))
    forward = (x + moves).clip(*model.box) - x
    backward = (x - moves).clip(*model.box) - x
    allowed = np.where(forward == 0, backward, forward)  # a control on its bound can move only one way
    return x + allowed * rng.uniform(0.5, 0.9, x.shape)


def _pairs_with_equal_controls(
    model: Model, scale: Array, points: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return points `(n + m, pairs)` from all along the paths, and others beside them that differ in states alone."""
    count = pairs_needed(model)
    steps = np.linspace(0, len(points) - 1, count).round().astype(int)
    paths = np.arange(count) % points.shape[2]
    first = points[steps, :, paths].T
    second = _nearby_points(model, scale, first, rng)
    first[model.n :] = second[model.n :]
    return first, second


# The sizes.


def state_sizes(states: Array) -> Array:
    """Return the typical sizes of states `(times, n, paths)`. One that barely moves gets the size of its moves."""
    sizes = _typical_sizes(states)
    moves = _typical_sizes(states - states[:1])
    barely_moves = (moves < TUNING.small_move * sizes) & (moves > TUNING.rounding_move * sizes)
    return np.where(barely_moves, moves, sizes)


def _typical_sizes(points: Array) -> Array:
    """Return a size for each input of the points `(times, inputs, paths)`, which is 0 if the input is always zero.

    It is the median over the times at which the input is not zero, so a late explosion does not sway it. An input that
    decays keeps its early size.
    """
    sizes = np.abs(points).mean(axis=2)
    nonzero_times = (sizes > TUNING.negligible_size * sizes.max(axis=0)).sum(axis=0)
    rank_from_top = np.maximum((nonzero_times + 1) // 2, 1)
    medians = np.sort(sizes, axis=0)[-rank_from_top, np.arange(points.shape[1])]
    first_half = sizes[: (len(sizes) + 1) // 2]
    return np.maximum(medians, first_half.max(axis=0))


def _scale(model: Model, horizon: float, x: Array, sizes: Array) -> Array:
    """Return a positive scale `(n + m,)` from the `sizes` on the paths, and the effects of changes at one point."""
    n = model.n
    t = horizon / 2
    outcome_sizes = _outcome_sizes(model, horizon, x)

    # A state that stays at zero is measured by its effect on the costs and the constraints.
    scale = sizes.copy()
    zero_states = np.flatnonzero(sizes[:n] == 0)
    scale[zero_states] = _least_effective_changes(model, t, x, zero_states, outcome_sizes)

    # A control is measured by its effect on the states, or failing that on the costs and the constraints.
    state_scale = scale[:n, None]
    diffusion_scale = state_scale if model.diagonal else state_scale[:, None]
    dynamics_sizes = [
        (model.drift, np.maximum(np.abs(model.drift(t, x)), state_scale / horizon)),
        (model.diffusion, diffusion_scale / np.sqrt(horizon)),
    ]
    changes = _least_effective_changes(model, t, x, np.arange(n, len(x)), dynamics_sizes)
    no_effect = np.flatnonzero(changes == 0)
    changes[no_effect] = _least_effective_changes(model, t, x, n + no_effect, outcome_sizes)

    # The width of its bounds caps that, and stands in for it if the control has no clear effect at all.
    widths = model.controls.upper - model.controls.lower
    meaningful_widths = np.where(widths < 10.0**TUNING.decades, widths, 0)
    control_scale = np.where(changes > 0, np.minimum(changes, widths), meaningful_widths)
    scale[n:] = np.maximum(control_scale, sizes[n:])
    return np.where(scale > 0, scale, 1.0)


def _outcome_sizes(model: Model, horizon: float, x: Array) -> list[tuple[Method, Array]]:
    """Return each cost and constraint with the size of its values at the point x. A constraint's bound counts too."""
    t = horizon / 2
    rough_totals = (horizon * model.running(t, x) + model.terminal(t, x))[1:, 0]
    # A bound counts only if it is violated, since a slack one may be arbitrarily far.
    feasible_totals = np.abs(model.constraints.clip(np.nan_to_num(rough_totals)))[:, None]
    floors = {"constraint": feasible_totals / horizon, "terminal_constraint": feasible_totals}
    return [
        (method, np.maximum(np.abs(method(t, x)), floors.get(name, 0)))
        for name, method in model.methods.items()
        if name not in ("drift", "diffusion")
    ]


def _least_effective_changes(
    model: Model, t: float, x: Array, inputs: Array, method_sizes: list[tuple[Method, Array]]
) -> Array:
    """Return for each of the `inputs` the least power of ten that moves some method's output by half its given size.

    The search goes down from 1 if that change has such an effect, and up if not. It gives 0 if it finds no threshold.
    """
    if not len(inputs):
        return np.zeros(0)
    values_at_x = [method(t, x) for method, _ in method_sizes]
    unit_moves = np.eye(len(x))[:, inputs]

    def is_effective(changes: Array) -> Array:
        """Return whether each input has a clear effect, when it alone is moved up or down by its change."""
        moved = np.hstack([x + unit_moves * changes, x - unit_moves * changes]).clip(*model.box)
        effective = np.zeros(moved.shape[1], dtype=bool)
        for (method, size), value in zip(method_sizes, values_at_x, strict=True):
            large = (np.abs(method(t, moved) - value) >= size / 2) & (size > 0)
            effective |= large.reshape(-1, large.shape[-1]).any(axis=0)
        upwards, downwards = effective.reshape(2, -1)
        return upwards | downwards

    changes = np.ones(len(inputs))
    going_down = is_effective(changes)
    searching = np.ones(len(inputs), dtype=bool)
    for _ in range(TUNING.decades):
        next_decade = np.where(going_down, changes / 10, changes * 10)
        trial = np.where(searching, next_decade, changes)
        effective = is_effective(trial)
        went_too_low = going_down & ~effective
        changes = np.where(went_too_low, changes, trial)
        searching &= effective == going_down
        if not searching.any():
            break
    return np.where(searching, 0.0, changes)
