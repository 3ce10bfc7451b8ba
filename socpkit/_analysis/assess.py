"""Estimate how far a solution can be trusted, by solving its problem again.

A solve is exact only for its own paths and time steps. `assess` measures what that costs in four ways:

1. It evaluates the solution on many new paths, and tests its constraints there (`feasibility`).
2. It solves again on other seeds. The scatter is the sampling error (`error_estimates`).
3. It solves on half of those seeds with the steps halved. The shift gives the time-step error.
4. For a policy it runs a policy search from the solution. An estimator that is too coarse gives the same poor policy on
   every seed and every grid, so only another method can show that error.

In discrete time the third is left out. So is the fourth after dynamic programming, whose model need not be smooth.
In its place, a solution with a value function gets a lower bound (`bound`), which shows the same error.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from socpkit._analysis.assessment import Assessment, Errors
from socpkit._analysis.bound.lower_bound import lower_bound
from socpkit._analysis.bound.result import LowerBound, NoBound
from socpkit._analysis.comparison import ComparedQuantities, ComparisonPoints, order_in_time
from socpkit._analysis.error_estimates import estimate_errors, largest_relative_error
from socpkit._analysis.feasibility import holds, path_breaches
from socpkit._analysis.runs import AttemptedSolve, PlannedSolve, batch_solver, check_options, warn_unconverged
from socpkit._analysis.same_problem import check_same_problem, options_as_solved
from socpkit._analysis.tuning import TUNING
from socpkit._core.arguments import positive_number, whole_number
from socpkit._core.errors import OptionError
from socpkit._core.registry import resolve
from socpkit._core.threads import reproducible
from socpkit._core.types import Array
from socpkit._engines.steps import clock_through
from socpkit._results.as_rule import with_model
from socpkit._results.fresh_sample import second_order_scheme
from socpkit._results.simulation import Evaluation, evaluate, lagrangian_decrease
from socpkit._results.solution import Solution
from socpkit.problems._checked import Model
from socpkit.solvers import PolicySearch
from socpkit.solvers._pairing import undeclared_features
from socpkit.solvers._solve import read_request
from socpkit.solvers._task.solver import declared


def assess(
    problem: Any,
    solution: Solution | None = None,
    *,
    solver: Any = None,
    regressor: Any = None,
    seeds: int | Iterable[int] = 4,
    fresh_paths: int | None = None,
    tolerance: float = 1e-3,
    improve: bool = True,
    bound: bool = True,
    progress: bool | None = None,
    n_jobs: int = 1,
    **options: Any,
) -> Assessment:
    """Estimate the errors of a solution, and say whether to add steps or paths.

    The problem is solved again on other seeds, and on half of those with twice the steps. The solution is also
    evaluated on new paths. None of this can detect a local optimum. A `DiscreteTimeProblem` has no time step, so it
    is solved again only on other seeds, and its time-step errors are zero.

    Parameters
    ----------
    problem : Problem, type or str
        The problem, its class, or its registered name.
    solution : Solution, optional
        A solution of that problem. By default the problem is solved first.
    solver, regressor : str, type or instance, optional
        As for `solve`. By default they are rebuilt from the names in `solution`, so pass them again if they had
        options or are not registered.
    seeds : int or iterable of int, default 4
        How many more seeds to solve on, or which.
    fresh_paths : int, optional
        The number of new paths. By default it is 20,000 or twice the solve's, and more for a rare tail. After
        "dynamic_programming", whose value is a control variate, 2,000 takes the place of 20,000. For a problem with
        no end it is 256, or the solve's.
    tolerance : float, default 0.001
        The relative error that is good enough.
    improve : bool, default True
        Whether to run "policy_search" from a feedback policy, to see how much more could be saved. It is not run
        after "dynamic_programming", which tests its own estimator, or on a problem that it does not take.
    bound : bool, default True
        Whether to run `lower_bound`, for a solution from "dynamic_programming" of a problem that it takes.
    progress : bool, optional
        Whether to show a progress bar. By default long work shows one on a terminal.
    n_jobs : int, default 1
        The number of workers, or -1 for one on each core.
    **options
        Passed to `solve`. A `solution` brings its own `steps`, `times`, `paths`, `seed` and `scheme`.

    Returns
    -------
    Assessment
        The sampling and time-step errors of the cost, the multipliers `(k,)` and the controls `(m,)`, whether each
        constraint holds on new paths, the gap to any lower bound, and advice.

    Raises
    ------
    OptionError
        If the solution is not one of this problem, an option conflicts with it, or `noise` is an array.
    InfeasibleError, NumericalError
        If the first solve fails, or all the repeated solves on one grid do.

    Warns
    -----
    ConvergenceWarning
        For each solve that does not converge.

    See Also
    --------
    evaluate : The cost on new paths alone, with no further solves.
    study : The order at which the time-step error falls.

    Examples
    --------
    >>> import socpkit
    >>> problem = socpkit.create("problems", "wang_liu_3", delta=1.0)
    >>> solution = socpkit.solve(problem, steps=5, paths=400, engine="numpy")
    >>> assessment = socpkit.assess(problem, solution, seeds=2, fresh_paths=1000, engine="numpy")
    >>> assessment.step_error.cost > assessment.sampling_error.cost
    True
    >>> assessment.add_steps, assessment.add_paths
    (True, False)
    """
    check_options(options)
    problem = resolve("problems", problem)
    tolerance = positive_number("tolerance", tolerance)
    if fresh_paths is not None:
        fresh_paths = whole_number("fresh_paths", fresh_paths, least=4)
    with reproducible():
        model = Model.of(problem)
    model.require_distribution("assess")
    options = _read_options(options | {"solver": solver, "regressor": regressor}, solution, model)
    engine = options.get("engine", "auto")
    seeds = _read_seeds(seeds, whole_number("seed", options.get("seed", 0), least=0))
    fine_seeds = () if model.settings.discrete_time else seeds[: (len(seeds) + 1) // 2]
    improve = bool(improve and model.settings.feedback and _search_may_follow(problem, model, options))
    if solution is not None:
        solution = with_model(solution, model, "policy")

    first_attempts = []
    total = int(solution is None) + len(seeds) + len(fine_seeds) + int(improve)
    with batch_solver("assess", total, progress, n_jobs) as solve_all:
        if solution is None:
            first_attempts = solve_all([PlannedSolve("to be assessed", problem, options)])
            solution = first_attempts[0].solution_or_raise()
        fine_times = _finer_times(solution, model, options["solver"])
        if fresh_paths is None:
            fresh_paths = _default_fresh_paths(solution, model)
        fresh = _evaluate_accurately(problem, solution, fine_times, fresh_paths, n_jobs, engine)

        plans = _plan_repeats(problem, solution, options, solution.times, seeds)
        plans += _plan_repeats(problem, solution, options, fine_times, fine_seeds)
        if improve:
            plans.append(_plan_search(problem, solution, max(seeds) + 1, engine))
        attempts = solve_all(plans)

    searched = attempts.pop().solution if improve else None
    improvement = _measure_improvement(problem, solution, searched, fresh.paths, n_jobs, engine)
    coarse = [solution, *_surviving_solutions(attempts[: len(seeds)])]
    fine = _surviving_solutions(attempts[len(seeds) :]) if fine_seeds else []
    with reproducible():
        errors = estimate_errors(ComparisonPoints.of(problem, model, solution, engine), coarse, fine)
    warn_unconverged(first_attempts)
    gap = _lower_bound_if_any(problem, solution, n_jobs, progress) if bound else None
    judged = errors.sampling
    if gap is not None:  # Policies differ most where the choice matters least, so the gap judges the control instead.
        judged = judged._replace(control=np.zeros_like(judged.control))
    breaches = path_breaches(fresh, solution, model, tolerance)
    return Assessment(
        sampling_error=_as_errors(errors.sampling),
        step_error=_as_errors(errors.step),
        fresh=fresh,
        holds=holds(fresh, model, tolerance),
        path_holds=np.logical_not(breaches.any(axis=0)),
        seeds=seeds,
        tolerance=tolerance,
        failures=tuple(warn_unconverged(attempts)),
        solution=solution,
        gain=improvement.gain,
        gain_error=improvement.error,
        improved=improvement.solution,
        lower_bound=gap,
        finer_steps=len(fine_times) - 1,
        order=order_in_time(solution),
        sampling_share=largest_relative_error(judged, errors.size),
        step_share=largest_relative_error(errors.step_beyond_noise, errors.size),
        control_size=errors.size.control,
        bounds=model.constraints,
        breaches=breaches,
    )


def _read_options(options: dict[str, Any], solution: Solution | None, model: Model) -> dict[str, Any]:
    """Return the options of `solve` that give, or gave, the solution to be assessed."""
    if not isinstance(options.get("noise", ""), str):
        raise OptionError('assess must draw new noise, so it cannot use given increments. Use noise="matched".')
    if solution is None:
        return options
    check_same_problem(solution, model)
    return options_as_solved(solution, options)


def _read_seeds(seeds: Any, solved_seed: int) -> tuple[int, ...]:
    """Return the seeds of the repeated solves, from a count or a list. The solution's own is never among them."""
    if not np.iterable(seeds) or isinstance(seeds, str):
        return tuple(range(solved_seed + 1, solved_seed + 1 + whole_number("seeds", seeds)))
    others = {whole_number("Each of seeds", seed, least=0) for seed in seeds} - {solved_seed}
    if not others:
        raise OptionError(
            f"seeds must hold a seed other than the solution's own, {solved_seed}. Or give a count, such as 4."
        )
    return tuple(sorted(others))


