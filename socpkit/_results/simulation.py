"""Run a given control on fresh noise: its paths, its cost, and its cost against another's."""

import types
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from socpkit._core.errors import OptionError, warn
from socpkit._core.registry import resolve
from socpkit._core.threads import reproducible
from socpkit._core.types import Array, Rule
from socpkit._core.workers import check_jobs
from socpkit._engines import sample_to_simulate
from socpkit._engines.default_steps import refined
from socpkit._engines.sampled.path_grid import spread_over_rows, worst_rows
from socpkit._engines.sampled.problem import SampledProblem
from socpkit._engines.sampled.tally import Tally
from socpkit._engines.sizes import FEWEST_IN_TAIL, Usual, question_tail, read_sampling, require_paths_fit, too_averse
from socpkit._engines.steps import through
from socpkit._engines.trapezoids import trapezoid_error
from socpkit._results.as_rule import as_policy
from socpkit._results.report import Report, Reported, counted
from socpkit._results.risk import worst_ticks
from socpkit._results.solution import Solution
from socpkit._storage.tags import with_defaults
from socpkit.problems._checked import Model
from socpkit.problems._settings import NO_BOUNDS, Bounds

_PAPERS_SOLVER = "gradient_projection"  # whose Euler steps sum the running terms by the trapezoid rule
_STEPS = 100
_PATHS_TO_SIMULATE = 1000
_PATHS_TO_EVALUATE = 100_000
_IN_TAIL, _MOST_PATHS = 500, 2_000_000  # for a rare one


@attrs.frozen(eq=False)
class Simulation:
    """`times` `(steps + 1,)`, `states` `(steps + 1, paths, n)` and `controls` `(steps, paths, m)`."""

    times: Array
    states: Array
    controls: Array


@with_defaults
@attrs.frozen(eq=False)
class Evaluation(Reported):
    """A cost and constraints `(k,)` with their standard errors, which leave out the error of the time step.

    Each is the problem's own measure, with no smoothing. `path_constraint` and its error are `(steps + 1, j)`: at
    each of `times`, those of the worse side.
    """

    cost: float
    cost_error: float
    constraint: Array
    constraint_error: Array
    constraint_names: tuple[str, ...]
    steps: int
    paths: int
    times: Array = attrs.field(default=np.zeros(0), repr=False)
    path_constraint: Array = attrs.field(default=np.zeros((0, 0)), repr=False)
    path_constraint_error: Array = attrs.field(default=np.zeros((0, 0)), repr=False)
    _path: Bounds = attrs.field(default=NO_BOUNDS, repr=False)

    @property
    def path_names(self) -> tuple[str, ...]:
        return self._path.names

    def _worst(self) -> list[tuple[str, float, float]]:
        """Each path constraint at its worst time."""
        ticks = worst_ticks(self._path, self.path_constraint) if self.path_names else []
        values, errors = self.path_constraint, self.path_constraint_error
        return [
            (f"{self.path_names[at]}, at t = {self.times[tick]:.4g}", values[tick, at], errors[tick, at])
            for at, tick in enumerate(ticks)
        ]

    def _report(self) -> Report:
        rows = [*zip(self.constraint_names, self.constraint, self.constraint_error, strict=True), *self._worst()]
        return Report(
            [f"On {counted(self.paths, 'fresh path')} of {counted(self.steps, 'step')}"],
            ("", "value", "standard error"),
            [(name, value, f"{error:.2g}") for name, value, error in (("cost", self.cost, self.cost_error), *rows)],
            ["A path constraint is shown at its worst time."] * bool(self.path_names),
        )


def simulate(
    problem: Any,
    policy: Any,
    *,
    steps: int | None = None,
    times: ArrayLike | None = None,
    paths: int | None = None,
    seed: int = 0,
    scheme: str | None = None,
    noise: Any = "antithetic",
    engine: str = "auto",
) -> Simulation:
    """Paths under a `Solution` or a function (t, y) → `(rows, m)`, which is read at each step's start and held."""
    with reproducible():
        given = {"steps": steps, "times": times, "paths": paths, "seed": seed, "scheme": scheme, "noise": noise}
        sample, (rule,) = _fresh_sample(problem, [policy], keep_paths=True, engine=engine, n_jobs=1, **given)
        result = sample.paths(rule)
        if not np.isfinite(result.totals).all():
            sample = _on_numpy(sample, [rule])
            result = sample.paths(rule)
    return Simulation(sample.clock.times, result.states, np.require(result.controls, requirements="W"))


