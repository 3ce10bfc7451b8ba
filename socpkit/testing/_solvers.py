"""The contract of a solver: it finds known answers, and does not claim one that it has not found."""

import contextlib
import traceback
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from socpkit._core.errors import ConvergenceWarning, InfeasibleError, OptionError, SolveError
from socpkit._core.registry import resolve
from socpkit._results.simulation import simulate
from socpkit._results.solution import Solution, Status
from socpkit.solvers import Solver
from socpkit.solvers._solve import solve
from socpkit.solvers._task.solver import declared
from socpkit.testing._clauses import Crash, clause, own_randomness, require, unchanged
from socpkit.testing._steering import (
    Averse,
    FromAnywhere,
    Jumping,
    OutOfReach,
    Shadowed,
    Steering,
    SteeringWithin,
    UnderCeiling,
)

_STEPS = 16
_PATHS = 512
_UNEVEN = np.r_[0:0.2:0.02, 0.2:1.01:0.05]
_LIBRARIES = ("socpkit", "numpy", "scipy", "sklearn", "contextlib")  # whose lines are not the solver's own
# Wide enough for a method of first order in time, and narrow enough to tell a policy from a schedule.
_CONTROL_ERROR = 0.12
_VALUE_ERROR = 0.06

_CONSTRAINED = {
    "upper bound": {"constraint_upper": 1 / 6},
    "lower bound": {"constraint_lower": 1.5},
    "equality": {"constraint_lower": 0.5, "constraint_upper": 0.5},
    "slack constraint": {"constraint_lower": -1.0, "constraint_upper": 3.0},
}
_SIGNS = (
    "Meet task.constraint_bounds, with a multiplier positive at an upper bound, negative at a lower one, else zero."
)


def check_solver(solver: Any) -> None:
    """Raise an `AssertionError` that names the clause, if a solver breaks its contract.

    `solver` is as in `solve`. It gets small problems of the kinds that its class attributes claim, and the default
    estimator if it uses one. It may refuse control bounds or constraints, by raising an `OptionError`.
    Any other exception, and any misuse of the task, is reported as a crash, with its line.
    """
    method = resolve("solvers", solver)
    name = type(method).__name__
    kinds = [feedback for feedback in (False, True) if (method.finds_policies if feedback else method.finds_schedules)]
    with clause(name, "declared kinds", "Set finds_schedules or finds_policies to True."):
        require(kinds, "it finds neither schedules nor policies")
    with warnings.catch_warnings(), own_randomness(name), unchanged(name, method):
        warnings.simplefilter("ignore", ConvergenceWarning)
        for feedback in kinds:
            _check_kind(method, feedback, owner := f"{name}, for a {'policy' if feedback else 'schedule'},")
            _check_declared(method, feedback, owner)


def _check_kind(method: Solver, feedback: bool, owner: str) -> None:
    plain = Steering(feedback=feedback)
    with clause(owner, "reporting", "Call task.report after each iteration, and let its exception through."):
        status = _solve(method, plain, limit=1).status
        require(status in (Status.STOPPED, Status.CONVERGED), "it did not end when the callback stopped it")
    with clause(owner, "known answer", "Report each iterate with its own values, and as converged only at a minimum."):
        solution = _solve(method, plain)
        _require_optimal(plain, solution)
    with clause(owner, "determinism", "Make a seeded generator in each run, as in np.random.default_rng(0)."):
        first, second = ([entry.cost for entry in run.history] for run in (solution, _solve(method, plain)))
        require(first == second, "two solves with the same seed differ")
    refusable = contextlib.suppress(OptionError)
    with (
        clause(owner, "control bounds", "Search within task.control_bounds: clipping the answer is too late."),
        refusable,
    ):
        bounded = Steering(feedback=feedback, one_way=True)
        _require_optimal(bounded, _solve(method, bounded))
    longest = solution.iterations
    for title, bounds in _CONSTRAINED.items():
        with clause(owner, title, _SIGNS), refusable:
            constrained = SteeringWithin(feedback=feedback, **bounds)  # type: ignore[arg-type]
            _require_optimal(constrained, solution := _solve(method, constrained))
            longest = max(longest, solution.iterations)
    cure = "Count the constraints' violation in the residual, or raise InfeasibleError."
    with clause(owner, "infeasibility", cure), refusable, contextlib.suppress(InfeasibleError):
        # An honest solver may go on for ever here. A false claim would come about as soon as the true ones did.
        solution = _solve(method, OutOfReach(feedback=feedback), limit=20 + 3 * longest)
        require(not solution.converged, "it reported convergence on a constraint that cannot be met")


