"""Run a known control on new noise, for its paths, its cost, or its cost against that of another control.

A solve fits its control to its own paths, so its figures are slightly too good. The functions here draw noise from a
stream that no solve uses, whatever the seed. `fresh_sample` chooses the grid and the paths, and an engine runs them.
`simulate` keeps every path. `evaluate` keeps only running sums, so it can afford far more of them.

There are n states, m controls, d Brownian motions, k constraints on totals and j path constraints. An engine's
*outputs* are the cost, the k constraints, and then the *rows*: each path constraint at each end of each step.
"""

import functools
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from socpkit._bellman.endless_policy import EndlessPolicy
from socpkit._bellman.martingale import controlled_totals
from socpkit._bellman.policy import ValuePolicy
from socpkit._core.errors import OptionError, warn
from socpkit._core.progress import bar_for_loops
from socpkit._core.threads import reproducible
from socpkit._core.types import Array, Rule
from socpkit._engines.sampled.path_grid import spread_over_rows, worst_rows
from socpkit._engines.sampled.problem import SampledProblem
from socpkit._engines.sampled.tally import Tally, tally_of_block
from socpkit._engines.sizes import FEWEST_IN_TAIL, aversion_message, warn_of_too_few_paths
from socpkit._engines.trapezoids import trapezoid_bias_message
from socpkit._results.endless import RequestedRun, evaluate_long, simulate_long
from socpkit._results.frames import data_frame
from socpkit._results.fresh_sample import (
    SimulationArguments,
    control_variate_of,
    fresh_sample,
    on_numpy_engine,
    second_order_scheme,
)
from socpkit._results.paths import Simulation as Simulation
from socpkit._results.replay import PathResults
from socpkit._results.report import Report, Reported, counted
from socpkit._results.risk import worst_ticks
from socpkit._results.solution import Solution
from socpkit._storage.tags import with_defaults
from socpkit.problems._histories import Histories
from socpkit.problems._settings import NO_BOUNDS, Bounds


@with_defaults
@attrs.frozen(eq=False)
class Evaluation(Reported):
    """The cost and the constraints of a control on new paths, as `evaluate` returns them.

    Each value is the problem's own measure, with no smoothing. If `evaluate` had a `baseline`, each is a difference.
    The standard errors are those of sampling, and leave out the error of the time step.

    Attributes
    ----------
    cost, cost_error : float
        The cost and its standard error.
    constraint, constraint_error : ndarray, shape (k,)
        The k constraints and their standard errors.
    constraint_names : tuple of str
        Their names.
    steps, paths : int
        The numbers of time steps and of paths that were run.
    times : ndarray, shape (steps + 1,)
        The ends of the steps.
    path_constraint, path_constraint_error : ndarray, shape (steps + 1, j)
        The j path constraints at each of `times`, and their standard errors. Where the steps on either side of a time
        give different values, this is the worse of them.
    """

    cost: float
    cost_error: float
    constraint: Array
    constraint_error: Array
    constraint_names: tuple[str, ...]
    steps: int
    paths: int
    times: Array = attrs.field(default=np.zeros(0), repr=False)
    path_constraint: Array = attrs.field(default=np.zeros((0, 0)), repr=False)
    path_constraint_error: Array = attrs.field(default=np.zeros((0, 0)), repr=False)
    _path: Bounds = attrs.field(default=NO_BOUNDS, repr=False)  # the names and the bounds of the path constraints
    _on_histories: bool = attrs.field(default=False, repr=False)

    @property
    def path_names(self) -> tuple[str, ...]:
        """The names of the j path constraints."""
        return self._path.names

    def to_frame(self) -> Any:
        """Return the table of the report as a data frame. This needs pandas.

        Returns
        -------
        pandas.DataFrame
            A row for the cost and for each constraint, with its `value` and its `standard_error`. A path constraint is
            taken at its worst time.
        """
        names, values, errors = zip(*self._estimates(), strict=True)
        return data_frame([("value", values), ("standard_error", errors)], index=names)

    def _estimates(self) -> list[tuple[str, float, float]]:
        estimates = [("cost", self.cost, self.cost_error)]
        estimates += zip(self.constraint_names, self.constraint, self.constraint_error, strict=True)
        if self.path_names:
            for column, tick in enumerate(worst_ticks(self._path, self.path_constraint)):
                name = f"{self.path_names[column]}, at t = {self.times[tick]:.4g}"
                estimates.append((name, self.path_constraint[tick, column], self.path_constraint_error[tick, column]))
        return estimates

    def _report(self) -> Report:
        """Return the report, whose table has a row for the cost and for each constraint."""
        closing = ["A path constraint is shown at its worst time."] if self.path_names else []
        paths = counted(self.paths, "history" if self._on_histories else "fresh path")
        opening = [f"On {paths} of {counted(self.steps, 'step')}"]
        rows = [(name, value, f"{error:.2g}") for name, value, error in self._estimates()]
        return Report(opening, ("", "value", "standard error"), rows, closing)


