"""Policy search: one network of time and state, trained by the pathwise gradient on fresh paths.

Start with `solver.py`, which states the algorithm and names the module that holds each of its steps.
"""
