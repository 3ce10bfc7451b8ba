"""The sizes of a sample, from a caller's arguments and the memory that there is."""

from typing import Any, NamedTuple

import numpy as np

from socpkit._controls.clock import Clock
from socpkit._core.arguments import choice, whole_number
from socpkit._core.errors import OptionError, warn
from socpkit._core.memory import require_memory, total_memory
from socpkit._core.types import Rule
from socpkit._engines.noise.source import SMALLEST_BLOCK, question_variance, read_source
from socpkit._engines.rates import modes_along
from socpkit._engines.sampled.discretisation import ENGINES, Discretisation
from socpkit._engines.sampled.path_grid import path_grid
from socpkit._engines.sampled.problem import FOR_TAILS
from socpkit._engines.schemes import SCHEMES
from socpkit._engines.schemes.moments import holds
from socpkit._engines.steps import (
    MOST_STEPS,
    between_edges,
    explicit_steps,
    graded,
    resolving_clock,
    starting_modes,
    stiffness,
)
from socpkit.problems._checked import Model
from socpkit.problems._edges import SHORTEST

_HELD_PATHS, _PER_ARRIVAL = 8192, 10  # whose jumps may be kept at once, and the numbers that sort and place each
FEWEST_IN_TAIL, _USUAL_IN_TAIL = 50, 200  # paths: a measure is then good to a seventh of its spread, or half that
_MOST_FOR_TAIL = 500_000
_JUMPS_PER_STEP = 20  # with fewer, a schedule bets on the steps in which none happened to arrive
_RARE = 0.1  # the chance of a jump, below which too few paths could miss it
_FAIR_FLOATS = 2**25  # of outputs, for paths of our choosing
_OUTPUT_COPIES = 5  # that a solve holds of all the paths' outputs
_BOOKKEEPING = 300  # floats for each step, whatever the paths
_MOST_PER_ROW = 4  # steps that we may choose for each row of a long table


class Usual(NamedTuple):
    """What stands for the arguments that were left out."""

    steps: int  # at least
    paths: int
    schemes: tuple[str, ...] = tuple(SCHEMES)  # the first, unless the model is stiff and the exponential one is there
    uneven: bool = True  # whether we may choose uneven steps
    rows: int | None = None  # of a first guess that has one for each step
    rule: Rule | None = None  # along whose path the model may be stiff, if it is not so at the start


def read_sampling(model: Model, given: Any, usual: Usual) -> Discretisation:
    """`given` has the caller's arguments as attributes."""
    steps = None if given.steps is None else whole_number("steps", given.steps)
    paths = None if given.paths is None else whole_number("paths", given.paths)
    if steps:  # before the grid itself is made
        require_memory(_BOOKKEEPING * steps, f"{steps:,} steps", "Lower steps.")
    coarsest = between_edges(model) if given.times is None else _read_times(given.times, model.settings.horizon)
    if missed := [t for t in model.instants if not holds(coarsest, np.array(t))]:
        raise OptionError(
            f"path_constraint applies at the instant t = {missed[0]:g}, where no step ends. Add that to times."
        )
    clock = coarsest.at_least(steps) if steps else None if given.times is None else coarsest
    source, rows = read_source(given.noise, clock.steps if clock else usual.rows, paths, model.d), usual.rows
    if not isinstance(source, str):
        rows, paths = source.shape[:2]
    clock, scheme = _clock_and_scheme(
        model, clock or (_with_rows(coarsest, rows) if rows else None), given.scheme, usual
    )
    if not isinstance(source, str):
        question_variance(source, clock.lengths)
    seed, engine = whole_number("seed", given.seed, least=0), choice("engine", given.engine, ENGINES)
    return Discretisation(clock, scheme, source, paths or usual.paths, seed, given.n_jobs, engine=engine)


def _clock_and_scheme(model: Model, clock: Clock | None, scheme: Any, usual: Usual) -> tuple[Clock, str]:
    """Where the steps are ours to choose, explicit ones are kept for as long as a modest number will do."""
    may_stiffen = scheme is None and "exponential" in usual.schemes
    scheme = usual.schemes[0] if scheme is None else choice("scheme", scheme, SCHEMES)
    if clock and not may_stiffen:
        return clock, scheme
    modes = starting_modes(model)
    met = np.r_[modes, modes_along(model, usual.rule)] if may_stiffen and usual.rule else modes
    if clock is None:
        many = may_stiffen and explicit_steps(modes, model.settings.horizon) > MOST_STEPS
        exponential = scheme == "exponential" or (
            many and stiffness(modes, between_edges(model).at_least(usual.steps)) > 1
        )
        clock = resolving_clock(model, usual.steps, modes, exponential)
        if exponential:
            return graded(clock, modes, model.edges) if usual.uneven else clock, "exponential"
    return clock, "exponential" if may_stiffen and stiffness(met, clock) > 1 else scheme


def _read_times(given: Any, horizon: float) -> Clock:
    try:
        times = np.array(given, dtype=float) if np.asarray(given).dtype.kind in "iuf" else np.zeros(0)
    except (TypeError, ValueError):
        times = np.zeros(0)
    if times.ndim != 1 or len(times) < 2 or not np.isfinite(times).all():
        raise OptionError(
            f"times must list the ends of the steps in the model's time, as in [0, {horizon / 4:g}, {horizon:g}]."
        )
    if np.abs(times[[0, -1]] - [0, horizon]).max() > SHORTEST * horizon:
        raise OptionError(
            f"times runs from {times[0]:g} to {times[-1]:g}, but must start at 0 and end at the horizon, {horizon:g}."
        )
    times[[0, -1]] = 0, horizon
    if len(close := np.flatnonzero(np.diff(times) < SHORTEST * horizon)):
        raise OptionError(
            f"times must rise by at least {SHORTEST:g} of the horizon at each step, but goes from "
            f"{times[close[0]]:.10g} to {times[close[0] + 1]:.10g}. Sort them, and drop any repeats."
        )
    return Clock.of(times)


