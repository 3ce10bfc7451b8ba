"""`solve`, the main entry point: check the arguments, fill in what they leave open, and hand over to the driver.

`read_request` does the first two alone. `study` and `sweep` use it to check every job before any of them starts.
"""

import types
from collections.abc import Callable
from typing import Any, NamedTuple

import attrs
import numpy as np
from numpy.typing import ArrayLike

from socpkit._controls.clock import Clock
from socpkit._controls.given import idle_schedule, steps_in_guess
from socpkit._core.arguments import takes
from socpkit._core.errors import OptionError, warn
from socpkit._core.registry import name_of, resolve
from socpkit._core.threads import reproducible
from socpkit._core.types import Array
from socpkit._core.workers import check_jobs
from socpkit._engines import feasible_set
from socpkit._engines.sampled.discretisation import Discretisation
from socpkit._engines.sampled.path_grid import path_grid, spread_over_rows
from socpkit._engines.sizes import (
    SamplingDefaults,
    most_steps,
    paths_to_solve,
    read_sampling,
    require_outputs_fit,
    require_paths_fit,
)
from socpkit._results.as_rule import as_first_guess
from socpkit._results.simulation import fitted_histories
from socpkit._results.solution import Solution, Status
from socpkit.problems._checked import Model
from socpkit.regressors import ConditionalExpectation
from socpkit.regressors._choice import as_estimator, default_estimator, estimator_name
from socpkit.solvers._defaults import default_bellman_estimator, default_solver
from socpkit.solvers._driver.cross_validation import require_enough_histories
from socpkit.solvers._driver.drive import drive
from socpkit.solvers._driver.tuning import TUNING
from socpkit.solvers._pairing import SolverRequirements, undeclared_features
from socpkit.solvers._policy_iteration.solver import PolicyIteration
from socpkit.solvers._policy_search.solver import PolicySearch
from socpkit.solvers._reformulations import ChanceAsQuantile, LimitsAsPathConstraint, LimitsByProjection, Reformulation
from socpkit.solvers._runs.request import Request
from socpkit.solvers._task.hamiltonian import COUPLED_CONTROLS, CoupledControls
from socpkit.solvers._task.solver import Solver, declared


class DefaultSizes(NamedTuple):
    """The sizes of a first run, if the user gives none. The checks split the steps if they are too long.

    Attributes
    ----------
    schedule_steps, schedule_paths : int
        For an open-loop problem, on which matched noise leaves little sampling error.
    policy_steps, policy_paths : int
        For a feedback problem. Holding a policy over a step is an error of first order, and a fit needs more paths.
    bellman_steps, bellman_paths : int
        For dynamic programming, which halves the steps at least once. Its paths only test the policy, and it adds more.
    period_steps, endless_paths : int
        The same for a problem with no end, whose steps are those of one period and whose paths are long.
    many_stages : int
        With more, it starts from a quarter of those paths, since each path averages over so many.
    jump_factor : int
        Times the paths of a schedule, if the model has jumps. No mirror image cancels their noise.
    regression_copies : int
        The copies of all the paths that a solver with an estimator holds at once, for the test of memory.
    """

    schedule_steps: int = 50
    schedule_paths: int = 2000
    policy_steps: int = 100
    policy_paths: int = 4096
    bellman_steps: int = 100
    bellman_paths: int = 256
    period_steps: int = 12
    endless_paths: int = 32
    many_stages: int = 1000
    jump_factor: int = 4
    regression_copies: int = 4


SIZES = DefaultSizes()


