"""Tables, random starts, jumps and stiff drifts, against known answers; and what a year of hours costs."""

import functools
from collections.abc import Iterator

import numpy as np

import socpkit
from benchmarks._dynamics import RandomStart, Shocked, Shocks, Stiff, Swinging, year_of_prices
from benchmarks._markdown import at_most, table, targets
from benchmarks._measure import in_fresh_process, peak_mib, timed


def _errors(problem: socpkit.Problem, solution: socpkit.Solution) -> list[float]:
    """Relative, of the cost and of any multiplier."""
    exact = problem.exact_solution()
    known = [exact.cost, *([] if exact.multiplier is None else exact.multiplier)]
    return np.abs(np.r_[solution.cost, solution.multiplier] / known - 1).tolist()


def _year(hours: int) -> tuple[int, float, float, float]:
    socpkit.solve("tariff")
    problem, before = year_of_prices(hours), peak_mib()
    seconds, solution = timed(lambda: socpkit.solve(problem))
    return solution.steps, seconds, peak_mib() - before, _errors(problem, solution)[0]


def run(quick: bool) -> Iterator[str]:
    small = {"steps": 10, "paths": 256} if quick else {}
    cases = {
        "tariff": (socpkit.problems.Tariff(), {}, (1e-3, 5e-3)),
        "random start": (RandomStart(), small, (0.02, 0.05)),
        "shocks": (Shocks(), small, (0.02, 0.05)),
        "heat, 63 points": (socpkit.problems.Heat(points=63), small or {"steps": 100}, (0.01, 0.01)),
    }
    rows, goals = [], []
    for name, (problem, options, bounds) in cases.items():
        solves = [
            timed(functools.partial(socpkit.solve, problem, seed=seed, **options)) for seed in range(3 - 2 * quick)
        ]
        worst = np.max([_errors(problem, each.result) for each in solves], axis=0).tolist()
        rows.append(
            (
                name,
                solves[0].result.solver,
                solves[0].result.steps,
                *worst,
                np.median([each.seconds for each in solves]),
            )
        )
        goals += [
            at_most(f"{name}: {what}", *pair) for what, *pair in zip(("cost", "multiplier"), worst, bounds, strict=True)
        ]
    yield "Relative errors, the worst of three seeds."
    yield table(("problem", "solver", "steps", "cost error", "multiplier error", "time (s)"), rows)

    rows = []
    for family in (Shocked, Stiff):
        problems = [family(np.random.default_rng(seed)) for seed in range(2 if quick else 50)]
        solutions = [socpkit.solve(problem) for problem in problems]
        errors = [_errors(*pair)[0] for pair in zip(problems, solutions, strict=True)]
        rows.append(
            (family.__name__, len(errors), sum(each.converged for each in solutions), np.median(errors), max(errors))
        )
    yield table(("random schedules", "problems", "converged", "median cost error", "worst"), rows)

    counts, rows = np.array([16, 32, 64]), []
    for scheme in ("platen", "exponential", "euler"):
        errors = np.abs(Swinging().errors(scheme, tuple(counts), 2 ** (14 if quick else 22)))
        rows.append((scheme, *errors.tolist(), -np.polyfit(np.log(counts), np.log(errors), 1)[0]))
    yield table(("with jumps: scheme", *(f"error on {count} steps" for count in counts), "order"), rows)

    tenth, whole = rows = [in_fresh_process(_year, hours // (10 if quick else 1)) for hours in (876, 8760)]
    yield table(("hourly prices: steps", "time (s)", "memory beyond the imports (MiB)", "cost error"), rows)
    goals += [
        at_most(f"a year: {what} / a tenth's", whole[at] / tenth[at], 13) for at, what in ((1, "time"), (2, "memory"))
    ]
    yield targets(goals)
