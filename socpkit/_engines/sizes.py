"""The sizes of a sample: its steps and its paths, from a caller's arguments, the model's needs and the memory.

`solve`, `simulate` and `evaluate` all use this module, which has three parts:

- `read_sampling` turns the arguments `steps`, `times`, `paths`, `noise`, `scheme`, `seed`, `engine` and `n_jobs` into a
  `Discretisation`. It chooses whatever was left out, with the help of `steps.py`.
- A measure of a tail, or a rare jump, rests on a few of the paths. Some functions ask for more paths then, or explain
  that there are too few.
- The last functions refuse a run that would not fit in memory, before it starts.

There are n states, m controls, d Brownian motions and k constraints on totals. The *edges* of a model's tables are the
times at which their rows begin.
"""

from typing import Any, NamedTuple

import numpy as np

from socpkit._controls.clock import Clock
from socpkit._core.arguments import choice, whole_number
from socpkit._core.errors import OptionError, warn
from socpkit._core.memory import require_memory, total_memory
from socpkit._core.types import Array, Rule
from socpkit._engines.limit_scheme import limits_need_euler
from socpkit._engines.noise.source import TUNING as NOISE_TUNING
from socpkit._engines.noise.source import read_source, warn_of_odd_variance
from socpkit._engines.rates import closed_loop_modes, modes_along
from socpkit._engines.sampled.discretisation import ENGINES, NO_SCHEME, Discretisation
from socpkit._engines.sampled.path_grid import path_grid
from socpkit._engines.sampled.problem import FOR_TAILS
from socpkit._engines.schemes import SCHEMES
from socpkit._engines.schemes.evaluation_times import are_step_ends
from socpkit._engines.steps import TUNING as STEPS_TUNING
from socpkit._engines.steps import (
    clock_through_edges,
    explicit_steps,
    graded_clock,
    resolving_clock,
    starting_modes,
    stationary_clock,
    stiffness,
)
from socpkit.problems._breakpoints import MIN_STEP_FRACTION
from socpkit.problems._checked import Model


class SizesTuning(NamedTuple):
    """The numbers of paths that rare events need, and the estimates of memory.

    Attributes
    ----------
    fewest_in_tail : int
        The paths in a tail below which a warning is given. A measure is then good to a seventh of its spread.
    wanted_in_tail : int
        The paths in a tail that are aimed for, which halve that error.
    most_paths : int
        The most paths that are chosen for the sake of a tail or a jump.
    jumps_per_step : int
        The arrivals of a rare jump that are aimed for in each step. With fewer, a schedule bets on the steps in which
        none happened to arrive.
    rare_jump : float
        The probability of a jump below which too few paths could miss it.
    most_output_floats : int
        The floats that the outputs of all paths may take, when the number of paths is ours to choose.
    steps_per_row : int
        The most steps that may be chosen for each row of a long table.
    output_copies : int
        The copies of all the paths' outputs that a solve holds.
    block_copies : int
        The copies of one block's trajectory that a pass holds.
    bookkeeping_floats : int
        The floats that each step takes, whatever the number of paths.
    floats_per_arrival : int
        The numbers that sort and place one jump.
    """

    fewest_in_tail: int = 50
    wanted_in_tail: int = 200
    most_paths: int = 500_000
    jumps_per_step: int = 20
    rare_jump: float = 0.1
    most_output_floats: int = 2**25
    steps_per_row: int = 4
    output_copies: int = 5
    block_copies: int = 8
    bookkeeping_floats: int = 300
    floats_per_arrival: int = 10


TUNING = SizesTuning()

FEWEST_IN_TAIL = TUNING.fewest_in_tail  # an evaluation warns at the same number as a solve


class SamplingDefaults(NamedTuple):
    """The defaults for the arguments that a caller left out."""

    steps: int  # the fewest: the model may need more
    paths: int
    schemes: tuple[str, ...] = tuple(SCHEMES)  # the first is used, or "exponential" if it is listed and the model stiff
    uneven: bool = True  # whether steps of different lengths may be chosen
    rows: int | None = None  # of a first guess that has a row for each step
    rule: Rule | None = None  # a control along whose path the model may be stiff, even if it is not so at the start
    step_share: float = 1.0  # of the longest step that a stationary problem allows
    policy: Rule | None = None  # whose feedback that step must follow too


