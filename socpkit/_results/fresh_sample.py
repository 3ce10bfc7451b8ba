"""Set a problem up on new noise, in order to run controls that are already known.

`simulate`, `evaluate` and `assess` call `fresh_sample`. It turns their policies into rules, which are the functions
that an engine runs, and fills in whatever the user left out. A `Solution` brings its own time grid and its own scheme,
so that its figures differ from those of its solve by sampling error alone. For a plain function, the grid is refined
until the model is resolved along that function's path.
"""

import math
from typing import Any, NamedTuple

import attrs
import numpy as np
from numpy.typing import ArrayLike

from socpkit._bellman.martingale import adds_up_over_stages
from socpkit._bellman.policy import ValuePolicy
from socpkit._core.arguments import is_real
from socpkit._core.errors import ProblemError
from socpkit._core.registry import resolve
from socpkit._core.types import Array, Rule
from socpkit._core.workers import check_jobs
from socpkit._engines import sample_to_simulate
from socpkit._engines.default_steps import refine_steps
from socpkit._engines.noise.source import read_source
from socpkit._engines.sampled.discretisation import NO_SCHEME
from socpkit._engines.sampled.problem import SampledProblem
from socpkit._engines.sizes import SamplingDefaults, read_sampling, require_paths_fit
from socpkit._engines.steps import clock_through
from socpkit._results.as_rule import as_policy
from socpkit._results.solution import Solution
from socpkit.problems._checked import Model
from socpkit.problems._endless import Criterion
from socpkit.problems._histories import Histories, check_stages
from socpkit.problems._scenarios import Scenarios

_TRAPEZOID_SOLVER = "gradient_projection"  # Its Euler steps sum the running terms by the trapezoid rule.


class FreshSampleTuning(NamedTuple):
    """The default sizes of `simulate` and `evaluate`. Their docstrings quote these.

    Attributes
    ----------
    steps : int
        The fewest steps on which a plain function is run.
    paths_to_simulate : int
        All of these paths are returned, so they are few.
    paths_to_evaluate : int
        These give a mean to about 0.3% of the outcome's standard deviation.
    controlled_paths : int
        With a control variate, these give a far smaller error than those, though each costs more.
    endless_paths, controlled_endless_paths : int
        The same two for a problem with no end, whose paths are long.
    stationary_step_share : float
        A function's step in a problem with no end and no period, as a share of the first step of a solve.
    most_cut_off : float
        The greatest discount at a `horizon`, at which the value of a problem with no end is still a control variate.
    paths_in_tail : int
        If a measure rests on a rare tail, the paths are raised until this many lie in it.
    most_paths : int
        The limit on that rise, for the sake of time.
    """

    steps: int = 100
    paths_to_simulate: int = 1000
    paths_to_evaluate: int = 100_000
    controlled_paths: int = 10_000
    endless_paths: int = 4000
    controlled_endless_paths: int = 256
    stationary_step_share: float = 0.05
    most_cut_off: float = 0.1
    paths_in_tail: int = 500
    most_paths: int = 2_000_000


TUNING = FreshSampleTuning()


@attrs.frozen(eq=False, kw_only=True)
class SimulationArguments:
    """The arguments of `simulate` or `evaluate` that set the grid and the noise, unchecked. None asks for a default."""

    steps: int | None = None
    times: ArrayLike | None = None
    paths: int | None = None
    seed: int = 0
    scheme: str | None = None
    noise: Any = "antithetic"  # a name, or increments (steps, paths, d)
    n_jobs: int = 1
    engine: str = "auto"
    horizon: Any = None
    scenarios: Scenarios | None = None  # of a back-test, whose shocks are also the `noise`


