"""The contract of a problem: it simulates, repeats itself, and is right about its derivatives and its answer."""

import math
from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

import attrs
import numpy as np

from socpkit._controls.clock import Clock
from socpkit._controls.given import steps_of
from socpkit._controls.rules import Schedule
from socpkit._core.registry import resolve
from socpkit._core.seeds import Stream, generator
from socpkit._core.threads import reproducible
from socpkit._core.types import Rule
from socpkit._engines import sample_to_solve
from socpkit._engines.base.paths import Paths
from socpkit._engines.base.sample import DERIVATIVE_MISFIT, Sample
from socpkit._engines.base.sampling import Sampling
from socpkit._engines.sizes import Usual, read_sampling
from socpkit._results.as_rule import as_first_guess
from socpkit._results.report import Report, Reported
from socpkit._results.simulation import evaluate
from socpkit.problems import ExactSolution, Problem
from socpkit.problems._checked import Model
from socpkit.testing._clauses import clause, own_randomness, require

_STEPS = 50
_PATHS = 64
_PATHS_TO_EVALUATE = 2000
_SLACK = 0.02  # of a claimed value, on top of the errors of sampling and of the time step


@attrs.frozen
class DerivativeCheck(Reported):
    """The verdict of `check_derivatives`. `errors` maps each supplied derivative's name to its relative error."""

    errors: Mapping[str, float]
    tolerance: float = DERIVATIVE_MISFIT

    @property
    def wrong(self) -> tuple[str, ...]:
        return tuple(name for name, error in self.errors.items() if not error <= self.tolerance)

    @property
    def ok(self) -> bool:
        return not self.wrong

    def __bool__(self) -> bool:
        return self.ok

    def _report(self) -> Report:
        if not self.errors:
            return Report(["The problem supplies no derivatives: all are found for it."], (), ())
        rows = [(name, f"{error:.1e}", "wrong" if name in self.wrong else "ok") for name, error in self.errors.items()]
        verdict = f"Correct or remove {', '.join(self.wrong)}." if self.wrong else "All agree with differences."
        return Report([], ("derivative", "relative error", "verdict"), rows, [verdict])


def check_derivatives(problem: Any, *, initial: Any = None) -> DerivativeCheck:
    """Compare the derivatives that a problem supplies with differences, on paths under `initial` and near it.

    `problem` and `initial` are as in `solve`. The verdict is true if all agree, and prints as a table.
    """
    with reproducible():
        model = Model.of(resolve("problems", problem))
        sample, _, runs = _trial_runs(model, *_first_guess(model, initial))
        return _verdict(sample, runs)


def check_problem(problem: Any, *, initial: Any = None) -> None:
    """Raise an `AssertionError` that names the clause, if a problem breaks its contract.

    `problem` and `initial` are as in `solve`. A model that `solve` would call malformed raises its `ProblemError`.
    """
    problem = resolve("problems", problem)
    owner = type(problem).__name__
    with reproducible(), own_randomness(owner):
        model = Model.of(problem)
        sampling, guess = _first_guess(model, initial)
        with clause(owner, "finite values", "Mend the model, or pass an `initial` control that it can simulate."):
            sample, rule, runs = _trial_runs(model, sampling, guess)
        with clause(owner, "determinism", "Let each method depend on its arguments and the problem's settings alone."):
            require(np.array_equal(sample.paths(rule).totals, runs[0].totals), "two runs on the same noise differ")
        with clause(owner, "derivatives", "Correct it, or remove it to have the derivative found for you."):
            verdict = _verdict(sample, runs)
            require(verdict, ", ".join(f"{name} is off by {verdict.errors[name]:.1e}" for name in verdict.wrong))
        for paths in runs:
            sample.check_continuity(paths)
        with clause(owner, "exact solution", "Correct exact_solution, or leave out what is not known."):
            if (exact := problem.exact_solution()) is not None:
                _check_form(exact, model)
                _check_claims(exact, problem, model)


def _first_guess(model: Model, initial: Any) -> tuple[Sampling, Rule]:
    sampling = _sampling(model, steps_of(initial, model))
    return sampling, as_first_guess(initial, model, sampling.clock)