def read_sampling(model: Model, given: Any, defaults: SamplingDefaults) -> Discretisation:
    """Return the discretisation for the caller's arguments, which are the attributes of `given`."""
    steps = None if given.steps is None else whole_number("steps", given.steps)
    paths = None if given.paths is None else whole_number("paths", given.paths)
    if steps is not None:  # before the grid itself is made
        require_memory(TUNING.bookkeeping_floats * steps, f"{steps:,} steps", "Lower steps.")

    if model.settings.discrete_time:
        return _sampling_of_stages(model, given, steps, paths, defaults)

    coarsest = _coarsest_clock(model, given.times)
    clock = None
    if steps is not None:
        clock = coarsest.at_least(steps)
    elif given.times is not None:
        clock = coarsest

    # If nothing else sets the steps, an array of increments or a first guess does so by its rows.
    rows = defaults.rows
    source = read_source(given.noise, rows if clock is None else clock.steps, paths, model.d)
    if not isinstance(source, str):
        rows, paths = source.shape[:2]
    if clock is None and rows:
        clock = _clock_for_rows(coarsest, rows)

    clock, scheme = _clock_and_scheme(model, clock, given.scheme, defaults)
    if not isinstance(source, str):
        warn_of_odd_variance(source, clock.lengths)
    return _discretisation(clock, scheme, source, paths or defaults.paths, given)


def _sampling_of_stages(
    model: Model, given: Any, steps: int | None, paths: int | None, defaults: SamplingDefaults
) -> Discretisation:
    """Return the discretisation of a problem in discrete time, whose steps are its stages."""
    horizon = model.settings.horizon
    clock = Clock(horizon, int(horizon))
    has_other_times = given.times is not None and not np.array_equal(given.times, clock.times)
    if steps not in (None, clock.steps) or has_other_times or given.scheme not in (None, NO_SCHEME):
        if model.settings.endless:
            raise OptionError(
                "A DiscreteTimeProblem takes one step for each stage, so leave steps, times and scheme out. To say how "
                "long one with no end should run, pass horizon to simulate or evaluate."
            )
        raise OptionError(
            f"A DiscreteTimeProblem takes one step for each of its {clock.steps:,} stages, by its own transition. "
            f"Leave steps, times and scheme out."
        )
    assert model.settings.shocks is not None
    source = read_source(given.noise, clock.steps, paths, model.settings.shocks.at(0).width)
    if not isinstance(source, str):
        return _discretisation(clock, NO_SCHEME, source, source.shape[1], given)
    discretisation = _discretisation(clock, NO_SCHEME, source, paths or defaults.paths, given)
    histories = model.settings.histories
    if histories is None:
        return discretisation
    # No path is run twice, which would make the standard errors too small.
    return discretisation.along(histories.picked(np.arange(len(histories))[:paths]))


def _discretisation(clock: Clock, scheme: str, source: str | Array, paths: int, given: Any) -> Discretisation:
    seed = whole_number("seed", given.seed, least=0)
    engine = choice("engine", given.engine, ENGINES)
    return Discretisation(clock, scheme, source, paths, seed, given.n_jobs, engine=engine)


def _coarsest_clock(model: Model, times: Any) -> Clock:
    """Return the grid that all steps must refine: the caller's `times`, or else the edges of the model's tables."""
    clock = clock_through_edges(model) if times is None else _read_times(times, model)
    if model.settings.stationary and not clock.even:
        raise OptionError("A problem with no end and no period takes equal steps. Pass steps, and leave times out.")
    for t in model.instants:
        if not are_step_ends(clock, np.array(t)):
            raise OptionError(
                f"path_constraint applies at the instant t = {t:g}, where no step ends. Add that to times."
            )
    return clock


def _read_times(given: Any, model: Model) -> Clock:
    """Return the grid for the caller's `times` argument, or raise an error that says what is wrong with it."""
    horizon = model.settings.horizon
    times = _as_floats(given)
    if times is None or times.ndim != 1 or len(times) < 2 or not np.isfinite(times).all():
        raise OptionError(
            f"times must list the ends of the steps in the model's time, as in [0, {horizon / 4:g}, {horizon:g}]."
        )
    if model.settings.stationary and times[-1] > 0:  # Its steps repeat after any time.
        horizon = float(times[-1])
    if max(abs(times[0]), abs(times[-1] - horizon)) > MIN_STEP_FRACTION * horizon:
        raise OptionError(
            f"times runs from {times[0]:g} to {times[-1]:g}, but must start at 0 and end at the horizon, {horizon:g}."
        )
    times[0] = 0
    times[-1] = horizon

    too_short = np.flatnonzero(np.diff(times) < MIN_STEP_FRACTION * horizon)
    if len(too_short):
        step = too_short[0]
        raise OptionError(
            f"times must rise by at least {MIN_STEP_FRACTION:g} of the horizon at each step, but goes from "
            f"{times[step]:.10g} to {times[step + 1]:.10g}. Sort them, and drop any repeats."
        )
    return Clock.of(times)


