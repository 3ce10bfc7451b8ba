"""Regression Monte Carlo: a grid over the few states that the control moves, and a regression on the many others.

- `design` says which problems suit it, and how many nodes and paths each resolution has.
- `exogenous_paths` simulates the states that are regressed on.
- `fits` regresses on them, with the model's own costs as further features.
- `sweep` goes backward along the paths.
- `refinement` adds paths and nodes until the policy's cost on fresh paths stops falling.
"""
