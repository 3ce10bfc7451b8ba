"""The contract of a problem: it simulates, repeats itself, and is right about its derivatives and its answer."""

import math
from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any, NamedTuple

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
from socpkit._engines.base.reading import Reading
from socpkit._engines.base.sample import DERIVATIVE_MISFIT, Sample
from socpkit._engines.base.sampling import Sampling
from socpkit._engines.sizes import Usual, read_sampling
from socpkit._results.as_rule import as_first_guess
from socpkit._results.report import Report, Reported
from socpkit._results.simulation import Evaluation, evaluate
from socpkit.measures._audit import MISFIT, misfit
from socpkit.measures._base import outside_parts
from socpkit.problems import ExactSolution, Problem
from socpkit.problems._checked import Model
from socpkit.testing._clauses import clause, own_randomness, require

_STEPS = 50
_PATHS = 64
_PATHS_TO_EVALUATE = 2000
_IN_TAIL, _MOST_PATHS = 200, 200_000  # of those, for a rare one
_WEIGH = ".weigh"  # ends the name of a measure's derivative
_SLACK = 0.02  # of a claimed value, on top of the errors of sampling and of the time step


@attrs.frozen
class DerivativeCheck(Reported):
    """The verdict of `check_derivatives`. `errors` maps each supplied derivative's name to its relative error.

    That of a measure from outside is named as `Name.weigh`. It may have kinks, so it is allowed an error of 1e-3.
    """

    errors: Mapping[str, float]
    tolerance: float = DERIVATIVE_MISFIT

    @property
    def wrong(self) -> tuple[str, ...]:
        limits = {name: max(self.tolerance, MISFIT * name.endswith(_WEIGH)) for name in self.errors}
        return tuple(name for name, error in self.errors.items() if not error <= limits[name])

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
        return _verdict(*_trial_runs(model, *_first_guess(model, initial)))


def check_problem(problem: Any, *, initial: Any = None) -> None:
    """Raise an `AssertionError` that names the clause, if a problem breaks its contract.

    `problem` and `initial` are as in `solve`. A model that `solve` would call malformed raises its `ProblemError`.
    """
    problem = resolve("problems", problem)
    owner = type(problem).__name__
    with reproducible(), own_randomness(owner):
        (model := Model.of(problem)).for_solvers()  # which refuses a bound that no chance can show
        sampling, guess = _first_guess(model, initial)
        with clause(owner, "finite values", "Mend the model, or pass an `initial` control that it can simulate."):
            sample, runs = _trial_runs(model, sampling, guess)
        with clause(owner, "determinism", "Let each method depend on its arguments and the problem's settings alone."):
            first, again = runs[0].reading, sample.resampled().read(runs[0].rule)
            same = np.array_equal(first.raw, again.raw) and np.array_equal(first.values, again.values)
            require(same, "two runs on the same noise differ")
        with clause(
            owner, "derivatives", "Correct it. That of a problem's method can be removed, to be found for you."
        ):
            verdict = _verdict(sample, runs)
            require(verdict, ", ".join(f"{name} is off by {verdict.errors[name]:.1e}" for name in verdict.wrong))
        for run in runs:
            sample.check_continuity(run.paths)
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


class _Run(NamedTuple):
    rule: Rule
    paths: Paths
    reading: Reading


def _trial_runs(model: Model, sampling: Sampling, guess: Rule) -> tuple[Sample, list[_Run]]:
    """Finite runs under the first guess and under a control aside from it.

    The guess alone would not do: it is mostly zero, where many a wrong derivative is right.
    """
    sample, clock = sample_to_solve(model, sampling, guess), sampling.clock
    centre = np.array([guess(t, model.settings.initial_state[None])[0] for t in clock.times[:-1]])
    shift = sample.control_scale * generator(0, Stream.PROBE).uniform(0.1, 0.4, centre.shape)
    aside = Schedule(clock, model.controls.clip(centre + np.where(centre < model.controls.upper, shift, -shift)))
    runs = [_Run(rule, sample.paths(rule), read) for rule in (guess, aside) if _is_finite(read := sample.read(rule))]
    # A model may be undefined on a bound. Anywhere else, that is worth telling, even if a solve would get round it.
    on_bound = ((centre <= model.controls.lower) | (centre >= model.controls.upper)).any()
    if not runs or (runs[0].rule is not guess and not on_bound):
        raise sample.failure(guess)
    return sample, runs


def _is_finite(reading: Reading) -> bool:
    return bool(np.isfinite(reading.values).all() and np.isfinite(reading.gains).all())


def _measure_errors(reading: Reading) -> dict[str, float]:
    """The worst for each kind of measure from outside, over all that it measures."""
    errors: dict[str, float] = {}
    for at, measure in reading.others.items():
        for part in outside_parts(measure):
            name = type(part).__name__ + _WEIGH
            errors[name] = max(errors.get(name, 0.0), misfit(part, reading.sound(at)))
    return errors


def _verdict(sample: Sample, runs: list[_Run]) -> DerivativeCheck:
    found = [sample.derivative_errors(run.paths) | _measure_errors(run.reading) for run in runs]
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
    paths = max(_PATHS_TO_EVALUATE, model.paths_for_tail(_IN_TAIL, _MOST_PATHS))
    coarse, fine = (evaluate(problem, policy, times=clock.split(parts).times, paths=paths) for parts in (1, 4))
    rough, values = (np.r_[result.cost, result.constraint] for result in (coarse, fine))
    allowed = 5 * np.r_[fine.cost_error, fine.constraint_error] + np.abs(values - rough) + _SLACK * np.abs(values)
    allowed += 1e-6
    if exact.cost is not None:
        require(abs(fine.cost - exact.cost) <= allowed[0], f"its control costs {fine.cost:.4g}, not {exact.cost:.4g}")
    excess = np.abs(model.constraints.excess(fine.constraint))
    for name, miss, room in zip(model.constraints.names, excess, allowed[1:], strict=True):
        require(miss <= room, f"its control misses the bound on {name!r} by {miss:.3g}")
    _check_path_claims(coarse, fine, model)


def _check_path_claims(coarse: Evaluation, fine: Evaluation, model: Model) -> None:
    """The step's error is taken at its largest, since that at one time may be zero by accident."""
    values, parts = fine.path_constraint, fine.steps // coarse.steps
    stepping = np.abs(values[::parts] - coarse.path_constraint).max(axis=0)
    allowed = 5 * fine.path_constraint_error + stepping + _SLACK * np.abs(values) + 1e-6
    misses = np.abs(model.path.excess(values))
    for at, tick in enumerate((misses - allowed).argmax(axis=0)):
        place = f"{model.path.names[at]!r} by {misses[tick, at]:.3g}, at t = {fine.times[tick]:.4g}"
        require(misses[tick, at] <= allowed[tick, at], f"its control misses the bound on {place}")