def _check_declared(method: Solver, feedback: bool, owner: str) -> None:
    """What it says that it takes besides."""
    cases: dict[str, tuple[type[Steering], dict[str, Any], str]] = {
        "uneven_steps": (Steering, {"times": _UNEVEN, "steps": None}, "Weigh each step by task.lengths"),
        "random_start": (FromAnywhere, {}, "Do not take the first path's start for that of all"),
        "jumps": (Jumping, {}, "Work on whole paths, as a single step has no jumps"),
        "hidden_states": (Shadowed, {}, "Let a policy read only the states in task.visible"),
        "path_constraints": (UnderCeiling, {}, "Meet the rows of task.path, and report their signed multipliers"),
        "measures": (Averse, {}, "Use task.values and task.gradients, as a measure is no mean of the paths' totals"),
    }
    for what, (kind, options, cure) in cases.items():
        if not declared(method, f"takes_{what}") or (kind is Shadowed and not feedback):
            continue
        with clause(owner, what.replace("_", " "), f"{cure}; or do not declare takes_{what}."):
            solution = _solve(method, problem := kind(feedback=feedback), **options)
            if kind is Shadowed:
                first, second = solution.policy(0.5, [[1.0, 1.0], [1.0, 2.0]])
                require(np.allclose(first, second, rtol=0, atol=1e-9), "its policy changes with a hidden state")
            _require_optimal(problem, solution)


def _solve(method: Solver, problem: Steering, limit: float = np.inf, **options: Any) -> Solution:
    """An exception out of `run` is a crash, unless the solver raised it itself, as a refusal or as a failed solve."""
    try:
        options = {"steps": _STEPS, "paths": _PATHS, "progress": False} | options
        return solve(problem, method, callback=lambda now: now.iterations >= limit, **options)
    except Exception as error:
        frames = list(traceback.walk_tb(error.__traceback__))
        packages = [frame.f_globals.get("__name__", "").partition(".")[0] for frame, _ in frames]
        own = [each for each, package in zip(frames, packages, strict=True) if package not in _LIBRARIES]
        if not own or isinstance(error, SolveError) or (isinstance(error, OptionError) and own[-1] is frames[-1]):
            raise
        (frame, line), kind = own[-1], "policy" if problem.feedback else "schedule"
        raise Crash(
            f"{type(method).__name__} crashed in {Path(frame.f_code.co_filename).name}, line {line}, on a {kind} with "
            f"{int(isinstance(problem, SteeringWithin | Averse))} constraint(s): {type(error).__name__}: {error}"
        ) from error


def _require_optimal(problem: Steering, solution: Solution) -> None:
    require(solution.converged, f"it ended as {solution.status} after {solution.iterations} iteration(s)")
    states = simulate(problem, problem.best_policy, times=solution.times, paths=_PATHS).states
    error = max(
        np.sqrt(np.mean((solution.policy(t, y) - problem.best_policy(t, y)) ** 2))
        for t, y in zip(solution.times[:-1], states, strict=False)
    )
    require(error <= _CONTROL_ERROR, f"its control is off by {error:.2g}, where the true one is of size 1")
    claims = [("cost", solution.cost, problem.best_cost)]
    if isinstance(problem, SteeringWithin | Averse):
        level = problem.constraint_upper if isinstance(problem, Averse) else problem.best_end
        claims.append(("constraint", solution.constraint[0], level))
        claims.append(("multiplier", solution.multiplier[0], problem.best_multiplier))
    if isinstance(problem, UnderCeiling):
        claims.append(("least value of the path constraint", solution.path_constraint[:, 1].min(), 0.0))
        found, true = solution.path_multiplier, problem.best_masses(solution.times)
        tick, at = np.unravel_index(np.abs(found - true).argmax(), true.shape)
        claims.append(
            (f"path multiplier at t = {solution.times[tick]:g}", float(found[tick, at]), float(true[tick, at]))
        )
    for what, claim, truth in claims:
        require(abs(claim - truth) <= _VALUE_ERROR * max(1, abs(truth)), f"its {what} is {claim:.3g}, not {truth:.3g}")