def _search_may_follow(problem: Any, model: Model, options: dict[str, Any]) -> bool:
    """Return whether policy search takes the problem, and the solver of these options needs a smooth model too."""
    if undeclared_features(PolicySearch(), model):
        return False
    solver = options["solver"]
    solver = read_request(problem, **options).solver if solver is None else resolve("solvers", solver)
    return not solver._solves_bellman


def _finer_times(solution: Solution, model: Model, solver: Any) -> Array:
    """Return the solution's times with each step halved, and if possible cut again wherever a table changes.

    A step that spans rows of a table sees only their mean. Without the cuts, both grids could share that error.
    """
    if model.settings.discrete_time:
        return solution.times
    halved = solution._rule.clock.split(2)
    cut = clock_through(np.concatenate([halved.times, model.edges]), halved.horizon)
    solver_takes_it = cut.even or solver is None or declared(resolve("solvers", solver), "takes_uneven_steps")
    is_affordable = cut.steps <= 2 * halved.steps + TUNING.most_table_cuts
    return cut.times if solver_takes_it and is_affordable else halved.times


def _default_fresh_paths(solution: Solution, model: Model) -> int:
    if model.settings.endless:
        return max(TUNING.fresh_endless_paths, solution.paths)
    for_tail = model.paths_for_tail(TUNING.paths_in_tail, TUNING.most_fresh_paths)
    fewest = TUNING.fresh_paths if solution._value_policy is None else TUNING.fresh_paths_with_value
    return max(fewest, 2 * solution.paths, for_tail)


