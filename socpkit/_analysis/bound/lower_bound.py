"""The public function `lower_bound`: check its arguments, choose a grid, and add paths until the gap is clear."""

import math
from typing import Any

import attrs
import numpy as np

from socpkit._analysis.bound.refinement import GridRefinement
from socpkit._analysis.bound.result import LowerBound, NoBound
from socpkit._analysis.bound.sampling import CommonPaths, PathOutcomes, batch_size, paths_for_work
from socpkit._analysis.bound.tuning import TUNING
from socpkit._bellman.rare_shocks import rare_shock_error
from socpkit._core.arguments import whole_number
from socpkit._core.errors import OptionError, warn
from socpkit._core.memory import require_memory
from socpkit._core.progress import bar_for_loops
from socpkit._core.registry import resolve
from socpkit._core.threads import reproducible
from socpkit._core.types import Array
from socpkit._engines.sampled.path_grid import zero_where_unbounded
from socpkit._results.fresh_sample import SimulationArguments, control_variate_of, fresh_sample
from socpkit._results.solution import Solution
from socpkit.problems._checked import Model
from socpkit.solvers import DynamicProgramming
from socpkit.solvers._dynamic_programming.refinement import SPARE_PATHS
from socpkit.solvers._dynamic_programming.verification import mean_start_values
from socpkit.solvers._pairing import undeclared_features

_MOST_EXCESS = 2.5  # of a standard error that is made up at once, which takes about eight times the paths
_FLOATS_PER_PATH = 8  # that its outcomes and their statistics hold
_TINY = float(np.finfo(float).tiny)


def lower_bound(
    problem: Any,
    solution: Solution,
    *,
    policy: Any = None,
    paths: int | None = None,
    seed: int = 0,
    penalty: bool = True,
    n_jobs: int = 1,
    progress: bool | None = None,
) -> LowerBound:
    """Return a cost that no policy can beat, and how far a given policy lies above it.

    The method is information relaxation. A decision-maker who sees a whole path of shocks in advance can do no worse
    than any policy. A penalty with a mean of zero, which is made from the solution's value function, takes back what
    that foresight gains. The bound holds however poor the value function is, and it is tight if that is right.

    With constraints, it bounds the Lagrangian at the solution's multipliers. For a `Problem`, it bounds the problem on
    the solution's time steps.

    Parameters
    ----------
    problem : Problem, type or str
        The problem, its class, or its registered name. It must have a finite horizon, and its control may move at most
        three real states. Any number of states that no control reaches is fine.
    solution : Solution
        A solution from "dynamic_programming", whose value function makes the penalty. It need not have converged.
    policy : Solution or callable, optional
        The policy to rate, such as a function `(t, y)` from states `(rows, n)` to controls `(rows, m)`. By default it
        is the solution's own.
    paths : int, optional
        The number of paths. By default they are added until `gap_error` is below a tenth of the gap or 0.015% of the
        cost, and `bound_error` is below half the gap or 0.1% of the cost, if that can be afforded.
    seed : int, default 0
        The seed of the noise, which is independent of that of a solve with the same seed.
    penalty : bool, default True
        False gives the cost under perfect foresight, and the gap is then what foresight is worth. The solution may
        then come from any solver.
    n_jobs : int, default 1
        The number of workers, or -1 for one on each core. The result is the same on any number.
    progress : bool, optional
        Whether to show a progress bar. By default one appears for long work on a terminal.

    Returns
    -------
    LowerBound
        The `bound`, the policy's `cost` and their `gap`, each with its standard error.

    Raises
    ------
    OptionError
        If the solution has no value function or does not fit the problem. Also if the problem has no end, has a feature
        that "dynamic_programming" does not take, or has too many states that the control moves.
    NumericalError
        If the model gives values that are not finite.

    Warns
    -----
    ConvergenceWarning
        If the policy does better on the paths than the relaxation, whose grid must then have missed something.

    See Also
    --------
    evaluate : The cost of a policy alone, or beside that of another.

    Examples
    --------
    A seller may accept one of three offers, each 1, 2 or 3 with equal chances. The best rule earns 23/9, and no rule
    earns more. One that takes the first offer earns 2.

    >>> import socpkit
    >>> class Offers(socpkit.DiscreteTimeProblem):
    ...     horizon = 3
    ...     shock = initial_state = socpkit.Samples([1, 2, 3])
    ...     state_space = socpkit.Integers(1, 3)
    ...     control_space = socpkit.Choice([0, 1])
    ...     def transition(self, t, y, u, shock):
    ...         return shock
    ...     def stage_cost(self, t, y, u, shock):
    ...         return -u * y
    ...     def ends(self, t, y, u, shock):
    ...         return u == 1
    >>> solution = socpkit.solve(Offers())
    >>> result = socpkit.lower_bound(Offers(), solution, policy=lambda t, y: 1)
    >>> round(9 * result.bound, 6), round(result.cost, 1)
    (-23.0, -2.0)
    """
    if not isinstance(solution, Solution):
        raise OptionError(
            f"solution must be a Solution from solve, not {solution!r}. To rate a rule of your own, pass it as policy=."
        )
    if not isinstance(penalty, bool | np.bool_):
        raise OptionError(f"penalty must be True or False, not {penalty!r}.")
    if paths is not None:
        paths = whole_number("paths", paths, least=2)
        require_memory(_FLOATS_PER_PATH * paths, f"A bound on {paths:,} paths", "Lower paths, or leave it out.")
    problem = resolve("problems", problem)
    with reproducible(), bar_for_loops(progress, "lower_bound"):
        _check_kind(Model.of(problem, (solution.times,)), solution, penalty)
        policies = [solution] if policy is None else [solution, policy]
        arguments = SimulationArguments(times=solution.times, paths=2, seed=seed, n_jobs=n_jobs)
        sample, rules = fresh_sample(problem, policies, arguments)

        constraints = sample.model.constraints
        multiplier = np.zeros(len(constraints))
        if len(solution.multiplier) == len(constraints):
            multiplier = zero_where_unbounded(solution.multiplier, constraints.lower, constraints.upper)
        values = solution._value_policy
        refinement = GridRefinement(sample, rules[0], values if penalty else None, multiplier)
        relaxation, grid_error = refinement.run()

        variate = control_variate_of(solution, sample.model, "plain")
        start_means = None if variate is None else mean_start_values(variate, sample.feasible, seed)
        common = CommonPaths(sample, sample.feasible.dependence, rules[-1], variate, start_means, relaxation)
        result = _BoundSampling(common, grid_error, refinement.cost_scale).run(paths)
        if variate is not None:
            on_this_model = attrs.evolve(variate).on(sample.feasible)
            result = result._with_further_error(rare_shock_error(on_this_model, refinement.scouted, result.paths))
    if result._is_beaten:
        warn(result._summary)
    return result


