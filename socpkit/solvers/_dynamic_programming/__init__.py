"""The solver "dynamic_programming". Start with `solver.py`, and then `refinement.py`, which is its main loop.

- `structure` sorts the states by what moves them, and `exploration` finds where they can go.
  `uncontrolled` simulates those that no control reaches.
- `placement` chooses the nodes of each real state, with `kinks` and `reachable`. `design` sizes a whole sweep.
- `markov` takes the expectation over the exogenous states.
- `grid` and `regression` are the two kinds of `approximation`, over which `sweep` solves Bellman's equation.
- `dual` finds the multipliers of the constraints, whose values `switches` makes accurate. `ties` helps it
  where real controls tie.
- `verification` simulates a policy, and `diagnosis` explains why a start has an infinite value.
- `monte_carlo` regresses on the exogenous states, and keeps a `partial_grid` over the others.
- `endless` holds what a problem with no end adds.

The policy, and the minimisation at one stage, are in `socpkit._bellman`, since a solution needs them too.
"""
