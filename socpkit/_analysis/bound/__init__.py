"""A lower bound on the cost of every policy, by information relaxation.

- `lower_bound` is the public function, and `result` holds what it returns.
- `relaxation` solves the problem of a decision-maker who sees a whole path of shocks, and pays a penalty for that.
  `objective` is what it minimises at one stage.
- `refinement` finds a grid on which that is accurate, and estimates the error that is left. `ranges` widens its axes.
- `sampling` runs the policy and the relaxation on common paths, in batches that any worker can take.
"""
