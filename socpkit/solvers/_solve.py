"""`solve`: check the request, pick what was left open, and hand over to the driver."""

import types
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from socpkit._controls.clock import Clock
from socpkit._controls.given import steps_of
from socpkit._core.arguments import takes
from socpkit._core.errors import OptionError, warn
from socpkit._core.registry import name_of, resolve
from socpkit._core.threads import reproducible
from socpkit._core.types import Array
from socpkit._core.workers import check_jobs
from socpkit._engines.base.path_rows import PathRows
from socpkit._engines.sizes import (
    Usual,
    most_steps,
    paths_to_solve,
    read_sampling,
    require_outputs_fit,
    require_paths_fit,
)
from socpkit._results.as_rule import as_first_guess
from socpkit._results.solution import Solution, Status
from socpkit.problems._checked import Model
from socpkit.regressors import ConditionalExpectation
from socpkit.regressors._choice import as_estimator, default_estimator, estimator_name
from socpkit.solvers._driver.record import Request
from socpkit.solvers._driver.relay import drive
from socpkit.solvers._gradient_projection.solver import GradientProjection
from socpkit.solvers._pairing import SolverRequirements, untaken
from socpkit.solvers._policy_iteration.solver import PolicyIteration
from socpkit.solvers._policy_search.solver import PolicySearch
from socpkit.solvers._quasi_newton.solver import QuasiNewton
from socpkit.solvers._task.solver import Solver, declared
from socpkit.solvers._verdict.caveats import has_caveat

_USUAL = {False: (50, 2000), True: (100, 4096)}  # steps and paths, for a schedule and for a policy
_WITH_JUMPS = 4  # times the paths of a schedule: no mirror image cancels the noise that jumps bring
_PATIENCE = 6  # sweeps: from a poor start, policy iteration may need so many to find its damping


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

    `problem`, `solver` and `regressor` are each a registered name, a class or an instance; `regressor` may also be a
    scikit-learn regressor. `initial` is a number, an array `(m,)` or `(steps, m)`, a function of t, or a `Solution`.
    `callback` gets each iterate as a `Solution`, and may return `True` to stop. `progress=None` shows a bar for long
    work on a terminal. `times` `(steps + 1,)` are ends of steps, in place of the edges of the problem's tables.
    `scheme` is `"platen"`, `"euler"`, or `"exponential"` for a stiff drift. `noise` is `"matched"`, `"antithetic"`,
    `"plain"`, `"sobol"`, or Brownian increments `(steps, paths, d)`. `engine` is `"compiled"`, `"numpy"`, or `"auto"`
    for the first of those that can run the model.
    """
    options = {
        "steps": steps,
        "times": times,
        "paths": paths,
        "seed": seed,
        "initial": initial,
        "scheme": scheme,
        "noise": noise,
    }
    running = {"callback": callback, "progress": progress, "n_jobs": n_jobs, "engine": engine}
    request = read_request(problem, solver, regressor, **options, **running)
    solution = drive(request)
    if solution.status in (Status.MAX_ITERATIONS, Status.STALLED) or has_caveat(solution.message):
        warn(solution.message)
    return solution


def read_request(problem: Any, solver: Any = None, regressor: Any = None, **options: Any) -> Request:
    """Check the arguments of `solve`, and pick what they leave open."""
    given = types.SimpleNamespace(**(solve.__kwdefaults__ or {}) | options)
    with reproducible():
        model = Model.of(resolve("problems", problem), (given.steps, given.times)).for_solvers()
        given.n_jobs = n_jobs = check_jobs(given.n_jobs)
        feedback, initial, drawn = model.settings.feedback, given.initial, isinstance(given.noise, str)
        estimator = None if regressor is None else as_estimator(regressor)
        method = default_solver(feedback, estimator) if solver is None else resolve("solvers", solver)
        either = feedback and solver is None and regressor is None and drawn
        if either and untaken(method, model):
            method, either = PolicySearch(), False
        pairing = SolverRequirements(model, estimator, given.scheme, 1 if either else n_jobs, drawn)
        pairing.check_options(method)
        if given.callback is not None and not (callable(given.callback) and takes(given.callback, 1)):
            raise OptionError("callback must be a function of one argument, the current Solution.")

        (steps, paths), schemes, rows = _USUAL[feedback], declared(method, "schemes"), steps_of(initial, model)
        paths *= _WITH_JUMPS if model.jump and not feedback else 1
        sampling = read_sampling(
            model, given, Usual(steps, paths, schemes, declared(method, "takes_uneven_steps"), rows)
        )
        sampling = attrs.evolve(sampling, trapezoids=method._trapezoids and sampling.scheme == "euler")
        if drawn and given.paths is None:
            sampling = attrs.evolve(sampling, paths=paths_to_solve(model, sampling.clock, paths))
        require_outputs_fit(model, sampling)
        pairing.check_taken(method, sampling.clock.even, named=solver is not None)
        left_open = drawn and given.steps is None and given.times is None and rows is None

        def request_for(method: Solver, estimator: ConditionalExpectation | None) -> Request:
            if method.uses_regressor:
                estimator = estimator or default_estimator(model.n, model.d, feedback and not method.needs_paths)
                estimator.check_size(model.n, model.d, sampling.clock.steps, sampling.paths)
            copies = 4 if method.uses_regressor else 0
            require_paths_fit(model, sampling, copies)
            return Request(
                model=model,
                sampling=attrs.evolve(sampling, n_jobs=n_jobs if method.uses_workers else 1),
                solver=method,
                estimator=estimator,
                names=(name_of("solvers", method), None if estimator is None else estimator_name(estimator)),
                most_steps=most_steps(model, sampling.paths, copies) if left_open else None,
                guess=None if initial is None else as_first_guess(initial, model, sampling.clock),
                multiplier=_first_prices(initial, model, sampling.clock),
                callback=given.callback,
                progress=given.progress,
                may_stiffen=given.scheme is None and "exponential" in schemes,
            )

        if not either:
            return request_for(method, estimator)
        search = request_for(PolicySearch(), None)
        try:
            return attrs.evolve(request_for(method, None), search=search, patience=_PATIENCE)
        except OptionError:  # policy iteration would not fit in memory
            if given.paths is None:
                return search
            raise


def _first_prices(initial: Any, model: Model, clock: Clock) -> Array:
    rows = PathRows._of(model, clock)
    if not isinstance(initial, Solution):
        return np.zeros(model.k + len(rows))
    whole = initial.multiplier if len(initial.multiplier) == model.k else np.zeros(model.k)
    return np.r_[whole, rows._spread(initial.path_multiplier, initial.times, clock.times)]


def default_solver(feedback: bool, estimator: ConditionalExpectation | None) -> Solver:
    if feedback:
        return PolicyIteration()
    return QuasiNewton() if estimator is None else GradientProjection()