def _check_kind(model: Model, solution: Solution, penalty: bool) -> None:
    if model.settings.endless:
        raise NoBound(
            "lower_bound takes only a finite horizon. Give the problem one, or test its solution with evaluate."
        )
    if model.settings.histories is not None:
        raise NoBound(
            "lower_bound needs the mean of the shock given the past, and Scenarios give none. Compare policies with "
            "backtest instead."
        )
    missing = undeclared_features(DynamicProgramming(), model)
    if missing:
        raise NoBound(
            f"lower_bound takes no {missing[0].description}. Compare policies with evaluate(..., baseline=...) instead."
        )
    if penalty and solution._value_policy is None:
        raise NoBound(
            f"The penalty is made from a value function, and {solution.solver} keeps none. Solve with "
            f'solver="dynamic_programming" and pass this solution as policy=, or set penalty=False.'
        )


class _BoundSampling:
    """Runs common paths until they are enough, and turns their outcomes into a `LowerBound`."""

    def __init__(self, common: CommonPaths, grid_error: float, cost_scale: float) -> None:
        self._common = common
        self._grid_error = grid_error
        self._cost_scale = cost_scale

    def run(self, paths: int | None) -> LowerBound:
        """Return the result on that many paths, or by default on enough."""
        common = self._common
        sample = common.sample
        n_jobs = sample.discretisation.n_jobs
        if sample.noiseless:
            paths = 1
        if paths is not None:
            return self._result(common.run(0, paths, n_jobs))

        size = batch_size(common.relaxation, sample.feasible)
        first = paths_for_work(common.relaxation, sample.feasible, TUNING.first_work, TUNING.first_range)
        most = paths_for_work(common.relaxation, sample.feasible, TUNING.total_work, TUNING.total_range)
        first = max(min(first, most), size)
        outcomes = common.run(0, first, n_jobs)
        while True:
            result = self._result(outcomes)
            excess = self._excess_of_errors(result)
            if excess <= 1 or result.paths >= most:
                return result
            growth = SPARE_PATHS * min(excess, _MOST_EXCESS) ** 2
            stop = min(size * math.ceil(growth * result.paths / size), most)
            outcomes = PathOutcomes.joined([outcomes, common.run(result.paths, stop, n_jobs)])

    def _excess_of_errors(self, result: LowerBound) -> float:
        """Return how many times too large the standard errors still are."""
        gap = abs(result.gap)
        for_gap = max(TUNING.gap_share * gap, TUNING.cost_share * self._cost_scale, _TINY)
        for_bound = max(gap / 2, TUNING.bound_share * self._cost_scale, _TINY)
        return max(result.gap_error / for_gap, result.bound_error / for_bound)

    def _result(self, outcomes: PathOutcomes) -> LowerBound:
        relaxation = self._common.relaxation
        model = self._common.sample.model
        constraints = model.constraints
        multiplier = relaxation.multiplier
        active_bounds = np.select([multiplier > 0, multiplier < 0], [constraints.upper, constraints.lower], 0.0)
        costs = outcomes.totals[0]
        totals = outcomes.totals[1:]

        # On each path the policy's controls are among those of the relaxation, so it cannot do better.
        lead = outcomes.least - self._grid_error - (costs + multiplier @ totals)
        is_beaten = lead.mean() > TUNING.beaten_errors * _standard_error(lead) + TUNING.cost_share * self._cost_scale
        grid_error = self._grid_error + (float(lead.mean()) if is_beaten else 0.0)
        bounds = outcomes.least - multiplier @ active_bounds - grid_error
        return LowerBound(
            bound=float(bounds.mean()),
            bound_error=float(_standard_error(bounds)),
            cost=float(costs.mean()),
            cost_error=float(_standard_error(costs)),
            gap=float(costs.mean() - bounds.mean()),
            gap_error=float(_standard_error(costs - bounds)),
            constraint=totals.mean(axis=1),
            constraint_error=_standard_error(totals),
            grid_error=grid_error,
            paths=len(costs),
            penalty=relaxation.values is not None,
            is_beaten=bool(is_beaten),
            steps=None if model.settings.discrete_time else self._common.sample.clock.steps,
            constraint_names=constraints.names,
            constraint_excess=constraints.excess(totals.mean(axis=1)),
        )


def _standard_error(values: Array) -> Array:
    """Return that of the mean over the last axis. A lone path is that of a problem with no noise, and has none."""
    return np.asarray(values.std(axis=-1) / math.sqrt(max(values.shape[-1] - 1, 1)))