def simulate(
    problem: Any,
    policy: Any,
    *,
    steps: int | None = None,
    times: ArrayLike | None = None,
    paths: int | None = None,
    seed: int = 0,
    scheme: str | None = None,
    noise: Any = "antithetic",
    engine: str = "auto",
    horizon: float | None = None,
) -> Simulation:
    """Return paths of the states and the controls under a policy.

    Parameters
    ----------
    problem : Problem, type or str
        The problem, its class, or its registered name.
    policy : Solution or callable
        A solution, or a function `(t, y)` from states `(rows, n)` to controls `(rows, m)`. It is read at the start of
        each step, moved to the nearest control that the bounds and the hard limits allow, and held over the step.
    steps : int, optional
        The number of time steps, which the problem's tables or `times` may raise. By default it is that of an array
        `noise` or of a solution. For a function it is at least 100, and more if the model needs them.
    times : array_like, optional
        The ends of the steps, from 0 to the horizon. By default they are a solution's own, unless those are even and
        `steps` is given. Otherwise the grid holds the times at which the problem's tables change.
    paths : int, optional
        The number of paths, by default 1,000. A problem with no noise has one. Under `Scenarios` the paths are the
        histories in their order, and this is the most that are run.
    seed : int, default 0
        The seed of the noise, which is independent of that of a solve with the same seed.
    scheme : str, optional
        The time-stepping scheme. By default it is a solution's own, or else "platen", or "exponential" if the model is
        stiff on these steps.
    noise : str or array_like, default "antithetic"
        The kind of noise: "antithetic", "plain", "sobol" or "matched". Or the increments of the d Brownian motions,
        with shape `(steps, paths, d)`, or in discrete time the shocks themselves.
    engine : {"auto", "compiled", "numpy"}, default "auto"
        What runs the paths. "auto" compiles the problem if it can.
    horizon : float, optional
        For a problem with no end, the time until which to run. `steps` and `times` then describe one period, or one
        unit of time. By default it is where the discount has fallen to 1%, within 100 to 1,000 steps, or 100 steps if
        there is no discount, and at least two periods.

    Returns
    -------
    Simulation
        The `times` `(steps + 1,)`, the `states` `(steps + 1, paths, n)`, the `controls` `(steps, paths, m)` and the
        `step_costs` `(steps, paths)`.

    Raises
    ------
    OptionError
        If the policy does not fit the problem, an argument is invalid, or the paths would not fit in memory.
    NumericalError
        If a path is not finite. The message names the method, the time and the state.

    See Also
    --------
    evaluate : The cost and the constraints, with standard errors.

    Examples
    --------
    >>> import socpkit
    >>> run = socpkit.simulate("regulator", lambda t, y: -y, steps=20, paths=100, engine="numpy")
    >>> run.states.shape, run.controls.shape
    ((21, 100, 2), (20, 100, 2))
    >>> bool((run.controls == -run.states[:-1]).all())
    True
    """
    arguments = SimulationArguments(
        steps=steps, times=times, paths=paths, seed=seed, scheme=scheme, noise=noise, engine=engine
    )
    with reproducible():
        sample, (rule,) = fresh_sample(problem, [policy], arguments, keep_paths=True)
        plan = RequestedRun.of(sample, horizon, noise) if _has_no_end(sample, horizon) else None
        return simulation_of(sample, checked_replay(sample, rule, plan, with_rows=False))


