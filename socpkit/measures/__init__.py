"""Measures of risk, which take the place of the mean in a cost or a constraint."""

from socpkit.measures._base import Measure
from socpkit.measures._moments import Entropic, Mean, Variance
from socpkit.measures._probability import Probability
from socpkit.measures._tails import CVaR, Quantile

__all__ = ["CVaR", "Entropic", "Mean", "Measure", "Probability", "Quantile", "Variance"]
