"""Solve a bound on a chance as a bound on a quantile.

P(X > 0) ≤ p says that the 1 - p quantile of X is at most 0. A chance is flat far from its limit, which leaves a solver
no gradient to follow. The quantile is nearly linear in the control, and is never flat. So solvers get the quantile.

On the way back, the quantile's value becomes the chance again. Raising the bound p lowers the quantile's level by as
much. So the chance's multiplier is that of the quantile, times the slope of the quantile in its level. That slope
is estimated from the paths, so its sampling error joins the multiplier's.

An *output* is the cost, one of the k constraints on totals, or one row of the path constraint, in that order. So the
multiplier of output i is at index i - 1.
"""

from collections.abc import Iterator
from typing import NamedTuple

import attrs
import numpy as np

from socpkit._core.errors import ProblemError
from socpkit._core.types import Array, Rule
from socpkit._engines.sampled.problem import SampledProblem
from socpkit.measures import Measure
from socpkit.measures._chance_quantile import ChanceQuantile
from socpkit.measures._probability import smooth_chance
from socpkit.measures._ranks import QuantileSecant, quantile_secant
from socpkit.problems._checked import Model
from socpkit.problems._risk import chance_factor
from socpkit.problems._settings import Bounds
from socpkit.solvers._reformulations.base import Reformulation
from socpkit.solvers._task.iterate import Iterate

_ATOM_PATHS = 3  # with equal outcomes: two may be only a path and its mirror image


class _ChanceOutput(NamedTuple):
    """An output that the user bounded as a chance, under some control."""

    output: int
    factor: float  # by which the user multiplied the probability, such as 100
    values: Array  # (paths,): of X
    quantile_slope: float  # in the user's units of chance
    secant: QuantileSecant  # from which that slope comes


class ChanceAsQuantile(Reformulation[Model]):
    """Replaces each one-sided bound on a `Probability` by a bound of zero on a quantile."""

    def rewrite(self, problem: Model) -> Model:
        if not any(chance_factor(measure) for measure in problem.measures[1:]):
            return problem
        total_count = 1 + problem.k
        constraints, constraint_measures = _as_quantiles(problem.constraints, problem.measures[1:total_count])
        path, path_measures = _as_quantiles(problem.path, problem.measures[total_count:])
        measures = (problem.measures[0], *constraint_measures, *path_measures)
        return attrs.evolve(problem, constraints=constraints, path=path, measures=measures, stated=problem)

    def restore(self, sample: SampledProblem, iterate: Iterate) -> Iterate:
        if sample.model.stated is None:
            return iterate
        values = iterate.all_values.copy()
        multipliers = iterate.all_multipliers.copy()
        chances = list(_chances(sample, iterate.control, len(values)))
        slopes = np.zeros(len(multipliers))
        for chance in chances:
            # The iterate's quantile may come from more paths than these, which then lend only their shape.
            own_quantile, _ = sample.measures[chance.output].weigh(chance.values)
            shift = values[chance.output] - own_quantile
            if _has_atom_at(chance.values, -shift):  # the chance moves in steps, so it has no multiplier
                values[chance.output] = chance.factor * (chance.values > 0).mean()
                multipliers[chance.output - 1] = 0
            else:
                probability, _ = smooth_chance(chance.values + shift)
                values[chance.output] = chance.factor * probability
                multipliers[chance.output - 1] *= chance.quantile_slope
                slopes[chance.output - 1] = chance.quantile_slope
        errors = _multiplier_errors(sample, iterate, chances, slopes)
        return attrs.evolve(iterate, all_values=values, all_multipliers=multipliers, multiplier_errors=errors)

    def rewrite_multipliers(self, sample: SampledProblem, guess: Rule, multipliers: Array) -> Array:
        if sample.model.stated is None or not multipliers.any():
            return multipliers
        multipliers = multipliers.copy()
        for chance in _chances(sample, guess, 1 + len(multipliers)):
            if abs(chance.quantile_slope) > 0:
                multipliers[chance.output - 1] /= chance.quantile_slope
            else:
                multipliers[chance.output - 1] = 0
        return multipliers


