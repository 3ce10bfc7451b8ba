"""The sampled problem, and the engines that compute it. The floors above get an engine here, and see only `Sample`."""

from socpkit._engines.choice import sample_to_simulate, sample_to_solve
from socpkit._engines.numpy.rates import fastest_rate

__all__ = ["fastest_rate", "sample_to_simulate", "sample_to_solve"]
