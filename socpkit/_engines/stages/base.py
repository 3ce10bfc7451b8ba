"""`Stages`: a problem as a Markov decision process, whichever class it was stated in.

    (stage, states, controls, shocks)  ->  (next states, the stage's cost and k constraints, whether the path ends)

Dynamic programming and the hard limits see a problem only through this. A `Transition` follows simulated paths, with
one shock for each. A stage instead takes a batch of shocks for every row, since an expectation needs them all. Its
costs are discounted to the start of the stage, and not to time 0. The stages of an endless problem are those of one
period, after which the first comes again.

Rows run along the last axis: states are `(n, rows)`, controls `(m, rows)` and shocks `(batch, d, rows or 1)`.
"""

import abc
import functools
import math
from typing import NamedTuple

import numpy as np

from socpkit._controls.clock import Clock
from socpkit._core.types import Array
from socpkit.problems._checked import Model
from socpkit.problems._limits import HardLimits
from socpkit.problems._risk import chance_factor
from socpkit.problems._shocks import Shock

_SURVEYED_STAGES = 32  # of an endless problem, so that a probe or a walk at each learns as much as on a short horizon


class StageResult(NamedTuple):
    """What a stage gives for each shock of a batch."""

    next_states: Array  # (batch, n, rows)
    terms: Array  # (batch, 1 + k, rows): the cost over the constraints
    ends: Array | None = None  # (batch, rows) of bool, or None if no path ever ends


class Stages(abc.ABC):
    """The stages of one model on one grid of times. Threads may share it."""

    def __init__(self, model: Model, clock: Clock) -> None:
        self.model = model
        self.clock = clock
        self.count = clock.steps
        self.discounts = np.exp(-model.settings.discount_rate * clock.times)  # (count + 1,): from each time to time 0
        self.factors = np.exp(-model.settings.discount_rate * clock.lengths)  # (count,): over each stage
        # The stages from `distinct` on repeat the earlier ones. Only a stationary problem has any such.
        self.distinct = 1 if model.settings.stationary and clock.even else self.count
        # These rows of a stage's terms are discounted: the cost, and in an endless problem the constraints too.
        self.discounted_terms = slice(None) if model.settings.endless else slice(1)

    @abc.abstractmethod
    def shock(self, index: int) -> Shock:
        """Return the distribution of one stage's shock."""

    @abc.abstractmethod
    def step(self, index: int, states: Array, controls: Array, shocks: Array) -> StageResult:
        """Take one stage from each row, under each shock of the batch."""

    @abc.abstractmethod
    def terminal_terms(self, states: Array) -> Array:
        """Return the terminal cost over the terminal constraints, `(1 + k, rows)`, with no discount."""

    @property
    @abc.abstractmethod
    def moves_vary(self) -> bool:
        """Whether the next states may depend on the stage. It is false only where that is certain."""

    def survey(self, fewest: int = _SURVEYED_STAGES) -> list[int]:
        """Return the indices of all the stages. Those of an endless problem repeat, until there are the `fewest`."""
        if not self.model.settings.endless:
            return list(range(self.count))
        return list(range(self.distinct)) * math.ceil(fewest / self.distinct)

    @property
    def period_discount(self) -> float:
        """The discount over the `distinct` stages."""
        return float(self.discounts[self.distinct])

    def steps_until_discount(self, discount: float) -> float:
        """Return after about how many stages the discount has fallen to that share. It is infinite if there is none."""
        rate = self.model.settings.discount_rate * self.clock.horizon / self.count
        return -math.log(discount) / rate if rate > 0 else math.inf

    def time(self, index: int) -> float:
        """Return the time at which a stage reads the bounds of the controls."""
        return index

    def probabilities(self, index: int, states: Array, controls: Array) -> Array | None:
        """Return the chance `(count, rows)` of each of the shock's `rows`, or None if those chances are constant."""
        return None

    def realised_shocks(self, index: int, states: Array, controls: Array, normals: Array) -> Array:
        """Return the shocks `(d, paths)` that these standard normal numbers `(dim, paths)` stand for."""
        return self.shock(index).from_normals(normals)

    def traced_dependence(self) -> Array | None:
        """Return the pattern of `Dependence` if a trace of the model shows it, and otherwise None."""
        return None

    @property
    def has_varying_probabilities(self) -> bool:
        """Whether the chances of the shock depend on the state or the control."""
        return self.model.stages is not None and self.model.stages.probabilities is not None

    @functools.cached_property
    def limits(self) -> HardLimits:
        """The hard limits. For a model that has none, they hold only the constant bounds of its controls."""
        model = self.model
        limits = model.settings.limits or model.kept_limits
        if limits is not None:
            return limits
        anywhere, controls = model.settings.spaces
        return HardLimits(anywhere, anywhere, controls)

    def control_bounds(self, index: int, states: Array) -> tuple[Array, Array]:
        """Return the bounds `(m, rows or 1)` that the user put on the controls at these states."""
        return self.limits.control_bounds(self.time(index), states)

    def terminal(self, states: Array) -> Array:
        """Return `terminal_terms`, with each chance as an indicator, so that all the terms add up over the stages."""
        return self.with_indicators(self.terminal_terms(states))

    def with_indicators(self, totals: Array) -> Array:
        """Replace each row of `totals` `(1 + k, ...)` whose measure is a chance by its indicator, in place."""
        for row, measure in enumerate(self.model.measures[: len(totals)]):
            factor = chance_factor(measure)
            if factor:
                totals[row] = np.where(totals[row] > 0, factor, 0.0)
        return totals

    def describe(self, index: int, state: Array) -> str:
        """Write out a stage and one state `(n,)` for a message, as in "t = 3, with level = 2"."""
        names = self.model.settings.state_names
        values = ", ".join(f"{name} = {value:.6g}" for name, value in zip(names, state, strict=True))
        return f"t = {self.clock.times[index]:.6g}, with {values}"
