"""Quasi-Newton methods on the sampled problem."""
