"""The default solver for schedules: quasi-Newton methods on the sampled problem.

Start with `solver.py`, which gives the algorithm. Its constants are in `tuning.py`. The other modules are:

- `search.py` holds the iterate between runs of the optimisers, and decides when it has converged.
- `scaled.py` restates the problem in natural units for one run.
- `optimisers.py` makes a run with SciPy's SLSQP or L-BFGS-B.
- `stagewise.py` makes a run with the Hessian of the time steps. That Hessian is built in `stage_model.py` and
  `path_model.py`, and its quadratic programmes are solved in `interior_point.py`.
- `path_multipliers.py` is the outer loop for path constraints.
"""
