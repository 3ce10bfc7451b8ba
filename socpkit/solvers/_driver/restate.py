"""From the form in which solvers meet a problem to that in which it was posed: quantiles become chances again."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from socpkit._core.types import Array, Rule
from socpkit._engines.base.sample import Sample
from socpkit._results.risk import AlongPath, Tail, worst_ticks
from socpkit.measures._probability import smooth_chance
from socpkit.measures._ranks import steepness
from socpkit.problems._risk import chance_factor
from socpkit.solvers._task.task import Iterate

_UNPRICED = 1e-5  # of a multiplier's whole mass: what a solver's tolerance may leave where there is none
_ATOM = 3  # equal outcomes: two may be only a path and its mirror image


def _chances(sample: Sample, rule: Rule, count: int) -> Iterator[tuple[int, float, Array, float]]:
    """Of each restated one among the first outputs: its place, factor and outcomes, and the slope of its quantile."""
    if sample.model.stated is None:
        return
    stated = sample.for_outputs(sample.model.stated.measures)
    for at in np.flatnonzero(sample.for_outputs(sample.model.restated)[:count]).tolist():
        posed: Any = sample.measures[at]
        outcomes, factor = sample.read(rule).sound(at), chance_factor(stated[at])
        yield at, factor, outcomes, steepness(np.sort(outcomes), posed.level) / factor


def as_stated(sample: Sample, iterate: Iterate, path: bool = True) -> Iterate:
    """A chance's multiplier is its quantile's, times the slope of that quantile in its level."""
    values, prices, count = iterate.all_values, iterate.all_multipliers, len(iterate.values)
    for at, factor, outcomes, rate in _chances(sample, iterate.control, len(values) if path else count):
        # The iterate's value may come from more paths than these, which then lend only their shape.
        shift = values[at] - sample.measures[at].weigh(outcomes)[0]
        if _is_atom(outcomes, -shift):  # the chance moves in steps, so it has no slope to price
            values[at] = factor * (outcomes > 0).mean()
            prices[at - 1] = 0
        else:
            values[at] = factor * smooth_chance(outcomes + shift)[0]
            prices[at - 1] *= rate
    return iterate.holding(values, prices)


def _is_atom(outcomes: Array, limit: float) -> bool:
    """Whether many paths share the outcome nearest to the limit, as scenarios do. Smoothing would then mislead."""
    nearest = outcomes[np.abs(outcomes - limit).argmin()]
    return bool((outcomes == nearest).sum() >= min(_ATOM, len(outcomes)))


def as_posed(sample: Sample, rule: Rule, prices: Array) -> Array:
    """The other way, for the multipliers `(k + rows,)` of a first guess."""
    prices = prices.copy()
    for at, _, _, rate in _chances(sample, rule, 1 + len(prices) if prices.any() else 0):
        prices[at - 1] = prices[at - 1] / rate if abs(rate) > 0 else 0
    return prices * np.isfinite(np.where(prices > 0, *sample.bounds[::-1])) if len(sample.path) else prices


def along_path(sample: Sample, posed: Iterate, stated: Iterate) -> AlongPath | None:
    if not len(path := sample.path):
        return None
    model = sample.model
    worse, masses = (
        path._worse(posed.path_values, model.path.lower, model.path.upper),
        path._masses(np.abs(posed.path_multiplier)),
    )
    binds = masses > _UNPRICED * masses.sum(axis=0)
    return AlongPath(
        (model.stated or model).path, stated.path_values[worse], path._masses(stated.path_multiplier), binds
    )


def tails(sample: Sample, stated: Iterate, along: AlongPath | None) -> tuple[Tail, ...]:
    """Those of the path constraints are taken at their worst times."""
    model, path, values = sample.model.stated or sample.model, sample.path, stated.all_values
    if model.tail == 1 or sample.noiseless or not (reading := sample.read(stated.control)).others:
        return ()
    names, places = ["cost", *model.constraints.names], [*range(1 + model.k)]
    if along:
        worse = path._worse(stated.path_values, model.path.lower, model.path.upper)
        for column, tick in enumerate(worst_ticks(along.bounds, along.values, along.multiplier)):
            names.append(f"{model.path.names[column]}, at t = {sample.times[tick]:.4g}")
            places.append(1 + model.k + worse[tick, column])
    return tuple(
        Tail.of(name, measure, float(values[at]), reading.likely(at))
        for name, at, measure, share in zip(names, places, model.measures, model.shares, strict=True)
        if share < 1
    )
