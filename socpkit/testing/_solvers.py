"""The contract of a solver: it finds known answers, and does not claim one that it has not found.

The solver is run through `solve` on variants of one small linear-quadratic problem, `Steering`, whose answers are known
in closed form. Its control, cost, constraints and multipliers are compared with those. A solver that finds both
schedules and policies is tested for each. Every optional feature that it declares, by an attribute such as
`takes_jumps`, adds one more variant.
"""

import contextlib
import traceback
import warnings
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from socpkit._core.errors import ConvergenceWarning, InfeasibleError, OptionError, SolveError
from socpkit._core.registry import resolve
from socpkit._core.types import Array
from socpkit._results.simulation import simulate
from socpkit._results.solution import Solution, Status
from socpkit.solvers import Solver
from socpkit.solvers._solve import solve
from socpkit.solvers._task.solver import declared
from socpkit.testing._clauses import Crash, attributes_unchanged, clause, global_random_state_unchanged, require
from socpkit.testing._steering import (
    ConstrainedSteering,
    HiddenStateSteering,
    InfeasibleSteering,
    JumpSteering,
    LimitedSteering,
    PathConstrainedSteering,
    RandomStartSteering,
    RiskAverseSteering,
    StagedSteering,
    Steering,
)

KnownProblem: TypeAlias = Steering | StagedSteering


class SolverCheckTuning(NamedTuple):
    """The constants of `check_solver`.

    Attributes
    ----------
    steps, paths : int
        The size of each solve, which is small enough for a slow solver to be checked in seconds.
    max_control_error : float
        The largest root mean square error of the control at any time. The true control has a size of about 1. This is
        wide enough for a method of first order in time, and narrow enough to tell a policy from a schedule.
    max_value_error : float
        The largest error in a cost, a constraint or a multiplier. It is relative for values above 1.
    infeasible_iterations, infeasible_iteration_factor : int
        An honest solver may go on for ever on an infeasible problem, and a false claim would come about as soon as the
        true ones did. So it is stopped after the first number, plus the second times its longest feasible solve.
    """

    steps: int = 16
    paths: int = 512
    max_control_error: float = 0.12
    max_value_error: float = 0.06
    infeasible_iterations: int = 20
    infeasible_iteration_factor: int = 3


TUNING = SolverCheckTuning()

# A line of a traceback in one of these packages is not the solver's own.
_LIBRARY_PACKAGES = ("socpkit", "numpy", "scipy", "sklearn", "contextlib")

# These are the lower and upper bounds of the mean final state in each clause. Left free, it would be 5/6.
_CONSTRAINT_CLAUSES = {
    "upper bound": (-np.inf, 1 / 6),
    "lower bound": (1.5, np.inf),
    "equality": (0.5, 0.5),
    "slack constraint": (-1.0, 3.0),
}


class _OptionalFeature(NamedTuple):
    """What a solver declares by `takes_<name>`, with the problem that tests it and any uneven `times` to solve on."""

    name: str
    problem_class: type[KnownProblem]
    cure: str
    times: Array | None = None


_OPTIONAL_FEATURES = [
    _OptionalFeature(
        "uneven_steps",
        Steering,
        "Weigh each step by task.lengths",
        times=np.concatenate([np.arange(0, 0.2, 0.02), np.arange(0.2, 1.01, 0.05)]),
    ),
    _OptionalFeature("random_start", RandomStartSteering, "Do not take the first path's start for that of all"),
    _OptionalFeature("jumps", JumpSteering, "Work on whole paths, as a single step has no jumps"),
    _OptionalFeature("hidden_states", HiddenStateSteering, "Let a policy read only the states in task.visible"),
    _OptionalFeature(
        "path_constraints",
        PathConstrainedSteering,
        "Meet the rows of task.path, and report their signed multipliers",
    ),
    _OptionalFeature(
        "measures",
        RiskAverseSteering,
        "Use task.values and task.gradients, as a measure is no mean of the paths' totals",
    ),
    _OptionalFeature("discrete_time", StagedSteering, "Take steps by task.step, as task.term only resembles a stage"),
    _OptionalFeature("hard_limits", LimitedSteering, "Search among the allowed controls at each state"),
]


