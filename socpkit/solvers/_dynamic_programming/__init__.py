"""The solver "dynamic_programming". Start with `solver.py`, and then `refinement.py`, which is its main loop.

- `structure` sorts the states by what moves them, and `exploration` finds where they can go.
- `placement` chooses the nodes of each real state, and `markov` takes the expectation over the exogenous ones.
- `grid` and `regression` are the two kinds of `approximation`, over which `sweep` solves Bellman's equation.
- `dual` finds the multipliers of the constraints.
- `verification` simulates a policy, and `diagnosis` explains why a start has an infinite value.

The policy, and the minimisation at one stage, are in `socpkit._bellman`, since a solution needs them too.
"""
