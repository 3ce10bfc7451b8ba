"""What dynamic programming adds for a problem with no end. Its classes extend those of the package above.

- `sweep` finds the fixed point of Bellman's equation by `policy_iteration`, on the operator in `period`. Its
  linear systems are in `chain`.
- `design` places the nodes, with the help of `placement`, and tests how far they must reach.
- `refinement` tests the answer by a long simulation.
"""
