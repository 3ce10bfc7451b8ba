"""`solve`: check the request, pick what was left open, and hand over to the driver."""

from collections.abc import Callable
from typing import Any

import numpy as np

from socpkit._controls.rules import Clock
from socpkit._core.arguments import choice, takes, whole_number
from socpkit._core.errors import OptionError
from socpkit._core.registry import name_of, resolve
from socpkit._core.resources import check_jobs, reproducible, require_memory, total_memory
from socpkit._engines.base.noise import question_variance, read_source
from socpkit._engines.steps import MOST_STEPS, steps_to_resolve
from socpkit._results.given import as_first_guess
from socpkit._results.solution import Solution
from socpkit.problems._checked import Model
from socpkit.regressors import ConditionalExpectation
from socpkit.regressors._choice import as_estimator, default_estimator
from socpkit.solvers._driver.driver import drive
from socpkit.solvers._driver.record import Request
from socpkit.solvers._gradient_projection.solver import GradientProjection
from socpkit.solvers._policy_iteration.solver import PolicyIteration
from socpkit.solvers._quasi_newton.solver import QuasiNewton
from socpkit.solvers._task.task import Solver

_STEPS = {False: 50, True: 100}
_PATHS = {False: 2000, True: 4096}


def solve(
    problem: Any,
    solver: Any = None,
    regressor: Any = None,
    *,
    steps: int | None = None,
    paths: int | None = None,
    seed: int = 0,
    initial: Any = None,
    callback: Callable[[Solution], Any] | None = None,
    progress: bool | None = None,
    n_jobs: int = 1,
    scheme: str | None = None,
    noise: Any = "matched",
) -> Solution:
    """Find the optimal control of a problem, and the multipliers of its constraints.

    `problem`, `solver` and `regressor` are each a registered name, a class or an instance; `regressor` may also be a
    scikit-learn regressor. `initial` is a number, an array `(m,)` or `(steps, m)`, a function of t, or a `Solution`.
    `callback` gets each iterate as a `Solution`, and may return `True` to stop. `progress=None` shows a bar for long
    work on a terminal. `scheme` is `"platen"` or `"euler"`. `noise` is `"matched"`, `"antithetic"`, `"plain"`,
    `"sobol"`, or Brownian increments `(steps, paths, d)`.
    """
    problem = resolve("problems", problem)
    with reproducible():
        model = Model.of(problem)
    feedback = model.settings.feedback
    estimator = None if regressor is None else as_estimator(regressor)
    method = _default_solver(feedback, estimator) if solver is None else resolve("solvers", solver)
    n_jobs = check_jobs(n_jobs)
    _check_pairing(method, estimator, feedback, scheme, n_jobs)
    if callback is not None and not (callable(callback) and takes(callback, 1)):
        raise OptionError("callback must be a function of one argument, the current Solution.")

    with reproducible():
        if steps is None and isinstance(initial, list | np.ndarray) and np.size(initial) > model.m:
            steps = len(initial)
        source, clock, paths = read_sizes(model, noise, steps, paths, _STEPS[feedback], _PATHS[feedback])
        if method.uses_regressor:
            estimator = estimator or default_estimator(model.n, model.d, feedback)
            estimator.check_size(model.n, model.d, clock.steps, paths)
        copies = 4 if method.uses_regressor else 0
        require_paths_fit(model, clock.steps, paths, copies)
        request = Request(
            solver=method,
            estimator=estimator,
            clock=clock,
            most_steps=None if steps is not None or not isinstance(source, str) else _most_steps(model, paths, copies),
            scheme=scheme or method.schemes[0],
            noise=source,
            paths=paths,
            seed=whole_number("seed", seed, least=0),
            n_jobs=n_jobs,
        )
        guess = None if initial is None else as_first_guess(initial, model, clock)
        known = isinstance(initial, Solution) and len(initial.multiplier) == model.k
        multiplier = initial.multiplier.copy() if known else np.zeros(model.k)
        return drive(request, model, guess, multiplier, callback, progress)


def read_sizes(
    model: Model, noise: Any, steps: Any, paths: Any, least_steps: int, default_paths: int
) -> tuple[Any, Clock, int]:
    """The source of the noise, the time grid and the number of paths."""
    steps = None if steps is None else whole_number("steps", steps)
    paths = None if paths is None else whole_number("paths", paths)
    source = read_source(noise, steps, paths, model.d)
    if not isinstance(source, str):
        steps, paths = source.shape[:2]
        question_variance(source, model.settings.horizon / steps)
    return source, Clock(model.settings.horizon, steps or steps_to_resolve(model, least_steps)), paths or default_paths


def require_paths_fit(model: Model, steps: int, paths: int, copies: int) -> None:
    """Refuse a run that cannot hold `copies` of all its paths. With none, it holds one small block at a time."""
    sizes = f"{steps:,} steps x {paths:,} paths x {model.n:,} state(s)"
    require_memory(steps * _floats_per_step(model, paths, copies) + paths / 16, sizes, "Lower paths or steps.")


def _floats_per_step(model: Model, paths: int, copies: int) -> int:
    return (copies * paths + 8 * min(paths, 128)) * (model.n + model.m + model.d) + 300


def _most_steps(model: Model, paths: int, copies: int) -> int:
    """As many as we would choose, if they fit in half of the memory."""
    return max(1, min(MOST_STEPS, total_memory() // (16 * _floats_per_step(model, paths, copies))))


def _default_solver(feedback: bool, estimator: ConditionalExpectation | None) -> Solver:
    if feedback:
        return PolicyIteration()
    return QuasiNewton() if estimator is None else GradientProjection()


def _check_pairing(solver: Solver, estimator: Any, feedback: bool, scheme: str | None, n_jobs: int) -> None:
    name = name_of("solvers", solver)
    suited = "policy_iteration" if feedback else "quasi_newton"
    if not (solver.finds_policies if feedback else solver.finds_schedules):
        kind = "feedback policies" if feedback else "open-loop schedules"
        raise OptionError(f'{name} does not find {kind}. Use solver="{suited}", or set feedback = {not feedback}.')
    if estimator is not None and not solver.uses_regressor:
        raise OptionError(f'{name} uses no regressor. Leave regressor out, or use solver="gradient_projection".')
    if scheme is not None and choice("scheme", scheme, Solver.schemes) not in solver.schemes:
        raise OptionError(f'{name} has no {scheme} scheme. Leave scheme out, or use solver="{suited}".')
    if n_jobs != 1 and not solver.uses_workers:
        raise OptionError(f"{name} runs on one worker. Leave n_jobs out, or give it to study, sweep or assess.")