def _as_floats(given: Any) -> Array | None:
    """Return a new array of floats, or `None` if these are not plain numbers. Dates and strings are not converted."""
    try:
        return np.array(given, dtype=float) if np.asarray(given).dtype.kind in "iuf" else None
    except (TypeError, ValueError):
        return None


def _clock_for_rows(coarsest: Clock, rows: int) -> Clock:
    """Return the grid for an array that has a row for each step."""
    clock = coarsest.exactly(rows)
    if clock is None:
        raise OptionError(
            f"An array with a row for each of {rows:,} steps does not fit a grid that holds the tables' edges, such as "
            f"one of {coarsest.at_least(rows).steps:,} steps. Say when its rows begin and end, with times=."
        )
    return clock


def _clock_and_scheme(
    model: Model, clock: Clock | None, given_scheme: Any, defaults: SamplingDefaults
) -> tuple[Clock, str]:
    """Return the grid and the scheme, and choose either one if it is `None`.

    Explicit steps are cheaper, so they are kept as long as they are stable, or a modest number of them would be.
    """
    if given_scheme is None and "euler" in defaults.schemes and limits_need_euler(model):
        given_scheme = "euler"
    may_switch = given_scheme is None and "exponential" in defaults.schemes
    scheme = defaults.schemes[0] if given_scheme is None else choice("scheme", given_scheme, SCHEMES)
    if clock is not None and not may_switch:
        return clock, scheme

    modes = starting_modes(model)
    all_modes = modes
    if may_switch and defaults.rule is not None:
        all_modes = np.concatenate([modes, modes_along(model, defaults.rule)])

    if clock is None and model.settings.stationary:
        if defaults.policy is not None:
            modes = np.concatenate([modes, closed_loop_modes(model, defaults.policy)])
        clock = stationary_clock(model, modes, defaults.step_share)
    if clock is None:
        if scheme == "exponential" or (may_switch and _needs_too_many_explicit_steps(model, modes, defaults.steps)):
            clock = resolving_clock(model, defaults.steps, modes, exponential=True)
            if defaults.uneven:
                clock = graded_clock(clock, modes, model.edges)
            return clock, "exponential"
        clock = resolving_clock(model, defaults.steps, modes, exponential=False)

    if may_switch and stiffness(all_modes, clock) > 1:
        scheme = "exponential"
    return clock, scheme


def _needs_too_many_explicit_steps(model: Model, modes: Array, least_steps: int) -> bool:
    """Return whether following the modes would take too many steps, and the usual number would be unstable."""
    if explicit_steps(modes, model.settings.horizon) <= STEPS_TUNING.most_steps:
        return False
    return stiffness(modes, clock_through_edges(model).at_least(least_steps)) > 1


# Paths for rare events. `model.tail` is the least share of the paths on which a measure rests, and `model.rarest_jump`
# is the least probability that a path meets a source of jumps. Each is 1 if there is nothing of the kind.


def paths_to_solve(model: Model, clock: Clock, default: int) -> int:
    """Return the paths for a solve: the `default`, or more for a tail or a rare jump, as far as their outputs fit."""
    needed = TUNING.wanted_in_tail / model.tail
    jump_can_be_seen = model.rarest_jump * TUNING.most_paths >= TUNING.fewest_in_tail
    if model.rarest_jump < 1 and jump_can_be_seen:
        wanted_jumps = max(TUNING.wanted_in_tail, TUNING.jumps_per_step * clock.steps)
        needed = max(needed, wanted_jumps / model.rarest_jump)

    fewest = default * FOR_TAILS if model.tail < 1 else default
    wanted = max(fewest, min(round(needed, -3), TUNING.most_paths))
    fitting = round(TUNING.most_output_floats / _outputs_per_path(model, clock), -3)
    return int(min(wanted, max(default, fitting)))


def warn_of_too_few_paths(model: Model, paths: int) -> None:
    """Warn if too few of the paths lie in a measure's tail, or meet a rare jump."""
    in_tail = model.tail * paths
    if model.tail < 1 and in_tail < TUNING.fewest_in_tail:
        enough = TUNING.wanted_in_tail / model.tail
        cure = f"Set paths to at least {enough:,.0f}."
        if model.settings.histories is not None:
            cure = "The paths are the histories, so give more of them or widen the tail."
        warn(
            f"Too few paths for a tail: about {in_tail:.3g} of {paths:,} lie in the {100 * model.tail:.3g}% on which a "
            f"measure rests, so the answer will be rough. {cure}"
        )
        return
    message = rare_jump_message(model, paths, TUNING.fewest_in_tail)
    if message:
        warn(message)


