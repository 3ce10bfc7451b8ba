"""The NumPy engine, which calls the user's own methods and finds their derivatives by finite differences.

In the order in which a solve meets its modules:

- `pilot` runs a few paths, to learn the sizes of the states and controls. Both engines start from it. It asks
  `balances` for the flows that the exponential scheme must conserve.
- `survey` guesses each method's structure, which makes its differences cheap.
- `term` is one method with its derivatives, and `polynomial` holds the Jacobian of one that is affine or quadratic.
- `evaluator` hands the terms to the transition, and `engine` is the sampled problem on them.
- `audit` and `continuity` check on the solver's paths all that the derivatives relied on.
"""
