"""The steps on which to simulate a control that comes with none of its own, such as a user's function.

The first choice of steps goes by the drift's rates at the start, but a model may turn much faster later on. So
`simulate` and `evaluate` refine it here by step halving: the control's path with no noise is computed on the grid, and
again with each step taken in two halves. The steps are split until the two paths agree.
"""

from typing import NamedTuple

import attrs
import numpy as np

from socpkit._controls.clock import Clock
from socpkit._core.errors import warn
from socpkit._core.types import Array, Rule
from socpkit._engines.numpy.evaluator import forward_transition
from socpkit._engines.rates import linearise, modes_along
from socpkit._engines.sampled.discretisation import Discretisation
from socpkit._engines.schemes import SCHEMES
from socpkit._engines.steps import STEPS_TOO_LONG, stiffness
from socpkit._engines.transitions.discretised import DiscretisedSde
from socpkit.problems._checked import Model


class StepHalvingTuning(NamedTuple):
    """The settings of the refinement.

    Attributes
    ----------
    tolerance_by_order : dict
        For each order of a scheme, the share of a state's range by which halving the steps may move its path.
    far_off : float
        If the path moves by this many tolerances, the steps are split in four at once.
    most_steps : int
        The finest grid that is chosen without being asked for.
    explosive_growth : float
        A path that grows to this many times its start has exploded.
    least_range : float
        The floor on a state's range as a share of its size, so that the rounding of a constant state is no error.
    """

    tolerance_by_order: dict[int, float] = {1: 0.1, 2: 0.005}
    far_off: float = 8
    most_steps: int = 16_000
    explosive_growth: float = 1e50
    least_range: float = 1e-9


TUNING = StepHalvingTuning()


def refine_steps(model: Model, discretisation: Discretisation, rule: Rule, keep_scheme: bool) -> Discretisation:
    """Return the discretisation with its steps split until halving them hardly moves the path. Warn if that fails.

    Without `keep_scheme`, explicit steps replace exponential ones once they are stable, since they are far cheaper.
    """
    clock = discretisation.clock
    scheme = discretisation.scheme
    tolerance = TUNING.tolerance_by_order[SCHEMES[scheme].order]

    error = _halving_error(model, scheme, clock, rule)
    while error > tolerance:
        wanted_parts = 4 if error > TUNING.far_off * tolerance else 2
        parts = min(wanted_parts, TUNING.most_steps // clock.steps)
        if parts < 2:
            if error == np.inf:  # the model itself explodes, which the run will show
                return discretisation
            warn(
                f"{STEPS_TOO_LONG}: halving {clock.steps:,} of them still moves a path by {error:.0%} of "
                f"its range. Set steps above that, or shorten the horizon."
            )
            break
        clock = clock.split(parts)
        if scheme == "exponential" and not keep_scheme and stiffness(modes_along(model, rule), clock) <= 1:
            scheme = "platen"
        error = _halving_error(model, scheme, clock, rule)
    return attrs.evolve(discretisation, clock=clock, scheme=scheme)


def _halving_error(model: Model, scheme: str, clock: Clock, rule: Rule) -> float:
    """Return the largest share of its range by which halving the steps moves a state, on average or at the end.

    It is infinite if a path explodes. It is zero if the path leaves the model's domain, which the run itself will show.
    """
    try:
        coarse = _noiseless_path(model, scheme, clock, rule, parts=1)
        fine = _noiseless_path(model, scheme, clock, rule, parts=2)
    except Exception:  # the path is our own, and may leave the model's domain
        return 0.0
    if _explodes(coarse) or _explodes(fine):
        return np.inf
    if not np.isfinite(fine).all():
        return 0.0

    gaps = np.nan_to_num(np.abs(fine - coarse), nan=np.inf)
    mean_gaps = clock.lengths @ gaps[1:] / clock.horizon
    errors = np.maximum(mean_gaps, gaps[-1])
    ranges = np.ptp(fine, axis=0) + TUNING.least_range * np.abs(fine).max(axis=0)
    nonzero = ranges > 0
    return float((errors[nonzero] / ranges[nonzero]).max(initial=0))


def _explodes(path: Array) -> bool:
    return bool((np.abs(path) > TUNING.explosive_growth * (1 + np.abs(path[0]))).any())


def _noiseless_path(model: Model, scheme: str, clock: Clock, rule: Rule, parts: int) -> Array:
    """Return the states `(steps + 1, n)`, with each step taken in so many parts under the control from its start."""
    finer = clock.split(parts)
    linearisation = linearise(model, finer, rule) if scheme == "exponential" else None
    no_pattern = np.zeros((0, model.n + model.m), dtype=bool)
    transition = forward_transition(DiscretisedSde(model, finer, SCHEMES[scheme], no_pattern, False, linearisation))
    no_noise = transition.noise_from(np.zeros((model.d, 1)))

    path = [model.settings.initial_state[None]]
    for index, t in enumerate(clock.times[:-1].tolist()):
        x = model.point(path[-1], rule(t, path[-1]))
        states = x[: model.n]
        controls = x[model.n :]
        for part in range(index * parts, (index + 1) * parts):
            transition.step(part, states, controls, no_noise, None, out=states)
        path.append(states.T)
    return np.vstack(path)
