"""The steps on which to run a control that comes with none of its own."""

import attrs
import numpy as np

from socpkit._controls.clock import Clock
from socpkit._core.errors import warn
from socpkit._core.types import Array, Rule
from socpkit._engines.numpy.evaluator import forward_transition
from socpkit._engines.rates import linearise, modes_along
from socpkit._engines.sampled.discretisation import Discretisation
from socpkit._engines.schemes import SCHEMES
from socpkit._engines.steps import COARSE, stiffness
from socpkit._engines.transitions.discretised import DiscretisedSde
from socpkit.problems._checked import Model

_AIM = {1: 0.1, 2: 0.005}  # of each state's range, by the scheme's order: the most by which halving may move a path
_MOST_STEPS = 16_000
_FAR_OFF = 8  # aims: a path that moves by more is split in four
_EXPLODED = 1e50  # times the start
_ROUNDING = 1e-9


def refined(model: Model, discretisation: Discretisation, rule: Rule, keep_scheme: bool) -> Discretisation:
    """With its steps split until halving them hardly moves the path with no noise. Warns if that cannot be had.

    The first steps are chosen from the rates at the start, and a model may turn much faster later on. Without
    `keep_scheme`, explicit steps take over once they are stable, since they are far cheaper.
    """
    clock, scheme = discretisation.clock, discretisation.scheme
    aim = _AIM[SCHEMES[scheme].order]
    while (gap := _gap(model, scheme, clock, rule)) > aim:
        if (parts := min(4 if gap > _FAR_OFF * aim else 2, _MOST_STEPS // clock.steps)) < 2:
            if gap == np.inf:  # the model itself explodes, which the run will show
                return discretisation
            warn(
                f"{COARSE}: halving {clock.steps:,} of them still moves a path by {gap:.0%} of "
                f"its range. Set steps above that, or shorten the horizon."
            )
            break
        clock = clock.split(parts)
        if scheme == "exponential" and not keep_scheme and stiffness(modes_along(model, rule), clock) <= 1:
            scheme = "platen"
    return attrs.evolve(discretisation, clock=clock, scheme=scheme)


def _gap(model: Model, scheme: str, clock: Clock, rule: Rule) -> float:
    """The change on average or at the end, whichever is larger. Infinite if a path explodes."""
    try:
        coarse, fine = (_path(model, scheme, clock, rule, parts) for parts in (1, 2))
    except Exception:  # the path is our own, and may leave the model's domain
        return 0.0
    if any((np.abs(path) > _EXPLODED * (1 + np.abs(path[0]))).any() for path in (coarse, fine)):
        return np.inf
    if not np.isfinite(fine).all():  # it has left the model's domain, which the run will show
        return 0.0
    gaps = np.nan_to_num(np.abs(fine - coarse), nan=np.inf)
    ranges = np.ptp(fine, axis=0) + _ROUNDING * np.abs(fine).max(axis=0)
    worst = np.maximum(clock.lengths @ gaps[1:] / clock.horizon, gaps[-1])
    return float((worst[ranges > 0] / ranges[ranges > 0]).max(initial=0))


def _path(model: Model, scheme: str, clock: Clock, rule: Rule, parts: int) -> Array:
    """The states `(steps + 1, n)`, with each step taken in so many parts under the control from its start."""
    finer = clock.split(parts)
    linearisation = linearise(model, finer, rule) if scheme == "exponential" else None
    no_pattern = np.zeros((0, model.n + model.m), dtype=bool)
    transition = forward_transition(DiscretisedSde(model, finer, SCHEMES[scheme], no_pattern, False, linearisation))
    no_noise = transition.noise_from(np.zeros((model.d, 1)))

    path = [model.settings.initial_state[None]]
    for index, t in enumerate(clock.times[:-1].tolist()):
        states, controls = np.split(model.point(path[-1], rule(t, path[-1])), [model.n])
        for part in range(index * parts, (index + 1) * parts):
            transition.step(part, states, controls, no_noise, None, out=states)
        path.append(states.T)
    return np.vstack(path)
