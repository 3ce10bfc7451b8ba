"""Dynamic programming along a user's histories, with no model of the noise.

It is the regression Monte Carlo of `monte_carlo/`, on paths that are given and few. Each file subclasses its namesake
there, and `shocks.py` fits the distribution of a shock that the choice of a control must average over. Nothing here
tests the policy on other histories. The driver does that for every solver, by cross-validation.
"""
