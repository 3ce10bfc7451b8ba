"""Random problems with closed forms, on default options, in units from 1e-6 to 1e6. A tenth ask for a policy.

Some have a large constant in the cost, or 1e20 for no bound. A problem is solved if it converged with its cost and its
constraint within 1% (2% for a policy), and wrong if it converged farther away or was called infeasible or unbounded.
"""

import warnings
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import joblib
import numpy as np

import socpkit
from benchmarks._families import case
from benchmarks._markdown import at_least, at_most, table, targets
from benchmarks._measure import timed

_ALLOWED = {False: 0.01, True: 0.02}  # a policy's cost is of first order in the step


class Result(NamedTuple):
    family: str
    feedback: bool
    outcome: str  # "solved", "wrong" or "unsolved"
    error: float
    seconds: float


def attempt(seed: int) -> Result:
    family, problem = case(seed)

    def outcome() -> tuple[str, float]:
        try:
            with warnings.catch_warnings(action="ignore", category=socpkit.ConvergenceWarning):
                solution = socpkit.solve(problem, progress=False)
        except socpkit.SocpError as error:
            accused = isinstance(error, socpkit.InfeasibleError) or "unbounded" in str(error)
            return "wrong" if accused else "unsolved", np.nan
        if not solution.converged:
            return "unsolved", np.nan
        return "solved" if problem.error(solution) <= _ALLOWED[problem.feedback] else "wrong", problem.error(solution)

    seconds, found = timed(outcome)
    return Result(family, problem.feedback, *found, seconds)


def run(quick: bool) -> Iterator[str]:
    results = joblib.Parallel(n_jobs=-1)(map(joblib.delayed(attempt), range(20 if quick else 1000)))
    rows = []
    for key in sorted({result[:2] for result in results}):
        group = [result for result in results if result[:2] == key]
        counts = Counter(result.outcome for result in group)
        worst = max((result.error for result in group if result.error >= 0), default=None)
        kind, seconds = "policy" if key[1] else "schedule", float(np.median([result.seconds for result in group]))
        rows.append((key[0], kind, counts["solved"], counts["unsolved"], counts["wrong"], worst, seconds))
    yield table(("family", "control", "solved", "unsolved", "wrong", "worst error", "median time (s)"), rows)

    def solved(feedback: bool) -> float:
        return 100 * float(np.mean([result.outcome == "solved" for result in results if result.feedback == feedback]))

    yield targets(
        [
            at_most("wrong", sum(result.outcome == "wrong" for result in results), 0),
            at_least("schedules solved (%)", solved(False), 98),
            at_least("policies solved (%)", solved(True), 90),
        ]
    )
