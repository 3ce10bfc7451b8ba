"""Hard policies on default options, beside the same search by hand in compiled JAX. Costs are on common fresh paths.

The share is (cost of no control - ours) / (cost of no control - that of the known best policy), with a constraint at
its true price. Each solve has a process of its own, and its time includes compiling and any solver that was abandoned.
The peer takes 400 steps of Adam, or 1,600 for 20 wells, on Euler's scheme, and is told the multiplier.
"""

import statistics
from collections.abc import Iterator
from typing import Any, NamedTuple

import socpkit
from benchmarks._markdown import at_least, at_most, holds, table, targets
from benchmarks._measure import in_fresh_process, timed
from benchmarks._policies import PROBLEMS, Known, lagrangian

_PATHS = 2**15


class _Result(NamedTuple):
    seconds: float
    cost: float
    solver: str = ""
    converged: bool = True
    multiplier_error: float = 0.0


def _made(name: str, quick: bool) -> Known:
    problem = PROBLEMS[name]()
    problem.steps = 4 if quick else problem.steps
    return problem


def _ours(name: str, seed: int, quick: bool) -> _Result:
    problem = _made(name, quick)
    seconds, solution = timed(lambda: socpkit.solve(problem, steps=problem.steps, seed=seed))
    error = abs(solution.multiplier[0] / problem.multiplier - 1) if problem.multiplier else 0.0
    return _Result(seconds, lagrangian(problem, solution, _PATHS), solution.solver, solution.converged, 100 * error)


def _peers(name: str, quick: bool) -> _Result:
    from benchmarks.peers._jax_policy import search

    problem = _made(name, quick)
    seconds, policy = timed(lambda: search(problem, 10 if quick else 1600 if name == "20 wells" else 400, seed=0))
    return _Result(seconds, lagrangian(problem, policy, _PATHS))


def run(quick: bool) -> Iterator[str]:
    rows: list[Any] = []
    goals = []
    for name in list(PROBLEMS)[: 2 if quick else None]:
        peer = in_fresh_process(_peers, name, quick)
        ours = [in_fresh_process(_ours, name, seed, quick) for seed in range(1 if quick else 3)]
        seconds, costs, solvers, converged, errors = zip(*ours, strict=True)
        problem = _made(name, quick)
        idle, best = (lagrangian(problem, policy, _PATHS) for policy in (lambda t, y: 0.0, problem.best))
        peers, *shares = (100 * (idle - cost) / (idle - best) for cost in (peer.cost, *costs))
        ratios = statistics.median(seconds) / peer.seconds, max(seconds) / peer.seconds
        solver = ", ".join(sorted(set(solvers)))
        rows.append(
            (name, solver, f"{min(shares):.1f}", statistics.median(seconds), f"{peers:.1f}", peer.seconds, *ratios)
        )
        goals += [
            holds(f"{name}: every seed converged", all(converged)),
            at_least(f"{name}: least share of the gap (%)", min(shares), 98),
            at_most(f"{name}: our longest time / JAX's", ratios[1], 0.5),
        ]
        if any(errors):
            goals.append(at_most(f"{name}: largest multiplier error (%)", max(errors), 5))
    ours_and_peers = "least share (%)", "median (s)", "JAX's share (%)", "JAX (s)", "median ratio", "largest ratio"
    yield table(("problem", "solver", *ours_and_peers), rows)
    yield targets(goals)