def rare_jump_message(model: Model, paths: int, fewest: float) -> str:
    """Return a message if under `fewest` of the paths meet a rare jump, and otherwise an empty string."""
    with_jump = model.rarest_jump * paths
    if with_jump >= fewest or model.rarest_jump > TUNING.rare_jump:
        return ""
    enough = round(TUNING.wanted_in_tail / model.rarest_jump, -3)
    return (
        f"Too few paths for a rare jump: about {with_jump:.2g} of {paths:,} meet it. Set paths to at least "
        f"{enough:,.0f}, or use only Mean, Variance, Entropic and CVaR, under which rare jumps are oversampled."
    )


def aversion_message(effective_paths: float, paths: int, fewest: float) -> str:
    """Return a message if an entropic measure rests on under `fewest` of the paths, and otherwise an empty string."""
    if not effective_paths < fewest:
        return ""
    return (
        f"An entropic measure rests on the worst {max(effective_paths, 1):.0f} or so of {paths:,} paths, so it comes "
        f"out too low, by more than its error shows. Keep aversion times the outcome's deviation below 2, or use "
        f"Mean() + aversion / 2 * Variance(), which is the same for a normal outcome."
    )


# Memory, counted in floats.


def require_outputs_fit(model: Model, discretisation: Discretisation) -> None:
    """Refuse a solve that cannot hold the values of its path constraint, at all times and on all paths."""
    if not len(model.path):
        return
    clock = discretisation.clock
    floats = TUNING.output_copies * _outputs_per_path(model, clock) * discretisation.paths
    subject = f"A path constraint at {clock.steps + 1:,} times on {discretisation.paths:,} paths"
    require_memory(floats, subject, "Lower paths or steps.")


def require_paths_fit(model: Model, discretisation: Discretisation, copies: int) -> None:
    """Refuse a run that cannot hold so many `copies` of all its paths. With none, it holds one block at a time."""
    steps = discretisation.clock.steps
    paths = discretisation.paths
    floats = steps * _floats_per_step(model, paths, copies) + paths / 16  # the last term is for the list of blocks
    cure = "Lower paths or steps."
    if len(model.edges):
        cure += " For fewer steps than a table has rows, pass times=."
    require_memory(floats, f"{steps:,} steps x {paths:,} paths x {model.n:,} state(s)", cure)

    sources = model.settings.jumps
    arrivals_per_path = sum(source.rate for source in sources) * model.settings.horizon
    floats_per_arrival = TUNING.floats_per_arrival + model.n + model.m + 2 * len(sources)
    require_memory(
        arrivals_per_path * min(paths, NOISE_TUNING.largest_block) * floats_per_arrival,
        f"{arrivals_per_path:,.0f} jumps on each of {paths:,} paths",
        "Lower paths, or replace such frequent jumps by a drift and a diffusion of the same mean and variance.",
    )


def most_steps(model: Model, paths: int, copies: int) -> int:
    """Return the most steps to which a solve may refine its grid by itself. They fit in half of the memory."""
    wanted = max(STEPS_TUNING.most_steps, TUNING.steps_per_row * (1 + len(model.edges)))
    path_constraint_floats = TUNING.output_copies * paths * _path_outputs_per_step(model)
    bytes_per_step = 8 * (_floats_per_step(model, paths, copies) + path_constraint_floats)
    return max(1, min(wanted, total_memory() // (2 * bytes_per_step)))


def _outputs_per_path(model: Model, clock: Clock) -> int:
    return 1 + model.k + len(path_grid(model, clock))


def _path_outputs_per_step(model: Model) -> int:
    return 2 * len(model.path)  # each column of the path constraint, at both ends of the step


def _floats_per_step(model: Model, paths: int, copies: int) -> int:
    """Return the floats that a run holds for each step, with the path constraint counted for one block alone."""
    block = min(paths, NOISE_TUNING.smallest_block)
    trajectories = (copies * paths + TUNING.block_copies * block) * (model.n + model.m + model.d)
    path_constraint = TUNING.output_copies * block * _path_outputs_per_step(model)
    return trajectories + path_constraint + TUNING.bookkeeping_floats
