"""Estimate a solution's errors by solving again: on other seeds, and on finer steps."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from socpkit._analysis.assessment import Assessment, Errors, Share
from socpkit._analysis.comparison import Gauge, Readings, order_in_time
from socpkit._analysis.holding import STANDARD_ERRORS, holds, path_breaches
from socpkit._analysis.runs import Outcome, Run, check_options, runner, warn_unconverged
from socpkit._core.arguments import positive_number, whole_number
from socpkit._core.errors import OptionError
from socpkit._core.registry import available, resolve
from socpkit._core.threads import reproducible
from socpkit._core.types import Array
from socpkit._engines.steps import through
from socpkit._results.fresh_sample import second_order_scheme
from socpkit._results.simulation import Evaluation, evaluate, lagrangian_decrease
from socpkit._results.solution import Solution
from socpkit.measures._base import outside_parts
from socpkit.problems._checked import Model
from socpkit.problems._risk import MEAN
from socpkit.problems._settings import NO_BOUNDS
from socpkit.solvers._task.solver import declared

_FRESH_PATHS = 20_000
_IN_TAIL, _MOST_FRESH = 1000, 2_000_000  # for a rare one: a chance is then known to 3% of itself
_MOST_CUTS = 10_000  # a year of hours
_ZERO = 1e-8  # a solver leaves about this much of a true zero, and no steps or paths would remove it
_INHERITED = ("steps", "paths", "seed", "scheme")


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
    progress: bool | None = None,
    n_jobs: int = 1,
    **options: Any,
) -> Assessment:
    """How far a solution can be trusted, and whether to add steps or paths. With no `solution`, it solves first.

    It solves again on other `seeds` (how many, or which), and with twice the steps on half of them. For that it
    rebuilds the solution's solver and estimator from their names: pass `solver` or `regressor` if they had options, or
    are not registered. `tolerance` is the relative error that is good enough. Unless `improve` is false, it also
    tries to improve a policy by `policy_search`, to see how much that leaves. `options` go to `solve`.
    """
    check_options(options)
    problem, tolerance = resolve("problems", problem), positive_number("tolerance", tolerance)
    fresh_paths = None if fresh_paths is None else whole_number("fresh_paths", fresh_paths, least=4)
    with reproducible():
        model = Model.of(problem)
    if not isinstance(options.get("noise", ""), str):
        raise OptionError('assess must draw new noise, so it cannot use given increments. Use noise="matched".')
    options |= {"solver": solver, "regressor": regressor}
    if solution is not None:
        _check_fit(solution, model)
        options = _as_solved(solution, options)
    seeds = _read_seeds(seeds, whole_number("seed", options.get("seed", 0), least=0))
    refined = seeds[: (len(seeds) + 1) // 2]
    improve = improve and model.settings.feedback

    with runner("assess", (solution is None) + len(seeds) + len(refined) + improve, progress, n_jobs) as run_all:
        first = [] if solution is not None else run_all([Run("to be assessed", problem, options)])
        solution = solution or first[0].required()
        finer = _finer(solution, model, options["solver"])
        fresh_paths = fresh_paths or max(_FRESH_PATHS, 2 * solution.paths, model.paths_for_tail(_IN_TAIL, _MOST_FRESH))
        fresh = _on_fresh_paths(problem, solution, finer, fresh_paths, n_jobs, engine := options.get("engine", "auto"))
        # A schedule's optimum is the same from any nearby start. A policy's fit would keep some of its start's noise.
        options |= {"paths": solution.paths} | ({} if solution.feedback else {"initial": solution})
        options |= {"steps": None, "scheme": solution.scheme}
        plan = [(seed, solution.times) for seed in seeds] + [(seed, finer) for seed in refined]
        runs = [
            Run(f"with seed {seed} on {len(times) - 1} steps", problem, options | {"seed": seed, "times": times})
            for seed, times in plan
        ]
        search = {"solver": "policy_search", "initial": solution, "times": solution.times, "seed": max(seeds) + 1}
        outcomes = run_all(runs + [Run("that improves it", problem, search | {"engine": engine})] * improve)
    gain, gain_error, improved = _improvement(
        problem, solution, outcomes.pop() if improve else None, fresh, n_jobs, engine
    )
    coarse, fine = [solution, *_solved(outcomes[: len(seeds)])], _solved(outcomes[len(seeds) :])
    with reproducible():
        size, sampling, step, beyond_noise = _estimates(Gauge.of(problem, model, solution, engine), coarse, fine)
    warn_unconverged(first)
    breaches = path_breaches(fresh, solution, model, tolerance)
    return Assessment(
        sampling_error=Errors(float(sampling.cost[0]), *sampling[1:]),
        step_error=Errors(float(step.cost[0]), *step[1:]),
        fresh=fresh,
        holds=holds(fresh, model, tolerance),
        path_holds=np.logical_not(breaches.any(axis=0)),
        seeds=seeds,
        tolerance=tolerance,
        failures=tuple(warn_unconverged(outcomes)),
        solution=solution,
        gain=gain,
        gain_error=gain_error,
        improved=improved,
        finer_steps=len(finer) - 1,
        order=order_in_time(solution),
        sampling_share=_largest_share(sampling, size),
        step_share=_largest_share(beyond_noise, size),
        control_size=size.control,
        bounds=model.constraints,
        breaches=breaches,
    )


def _check_fit(solution: Any, model: Model) -> None:
    if not isinstance(solution, Solution):
        raise OptionError(f"solution must be a Solution, not {solution!r:.80}. Give a solver by keyword: solver=...")
    if (len(solution.multiplier), solution.feedback) != (model.k, model.settings.feedback):
        raise OptionError(
            f"The solution has {len(solution.multiplier)} constraint(s) and feedback = {solution.feedback}, but the "
            f"problem has {model.k} and {model.settings.feedback}. Pass the problem that it solves."
        )
    if len(solution.path_names) != len(model.path):
        raise OptionError(
            f"The solution has {len(solution.path_names)} path constraint(s), but the problem has {len(model.path)}. "
            f"Pass the problem that it solves."
        )
    _check_measures(solution, model)
    ours = model.constraints, model.controls, model.path
    theirs = solution._constraints, solution._controls, solution._path.bounds if solution._path else NO_BOUNDS
    for kind, given, solved in zip(("constraint", "control", "path"), ours, theirs, strict=True):
        if len(given) == len(solved) and not np.array_equal([given.lower, given.upper], [solved.lower, solved.upper]):
            raise OptionError(
                f"The solution was found under other {kind} bounds than the problem has. Pass the problem that it "
                f"solves, or leave the solution out."
            )


def _check_measures(solution: Solution, model: Model) -> None:
    """A solution keeps only their text, in which the options of a measure from outside may hold addresses."""
    names = "cost", *model.constraints.names, *model.path.names
    means = [MEAN] * len(names)
    for name, given, solved in zip(names, model.measures or means, solution._measures or map(repr, means), strict=True):
        other_kind = repr(given).split("(")[0] != solved.split("(")[0]
        if repr(given) != solved and (other_kind or not outside_parts(given)):
            raise OptionError(
                f"The solution measures {name!r} by {solved}, but the problem by {given!r}. Pass the problem that it "
                f"solves, or leave the solution out."
            )


def _as_solved(solution: Solution, options: dict[str, Any]) -> dict[str, Any]:
    """The options of `solve` that gave this solution."""
    found = {name: getattr(solution, name) for name in _INHERITED}
    for name in _INHERITED:
        if options.get(name) not in (None, found[name]):
            raise OptionError(f"The solution has {name} = {found[name]!r}, and is assessed as it is. Leave {name} out.")
    if options.get("times") is not None:
        raise OptionError("The solution has its own times, and is assessed as it is. Leave times out.")
    for name in ("solver", "regressor"):
        found[name] = getattr(solution, name) if options[name] is None else options[name]
        if options[name] is None and found[name] not in (None, *available(f"{name}s")):
            raise OptionError(
                f"The solution's {name}, {found[name]}, is not registered, so it cannot be rebuilt. "
                f"Pass it as {name}=..."
            )
    if solution.noise == "given" and "noise" not in options:
        raise OptionError('The solution was found on given increments. Say how to draw more, as in noise="plain".')
    return {"noise": solution.noise} | options | found


def _read_seeds(seeds: Any, own: int) -> tuple[int, ...]:
    if not np.iterable(seeds) or isinstance(seeds, str):
        return tuple(range(own + 1, own + 1 + whole_number("seeds", seeds)))
    others = tuple(sorted({whole_number("Each of seeds", seed, least=0) for seed in seeds} - {own}))
    if not others:
        raise OptionError(f"seeds must hold a seed other than the solution's own, {own}. Or give a count, such as 4.")
    return others


def _finer(solution: Solution, model: Model, solver: Any) -> Array:
    """Its steps halved; and cut at the rows of tables that they span, or their means would pass for the data."""
    halved = solution._rule.clock.split(2)
    cut = through(np.r_[halved.times, model.edges], halved.horizon)
    taken = cut.even or solver is None or declared(resolve("solvers", solver), "takes_uneven_steps")
    return cut.times if taken and cut.steps <= 2 * halved.steps + _MOST_CUTS else halved.times


def _on_fresh_paths(problem: Any, solution: Solution, finer: Array, paths: int, n_jobs: int, engine: str) -> Evaluation:
    """By the second-order scheme, to come near the real system. Halving the steps would change a held policy."""
    times = solution.times if solution.feedback else finer
    scheme, seed = second_order_scheme(solution), solution.seed
    return evaluate(problem, solution, times=times, paths=paths, seed=seed, scheme=scheme, n_jobs=n_jobs, engine=engine)


def _improvement(
    problem: Any, solution: Solution, search: Outcome | None, fresh: Evaluation, n_jobs: int, engine: str
) -> tuple[float | None, float | None, Solution | None]:
    """The gain, its error, and the policy if it is clearly better. A search that fails to gain proves nothing."""
    if search is None or (found := search.solution) is None:
        return None, None, None
    gain, error = lagrangian_decrease(problem, solution, found, fresh.paths, n_jobs, engine)
    if gain > STANDARD_ERRORS * error:
        return gain, error, found
    return (max(gain, 0.0), error, None) if found.converged and math.isfinite(gain) else (None, None, None)


def _solved(outcomes: Sequence[Outcome]) -> list[Solution]:
    return [outcome.solution for outcome in outcomes if outcome.solution is not None] or [outcomes[0].required()]


def _estimates(gauge: Gauge, coarse: list[Solution], fine: list[Solution]) -> list[Readings]:
    """Sizes, sampling errors, time-step errors, and the part of the last that sampling cannot explain."""
    richardson = 1 / (1 - 2.0 ** -order_in_time(coarse[0]))
    stacks = (map(np.array, zip(*map(gauge.read, level), strict=True)) for level in (coarse, fine))
    columns = []
    for same, halved in zip(*stacks, strict=True):
        mean = same[0] + (same - same[0]).mean(axis=0)
        sampling = np.sqrt(sum(gauge.sizes(each - mean) ** 2 for each in same) / (len(same) - 1))
        step = richardson * gauge.sizes(mean - halved.mean(axis=0))
        noise = richardson * sampling * np.sqrt(1 / len(same) + 1 / len(halved))
        size = np.maximum(gauge.sizes(same[0]), sampling)
        columns.append((size, sampling, step, np.sqrt(np.maximum(step**2 - (2 * noise) ** 2, 0))))
    sizes, *errors = (Readings(*row) for row in zip(*columns, strict=True))
    gross = np.abs(coarse[0].path_multiplier).sum(axis=0)  # the masses at two bounds may cancel
    return [sizes._replace(path_multiplier=np.maximum(sizes.path_multiplier, gross)), *errors]


def _largest_share(errors: Readings, sizes: Readings) -> Share:
    return max(map(_share, Readings._fields, errors, sizes))


def _share(quantity: str, errors: Array, sizes: Array) -> Share:
    error = math.hypot(*errors)
    size = max(math.hypot(*sizes), error)
    return Share(error / size if size > _ZERO else 0.0, quantity.replace("_", " "))