def check_solver(solver: Any) -> None:
    """Test a solver on small problems with known answers.

    It gets schedules, policies or both, as its class attributes claim, and the default estimator if it uses one.
    These must hold:

    - It reports its iterations, and ends when the callback stops it.
    - It finds the known control, cost and multipliers: with no constraint, under control bounds, and under each kind
      of bound on a constraint. It may refuse control bounds or constraints by raising an `OptionError`.
    - It finds the known answer for each feature that it declares with a ``takes_`` attribute.
    - It does not report convergence on an infeasible problem.
    - It gives the same result each time, does not change itself, and uses no global random generator.

    Parameters
    ----------
    solver : Solver, type or str
        The solver, its class, or its registered name.

    Raises
    ------
    AssertionError
        If the solver breaks its contract. The message names the clause and its cure. An unexpected exception from the
        solver, or a misuse of its task, is reported as a crash, with the file and the line.

    Examples
    --------
    >>> from socpkit.testing import check_solver
    >>> check_solver("quasi_newton")  # It returns None, since nothing is wrong.
    """
    solver = resolve("solvers", solver)
    name = type(solver).__name__
    with clause(name, "declared kinds", "Set finds_schedules or finds_policies to True."):
        require(solver.finds_schedules or solver.finds_policies, "it finds neither schedules nor policies")

    with warnings.catch_warnings(), global_random_state_unchanged(name), attributes_unchanged(name, solver):
        warnings.simplefilter("ignore", ConvergenceWarning)
        # Dynamic programming finds a schedule only as the one path of its policy, and these problems have noise.
        if solver.finds_schedules and not solver._solves_bellman:
            _check_clauses(solver, feedback=False, owner=f"{name}, for a schedule,")
        if solver.finds_policies:
            _check_clauses(solver, feedback=True, owner=f"{name}, for a policy,")


def _check_clauses(solver: Solver, feedback: bool, owner: str) -> None:
    """Test every clause, either for schedules or for policies."""
    iterations = _check_unconstrained(solver, feedback, owner)

    cure = "Search within task.control_bounds: clipping the answer is too late."
    with clause(owner, "control bounds", cure), contextlib.suppress(OptionError):
        problem = Steering(feedback=feedback, one_way=True)
        _require_optimal(problem, _solve(solver, problem))

    _check_constrained(solver, feedback, owner, unconstrained_iterations=iterations)
    _check_optional_features(solver, feedback, owner)


def _check_unconstrained(solver: Solver, feedback: bool, owner: str) -> int:
    """Test the clauses on the plain problem, and return the number of iterations that it took."""
    problem = Steering(feedback=feedback)
    with clause(owner, "reporting", "Call task.report after each iteration, and let its exception through."):
        status = _solve(solver, problem, max_iterations=1).status
        require(status in (Status.STOPPED, Status.CONVERGED), "it did not end when the callback stopped it")

    with clause(owner, "known answer", "Report each iterate with its own values, and as converged only at a minimum."):
        solution = _solve(solver, problem)
        _require_optimal(problem, solution)

    with clause(owner, "determinism", "Make a seeded generator in each run, as in np.random.default_rng(0)."):
        first_costs = [entry.cost for entry in solution.history]
        second_costs = [entry.cost for entry in _solve(solver, problem).history]
        require(first_costs == second_costs, "two solves with the same seed differ")
    return solution.iterations


def _check_constrained(solver: Solver, feedback: bool, owner: str, unconstrained_iterations: int) -> None:
    """Test each kind of bound on a constraint, and then one that cannot be met. The solver may refuse any of them."""
    most_iterations = unconstrained_iterations
    cure = (
        "Meet task.constraint_bounds, with a multiplier positive at an upper bound, negative at a lower one, else zero."
    )
    for name, (lower, upper) in _CONSTRAINT_CLAUSES.items():
        with clause(owner, name, cure), contextlib.suppress(OptionError):
            problem = ConstrainedSteering(feedback=feedback, constraint_lower=lower, constraint_upper=upper)
            solution = _solve(solver, problem)
            _require_optimal(problem, solution)
            most_iterations = max(most_iterations, solution.iterations)

    cure = "Count the constraints' violation in the residual, or raise InfeasibleError."
    limit = TUNING.infeasible_iterations + TUNING.infeasible_iteration_factor * most_iterations
    with clause(owner, "infeasibility", cure), contextlib.suppress(OptionError, InfeasibleError):
        solution = _solve(solver, InfeasibleSteering(feedback=feedback), max_iterations=limit)
        require(not solution.converged, "it reported convergence on a constraint that cannot be met")