def checked_replay(
    sample: SampledProblem, rule: Rule, plan: RequestedRun | None = None, with_rows: bool = True
) -> PathResults:
    """Return all the paths, or raise a `NumericalError` if any is not finite. A problem with no end has a `plan`."""
    if plan is not None:
        return simulate_long(sample, rule, plan)
    replay = PathResults.of(sample, rule, with_rows)
    if np.isfinite(replay.outputs).all():
        return replay
    return PathResults.of(on_numpy_engine(sample, [rule]), rule, with_rows)


def simulation_of(sample: SampledProblem, replay: PathResults) -> Simulation:
    """Return the paths with the problem's names, and the labels of any histories."""
    histories = sample.discretisation.histories
    clock = sample.clock
    times = clock.repeated_times(len(replay.controls)) if sample.model.settings.endless else clock.times
    return Simulation(
        times=times,
        states=replay.states,
        controls=replay.controls,
        step_costs=replay.costs[:-1],
        terminal_costs=replay.costs[-1],
        alive=replay.alive,
        state_names=sample.model.settings.state_names,
        control_names=sample.model.controls.names,
        labels=None if histories is None else histories.labels,
    )


def evaluate(
    problem: Any,
    policy: Any,
    *,
    steps: int | None = None,
    times: ArrayLike | None = None,
    paths: int | None = None,
    seed: int = 0,
    scheme: str | None = None,
    noise: Any = "antithetic",
    n_jobs: int = 1,
    baseline: Any = None,
    engine: str = "auto",
    horizon: float | None = None,
    progress: bool | None = None,
) -> Evaluation:
    """Estimate the cost and the constraints of a policy, on noise that no solve has seen.

    The standard errors leave out the error of the time step. A solution is run on its own steps and by its own scheme,
    so pass more `steps` and `scheme="platen"` to come nearer to the system in continuous time.

    A solution that has a value function uses it as a control variate. That brings no bias, and often cuts the standard
    error a hundredfold. To do without it, pass `solution.policy`.

    Parameters
    ----------
    problem : Problem, type or str
        The problem, its class, or its registered name.
    policy : Solution or callable
        A solution, or a function `(t, y)` from states `(rows, n)` to controls `(rows, m)`. It is read at the start of
        each step, moved to the nearest control that the bounds and the hard limits allow, and held over the step.
    steps : int, optional
        The number of time steps, with the same default as in `simulate`.
    times : array_like, optional
        The ends of the steps, from 0 to the horizon, with the same default as in `simulate`.
    paths : int, optional
        The number of paths. By default it is 100,000, or up to 2,000,000 if a measure rests on a rare tail. With
        a control variate it is 10,000. For a problem with no end, those two are 4,000 and 256. Under `Scenarios`
        each history is run at most once.
    seed : int, default 0
        The seed of the noise, which is independent of that of a solve with the same seed.
    scheme : str, optional
        The time-stepping scheme, with the same default as in `simulate`.
    noise : str or array_like, default "antithetic"
        The kind of noise: "antithetic", "plain" or "sobol". Or the increments of the d Brownian motions, with shape
        `(steps, paths, d)`, or in discrete time the shocks themselves.
        "matched" is refused, since it has a bias that no standard error shows.
    n_jobs : int, default 1
        The number of workers, or -1 for one on each core.
    baseline : Solution or callable, optional
        A second policy. Both are then run on the same noise, and the result is `policy` minus `baseline`. Its error is
        usually far below that of two separate runs.
    engine : {"auto", "compiled", "numpy"}, default "auto"
        What runs the paths. "auto" compiles the problem if it can.
    horizon : float, optional
        For a problem with no end, the time until which to run. A total then leaves out all that comes later. By default
        the run lasts until the rest is negligible or follows from states that have settled. A long-run mean is always
        taken over the second half of the run, and its error includes any drift that is left.
    progress : bool, optional
        Whether to show a progress bar. By default one appears for long work on a terminal.

    Returns
    -------
    Evaluation
        The `cost`, the `constraint` `(k,)` and the `path_constraint` `(steps + 1, j)`, each with its standard error.

    Raises
    ------
    OptionError
        If a policy does not fit the problem, or an argument is invalid.
    NumericalError
        If a path is not finite. The message names the method, the time and the state.

    Warns
    -----
    ConvergenceWarning
        If the paths are too few for a tail or a rare jump, or the steps are found to be too coarse. Also if a problem
        has no end, and 20,000 steps do not show its cost, or if a solution is run on the histories of its own fit.

    See Also
    --------
    simulate : The paths themselves.
    assess : The errors of a solution, from both sampling and the time step.

    Examples
    --------
    >>> import socpkit
    >>> sizes = {"steps": 20, "paths": 2000, "engine": "numpy"}
    >>> result = socpkit.evaluate("regulator", lambda t, y: -y, **sizes)
    >>> result.cost_error < 0.05 * result.cost
    True

    Steering towards zero is clearly cheaper than doing nothing.

    >>> change = socpkit.evaluate("regulator", lambda t, y: -y, baseline=lambda t, y: 0.0, **sizes)
    >>> change.cost + 3 * change.cost_error < 0
    True
    """
    if isinstance(noise, str) and noise == "matched":
        raise OptionError('Matching moments brings a bias that no standard error shows. Use noise="sobol" instead.')
    policies = [policy] if baseline is None else [policy, baseline]
    arguments = SimulationArguments(
        steps=steps,
        times=times,
        paths=paths,
        seed=seed,
        scheme=scheme,
        noise=noise,
        n_jobs=n_jobs,
        engine=engine,
        horizon=horizon,
    )
    with reproducible(), bar_for_loops(progress, "evaluate"):
        sample, rules = fresh_sample(problem, policies, arguments)
        if _has_no_end(sample, horizon):
            return _evaluate_with_no_end(sample, policies, rules, arguments)
        _warn_of_fitted_histories(sample, policies)
        if control_variate_of(policy, sample.model, sample.noise.kind) is None:
            warn_of_too_few_paths(sample.model, sample.noise.paths)  # This warns if too few paths will lie in a tail.
        tally = _tally(sample, policies, rules)
        if not np.isfinite(tally.mean).all():
            sample = on_numpy_engine(sample, rules)
            tally = _tally(sample, policies, rules)

        if isinstance(policy, Solution):
            _warn_of_trapezoid_error(policy, sample, rules[0])
        entropic_caveat = aversion_message(tally.effective_paths, tally.paths, FEWEST_IN_TAIL)
        if entropic_caveat:
            warn(entropic_caveat)
    return as_evaluation(sample, tally)