def solve(
    problem: Any,
    solver: Any = None,
    regressor: Any = None,
    *,
    steps: int | None = None,
    times: ArrayLike | None = None,
    paths: int | None = None,
    seed: int = 0,
    initial: Any = None,
    callback: Callable[[Solution], Any] | None = None,
    progress: bool | None = None,
    n_jobs: int = 1,
    scheme: str | None = None,
    noise: Any = "matched",
    engine: str = "auto",
) -> Solution:
    """Find the optimal control of a problem, and the multipliers of its constraints.

    The control is a schedule, which depends on time alone, unless the problem sets ``feedback = True``. It is then a
    policy, which also reads the state. Before an answer is called converged, it must pass checks that are independent
    of the solver. Use `assess` to measure its error on new paths and shorter steps.

    Parameters
    ----------
    problem : Problem, DiscreteTimeProblem, type or str
        The problem, its class, or a registered name.
    solver : Solver, type or str, optional
        For a schedule the default is "quasi_newton", or "gradient_projection" if a `regressor` is given. For a policy
        it is "policy_iteration" or "policy_search", whichever suits the problem. If that one falls short, the other
        goes on from its answer. "dynamic_programming" is the default for discrete choices, and for a policy in discrete
        time or under hard limits if the states are few. On `Scenarios` it is the default for any policy that it can
        find.
    regressor : ConditionalExpectation, scikit-learn regressor, type or str, optional
        The estimator of conditional expectations, for a solver that uses one. The default depends on the number of
        states.
    steps : int, optional
        The least number of time steps. Steps also end wherever the problem's tables change. By default a solve starts
        from at least 50 steps, or 100 for a policy, and splits them until a run on shorter steps changes the result by
        no more than a relative error of 0.1% in the states and controls would. With a scheme of order 1 that is 0.5%.
        Dynamic programming halves them until the cost changes by under 1.5%. In discrete time, leave this out.
        In a problem with no end, this counts the steps in one period, or without a period in one unit of time.
    times : array_like of shape (steps + 1,), optional
        The ends of the steps, from 0 to the horizon. They replace those of the problem's tables.
    paths : int, optional
        The number of simulated paths. The default is 2000, or 4096 for a policy, and more for jumps or a rare tail.
        On `Scenarios` the paths are the histories, so leave this out.
    seed : int, default 0
        Fixes the noise. One seed gives one answer, on any number of workers.
    initial : float, array_like, callable or Solution, optional
        The first guess: a number, an array of shape (m,) or (steps, m), a function of t, or an earlier solution, whose
        multipliers are used too. The default is the control nearest to zero.
    callback : callable, optional
        Gets each iterate as a `Solution`. It may return ``True`` to stop the solve.
    progress : bool, optional
        Whether to show a progress bar. By default one appears for long work on a terminal.
    n_jobs : int, default 1
        The number of workers that share the paths. -1 uses all the cores.
    scheme : str, optional
        The formula of a time step, such as "platen" of weak order 2, "euler" of order 1, or "exponential" for a stiff
        drift. The default is the solver's own, and gives way to "exponential" if the model is stiff.
    noise : str or array_like of shape (steps, paths, d), default "matched"
        The kind of noise, which is "matched", "antithetic", "plain" or "sobol", or the Brownian increments themselves.
        Matched noise is antithetic, and has an exact sample covariance.
    engine : {"auto", "compiled", "numpy"}, default "auto"
        "compiled" turns the model into machine code, and "numpy" calls its methods as they are. "auto" compiles the
        model if it can.

    Returns
    -------
    Solution
        The control, its cost, the values of its constraints and their multipliers.

    Raises
    ------
    ProblemError
        If the problem is malformed.
    OptionError
        If an argument is invalid, or the solver does not suit the problem.
    InfeasibleError
        If the constraints cannot be met, or the hard limits cannot be kept.
    NumericalError
        If the model gives values that are not finite, or the problem is unbounded.

    Warns
    -----
    ConvergenceWarning
        If the solve ends before it converges, or a check casts doubt on the answer.

    Examples
    --------
    Steer a noisy state from 0 so that its final mean is at least 1, with the least effort. The best control is 1 at all
    times. Reaching a level b costs b**2 / 2, so the constraint's multiplier is -1.

    >>> import socpkit
    >>> class Reach(socpkit.Problem):
    ...     horizon = 1.0
    ...     initial_state = 0.0
    ...     constraint_lower = 1.0
    ...     def drift(self, t, y, u):
    ...         return u
    ...     def diffusion(self, t, y, u):
    ...         return 0.2
    ...     def running_cost(self, t, y, u):
    ...         return u**2 / 2
    ...     def terminal_constraint(self, y):
    ...         return y
    >>> solution = socpkit.solve(Reach())
    >>> solution.converged, round(solution.cost, 4), round(float(solution.multiplier[0]), 4)
    (True, 0.5, -1.0)
    """
    request = read_request(
        problem,
        solver,
        regressor,
        steps=steps,
        times=times,
        paths=paths,
        seed=seed,
        initial=initial,
        callback=callback,
        progress=progress,
        n_jobs=n_jobs,
        scheme=scheme,
        noise=noise,
        engine=engine,
    )
    solution, has_caveat = drive(request)
    if has_caveat or solution.status in (Status.MAX_ITERATIONS, Status.STALLED):
        warn(solution.message)
    return solution