def _evaluate_accurately(
    problem: Any, solution: Solution, fine_times: Array, paths: int, n_jobs: int, engine: str
) -> Evaluation:
    """Evaluate a solution as nearly in continuous time as is cheap: at second order, and a schedule on finer steps."""
    times = solution.times if solution.feedback else fine_times  # Finer steps would read a policy more often.
    scheme = second_order_scheme(solution)
    return evaluate(
        problem, solution, times=times, paths=paths, seed=solution.seed, scheme=scheme, n_jobs=n_jobs, engine=engine
    )


def _plan_repeats(
    problem: Any, solution: Solution, options: dict[str, Any], times: Array, seeds: Sequence[int]
) -> list[PlannedSolve]:
    """Return a solve like the solution's own for each seed, on those times."""
    options = options | {"paths": solution.paths, "scheme": solution.scheme, "steps": None, "times": times}
    # A schedule's optimum is the same from any nearby start. A policy's fit would keep some of its start's noise.
    if not solution.feedback:
        options["initial"] = solution
    steps = len(times) - 1
    return [PlannedSolve(f"with seed {seed} on {steps} steps", problem, options | {"seed": seed}) for seed in seeds]


def _plan_search(problem: Any, solution: Solution, seed: int, engine: str) -> PlannedSolve:
    options = {"solver": "policy_search", "initial": solution, "times": solution.times, "seed": seed, "engine": engine}
    return PlannedSolve("that improves it", problem, options)


class _Improvement(NamedTuple):
    """What a policy search saved, its standard error, and its solution if that is clearly better."""

    gain: float | None = None
    error: float | None = None
    solution: Solution | None = None


def _measure_improvement(
    problem: Any, solution: Solution, searched: Solution | None, paths: int, n_jobs: int, engine: str
) -> _Improvement:
    """Compare a solution with the one that a policy search reached from it, if there is one."""
    if searched is None:
        return _Improvement()
    gain, error = lagrangian_decrease(problem, solution, searched, paths, n_jobs, engine)
    if gain > TUNING.standard_errors * error:
        return _Improvement(gain, error, searched)
    if searched.converged and math.isfinite(gain):
        return _Improvement(max(gain, 0.0), error)
    return _Improvement()  # A search that neither gained nor converged proves nothing.


def _lower_bound_if_any(problem: Any, solution: Solution, n_jobs: int, progress: bool | None) -> LowerBound | None:
    if solution._value_policy is None:
        return None
    try:
        return lower_bound(problem, solution, seed=solution.seed, n_jobs=n_jobs, progress=progress)
    except NoBound:
        return None


def _surviving_solutions(attempts: Sequence[AttemptedSolve]) -> list[Solution]:
    """Return the solutions of the solves that did not raise. If all of them did, raise the first one's error."""
    solutions = [attempt.solution for attempt in attempts if attempt.solution is not None]
    if not solutions:
        attempts[0].solution_or_raise()
    return solutions


def _as_errors(errors: ComparedQuantities) -> Errors:
    return Errors(float(errors.cost[0]), errors.multiplier, errors.control, errors.path_multiplier)
