"""Run every contender on every problem, and judge the results."""

import statistics
from collections.abc import Iterator

import numpy as np

import socpkit
from benchmarks._errors import control_error, cost_error, multiplier_error
from benchmarks._markdown import Target, at_least, at_most, table, targets
from benchmarks._measure import in_fresh_process
from benchmarks._mixing import Reactors
from benchmarks._pests import Pests
from benchmarks.peers._cases import restated
from benchmarks.peers._trial import Trial, trial
from socpkit.problems import WangLiu1, WangLiu3

_FINER = 5  # odd, so that the midpoints of the steps are midpoints of the finer steps too
_PATIENCE = 2.0  # seconds of repeats: enough that the one in which a kernel is optimised is not the median
_SAME_CONTROL = 1e-4
_PROBLEMS = {"example 3": WangLiu3(), "example 1": WangLiu1(), "pests": Pests(), "reactors": Reactors()}
# How many times as fast as its peers socpkit aims to be: on a first solve, and on a repeat.
_LEADS = {"example 3": (3, 0.5), "example 1": (1, None), "pests": (3, 2), "reactors": (3, 2)}


def compare(steps: int, paths: int, rounds: int) -> Iterator[str]:
    rows, goals = [], []
    for name, problem in _PROBLEMS.items():
        exact = problem.exact_solution() or _finer_solution(problem, _FINER * steps, paths)
        results = _contest(problem, steps, paths, rounds)
        for contender, (*figures, answer) in results.items():
            errors = (
                control_error(answer.control, exact, problem.horizon),
                multiplier_error(answer.multiplier, exact),
                cost_error(answer.cost, exact),
            )
            rows.append((name, contender, *figures, answer.iterations, *errors))
        goals += _goals(name, results.pop("socpkit"), results)
    yield f"{steps} steps and {paths:,} paths; medians of {rounds} fresh processes."
    costs = "first (s)", "repeat (s)", "peak memory (MiB)", "iterations"
    yield table(("problem", "contender", *costs, "control error", "multiplier error", "cost error"), rows)
    yield targets(goals)


def _contest(problem: socpkit.Problem, steps: int, paths: int, rounds: int) -> dict[str, Trial]:
    case = restated(problem, steps, paths)
    contenders = {
        "socpkit": ("socpkit", (problem, steps, paths)),
        "CasADi": ("casadi", (case, False)),
        "CasADi, inlined": ("casadi", (case, True)),
        "JAX": ("jax", (case,)),
    }
    laps = [[in_fresh_process(trial, *each, _PATIENCE) for each in contenders.values()] for _ in range(rounds)]
    return {name: _median(trials) for name, *trials in zip(contenders, *laps, strict=True)}


def _median(trials: list[Trial]) -> Trial:
    *figures, answers = zip(*trials, strict=True)
    return Trial(*map(statistics.median, figures), answers[0])


def _finer_solution(problem: socpkit.Problem, steps: int, paths: int) -> socpkit.ExactSolution:
    answer = in_fresh_process(trial, "jax", (restated(problem, steps, paths, seed=1),), 0).answer
    return socpkit.ExactSolution(
        cost=answer.cost,
        multiplier=answer.multiplier,
        control=lambda t: answer.control[int(t / problem.horizon * steps)],
    )


def _goals(name: str, ours: Trial, peers: dict[str, Trial]) -> Iterator[Target]:
    gap = max(float(np.abs(peer.answer.control - ours.answer.control).max()) for peer in peers.values())
    yield at_most(f"{name}: largest gap between a peer's control and ours", gap, _SAME_CONTROL)
    first = min(peer.first for peer in peers.values())
    yield at_least(f"{name}: the fastest peer's first solve / ours", first / ours.first, _LEADS[name][0])
    if lead := _LEADS[name][1]:
        yield at_least(f"{name}: JAX's repeat / ours", peers["JAX"].repeat / ours.repeat, lead)
