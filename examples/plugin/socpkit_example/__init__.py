"""A problem, an estimator and a solver that plug into socpkit."""
