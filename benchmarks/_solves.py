"""A script that times some solves with the socpkit of its working folder. It uses only what every release has."""

import importlib
import json
import sys
import time

import socpkit
from socpkit.solvers import GradientProjection

if __name__ == "__main__":
    work = json.loads(sys.argv[1])
    importlib.import_module("sklearn.cluster")  # the first release loads it within a solve
    solver: socpkit.Solver | str = "policy_iteration"
    if work["paper"]:
        step_size, tolerance = work["paper"]
        solver = GradientProjection(step_size=step_size or (lambda i: 1 / i), tolerance=tolerance)
    start = time.perf_counter()
    solutions = [socpkit.solve(work["problem"], solver, work["regressor"], **size) for size in work["sizes"]]
    seconds = time.perf_counter() - start
    if not all(solution.converged for solution in solutions):
        sys.exit(f"{work['problem']} did not converge with {socpkit.__file__}.")
    print(json.dumps([seconds, [solution.cost for solution in solutions]]))
