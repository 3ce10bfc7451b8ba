"""The verdict's question for tails and path constraints: do they hold on many more paths than the solve had?

A control that is fitted to a few paths in a tail flatters them. So a solver on fixed paths is run again, with its
measures shifted to what the many paths show. One that draws its own has seen to that, and is only checked.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from socpkit._core.seeds import Stream
from socpkit._core.types import Array
from socpkit._engines.base.sample import GLIMPSE, Sample
from socpkit._engines.base.tally import Tally
from socpkit.solvers._shared.worth import worths
from socpkit.solvers._task.refusal import describe
from socpkit.solvers._task.task import Iterate, Task

_TO_SHIFT, _TO_CHECK = 16, 2  # times the solve's paths
_KEY = 2**32 - 2
_ROUNDS = 3  # of shifts on one grid; the second is already far smaller than the error
_FALSE_ALARM = 1e-4  # the chance that sampling alone breaks any of the constraints by as much as is allowed
_LEEWAY, _MARGIN = 1e-3, 1e-4  # errors in the answer: one that is let pass, and one that a sure outcome is kept from


class Finding(NamedTuple):
    offsets: Array | None = None  # with which to solve again
    fault: str = ""


class Tails:
    def __init__(self, draws_paths: bool) -> None:
        self._shifts, self._rounds = not draws_paths, 0

    def review(self, sample: Sample, answer: Iterate) -> Finding:
        model, self._rounds = sample.model, 0 if sample.sampling.offsets is None else self._rounds + 1
        tails = np.array(sample.for_outputs(model.shares < 1) or [False] * len(answer.all_values))
        if not (tails.any() or (len(sample.path) and not self._shifts)):
            return Finding()
        fresh, errors = self._measured(sample, answer)
        if not np.isfinite(fresh).all():
            return Finding()  # which another question, or `evaluate`, will trace to its cause
        worth = worths(Task(sample), sample.gauged(sample.paths(answer.control, GLIMPSE), answer.control), _LEEWAY)
        # A chance with no spread is 0 or 1, so rounding must not leave it on the wrong side.
        sure = (
            np.array(sample.for_outputs(model.restated) or tails) & (errors <= _MARGIN * worth)
            if self._shifts
            else False
        )
        sides = np.r_[0, 1.0 * np.isinf(sample.bounds[0]) - np.isinf(sample.bounds[1])]
        aims, allowed = fresh + sure * sides * worth * _MARGIN / _LEEWAY, np.maximum(errors, _MARGIN * worth)
        matters = np.r_[True, (answer.prices != 0) | (aims[1:] != aims[1:].clip(*sample.bounds))]
        off = tails & matters & (np.abs(aims - answer.all_values) > allowed)
        if self._shifts and self._rounds < _ROUNDS and (off.any() or not (self._rounds or sample.noiseless)):
            return Finding(sample.anchored(answer.control, np.where(tails, aims, answer.all_values)).sampling.offsets)
        misses = np.abs(fresh[1:] - fresh[1:].clip(*sample.bounds))
        beyond = misses + special.ndtri(_FALSE_ALARM / len(fresh)) * 2**0.5 * errors[1:] - worth[1:]
        beyond[~tails[1:] & (self._shifts | (np.arange(len(beyond)) < model.k))] = 0
        if not (beyond > 0).any():
            return Finding()
        (name, bounds), at = (
            describe(sample, worst := int(np.argmax(beyond / (worth[1:] + errors[1:] + 1e-300)))),
            1 + worst,
        )
        return Finding(
            fault=f"The solver met its constraints on its own paths, but on many new ones {name} is {fresh[at]:.4g} "
            f"+/- {errors[at]:.2g}, and must be {bounds}. Use more paths."
        )

    def _measured(self, sample: Sample, answer: Iterate) -> tuple[Array, Array]:
        if sample.noiseless or sample.noise.kind == "given":  # there are no other paths to be had
            shares = sample.resampled(offsets=None).read(answer.control).shares(exact=True)
            return shares.mean(axis=1), sample.noise.standard_error(shares)
        paths = sample.noise.paths * (_TO_SHIFT if self._shifts else _TO_CHECK)
        seed = (sample.sampling.seed << 32) + _KEY
        tally = Tally.of(sample.resampled(paths=paths, seed=seed, stream=Stream.FRESH, offsets=None), [answer.control])
        return tally.mean, tally.standard_error