def _sampling(model: Model, rows: int | None = None) -> Sampling:
    given = SimpleNamespace(
        steps=None, times=None, paths=None, seed=0, scheme=None, noise="plain", engine="numpy", n_jobs=1
    )
    return read_sampling(model, given, Usual(_STEPS, _PATHS, ("euler", "exponential"), rows=rows))


def _trial_runs(model: Model, sampling: Sampling, guess: Rule) -> tuple[Sample, Rule, list[Paths]]:
    """Finite paths under the first guess and under a control aside from it, with the control of the first of them.

    The guess alone would not do: it is mostly zero, where many a wrong derivative is right.
    """
    sample, clock = sample_to_solve(model, sampling, guess), sampling.clock
    centre = np.array([guess(t, model.settings.initial_state[None])[0] for t in clock.times[:-1]])
    shift = sample.control_scale * generator(0, Stream.PROBE).uniform(0.1, 0.4, centre.shape)
    aside = Schedule(clock, model.controls.clip(centre + np.where(centre < model.controls.upper, shift, -shift)))
    runs = [(rule, paths) for rule in (guess, aside) if np.isfinite((paths := sample.paths(rule)).totals).all()]
    # A model may be undefined on a bound. Anywhere else, that is worth telling, even if a solve would get round it.
    on_bound = ((centre <= model.controls.lower) | (centre >= model.controls.upper)).any()
    if not runs or (runs[0][0] is not guess and not on_bound):
        raise sample.failure(guess)
    return sample, runs[0][0], [paths for _, paths in runs]


def _verdict(sample: Sample, runs: list[Paths]) -> DerivativeCheck:
    found = [sample.derivative_errors(paths) for paths in runs]
    return DerivativeCheck({name: float(np.max([misfits[name] for misfits in found])) for name in found[0]})


def _check_form(exact: ExactSolution, model: Model) -> None:
    require(isinstance(exact, ExactSolution), f"exact_solution returned {exact!r}, not an ExactSolution or None")
    require(exact.cost is None or math.isfinite(exact.cost), f"its cost is {exact.cost}")
    if exact.multiplier is not None:
        multiplier = np.ravel(exact.multiplier)
        require(len(multiplier) == model.k, f"it has {len(multiplier)} multiplier(s) for {model.k} constraint(s)")
        held_at = np.where(multiplier > 0, model.constraints.upper, model.constraints.lower)[multiplier != 0]
        require(np.isfinite(held_at).all(), "a multiplier must be positive at an upper bound, negative at a lower one")
    if exact.control is not None:
        controls = np.array([np.ravel(exact.control(t)) for t in Clock(model.settings.horizon, _STEPS).times[:-1]])
        require(controls.shape[1] == model.m, f"its control has {controls.shape[1]} entries, not {model.m}")
        require(np.allclose(controls, model.controls.clip(controls)), "its control leaves the control bounds")


def _check_claims(exact: ExactSolution, problem: Problem, model: Model) -> None:
    """The claimed control must have the claimed cost, and meet the constraints."""
    control = exact.control
    policy = exact.policy or (control and (lambda t, y: np.ravel(control(t))))
    if policy is None:
        return
    clock = _sampling(model).clock
    coarse, fine = (
        evaluate(problem, policy, times=clock.split(parts).times, paths=_PATHS_TO_EVALUATE) for parts in (1, 4)
    )
    rough, values = (np.r_[result.cost, result.constraint] for result in (coarse, fine))
    allowed = 5 * np.r_[fine.cost_error, fine.constraint_error] + np.abs(values - rough) + _SLACK * np.abs(values)
    allowed += 1e-6
    if exact.cost is not None:
        require(abs(fine.cost - exact.cost) <= allowed[0], f"its control costs {fine.cost:.4g}, not {exact.cost:.4g}")
    excess = np.abs(model.constraints.excess(fine.constraint))
    for name, miss, room in zip(model.constraints.names, excess, allowed[1:], strict=True):
        require(miss <= room, f"its control misses the bound on {name!r} by {miss:.3g}")
