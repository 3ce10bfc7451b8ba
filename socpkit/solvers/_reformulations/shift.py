"""Shift a sample's measures by constants, so that they agree with what more paths have shown.

A tail rests on few paths, and a control that is fitted to those flatters it. The slopes from those paths are good
enough, but the value is not. So we measure the answer on many more paths, add the difference to the sample's measure,
and solve again. The solver then meets the true constraint at the cost of the small sample.

The shifted values are the better estimates, so an answer needs no mapping back.
"""

import attrs
import numpy as np

from socpkit._core.types import Array, Rule
from socpkit._engines.sampled.problem import SampledProblem
from socpkit.solvers._reformulations.base import Reformulation


@attrs.frozen(eq=False)
class MeasureShift(Reformulation[SampledProblem]):
    """Adds `offsets` `(1 + k + rows,)` to the cost and to all the constraints, in place of any earlier ones."""

    offsets: Array

    @classmethod
    def matching(cls, sample: SampledProblem, rule: Rule, values: Array) -> "MeasureShift":
        """Return the shift that gives the sample these `values` `(1 + k + rows,)` under the rule."""
        offsets = np.nan_to_num(values - sample.outcomes(rule).values, posinf=0, neginf=0)
        if sample.discretisation.offsets is not None:
            offsets += sample.discretisation.offsets
        return cls(offsets)

    def rewrite(self, problem: SampledProblem) -> SampledProblem:
        return problem.resampled(offsets=self.offsets)