def _with_rows(coarsest: Clock, rows: int) -> Clock:
    """The grid for an array that has a row for each step."""
    if (clock := coarsest.exactly(rows)) is None:
        raise OptionError(
            f"An array with a row for each of {rows:,} steps does not fit a grid that holds the tables' edges, such as "
            f"one of {coarsest.at_least(rows).steps:,} steps. Say when its rows begin and end, with times=."
        )
    return clock


def paths_to_solve(model: Model, clock: Clock, usual: int) -> int:
    """More for a tail, and for a rare jump that they can show, as far as the rows of a path constraint leave room."""
    needed = _USUAL_IN_TAIL / model.tail
    if model.rarest_jump < 1 and model.rarest_jump * _MOST_FOR_TAIL >= FEWEST_IN_TAIL:
        needed = max(needed, max(_USUAL_IN_TAIL, _JUMPS_PER_STEP * clock.steps) / model.rarest_jump)
    wanted = max(usual * (FOR_TAILS if model.tail < 1 else 1), min(round(needed, -3), _MOST_FOR_TAIL))
    return int(min(wanted, max(usual, round(_FAIR_FLOATS / _outputs(model, clock), -3))))


def question_tail(model: Model, paths: int) -> None:
    if (seen := model.tail * paths) < FEWEST_IN_TAIL and model.tail < 1:
        warn(
            f"Too few paths for a tail: about {seen:.3g} of {paths:,} lie in the {100 * model.tail:.3g}% on which a "
            f"measure rests, so the answer will be rough. Set paths to at least {_USUAL_IN_TAIL / model.tail:,.0f}."
        )
    elif unseen := unseen_jumps(model, paths, FEWEST_IN_TAIL):
        warn(unseen)


def unseen_jumps(model: Model, paths: int, fewest: float) -> str:
    if (seen := model.rarest_jump * paths) >= fewest or model.rarest_jump > _RARE:
        return ""
    enough = round(_USUAL_IN_TAIL / model.rarest_jump, -3)
    return (
        f"Too few paths for a rare jump: about {seen:.2g} of {paths:,} meet it. Set paths to at least "
        f"{enough:,.0f}, or use only Mean, Variance, Entropic and CVaR, under which rare jumps are oversampled."
    )


def too_averse(effective: float, paths: int, fewest: float) -> str:
    return (effective < fewest) * (
        f"An entropic measure rests on the worst {max(effective, 1):.0f} or so of {paths:,} paths, so it comes out too "
        f"low, by more than its error shows. Keep aversion times the outcome's deviation below 2, or use "
        f"Mean() + aversion / 2 * Variance(), which is the same for a normal outcome."
    )


def _outputs(model: Model, clock: Clock) -> int:
    return 1 + model.k + len(path_grid(model, clock))


def require_outputs_fit(model: Model, discretisation: Discretisation) -> None:
    if len(model.path):
        what = f"A path constraint at {discretisation.clock.steps + 1:,} times on {discretisation.paths:,} paths"
        require_memory(
            _OUTPUT_COPIES * _outputs(model, discretisation.clock) * discretisation.paths, what, "Lower paths or steps."
        )


def require_paths_fit(model: Model, discretisation: Discretisation, copies: int) -> None:
    """Refuse a run that cannot hold `copies` of all its paths. With none, it holds one small block at a time."""
    steps, paths = discretisation.clock.steps, discretisation.paths
    sizes = f"{steps:,} steps x {paths:,} paths x {model.n:,} state(s)"
    cure = "Lower paths or steps." + " For fewer steps than a table has rows, pass times=." * bool(len(model.edges))
    require_memory(steps * _floats_per_step(model, paths, copies) + paths / 16, sizes, cure)
    arrivals = sum(source.rate for source in model.settings.jumps) * model.settings.horizon
    floats = arrivals * min(paths, _HELD_PATHS) * (_PER_ARRIVAL + model.n + model.m + 2 * len(model.settings.jumps))
    cure = "Lower paths, or replace such frequent jumps by a drift and a diffusion of the same mean and variance."
    require_memory(floats, f"{arrivals:,.0f} jumps on each of {paths:,} paths", cure)


def most_steps(model: Model, paths: int, copies: int) -> int:
    """As many as we would choose, if they fit in half of the memory."""
    wanted = max(MOST_STEPS, _MOST_PER_ROW * (1 + len(model.edges)))
    rows = 2 * len(model.path)  # of each step
    floats = _floats_per_step(model, paths, copies) + _OUTPUT_COPIES * paths * rows
    return max(1, min(wanted, total_memory() // (16 * floats)))


def _floats_per_step(model: Model, paths: int, copies: int) -> int:
    """Only a solve holds the rows of a path constraint for all the paths, which `require_outputs_fit` counts."""
    block = min(paths, SMALLEST_BLOCK)
    rows = 2 * len(model.path)
    return (copies * paths + 8 * block) * (model.n + model.m + model.d) + _OUTPUT_COPIES * block * rows + _BOOKKEEPING