def _has_no_end(sample: SampledProblem, horizon: float | None) -> bool:
    """Return whether the problem is endless. Raise an `OptionError` if it is not, and another `horizon` is given."""
    settings = sample.model.settings
    if not settings.endless and horizon not in (None, settings.horizon):
        raise OptionError(
            f"horizon is for a problem with no end, and this one ends at {settings.horizon:g}. Leave it out, or change "
            f"the problem's own."
        )
    return settings.endless


def _warn_of_fitted_histories(sample: SampledProblem, policies: list[Any]) -> None:
    """Warn if the paths are not the fresh ones that `evaluate` promises."""
    histories = sample.discretisation.histories
    if histories is not None and any(fitted_histories(policy, histories).any() for policy in policies):
        warn(
            "The solution was fitted to these same histories, so their cost flatters it. Its own cost is "
            "cross-validated. Use that, or backtest it on other Scenarios."
        )


def fitted_histories(policy: Any, histories: Histories) -> Array:
    """Return for each of the histories whether the policy is a solution that was fitted to it."""
    policy = getattr(policy, "__self__", policy)  # It may be the method `solution.policy`.
    if not isinstance(policy, Solution) or policy._history_checksums is None:
        return np.zeros(len(histories), dtype=bool)
    return np.isin(histories.checksums(), policy._history_checksums)


