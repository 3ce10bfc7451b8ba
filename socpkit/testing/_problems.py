"""The contract of a problem: it can be simulated, it repeats itself, and it is right about what it supplies.

Most clauses are tested on two small simulations, the *trial runs*. The last clause concerns `exact_solution`. Its
control is evaluated on many paths, and must give the claimed cost and meet the constraints. A miss is allowed for
discretisation error, for the error of the time step, which is estimated from two grids, and for a little more.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from socpkit._controls.clock import Clock
from socpkit._core.registry import resolve
from socpkit._core.threads import reproducible
from socpkit._core.types import Array
from socpkit._results.simulation import Evaluation, evaluate
from socpkit.problems import ExactSolution, Problem
from socpkit.problems._checked import Model
from socpkit.solvers._reformulations import ChanceAsQuantile
from socpkit.testing._clauses import clause, global_random_state_unchanged, require
from socpkit.testing._derivatives import compare_derivatives
from socpkit.testing._trial_runs import may_jump, read_first_guess, simulate_trial_runs, trial_sampling


class ExactSolutionCheckTuning(NamedTuple):
    """The constants by which an exact solution is tested.

    Attributes
    ----------
    control_times : int
        The claimed schedule is compared with its bounds at this many times.
    min_paths, max_paths : int
        The range of the number of paths on which the claimed control is evaluated.
    paths_in_tail : int
        Within that range, so many paths should lie in the rarest tail that a measure rests on.
    refinement : int
        The fine grid splits each step of the coarse one into this many. Their results differ by about three times the
        error that the fine grid leaves.
    standard_errors : float
        A value may miss by this many standard errors, so that a right answer almost never fails by chance.
    relative_slack, absolute_slack : float
        A value may also miss by this fraction of itself, and by this amount, which matters only for a value of zero.
    """

    control_times: int = 50
    min_paths: int = 2000
    max_paths: int = 200_000
    paths_in_tail: int = 200
    refinement: int = 4
    standard_errors: float = 5
    relative_slack: float = 0.02
    absolute_slack: float = 1e-6


TUNING = ExactSolutionCheckTuning()


def check_problem(problem: Any, *, initial: Any = None) -> None:
    """Test a problem for common mistakes.

    The problem is simulated on a few paths, under the control `initial` and under another near it. These must hold:

    - Its costs, constraints and path constraints are finite. In discrete time a cost may be +inf, to forbid a choice.
    - Two runs on the same noise agree, and it does not use a global random generator.
    - The derivatives that it supplies, and those of its own measures, agree with finite differences.
    - Its methods are continuous in the state and the control. A problem in discrete time or with hard limits is
      excused, since "dynamic_programming" takes those as they are.
    - The control of its `exact_solution`, if it gives one, has the claimed cost and keeps to every bound. That control
      is not tested for being optimal.

    Parameters
    ----------
    problem : Problem, type or str
        The problem, its class, or its registered name.
    initial : optional
        A control that the problem can simulate, in any form that `socpkit.solve` takes. By default it is zero, or as
        near to that as the bounds allow.

    Raises
    ------
    AssertionError
        If the problem breaks its contract. The message names the clause and its cure.
    ProblemError
        If the problem is malformed or discontinuous, so that `socpkit.solve` would refuse it too.

    Examples
    --------
    >>> import socpkit
    >>> from socpkit.problems import GrowthTracking
    >>> from socpkit.testing import check_problem
    >>> check_problem(GrowthTracking)
    >>> class Boastful(GrowthTracking):
    ...     def exact_solution(self):
    ...         return socpkit.ExactSolution(cost=0.0, control=lambda t: [1.0])
    >>> check_problem(Boastful)  # doctest: +ELLIPSIS
    Traceback (most recent call last):
        ...
    AssertionError: Boastful breaks the clause "exact solution": its control costs ...
    """
    problem = resolve("problems", problem)
    owner = type(problem).__name__
    with reproducible(), global_random_state_unchanged(owner):
        model = Model.of(problem)
        ChanceAsQuantile().rewrite(model)  # This refuses a bound on a probability that no paths could show, such as 0.
        discretisation, guess = read_first_guess(model, initial)

        with clause(owner, "finite values", "Mend the model, or pass an `initial` control that it can simulate."):
            sample, runs = simulate_trial_runs(model, discretisation, guess)

        with clause(owner, "determinism", "Let each method depend on its arguments and the problem's settings alone."):
            first = runs[0].reading
            second = sample.resampled().outcomes(runs[0].rule)
            pairs = ((first.outputs, second.outputs), (first.values, second.values))
            agree = all(np.array_equal(*pair, equal_nan=True) for pair in pairs)
            require(agree, "two runs on the same noise differ")

        cure = "Correct it. That of a problem's method can be removed, to be found for you."
        with clause(owner, "derivatives", cure):
            derivatives = compare_derivatives(sample, runs)
            findings = [f"{name} is off by {derivatives.errors[name]:.1e}" for name in derivatives.wrong]
            require(derivatives.ok, ", ".join(findings))

        if not may_jump(model):
            for run in runs:
                sample.check_continuity(run.paths)

        with clause(owner, "exact solution", "Correct exact_solution, or leave out what is not known."):
            exact = problem.exact_solution()
            if exact is not None:
                _check_form(exact, model)
                _check_claimed_control(exact, problem, model)


def _check_form(exact: ExactSolution, model: Model) -> None:
    """Require that the parts of an exact solution have the right sizes, signs and ranges."""
    require(isinstance(exact, ExactSolution), f"exact_solution returned {exact!r}, not an ExactSolution or None")
    require(exact.cost is None or math.isfinite(exact.cost), f"its cost is {exact.cost}")

    if exact.multiplier is not None:
        multiplier = np.ravel(exact.multiplier)
        require(len(multiplier) == model.k, f"it has {len(multiplier)} multiplier(s) for {model.k} constraint(s)")
        implied_bounds = np.where(multiplier > 0, model.constraints.upper, model.constraints.lower)
        bounds_exist = np.isfinite(implied_bounds[multiplier != 0]).all()
        require(bounds_exist, "a multiplier must be positive at an upper bound, negative at a lower one")

    if exact.control is not None:
        times: Any = Clock(model.settings.horizon, TUNING.control_times).times[:-1]
        if model.settings.discrete_time:
            times = np.arange(int(model.settings.horizon)).tolist()
        controls = np.array([np.ravel(exact.control(t)) for t in times])
        require(controls.shape[1] == model.m, f"its control has {controls.shape[1]} entries, not {model.m}")
        require(np.allclose(controls, model.controls.clip(controls)), "its control leaves the control bounds")


def _check_claimed_control(exact: ExactSolution, problem: Problem, model: Model) -> None:
    """Require that the claimed policy or schedule, if there is one, has the claimed cost and meets the constraints."""
    policy = _claimed_policy(exact)
    if policy is None:
        return
    clock = trial_sampling(model).clock
    paths = max(TUNING.min_paths, model.paths_for_tail(TUNING.paths_in_tail, TUNING.max_paths))
    coarse = evaluate(problem, policy, times=clock.times, paths=paths)
    fine = coarse
    if not model.settings.discrete_time:
        fine = evaluate(problem, policy, times=clock.split(TUNING.refinement).times, paths=paths)

    if exact.cost is not None:
        allowed = _allowed_miss(fine.cost, fine.cost_error, abs(fine.cost - coarse.cost))
        require(abs(fine.cost - exact.cost) <= allowed, f"its control costs {fine.cost:.4g}, not {exact.cost:.4g}")
    _check_constraints(coarse, fine, model)
    _check_path_constraints(coarse, fine, model)


def _claimed_policy(exact: ExactSolution) -> Any:
    """Return the exact policy, or else the exact schedule as a function of (t, y), or else None."""
    schedule = exact.control
    if exact.policy is not None or schedule is None:
        return exact.policy
    return lambda t, y: np.ravel(schedule(t))


def _check_constraints(coarse: Evaluation, fine: Evaluation, model: Model) -> None:
    """Require that the constraints lie within their bounds, up to the allowed misses."""
    misses = np.abs(model.constraints.excess(fine.constraint))
    allowed = _allowed_miss(fine.constraint, fine.constraint_error, np.abs(fine.constraint - coarse.constraint))
    for name, miss, limit in zip(model.constraints.names, misses, allowed, strict=True):
        require(miss <= limit, f"its control misses the bound on {name!r} by {miss:.3g}")


def _check_path_constraints(coarse: Evaluation, fine: Evaluation, model: Model) -> None:
    """Require that the path constraints lie within their bounds at every time, up to the allowed misses."""
    values = fine.path_constraint  # (times, columns)
    at_coarse_times = values[:: fine.steps // coarse.steps]
    # The step's error is taken at its largest over time, since at any one time it may be zero by accident.
    step_errors = np.abs(at_coarse_times - coarse.path_constraint).max(axis=0)
    allowed = _allowed_miss(values, fine.path_constraint_error, step_errors)
    misses = np.abs(model.path.excess(values))

    for column, name in enumerate(model.path.names):
        worst = (misses[:, column] - allowed[:, column]).argmax()
        miss = misses[worst, column]
        finding = f"its control misses the bound on {name!r} by {miss:.3g}, at t = {fine.times[worst]:.4g}"
        require(miss <= allowed[worst, column], finding)


def _allowed_miss(value: Array | float, standard_error: Array | float, step_error: Array | float) -> Any:
    """Return how far an evaluated value may lie from the true one."""
    sampling_error = TUNING.standard_errors * standard_error
    return sampling_error + step_error + TUNING.relative_slack * np.abs(value) + TUNING.absolute_slack
