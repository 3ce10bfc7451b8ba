"""Run a given control on fresh noise: its paths, its cost, and its cost against another's."""

import functools
import types
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from socpkit._core.errors import OptionError
from socpkit._core.registry import resolve
from socpkit._core.threads import reproducible
from socpkit._core.types import Array, Rule
from socpkit._core.workers import check_jobs
from socpkit._engines import sample_to_simulate
from socpkit._engines.base.sample import Sample
from socpkit._engines.sizes import Usual, read_sampling, require_paths_fit
from socpkit._engines.steps import through
from socpkit._results.as_rule import as_policy
from socpkit._results.report import Report, Reported, counted
from socpkit._results.solution import Solution
from socpkit.problems._checked import Model

_STEPS = 100
_PATHS_TO_SIMULATE = 1000
_PATHS_TO_EVALUATE = 100_000


@attrs.frozen(eq=False)
class Simulation:
    """`times` `(steps + 1,)`, `states` `(steps + 1, paths, n)` and `controls` `(steps, paths, m)`."""

    times: Array
    states: Array
    controls: Array


@attrs.frozen(eq=False)
class Evaluation(Reported):
    """A cost and constraints `(k,)` with their standard errors, which leave out the error of the time step."""

    cost: float
    cost_error: float
    constraint: Array
    constraint_error: Array
    constraint_names: tuple[str, ...]
    steps: int
    paths: int

    def _report(self) -> Report:
        rows = zip(self.constraint_names, self.constraint, self.constraint_error, strict=True)
        return Report(
            [f"On {counted(self.paths, 'fresh path')} of {counted(self.steps, 'step')}"],
            ("", "value", "standard error"),
            [(name, value, f"{error:.2g}") for name, value, error in (("cost", self.cost, self.cost_error), *rows)],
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
            raise sample.failure(rule)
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
    """
    if isinstance(noise, str) and noise == "matched":
        raise OptionError('Matching moments brings a bias that no standard error shows. Use noise="sobol" instead.')
    policies = [policy] if baseline is None else [policy, baseline]
    with reproducible():
        given = {"steps": steps, "times": times, "paths": paths, "seed": seed, "scheme": scheme, "noise": noise}
        sample, rules = _fresh_sample(problem, policies, engine=engine, n_jobs=n_jobs, **given)
        tally = functools.reduce(
            _Tally.merged, sample.over_blocks(functools.partial(_tally_block, sample, rules), *rules)
        )
        if not np.isfinite(tally.mean).all():
            raise sample.failure(next((rule for rule in rules if not np.isfinite(sample.means(rule)).all()), rules[0]))
    mean, error, names = tally.mean, tally.standard_error, sample.model.constraints.names
    return Evaluation(float(mean[0]), float(error[0]), mean[1:], error[1:], names, sample.clock.steps, tally.paths)


def lagrangian_fall(
    problem: Any, old: Solution, new: Solution, paths: int, n_jobs: int, engine: str
) -> tuple[float, float]:
    """From one policy to another, on common fresh paths and at the new multipliers; and its standard error."""
    with reproducible():
        sample, rules = _fresh_sample(problem, [old, new], paths=paths, seed=old.seed, engine=engine, n_jobs=n_jobs)
        return sample.fall(rules[0], rules[1], new.multiplier)


def _fresh_sample(
    problem: Any, policies: list[Any], keep_paths: bool = False, **options: Any
) -> tuple[Sample, list[Rule]]:
    """Paths that are kept are all equally likely. Others may favour rare jumps."""
    model = Model.of(resolve("problems", problem))
    given = types.SimpleNamespace(**(evaluate.__kwdefaults__ or {}) | options)
    rules, given.n_jobs = [as_policy(policy, model) for policy in policies], check_jobs(given.n_jobs)
    solutions = [policy for policy in policies if isinstance(policy, Solution)]
    even = all(solution._rule.clock.even for solution in solutions)
    if solutions and given.times is None and (given.steps is None or not even):  # `steps` only splits uneven ones
        times = _own_times(solutions, even)
        given.times = times if isinstance(given.noise, str) or np.shape(given.noise)[:1] == (len(times) - 1,) else None
    if given.scheme is None and any(solution.scheme == "exponential" for solution in solutions):
        given.scheme = "exponential"
    usual = Usual(_STEPS, _PATHS_TO_SIMULATE if keep_paths else _PATHS_TO_EVALUATE, rule=rules[0])
    sampling = attrs.evolve(read_sampling(model, given, usual), favour=not keep_paths)
    require_paths_fit(model, sampling, copies=2 * keep_paths)
    return sample_to_simulate(model, sampling, rules), rules


def _own_times(solutions: list[Solution], even: bool) -> Array:
    """The finer of even grids; or else every time at which one of the controls changes."""
    if even:
        return max((solution.times for solution in solutions), key=len)
    return through(np.concatenate([solution.times for solution in solutions]), solutions[0].times[-1]).times


@attrs.frozen(eq=False)
class _Tally:
    """The mean over paths, and the scatter of the means of independent groups about it, weighted by their sizes."""

    paths: int
    groups: int
    mean: Array
    scatter: Array

    def merged(self, other: "_Tally") -> "_Tally":
        paths, shift = self.paths + other.paths, other.mean - self.mean
        scatter = self.scatter + other.scatter + shift**2 * (self.paths * other.paths / paths)
        return _Tally(paths, self.groups + other.groups, self.mean + shift * (other.paths / paths), scatter)

    @property
    def standard_error(self) -> Array:
        if self.groups == 1:
            return np.full_like(self.mean, np.inf)
        return np.sqrt(self.scatter / (self.groups - 1) / self.paths)


def _tally_block(sample: Sample, rules: list[Rule], block: int) -> _Tally:
    totals = functools.reduce(np.subtract, (sample.block_totals(rule, block) for rule in rules))
    sums, sizes = sample.noise.group_sums(totals)
    mean = totals.mean(axis=1)
    return _Tally(totals.shape[1], len(sizes), mean, ((sums / sizes - mean[:, None]) ** 2 * sizes).sum(axis=1))