def fresh_sample(
    problem: Any, policies: list[Any], arguments: SimulationArguments, keep_paths: bool = False
) -> tuple[SampledProblem, list[Rule]]:
    """Return the problem on noise that no solve has seen, and a rule for each of the policies.

    With `keep_paths` the user will see the paths, so they must all be equally likely and fit in memory together.
    Otherwise rare jumps may be oversampled, with weights to make up for that.
    """
    solutions = [policy for policy in policies if isinstance(policy, Solution)]
    grids = (arguments.steps, arguments.times, *(solution.times for solution in solutions))
    model = Model.of(resolve("problems", problem), grids)
    histories = None if arguments.scenarios is None else _histories_for(model, arguments.scenarios)
    rules = [as_policy(policy, model) for policy in policies]

    arguments = attrs.evolve(arguments, n_jobs=check_jobs(arguments.n_jobs))
    noise_kind = arguments.noise if isinstance(arguments.noise, str) else "given"
    if model.settings.endless and noise_kind == "given":  # The sample covers one period, and the noise a whole run.
        arguments = attrs.evolve(arguments, noise="plain", paths=_given_paths(model, arguments))
    if solutions:
        times = _times_for(solutions, arguments)
        scheme = _scheme_for(solutions, arguments)
        arguments = attrs.evolve(arguments, times=times, scheme=scheme)
    is_controlled = all(control_variate_of(policy, model, noise_kind, arguments.horizon) for policy in policies)
    defaults = SamplingDefaults(
        TUNING.steps,
        _default_paths(model, keep_paths, is_controlled),
        rule=None if model.restricts_paths or model.settings.stationary else rules[0],
        step_share=TUNING.stationary_step_share,
        policy=rules[0],
    )
    discretisation = read_sampling(model, arguments, defaults)

    if histories is not None:
        # The sample of a problem with no end covers one period, so its shocks are only those of the trial runs.
        stages = np.arange(discretisation.clock.steps) % histories.shocks.shape[1]
        discretisation = discretisation.along(attrs.evolve(histories, shocks=histories.shocks[:, stages]))

    trapezoids = discretisation.scheme == "euler" and bool(solutions) and solutions[0].solver == _TRAPEZOID_SOLVER
    discretisation = attrs.evolve(discretisation, oversample_jumps=not keep_paths, trapezoids=trapezoids)
    grid_is_free = arguments.steps is None and arguments.times is None and isinstance(arguments.noise, str)
    if grid_is_free and not (model.settings.discrete_time or model.settings.stationary):
        for rule in rules:
            discretisation = refine_steps(model, discretisation, rule, keep_scheme=arguments.scheme is not None)

    require_paths_fit(model, discretisation, copies=2 if keep_paths else 0)
    return sample_to_simulate(model, discretisation, rules), rules


def _histories_for(model: Model, scenarios: Scenarios) -> Histories:
    """Return the histories of a back-test, or raise a `ProblemError` if they do not suit the problem."""
    settings = model.settings
    if settings.discrete_time and not settings.endless:
        check_stages(scenarios, settings.horizon)
    width = _width_of_noise(model)
    if scenarios.shocks.shape[2] != width:
        raise ProblemError(
            f"The Scenarios have {scenarios.shocks.shape[2]} column(s) at each stage, but the problem's noise has "
            f"{width}. Make them agree."
        )
    histories = Histories.of(scenarios, settings.state_names, settings.initial_state, settings.start)
    if settings.histories is None:
        return histories
    own_names = settings.histories.column_names
    if own_names != histories.column_names and sorted(own_names) == sorted(histories.column_names):
        raise ProblemError(
            f"The Scenarios have the columns {list(histories.column_names)!s:.200}, but the problem's own have "
            f"{list(own_names)!s:.200}. Put them in that order."
        )
    for state in settings.histories.own_starts:
        if state not in histories.own_starts:
            raise ProblemError(
                f"The problem's own Scenarios give each history its initial {settings.state_names[state]!r}, and "
                f"these do not. Make both in the same way, with the same seen_as or initial_states."
            )
    return histories


