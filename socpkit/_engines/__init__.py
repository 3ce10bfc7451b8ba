"""The sampled problem, and the engines that compute it. The floors above get an engine here, and see only `Sample`."""

from socpkit._engines.choice import sample_to_simulate, sample_to_solve
from socpkit._engines.numpy.rates import drift_slopes, modes_along

__all__ = ["drift_slopes", "modes_along", "sample_to_simulate", "sample_to_solve"]
