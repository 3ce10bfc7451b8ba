"""A problem, an estimator, a solver and a measure that plug into socpkit."""
