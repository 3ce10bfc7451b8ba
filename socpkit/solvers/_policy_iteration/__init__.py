"""Policy iteration: dynamic programming on the states that the last policy visits.

Start with `solver.py`, which states the algorithm and names the module that holds each of its steps.
"""