def _evaluate_with_no_end(
    sample: SampledProblem, policies: list[Any], rules: list[Rule], arguments: SimulationArguments
) -> Evaluation:
    plan = RequestedRun.of(sample, arguments.horizon, arguments.noise)
    noise_kind = sample.noise.kind if plan.given is None else "given"
    variates = [control_variate_of(policy, sample.model, noise_kind, arguments.horizon) for policy in policies]
    values = [variate if isinstance(variate, EndlessPolicy) else None for variate in variates]
    tally, steps, drift = evaluate_long(sample, rules, values, plan)
    evaluation = as_evaluation(sample, tally)
    no_rows = np.zeros((steps + 1, 0))
    return attrs.evolve(
        evaluation,
        cost_error=float(np.hypot(evaluation.cost_error, drift[0])),
        constraint_error=np.hypot(evaluation.constraint_error, drift[1:]),
        steps=steps,
        times=sample.clock.repeated_times(steps),
        path_constraint=no_rows,
        path_constraint_error=no_rows,
    )


def _tally(sample: SampledProblem, policies: list[Any], rules: list[Rule]) -> Tally:
    """Return the tally under one policy or the difference of two, with any value function as a control variate."""
    values = [control_variate_of(policy, sample.model, sample.noise.kind) for policy in policies]
    if not any(values):
        return Tally.of(sample, rules)
    tally_block = functools.partial(_controlled_tally, sample, rules, values)
    return functools.reduce(Tally.merged, sample.map_blocks(tally_block, *rules))


def _controlled_tally(sample: SampledProblem, rules: list[Rule], values: list[ValuePolicy | None], block: int) -> Tally:
    stages = sample.feasible.stages
    totals = []
    for rule, value_policy in zip(rules, values, strict=True):
        paths = sample.block_paths(rule, block)
        if value_policy is None:
            totals.append(stages.with_indicators(paths.totals.T.copy()))
        else:
            totals.append(controlled_totals(stages, value_policy, paths))
    return tally_of_block(sample, functools.reduce(np.subtract, totals), None)


def lagrangian_decrease(
    problem: Any, old: Solution, new: Solution, paths: int, n_jobs: int, engine: str
) -> tuple[float, float]:
    """Return how far the Lagrangian falls from one solution to another, and the standard error of that.

    Both run on the same new paths, and both Lagrangians use the multipliers of `new`. Unlike the cost alone, this gives
    a policy no credit for breaking a constraint.
    """
    scheme = second_order_scheme(old, new)
    arguments = SimulationArguments(paths=paths, seed=old.seed, scheme=scheme, n_jobs=n_jobs, engine=engine)
    with reproducible():
        sample, rules = fresh_sample(problem, [old, new], arguments)
        row_multipliers = spread_over_rows(sample.path_grid, new.path_multiplier, new.times, sample.clock.times)
        weights = np.concatenate([[1.0], new.multiplier, row_multipliers])
        tally = Tally.of(sample, rules, weights)
    return float(tally.mean[0]), float(tally.standard_error[0])


def _warn_of_trapezoid_error(solution: Solution, sample: SampledProblem, rule: Rule) -> None:
    """Warn if much of a solution's saving comes from summing by the trapezoid rule along Euler's steps."""
    multiplier = solution.multiplier
    if len(multiplier) != sample.model.k:  # It is being run on a problem with other constraints.
        multiplier = np.zeros(sample.model.k)
    caveat = trapezoid_bias_message(sample, rule, multiplier)
    if caveat:
        warn(caveat)


def as_evaluation(sample: SampledProblem, tally: Tally) -> Evaluation:
    """Split the estimates of the outputs into the cost, the constraints and the path constraints."""
    model = sample.model
    values = tally.mean
    errors = np.zeros_like(values) if sample.noiseless else tally.standard_error
    first_row = 1 + model.k

    # For each time and path constraint, this is the index of the output that is the worse there.
    worst = np.zeros((sample.clock.steps + 1, 0), int)
    if len(model.path):
        worst = first_row + worst_rows(sample.path_grid, values[first_row:], model.path.lower, model.path.upper)

    return Evaluation(
        cost=float(values[0]),
        cost_error=float(errors[0]),
        constraint=values[1:first_row],
        constraint_error=errors[1:first_row],
        constraint_names=model.constraints.names,
        steps=sample.clock.steps,
        paths=tally.paths,
        times=sample.clock.times,
        path_constraint=values[worst],
        path_constraint_error=errors[worst],
        path=model.path,
        on_histories=sample.discretisation.histories is not None,
    )
