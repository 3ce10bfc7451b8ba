"""Rules from the arguments that may be a `Solution`: a first guess, or a policy to evaluate."""

from typing import Any

import numpy as np

from socpkit._controls.clock import Clock
from socpkit._controls.given import UserRule, on_clock, read_guess, veiled
from socpkit._controls.rules import Schedule
from socpkit._core.arguments import takes
from socpkit._core.errors import OptionError
from socpkit._core.types import Rule
from socpkit._results.solution import Solution
from socpkit.problems._checked import Model


def as_policy(policy: Any, model: Model) -> Rule:
    if isinstance(policy, Solution):
        _check_fit(policy, model, "policy")
        rule = policy._rule
        if not np.isclose(rule.clock.horizon, model.settings.horizon, rtol=1e-9, atol=0):
            raise OptionError(
                f"The solution has horizon {rule.clock.horizon:g}, but the problem has {model.settings.horizon:g}. "
                f"Pass the problem that it solves."
            )
        if isinstance(rule, Schedule):
            return Schedule(rule.clock, model.controls.clip(rule.values))
        return UserRule(rule, model.controls)
    if not callable(policy) or not takes(policy, 2):
        raise OptionError(f"policy must be a Solution or a function (t, y), as in `lambda t, y: 0.0`, not {policy!r}.")
    return UserRule(policy, model.controls).probed(model)


def as_first_guess(initial: Any, model: Model, clock: Clock) -> Rule:
    """A solver may keep it as its answer, so it reads no hidden state."""
    return veiled(_as_guess(initial, model, clock), model)


def _as_guess(initial: Any, model: Model, clock: Clock) -> Rule:
    if isinstance(initial, Solution):
        _check_fit(initial, model, "initial")
        rule = initial._rule
        if not (model.settings.feedback or isinstance(rule, Schedule)):
            raise OptionError("initial is a feedback policy, but the problem is open loop. Start from a schedule.")
        return on_clock(rule, model, clock)
    return read_guess(initial, model, clock)


def _check_fit(solution: Solution, model: Model, argument: str) -> None:
    sizes = len(solution.state_names), len(solution.control_names)
    if sizes != (model.n, model.m):
        raise OptionError(
            f"{argument} has {sizes[0]} state(s) and {sizes[1]} control(s), but the problem has {model.n} and "
            f"{model.m}. Pass a solution of the same problem."
        )
