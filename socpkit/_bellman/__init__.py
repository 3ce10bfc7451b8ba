"""Value functions, and the policy that looks one stage ahead at them.

This layer lies below the results, since a solution keeps its value function and chooses its controls with it. The
solver "dynamic_programming" builds the value function with the same code.

- `table` holds values on a tensor grid, which `interpolation` reads between the nodes. `fitted` holds an estimator's.
- `lookahead` is the right side of Bellman's equation, minimised by enumeration and by `search`.
- `policy` is the control that a solution holds, and `martingale` makes a control variate of its values.
- For a problem with no end, `endless_policy` repeats a policy, and `long_run` simulates one and keeps a `run_history`.
  `weights` gives the interpolation as a matrix, and `trend` continues a table beyond its grid.
"""
