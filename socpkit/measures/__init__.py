"""Measures of risk, which take the place of the mean in a cost or a constraint.

A measure turns the outcomes X of all the paths into one number. Give one as a problem's `cost_measure`,
`constraint_measure` or `path_measure`. Measures add and scale, as in ``Mean() + 2 * Variance()``, and each built-in one
is registered under its name in lower case. To write your own, subclass `Measure`.
"""

from socpkit.measures._base import Measure
from socpkit.measures._moments import Entropic, Mean, Variance
from socpkit.measures._probability import Probability
from socpkit.measures._tails import CVaR, Quantile

__all__ = ["CVaR", "Entropic", "Mean", "Measure", "Probability", "Quantile", "Variance"]
