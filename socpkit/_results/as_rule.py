"""Turn an argument that may be a `Solution` into a rule: the `policy` to evaluate, or the first guess of a solve.

A *rule* is what the engines run: a function from a time and states `(rows, n)` to controls within their bounds. The
layer of controls makes rules from arrays and functions, but lies below `Solution`, so that case is added here.
"""

from typing import Any

import attrs
import numpy as np

from socpkit._controls.clock import Clock
from socpkit._controls.given import UserRule, on_clock, read_guess, without_hidden_states
from socpkit._controls.rules import Schedule
from socpkit._core.arguments import takes
from socpkit._core.errors import OptionError
from socpkit._core.types import Rule
from socpkit._results.limited_policy import LimitedFeedback
from socpkit._results.solution import Solution
from socpkit.problems._checked import Model

_SAME_HORIZON_TOLERANCE = 1e-9  # relative, to allow for rounding


def as_policy(policy: Any, model: Model) -> Rule:
    """Return the rule of a `Solution` or a function (t, y), clipped to this model's control bounds."""
    if isinstance(policy, Solution):
        return _policy_of_solution(policy, model)
    if not callable(policy) or not takes(policy, 2):
        raise OptionError(f"policy must be a Solution or a function (t, y), as in `lambda t, y: 0.0`, not {policy!r}.")
    return UserRule(policy, model.controls, model.settings.discrete_time).probed(model)


def as_first_guess(initial: Any, model: Model, clock: Clock) -> Rule:
    """Return the argument `initial` of a solve as a rule on the time grid `clock`.

    A solver may keep its first guess as its answer, so the rule cannot read the states that the problem hides.
    """
    if not isinstance(initial, Solution):
        return without_hidden_states(read_guess(initial, model, clock), model)
    _check_dimensions(initial, model, "initial")
    if initial.feedback and not model.settings.feedback:
        raise OptionError("initial is a feedback policy, but the problem is open loop. Start from a schedule.")
    return without_hidden_states(on_clock(initial._rule.with_model(model), model, clock), model)


def with_model(solution: Solution, model: Model, argument: str) -> Solution:
    """Return the solution with a policy that may ask this model, as one from a file cannot. It must fit the model."""
    check_fits(solution, model, argument)
    rule = solution._rule.with_model(model)
    return solution if rule is solution._rule else attrs.evolve(solution, rule=rule)


def check_fits(solution: Solution, model: Model, argument: str) -> None:
    """Raise an `OptionError` unless the solution has the model's states, controls and horizon."""
    _check_dimensions(solution, model, argument)
    policy = solution._endless_policy
    if model.settings.endless != (policy is not None):
        solution_kind = "a finite horizon" if policy is None else "no end"
        problem_kind = "no end" if model.settings.endless else "a finite horizon"
        raise OptionError(
            f"The solution has {solution_kind}, but the problem has {problem_kind}. Pass the "
            f"problem that it solves, or to run the control on this one, a function (t, y) such as solution.policy."
        )
    if policy is not None and policy.stationary:  # It suits any period.
        return
    horizon = solution._rule.clock.horizon
    length = "horizon" if policy is None else "period"
    if not np.isclose(horizon, model.settings.horizon, rtol=_SAME_HORIZON_TOLERANCE, atol=0):
        raise OptionError(
            f"The solution has {length} {horizon:g}, but the problem has {model.settings.horizon:g}. "
            f"Pass the problem that it solves."
        )


def _policy_of_solution(solution: Solution, model: Model) -> Rule:
    """Return a solution's rule on its own time grid, or raise an `OptionError` if it does not fit the model."""
    check_fits(solution, model, "policy")
    rule = solution._rule
    if isinstance(rule, Schedule) and not model.restricts_paths:  # The limits may change it on each path.
        return Schedule(rule.clock, model.controls.clip(rule.values))
    if isinstance(rule, LimitedFeedback):
        return UserRule(rule.with_model(model).nearest, model.controls)
    return UserRule(rule.with_model(model), model.controls)


def _check_dimensions(solution: Solution, model: Model, argument: str) -> None:
    """Raise an `OptionError` that names the `argument`, unless the numbers of states and of controls agree."""
    states = len(solution.state_names)
    controls = len(solution.control_names)
    if states != model.n or controls != model.m:
        raise OptionError(
            f"{argument} has {states} state(s) and {controls} control(s), but the problem has {model.n} and "
            f"{model.m}. Pass a solution of the same problem."
        )