def read_request(problem: Any, solver: Any = None, regressor: Any = None, **keywords: Any) -> Request:
    """Check the arguments of `solve`, and fill in what they leave open."""
    options = types.SimpleNamespace(**(solve.__kwdefaults__ or {}) | keywords)
    with reproducible():
        model = Model.of(resolve("problems", problem), (options.steps, options.times))
        options.stated_model = model
        _check_histories(model, options)
        options.n_jobs = check_jobs(options.n_jobs)
        estimator = None if regressor is None else as_estimator(regressor)
        noise_is_ours = isinstance(options.noise, str)

        algorithm = default_solver(model, estimator) if solver is None else resolve("solvers", solver)
        for reformulation in _reformulations_for(algorithm):
            model = reformulation.rewrite(model)
        may_use_either = (
            solver is None and isinstance(algorithm, PolicyIteration) and regressor is None and noise_is_ours
        )
        if may_use_either and undeclared_features(algorithm, model):
            algorithm = PolicySearch()
            may_use_either = False

        n_jobs = 1 if may_use_either else options.n_jobs  # then only the solver that can use workers gets them
        scheme = None if model.settings.discrete_time else options.scheme  # stages take none, whatever the solver
        requirements = SolverRequirements(model, estimator, scheme, n_jobs, noise_is_ours)
        requirements.check_options(algorithm)
        if options.callback is not None and not (callable(options.callback) and takes(options.callback, 1)):
            raise OptionError("callback must be a function of one argument, the current Solution.")
        discretisation = _discretisation(model, algorithm, options)
        requirements.check_features(algorithm, discretisation.clock.even, was_named=solver is not None)

        if not may_use_either:
            return _request(model, discretisation, algorithm, estimator, options)
        search = _request(model, discretisation, PolicySearch(), None, options)
        try:
            iteration = _request(model, discretisation, algorithm, None, options)
        except CoupledControls:
            return search
        except OptionError:  # policy iteration would not fit in memory
            if options.paths is None:
                return search
            raise
        return attrs.evolve(iteration, alternative=search, patience=TUNING.patience)


def _check_histories(model: Model, options: types.SimpleNamespace) -> None:
    """Raise if the problem's shock is `Scenarios`, and they are too few or an option would replace them."""
    histories = model.settings.histories
    if histories is None:
        return
    require_enough_histories(histories)
    if options.paths not in (None, len(histories)) or not isinstance(options.noise, str):
        raise OptionError(
            f"The paths are the {len(histories):,} histories of the Scenarios, so leave paths and noise out. To use "
            f"fewer, slice them, as in scenarios[:100]."
        )


def _reformulations_for(solver: Solver) -> tuple[Reformulation[Model], ...]:
    """Return the reformulations that every problem gets before this solver sees it, in their order."""
    return () if solver._solves_bellman else (ChanceAsQuantile(),)


def _discretisation(model: Model, solver: Solver, options: types.SimpleNamespace) -> Discretisation:
    """Return the grid, the scheme and the paths of the first run."""
    if model.settings.endless:
        steps = SIZES.period_steps
        paths = SIZES.endless_paths
    elif solver._solves_bellman:
        steps = SIZES.bellman_steps
        is_long = model.settings.discrete_time and model.settings.horizon > SIZES.many_stages
        paths = SIZES.bellman_paths // 4 if is_long else SIZES.bellman_paths
    elif model.settings.feedback:
        steps = SIZES.policy_steps
        paths = SIZES.policy_paths
    else:
        steps = SIZES.schedule_steps
        paths = SIZES.schedule_paths * (SIZES.jump_factor if model.jump else 1)
    schemes = declared(solver, "schemes")
    usual = SamplingDefaults(
        steps, paths, schemes, declared(solver, "takes_uneven_steps"), steps_in_guess(options.initial, model)
    )

    discretisation = read_sampling(model, options, usual)
    discretisation = attrs.evolve(discretisation, trapezoids=solver._trapezoids and discretisation.scheme == "euler")
    if solver._solves_bellman:
        return attrs.evolve(discretisation, derivatives=False)
    if isinstance(options.noise, str) and options.paths is None and discretisation.histories is None:
        discretisation = attrs.evolve(discretisation, paths=paths_to_solve(model, discretisation.clock, paths))
    require_outputs_fit(model, discretisation)
    return discretisation


