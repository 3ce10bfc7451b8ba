"""The verdict's question for tails and path constraints: do they hold on many more paths than the solve had?

A control that is fitted to a few paths in a tail flatters them. So a solver on fixed paths is run again, with its
measures shifted to what the many paths show. One that draws its own has seen to that, and is only checked. Under any
measure, a control that looks far better on its own paths than on new ones is refused.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from socpkit._core.seeds import Stream
from socpkit._core.types import Array
from socpkit._engines.base.sample import FEW_PATHS, Sample
from socpkit._engines.base.tally import Tally
from socpkit._engines.sizes import too_averse, unseen_jumps
from socpkit.solvers._task.refusal import describe
from socpkit.solvers._task.task import Iterate, Task
from socpkit.solvers.toolkit import STAKE_PATHS, cost_scale, output_tolerances

_TO_SHIFT, _TO_CHECK = 16, 2  # times the solve's paths
_KEY = 2**32 - 2
_ROUNDS = 3  # of shifts on one grid; the second is already far smaller than the error
_BLIND = 20  # paths: an answer that rests on fewer has been fitted to those alone
_FALSE_ALARM = 1e-4  # the chance that sampling alone moves any of the values by as much as is allowed
_OVERFITTED = 0.1  # of what is at stake; the control then loses about half of that to the best one
_STANDARD_ERRORS = 3
_LEEWAY, _MARGIN = 1e-3, 1e-4  # errors in the answer: one that is let pass, and one that a sure outcome is kept from


class Finding(NamedTuple):
    offsets: Array | None = None  # with which to solve again
    fault: str = ""


class Tails:
    def __init__(self, draws_paths: bool) -> None:
        self._shifts, self._rounds = not draws_paths, 0

    def review(self, sample: Sample, answer: Iterate) -> Finding:
        self._rounds = 0 if sample.sampling.offsets is None else self._rounds + 1
        tails = np.array(sample.for_outputs(sample.model.shares < 1) or [False] * len(answer.all_values))
        asked = tails | ((np.arange(len(tails)) > sample.model.k) & (not self._shifts))
        may_overfit = self._shifts and bool(sample.model.measures) and not sample.noiseless
        if (unseen := unseen_jumps(sample.model, sample.noise.paths, _BLIND)) or not (asked.any() or may_overfit):
            return Finding(fault=unseen)
        worth = output_tolerances(
            Task(sample), sample.gauged(sample.paths(answer.control, FEW_PATHS), answer.control), _LEEWAY
        )
        sigmas = -special.ndtri(_FALSE_ALARM / len(tails))
        if self._rounds or not self._shifts or sample.noiseless:
            fresh = _Fresh.of(sample, answer, _TO_CHECK, worth)
            if not self._shifts or self._rounds >= _ROUNDS or not (tails & fresh.differs(answer, sigmas)).any():
                return Finding(fault=fresh.caveat or fresh.fault(asked, sigmas))
        fresh = _Fresh.of(sample, answer, _TO_SHIFT, worth)
        if fresh.caveat or not np.isfinite(fresh.values).all():  # a lost path is for `evaluate` to trace to its cause
            return Finding(fault=fresh.caveat)
        if (fault := fresh.overfitting(answer)) or not tails.any():
            return Finding(fault=fault)
        return Finding(sample.anchored(answer.control, np.where(tails, fresh.aims, answer.all_values)).sampling.offsets)


class _Fresh(NamedTuple):
    """The true measures of an answer on other paths. The arrays are `(1 + k + rows,)`."""

    sample: Sample
    values: Array
    errors: Array
    worth: Array  # of the leeway
    caveat: str = ""  # why the solve's paths cannot tell them

    @classmethod
    def of(cls, sample: Sample, answer: Iterate, times: int, worth: Array) -> "_Fresh":
        if sample.noiseless or sample.noise.kind == "given":  # there are no other paths to be had
            shares = sample.resampled(offsets=None).read(answer.control).shares(exact=True)
            return cls(sample, shares.mean(axis=1), np.nan_to_num(sample.noise.standard_error(shares), posinf=0), worth)
        seed = (sample.sampling.seed << 32) + _KEY - times
        other = sample.resampled(paths=times * sample.noise.paths, seed=seed, stream=Stream.FRESH, offsets=None)
        tally = Tally.of(other, [answer.control])
        caveat = too_averse(tally.effective_paths / times, sample.noise.paths, _BLIND)
        return cls(sample, tally.mean, tally.standard_error, worth, caveat)

    @property
    def _margin(self) -> Array:
        return self.worth * _MARGIN / _LEEWAY

    @property
    def aims(self) -> Array:
        """What the solver should see. A chance with no spread is 0 or 1, so rounding must not decide its side."""
        sample, (lower, upper) = self.sample, self.sample.bounds
        sure = np.array(sample.for_outputs(sample.model.restated), dtype=bool) & (self.errors <= _MARGIN * self.worth)
        return self.values + sure * np.r_[0, 1.0 * np.isinf(lower) - np.isinf(upper)] * self._margin

    def differs(self, answer: Iterate, sigmas: float) -> Array:
        """Where it matters, and chance does not explain it."""
        aims = self.aims
        matters = np.r_[True, (answer.all_multipliers != 0) | (aims[1:] != aims[1:].clip(*self.sample.bounds))]
        return matters & (np.abs(aims - answer.all_values) > np.maximum(sigmas * self.errors, self._margin / 2))

    def overfitting(self, answer: Iterate) -> str:
        """A sentence, if the answer is much worse here than on its own paths. No shift of the values would mend it."""
        sample, weights = self.sample, np.r_[1.0, answer.all_multipliers]
        own = sample.resampled(offsets=None).read(answer.control).shares(exact=True)
        changes = weights * (self.values - own.mean(axis=1))
        error = np.hypot(np.abs(weights) @ self.errors, sample.noise.standard_error(weights @ own))
        paths = sample.gauged(sample.paths(answer.control, STAKE_PATHS), answer.control)
        size = cost_scale(Task(sample, multiplier=answer.all_multipliers), paths, answer.multiplier)
        if not changes.sum() > _OVERFITTED * size + _STANDARD_ERRORS * error:
            return ""
        at = int(changes.argmax())
        name = describe(sample, at - 1)[0] if at else "the cost"
        return (
            f"The control is fitted to the accidents of its {sample.noise.paths:,} paths: on those {name} is "
            f"{own[at].mean():.4g}, but on many new ones it is {self.values[at]:.4g} +/- {self.errors[at]:.2g}. "
            f"Use more paths or fewer steps."
        )

    def fault(self, asked: Array, sigmas: float) -> str:
        """The solver's own paths have about as large an error as these."""
        misses = np.abs(self.values - np.r_[0, self.values[1:].clip(*self.sample.bounds)])
        shares = np.nan_to_num(asked * misses / (sigmas * 2**0.5 * self.errors + self.worth))[1:]
        if not (shares > 1).any():
            return ""
        (name, bounds), at = describe(self.sample, int(shares.argmax())), 1 + shares.argmax()
        return (
            f"The solver met its constraints on its own paths, but on many new ones {name} is {self.values[at]:.4g} "
            f"+/- {self.errors[at]:.2g}, and must be {bounds}. Use more paths."
        )
