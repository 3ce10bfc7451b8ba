"""socpkit at its default settings. Unlike the peers, it draws its noise within the time measured."""

from collections.abc import Callable

import socpkit
from benchmarks.peers._sampled import Answer


def build(problem: socpkit.Problem, steps: int, paths: int) -> Callable[[], Answer]:
    def solve() -> Answer:
        solution = socpkit.solve(problem, steps=steps, paths=paths)
        if not solution.converged:
            raise RuntimeError(f"socpkit failed: {solution.message}")
        return Answer(solution.control, solution.cost, solution.multiplier, solution.iterations)

    return solve