def _as_quantiles(bounds: Bounds, measures: tuple[Measure, ...]) -> tuple[Bounds, list[Measure]]:
    """Return the bounds and the measures of some columns, with each one-sided chance turned into a quantile."""
    names = list(bounds.names)
    lower = bounds.lower.copy()
    upper = bounds.upper.copy()
    new_measures = list(measures)
    for column, measure in enumerate(measures):
        factor = chance_factor(measure)
        if not factor:
            continue
        least, most = sorted([float(lower[column] / factor), float(upper[column] / factor)])
        if most <= 0 or least >= 1 or 1 < most < np.inf:
            raise ProblemError(
                f"{names[column]!r} is a chance, and is to be {bounds.text(column)}. Paths can show only a bound "
                f"strictly between 0 and 1, such as 0.05 for 5%. For a limit on every path, set state_space or "
                f"terminal_space."
            )
        bounded_below = least > 0
        bounded_above = most < 1
        if bounded_below == bounded_above and least != most:  # an interval would need two quantiles
            continue
        level = 1 - (least if bounded_below else most)
        new_measures[column] = ChanceQuantile(level, leeway=int(bounded_below) - int(bounded_above))
        names[column] = f"{level:g} quantile of {names[column]}"
        lower[column] = 0 if bounded_below else -np.inf
        upper[column] = 0 if bounded_above else np.inf
    return Bounds(tuple(names), lower, upper), new_measures


def _chances(sample: SampledProblem, rule: Rule, output_count: int) -> Iterator[_ChanceOutput]:
    """Yield each quantile that stands for a chance, among the first `output_count` outputs."""
    stated_measures = sample.per_output(sample.model.as_stated.measures)
    is_restated = sample.per_output(sample.model.is_restated)[:output_count]
    for output in np.flatnonzero(is_restated).tolist():
        quantile = sample.measures[output]
        assert isinstance(quantile, ChanceQuantile)
        values = sample.outcomes(rule).finite(output)
        factor = chance_factor(stated_measures[output])
        secant = quantile_secant(np.sort(values), quantile.level)
        yield _ChanceOutput(output, factor, values, secant.slope / factor, secant)


def _multiplier_errors(
    sample: SampledProblem, iterate: Iterate, chances: list[_ChanceOutput], slopes: Array
) -> Array | None:
    """Return the iterate's standard errors `(k + j,)`, once its multipliers are scaled by `slopes` `(k + rows,)`."""
    if iterate.multiplier_errors is None or sample.noiseless:
        return iterate.multiplier_errors
    errors = iterate.multiplier_errors.copy()
    column_of_output = sample.per_output(range(-1, len(errors)))
    for column in {column_of_output[chance.output] for chance in chances}:
        own = [chance for chance in chances if column_of_output[chance.output] == column]
        entries = [chance.output - 1 for chance in own]
        weights = np.abs(iterate.all_multipliers[entries])
        errors[column] *= np.average(np.abs(slopes[entries]), weights=weights if weights.any() else None)

        # Neighbouring times have many of the same paths in their windows, so their errors are added path by path.
        influence = np.zeros(sample.noise.paths)
        for chance, multiplier in zip(own, (iterate.all_multipliers * slopes)[entries], strict=True):
            if multiplier != 0:
                outputs = sample.outcomes(iterate.control).outputs[chance.output]
                influence += multiplier * chance.secant.relative_influence(outputs)
        errors[column] = np.hypot(errors[column], sample.noise.standard_error(influence))
    return errors


def _has_atom_at(values: Array, limit: float) -> bool:
    """Return whether many paths share the value nearest to the limit, as scenarios do. Smoothing would then mislead."""
    nearest = values[np.abs(values - limit).argmin()]
    return bool((values == nearest).sum() >= min(_ATOM_PATHS, len(values)))