def _check_optional_features(solver: Solver, feedback: bool, owner: str) -> None:
    """Test each feature that the solver declares."""
    for feature in _OPTIONAL_FEATURES:
        attribute = f"takes_{feature.name}"
        has_hidden_state = feature.problem_class is HiddenStateSteering
        needs_feedback = has_hidden_state or feature.problem_class is LimitedSteering
        if not declared(solver, attribute) or (needs_feedback and not feedback):
            continue

        with clause(owner, feature.name.replace("_", " "), f"{feature.cure}; or do not declare {attribute}."):
            problem = feature.problem_class(feedback=feedback)
            solution = _solve(solver, problem, times=feature.times)
            if has_hidden_state:
                first, second = solution.policy(0.5, [[1.0, 1.0], [1.0, 2.0]])
                require(np.allclose(first, second, rtol=0, atol=1e-9), "its policy changes with a hidden state")
            _require_optimal(problem, solution)


def _solve(
    solver: Solver, problem: KnownProblem, max_iterations: float = np.inf, times: Array | None = None
) -> Solution:
    """Solve the problem. Raise a `Crash` in place of an exception that comes from a fault in the solver's code."""
    try:
        return solve(
            problem,
            solver,
            steps=TUNING.steps if times is None and isinstance(problem, Steering) else None,
            times=times,
            paths=TUNING.paths,
            callback=lambda progress: progress.iterations >= max_iterations,
            progress=False,
        )
    except Exception as error:
        place = _place_of_crash(error)
        if place is None:
            raise
        kind = "policy" if problem.feedback else "schedule"
        constraints = 1 if isinstance(problem, ConstrainedSteering | RiskAverseSteering) else 0
        raise Crash(
            f"{type(solver).__name__} crashed in {place}, on a {kind} with {constraints} constraint(s): "
            f"{type(error).__name__}: {error}"
        ) from error


def _place_of_crash(error: Exception) -> str | None:
    """Return the file and the line where the exception left the solver's own code, or None if it is no crash.

    It is none if it reports a failed solve, if no code of the solver's is involved, or if it is a refusal: an
    `OptionError` that the solver raised itself. One that the task raised shows a misuse of the task.
    """
    if isinstance(error, SolveError):
        return None
    frames = list(traceback.walk_tb(error.__traceback__))
    for depth, (frame, line) in enumerate(reversed(frames)):
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        if package in _LIBRARY_PACKAGES:
            continue
        is_refusal = isinstance(error, OptionError) and depth == 0
        return None if is_refusal else f"{Path(frame.f_code.co_filename).name}, line {line}"
    return None


def _require_optimal(problem: KnownProblem, solution: Solution) -> None:
    """Require that the solution converged, and that its control and its values are near the known ones."""
    require(solution.converged, f"it ended as {solution.status} after {solution.iterations} iteration(s)")
    error = _control_error(problem, solution)
    require(error <= TUNING.max_control_error, f"its control is off by {error:.2g}, where the true one is of size 1")
    _require_near("cost", solution.cost, problem.best_cost)

    if isinstance(problem, ConstrainedSteering | RiskAverseSteering):
        _require_near("constraint", solution.constraint[0], problem.best_constraint)
        _require_near("multiplier", solution.multiplier[0], problem.best_multiplier)

    if isinstance(problem, PathConstrainedSteering):
        _require_near("least value of the path constraint", solution.path_constraint[:, 1].min(), 0.0)
        reported = solution.path_multiplier
        truth = problem.best_path_multiplier(solution.times)
        worst = np.unravel_index(np.abs(reported - truth).argmax(), truth.shape)
        t = solution.times[worst[0]]
        _require_near(f"path multiplier at t = {t:g}", float(reported[worst]), float(truth[worst]))


def _control_error(problem: KnownProblem, solution: Solution) -> float:
    """Return the root mean square error of the solution's control along optimal paths, at the worst time."""
    states = simulate(problem, problem.best_policy, times=solution.times, paths=TUNING.paths).states
    errors = []
    for t, y in zip(solution.times[:-1], states[:-1], strict=True):
        differences = solution.policy(t, y) - problem.best_policy(t, y)
        errors.append(np.sqrt(np.mean(differences**2)))
    return max(errors)


def _require_near(quantity: str, reported: float, truth: float) -> None:
    allowed = TUNING.max_value_error * max(1, abs(truth))
    require(abs(reported - truth) <= allowed, f"its {quantity} is {reported:.3g}, not {truth:.3g}")