def control_variate_of(policy: Any, model: Model, noise_kind: str, horizon: Any = None) -> ValuePolicy | None:
    """Return the value function of a solution, if it can serve as a control variate on this model and this noise."""
    values = policy._value_policy if isinstance(policy, Solution) else None
    if values is None or noise_kind == "given" or model.jump is not None or len(model.path) > 0:
        return None
    is_total = model.criterion in (Criterion.DISCOUNTED, Criterion.UNTIL_END)
    is_cut_off = is_total and is_real(horizon) and 0 < horizon < math.inf
    if is_cut_off and math.exp(-model.settings.discount_rate * horizon) > TUNING.most_cut_off:
        return None  # The value varies with all that comes after the horizon too, which would only add noise.
    return values if values.weights.shape[1] == 1 + model.k and adds_up_over_stages(model) else None


def on_numpy_engine(sample: SampledProblem, rules: list[Rule]) -> SampledProblem:
    """Return the same sample on the NumPy engine, after a run that was not finite.

    That helps only if compiled code was at fault. If the model itself fails, raise a `NumericalError` instead.
    """
    suspects = [rule for rule in rules if not np.isfinite(sample.means(rule)).all()]
    if not suspects:
        suspects = rules[:1]
    for rule in suspects:
        if not sample.engine_is_at_fault(rule):
            raise sample.failure(rule)
    return sample_to_simulate(sample.model, attrs.evolve(sample.discretisation, engine="numpy"), rules)


def second_order_scheme(*solutions: Solution) -> str:
    """Return the name of a second-order scheme that is stable on the steps of all these solutions.

    Solutions in discrete time have none.
    """
    if solutions[0].scheme == NO_SCHEME:
        return NO_SCHEME
    return "exponential" if _any_is_stiff(*solutions) else "platen"


def _any_is_stiff(*solutions: Solution) -> bool:
    return any(solution.scheme == "exponential" for solution in solutions)


def _width_of_noise(model: Model) -> int:
    shocks = model.settings.shocks
    return model.d if shocks is None else shocks.at(0).width


def _given_paths(model: Model, arguments: SimulationArguments) -> int:
    return np.shape(read_source(arguments.noise, None, arguments.paths, _width_of_noise(model)))[1]


def _default_paths(model: Model, keep_paths: bool, is_controlled: bool) -> int:
    if keep_paths:
        return TUNING.paths_to_simulate
    if model.settings.endless:
        return TUNING.controlled_endless_paths if is_controlled else TUNING.endless_paths
    if is_controlled:
        return TUNING.controlled_paths
    return max(TUNING.paths_to_evaluate, model.paths_for_tail(TUNING.paths_in_tail, TUNING.most_paths))


def _times_for(solutions: list[Solution], arguments: SimulationArguments) -> ArrayLike | None:
    """Return the times on which to run these solutions, or None to leave the grid to the other arguments."""
    if arguments.times is not None:
        return arguments.times

    times: Array
    if all(solution._rule.clock.even for solution in solutions):
        if arguments.steps is not None:
            return None
        times = max((solution.times for solution in solutions), key=len)
    else:
        # Every time at which one of the controls changes is kept. `steps` can only split these further.
        all_times = np.concatenate([solution.times for solution in solutions])
        times = clock_through(all_times, solutions[0].times[-1]).times

    noise_fits = isinstance(arguments.noise, str) or np.shape(arguments.noise)[:1] == (len(times) - 1,)
    return times if noise_fits else None


def _scheme_for(solutions: list[Solution], arguments: SimulationArguments) -> str | None:
    """Return the scheme by which to run these solutions, or None to let the model's stiffness decide."""
    if arguments.scheme is not None:
        return arguments.scheme
    if _any_is_stiff(*solutions):
        return "exponential"
    scheme = solutions[0].scheme
    has_other_grid = arguments.steps is not None or arguments.times is not None
    if scheme == "platen" and has_other_grid:  # Those steps may be too long for an explicit scheme.
        return None
    return scheme