def evaluate(
    problem: Any,
    policy: Any,
    *,
    steps: int | None = None,
    times: ArrayLike | None = None,
    paths: int | None = None,
    seed: int = 0,
    scheme: str | None = None,
    noise: Any = "antithetic",
    n_jobs: int = 1,
    baseline: Any = None,
    engine: str = "auto",
) -> Evaluation:
    """The cost and constraints of a `Solution` or a function (t, y), on noise that no solve has seen.

    With a `baseline` policy, the result is the difference, policy minus baseline, on common noise.
    A `Solution` brings its own steps and scheme, unless you give others.
    """
    if isinstance(noise, str) and noise == "matched":
        raise OptionError('Matching moments brings a bias that no standard error shows. Use noise="sobol" instead.')
    policies = [policy] if baseline is None else [policy, baseline]
    with reproducible():
        given = {"steps": steps, "times": times, "paths": paths, "seed": seed, "scheme": scheme, "noise": noise}
        sample, rules = _fresh_sample(problem, policies, engine=engine, n_jobs=n_jobs, **given)
        question_tail(sample.model, sample.noise.paths)
        tally = Tally.of(sample, rules)
        if not np.isfinite(tally.mean).all():
            sample = _on_numpy(sample, rules)
            tally = Tally.of(sample, rules)
        if isinstance(policy, Solution) and (caveat := trapezoid_error(sample, rules[0], _prices(policy, sample))):
            warn(caveat)
        if caveat := too_averse(tally.effective_paths, tally.paths, FEWEST_IN_TAIL):
            warn(caveat)
    (mean, error), model, count = (tally.mean, tally.standard_error), sample.model, 1 + sample.model.k
    worse = np.zeros((sample.clock.steps + 1, 0), int)
    if len(model.path):
        worse = count + worst_rows(sample.path_grid, mean[count:], model.path.lower, model.path.upper)
    whole = float(mean[0]), float(error[0]), mean[1:count], error[1:count], model.constraints.names
    return Evaluation(
        *whole, sample.clock.steps, tally.paths, sample.clock.times, mean[worse], error[worse], model.path
    )


def _on_numpy(sample: SampledProblem, rules: list[Rule]) -> SampledProblem:
    """For a run that was not finite: the same on the NumPy engine, if it is finite there. Otherwise this raises."""
    failing = [rule for rule in rules if not np.isfinite(sample.means(rule)).all()]
    for rule in failing or rules[:1]:
        if not sample.engine_is_at_fault(rule):
            raise sample.failure(rule)
    return sample_to_simulate(sample.model, attrs.evolve(sample.discretisation, engine="numpy"), rules)


def _prices(solution: Solution, sample: SampledProblem) -> Array:
    """The solution's multipliers, unless it is run on a problem with other constraints."""
    return solution.multiplier if len(solution.multiplier) == sample.model.k else np.zeros(sample.model.k)


def lagrangian_fall(
    problem: Any, old: Solution, new: Solution, paths: int, n_jobs: int, engine: str
) -> tuple[float, float]:
    """From one policy to another, on common fresh paths and at the new multipliers; and its standard error."""
    with reproducible():
        options = {"paths": paths, "seed": old.seed, "scheme": accurate_scheme(old, new)}
        sample, rules = _fresh_sample(problem, [old, new], keep_paths=False, engine=engine, n_jobs=n_jobs, **options)
        tally = Tally.of(
            sample,
            rules,
            np.r_[
                1.0,
                new.multiplier,
                spread_over_rows(sample.path_grid, new.path_multiplier, new.times, sample.clock.times),
            ],
        )
    return float(tally.mean[0]), float(tally.standard_error[0])


def _fresh_sample(
    problem: Any, policies: list[Any], keep_paths: bool = False, **options: Any
) -> tuple[SampledProblem, list[Rule]]:
    """Paths that are kept are all equally likely. Others may favour rare jumps."""
    given = types.SimpleNamespace(**(evaluate.__kwdefaults__ or {}) | options)
    solutions = [policy for policy in policies if isinstance(policy, Solution)]
    grids = given.steps, given.times, *(solution.times for solution in solutions)
    model = Model.of(resolve("problems", problem), grids)
    rules, given.n_jobs = [as_policy(policy, model) for policy in policies], check_jobs(given.n_jobs)
    even = all(solution._rule.clock.even for solution in solutions)
    if solutions and given.times is None and (given.steps is None or not even):  # `steps` only splits uneven ones
        times = _own_times(solutions, even)
        given.times = times if isinstance(given.noise, str) or np.shape(given.noise)[:1] == (len(times) - 1,) else None
    if solutions and given.scheme is None:
        given.scheme = _own_scheme(solutions, own_steps=given.steps is None and options.get("times") is None)
    many = max(_PATHS_TO_EVALUATE, model.paths_for_tail(_IN_TAIL, _MOST_PATHS))
    usual = Usual(_STEPS, _PATHS_TO_SIMULATE if keep_paths else many, rule=rules[0])
    discretisation = read_sampling(model, given, usual)
    trapezoids = discretisation.scheme == "euler" and any(first.solver == _PAPERS_SOLVER for first in solutions[:1])
    discretisation = attrs.evolve(discretisation, oversample_jumps=not keep_paths, trapezoids=trapezoids)
    if given.steps is None and given.times is None and isinstance(given.noise, str):
        for rule in rules:
            discretisation = refined(model, discretisation, rule, keep_scheme=given.scheme is not None)
    require_paths_fit(model, discretisation, copies=2 * keep_paths)
    return sample_to_simulate(model, discretisation, rules), rules


def accurate_scheme(*solutions: Solution) -> str:
    """The second-order scheme that is stable on their steps."""
    return "exponential" if any(solution.scheme == "exponential" for solution in solutions) else "platen"


def _own_scheme(solutions: list[Solution], own_steps: bool) -> str | None:
    """The first one's, unless another is stiff. Other steps than theirs may be too long for `platen`."""
    scheme = "exponential" if accurate_scheme(*solutions) == "exponential" else solutions[0].scheme
    return None if scheme == "platen" and not own_steps else scheme


def _own_times(solutions: list[Solution], even: bool) -> Array:
    """The finer of even grids; or else every time at which one of the controls changes."""
    if even:
        return max((solution.times for solution in solutions), key=len)
    return through(np.concatenate([solution.times for solution in solutions]), solutions[0].times[-1]).times
