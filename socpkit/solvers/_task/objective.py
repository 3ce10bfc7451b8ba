"""What an optimiser sees of a sampled problem: the cost and the k constraints on totals.

A path constraint has too many rows to take a backward pass for each. The method of multipliers adds their augmented
Lagrangian to the cost instead, and its gradient then needs no further pass. `Objective` does that on top of an engine,
which knows nothing of penalties. Without a penalty it only passes the engine's results on.

`Task` uses it for `values`, `totals` and `gradients`, and so does the check for a better control nearby.
"""

import attrs
import numpy as np

from socpkit._core.types import Array, Rule
from socpkit._engines.sampled.batches import RuleOfTrials, Summarise, totals_of_schedules, totals_of_trials
from socpkit._engines.sampled.outcomes import Outcomes
from socpkit._engines.sampled.problem import SampledProblem
from socpkit.solvers._task.constraints import AugmentedLagrangian


@attrs.frozen(eq=False)
class Objective:
    """A sampled problem, with any `penalty` on the rows of its path constraint added to its cost."""

    sample: SampledProblem
    penalty: AugmentedLagrangian | None = None

    def values(self, rule: Rule) -> Array:
        """Return the cost and the constraints, `(1 + k,)`."""
        values = self.sample.means(rule)
        if self.penalty is not None:
            values[0] += self.penalty.value(self._row_values(rule))
        return values

    def gradients(self, rule: Rule) -> tuple[Array, Array]:
        """Return `values` and their gradients `(1 + k, steps, m)`. Those of a policy have a last axis of paths."""
        if self.penalty is None:
            return self.sample.gradients(rule)
        row_values = self._row_values(rule)
        values, gradients = self.sample.gradients(rule, self.penalty.next_multiplier(row_values))
        values[0] += self.penalty.value(row_values)
        return values, gradients

    def totals(self, rule: Rule) -> Array:
        """Return each path's contribution `(1 + k, paths)` to the `values`."""
        if self.penalty is None:
            return self.sample.totals(rule)
        return self._penalised_totals(self.sample.outcomes(rule))

    def totals_of_schedules(self, schedules: Array) -> Array:
        """Return the `totals` `(1 + k, trials, paths)` of many schedules `(trials, steps, m)`, from one pass."""
        return totals_of_schedules(self.sample, schedules, self._summarise)

    def totals_of_trials(self, rule_of: RuleOfTrials, trials: Array) -> Array:
        """Return the same for any trials, where `rule_of(trials, paths)` gives each trial its own run of rows."""
        return totals_of_trials(self.sample, rule_of, trials, self._summarise)

    @property
    def _summarise(self) -> Summarise | None:
        return None if self.penalty is None else self._penalised_totals

    def _row_values(self, rule: Rule) -> Array:
        return self.sample.outcomes(rule).values[1 + self.sample.model.k :]

    def _penalised_totals(self, outcomes: Outcomes) -> Array:
        """Return the totals, with the penalty shared among the paths by its linearisation about the rows' values."""
        assert self.penalty is not None
        total_count = 1 + self.sample.model.k
        row_values = outcomes.values[total_count:]
        slopes = self.penalty.next_multiplier(row_values)
        active = np.flatnonzero(slopes)

        contributions = outcomes.contributions(among=np.concatenate([np.arange(total_count), total_count + active]))
        row_deviations = contributions[total_count:] - row_values[active, None]
        contributions[0] += self.penalty.value(row_values) + slopes[active] @ row_deviations
        return contributions[:total_count].copy()
