"""The engines, which simulate a problem on fixed noise and differentiate the result.

The layers above ask for a `SampledProblem` here, and never look inside an engine. From the bottom up:

- `noise` draws the randomness of a block of paths.
- `schemes` holds the formulas of one time step of an SDE.
- `transitions` defines one step of a problem with its vector-Jacobian product, and builds that from a scheme.
- `sampled` runs a transition forward and backward over all steps and all blocks.
- `numpy` and `compiled` are the two engines. Each supplies a transition, and checks its own assumptions.
"""

from socpkit._engines.choice import feasible_set, sample_to_simulate, sample_to_solve
from socpkit._engines.rates import drift_slopes, modes_along

__all__ = ["drift_slopes", "feasible_set", "modes_along", "sample_to_simulate", "sample_to_solve"]