def _request(
    model: Model,
    discretisation: Discretisation,
    solver: Solver,
    estimator: ConditionalExpectation | None,
    options: types.SimpleNamespace,
) -> Request:
    """Return the job for one solver. Raise an `OptionError` if it would not fit in memory."""
    clock = discretisation.clock
    guess = None if options.initial is None else as_first_guess(options.initial, model, clock)
    reformulations: tuple[Reformulation[Model], ...] = _reformulations_for(solver)
    if model.settings.limits is not None and not solver._solves_bellman:
        reformulations += (_keeping_limits(model, discretisation, solver),)
        model = reformulations[-1].rewrite(model)

    copies = 0
    if solver._solves_bellman:  # It sizes its own approximation.
        estimator = estimator or default_bellman_estimator(model, discretisation)
    elif solver.uses_regressor:
        copies = SIZES.regression_copies
        may_be_grid = model.settings.feedback and not solver.needs_paths
        estimator = estimator or default_estimator(model.n, model.d, may_be_grid)
        estimator.check_size(model.n, model.d, clock.steps, discretisation.paths)
    require_paths_fit(model, discretisation, copies)

    # Given increments fix the steps, and so does a first guess that has a row for each step.
    steps_are_ours = (
        not model.settings.discrete_time
        and options.steps is None
        and options.times is None
        and isinstance(options.noise, str)
        and steps_in_guess(options.initial, model) is None
    )
    histories = discretisation.histories
    scheme_is_ours = options.scheme is None and not model.settings.discrete_time
    return Request(
        model=model,
        stated_model=options.stated_model,
        reformulations=reformulations,
        discretisation=attrs.evolve(discretisation, n_jobs=options.n_jobs if solver.uses_workers else 1),
        solver=solver,
        solver_name=name_of("solvers", solver),
        estimator=estimator,
        estimator_name=None if estimator is None else estimator_name(estimator),
        guess=guess,
        guess_knows_histories=histories is not None and bool(fitted_histories(options.initial, histories).any()),
        multipliers=_first_multipliers(options.initial, model, clock),
        callback=options.callback,
        progress=options.progress,
        most_steps=most_steps(model, discretisation.paths, copies) if steps_are_ours else None,
        may_use_exponential=scheme_is_ours and "exponential" in declared(solver, "schemes"),
    )


def _keeping_limits(model: Model, discretisation: Discretisation, solver: Solver) -> Reformulation[Model]:
    """Return the reformulation that keeps the hard limits, or raise if this solver or the start cannot keep them."""
    clock = discretisation.clock
    feasible = feasible_set(model, clock, discretisation.scheme, idle_schedule(model, clock))
    feasible.check_start()
    if not model.settings.feedback:
        if not declared(solver, "takes_path_constraints"):
            raise OptionError(
                f"{name_of('solvers', solver)} takes no path_constraint, which is how a schedule keeps hard limits. "
                f'Use solver="quasi_newton".'
            )
        return LimitsAsPathConstraint.of(feasible)
    if isinstance(solver, PolicyIteration) and feasible.couples_controls:
        raise CoupledControls(COUPLED_CONTROLS)
    return LimitsByProjection(model)


def _first_multipliers(initial: Any, model: Model, clock: Clock) -> Array:
    """Return the multipliers `(k + rows,)` of a solution that is the first guess, or else zeros."""
    grid = path_grid(model, clock)
    if not isinstance(initial, Solution):
        return np.zeros(model.k + len(grid))
    on_totals = initial.multiplier if len(initial.multiplier) == model.k else np.zeros(model.k)
    return np.concatenate([on_totals, spread_over_rows(grid, initial.path_multiplier, initial.times, clock.times)])
