"""Wang and Liu's gradient projection method.

Start with `solver.py`, which gives the algorithm. Its constants are in `tuning.py`. The other modules are:

- `backward.py` solves the adjoint equations with a conditional expectation.
- `descent.py` takes one projected gradient step of a given size.
- `step_sizes.py` chooses that size.
- `stopping.py` decides when the iteration has converged.
"""
