"""How the errors of a method fall as its time step does."""

import itertools
from collections.abc import Iterable
from typing import Any, ClassVar

import attrs
import numpy as np

from socpkit._analysis.comparison import Gauge, Readings, order_in_time
from socpkit._analysis.runs import Run, check_options, runner, warn_unconverged
from socpkit._controls.clock import Clock
from socpkit._core.arguments import whole_number
from socpkit._core.errors import OptionError, ProblemError
from socpkit._core.registry import resolve
from socpkit._core.threads import reproducible
from socpkit._core.types import Array
from socpkit._results import plots
from socpkit._results.report import Cell, Report, Reported, counted
from socpkit._results.solution import Solution
from socpkit._storage.tags import with_defaults
from socpkit.problems import ExactSolution
from socpkit.problems._checked import Model
from socpkit.solvers._solve import read_request

_MOST_LISTED = 10


@attrs.frozen(eq=False)
class Convergence:
    """The errors of one quantity at s step counts, against a `reference` that is `"exact"` or `"extrapolated"`.

    `component_error` is `(s, c)`, with a column for each of `names`. An order is NaN where an error is zero.
    """

    names: tuple[str, ...]
    component_error: Array
    reference: str
    _steps: Array

    @property
    def error(self) -> Array:
        """`(s,)`: the Euclidean norm over the components."""
        return np.linalg.norm(self.component_error, axis=1)

    @property
    def orders(self) -> Array:
        """`(s - 1,)`: the observed order between each step count and the next."""
        return neighbour_orders(self._steps, self.error)

    @property
    def order(self) -> float:
        """The order fitted to all the step counts."""
        return fitted_order(self._steps, self.error)

    @property
    def component_orders(self) -> Array:
        """`(s - 1, c)`."""
        return np.column_stack([neighbour_orders(self._steps, error) for error in self.component_error.T])

    @property
    def component_order(self) -> Array:
        """`(c,)`."""
        return np.array([fitted_order(self._steps, error) for error in self.component_error.T])


def neighbour_orders(steps: Array, error: Array) -> Array:
    return -np.diff(np.log(np.where(error > 0, error, np.nan))) / np.diff(np.log(steps))


def fitted_order(steps: Array, error: Array) -> float:
    centred = np.log(steps) - np.log(steps).mean()
    return float(-centred @ np.log(np.where(error > 0, error, np.nan)) / (centred @ centred))


def order_cell(order: float) -> Cell:
    return None if np.isnan(order) else f"{order:.2f}"


@with_defaults
@attrs.frozen(eq=False, kw_only=True)
class Study(Reported):
    """The `Convergence` of the control, the cost and the multiplier over `steps` `(s,)`, and the s `solutions`.

    `multiplier` is `None` with no constraints. `path_multiplier` is that of each path constraint's whole mass, or
    `None`. `reference_steps` are the solves that were extrapolated, if any. `failures` has a line for each solve that
    did not converge.
    """

    steps: Array
    control: Convergence
    cost: Convergence
    multiplier: Convergence | None
    path_multiplier: Convergence | None = None
    reference_steps: tuple[int, ...]
    failures: tuple[str, ...]
    solutions: tuple[Solution, ...] = attrs.field(repr=False)

    _layout: ClassVar = plots.FigureLayout((6, 4.5), (1, 1))

    @property
    def converged(self) -> bool:
        return not self.failures

    def plot(self, ax: Any = None) -> Any:
        """Draw the errors against the step counts, log-log, on matplotlib axes; return them."""
        _, (ax,) = self._layout.panels(ax)
        errors = {
            name if np.isnan(each.order) else f"{name}: order {each.order:.2f}": each.component_error
            for name, each in self._quantities().items()
        }
        plots.convergence(ax, self.steps, errors, order_in_time(self.solutions[0]))
        return ax

    def _quantities(self) -> dict[str, Convergence]:
        named = {"control": self.control, "cost": self.cost, "multiplier": self.multiplier}
        named["path multiplier"] = self.path_multiplier
        return {name: each for name, each in named.items() if each is not None}

    def _report(self) -> Report:
        last, quantities = self.solutions[-1], self._quantities()
        opening = [f"Convergence of {last._method_name}: {last.scheme} scheme, {counted(last.paths, 'path')}"]
        against = {
            "exact": "the exact solution",
            "extrapolated": f"an extrapolation from {', '.join(map(str, self.reference_steps))} steps",
        }
        for reference, text in against.items():
            if names := [name for name, each in quantities.items() if each.reference == reference]:
                opening.append(f"Errors of {', '.join(names)}: against {text}")
        header, closing = ["steps"], []
        columns: list[list[Cell]] = [[*map(str, self.steps), "fitted"]]
        for name, each in quantities.items():
            header += [name, "order"]
            columns += [[*(f"{error:.3e}" for error in each.error), ""]]
            columns += [["", *map(order_cell, [*each.orders, each.order])]]
            if 1 < len(each.names) <= _MOST_LISTED:
                orders = zip(each.names, map(order_cell, each.component_order), strict=True)
                closing.append(f"Orders by {name}: " + ", ".join(f"{part} {order or '-'}" for part, order in orders))
        if any((each.orders < 0.5).any() for each in quantities.values()):
            noise = (
                "sampling noise or the tolerance: use more paths" if last.paths > 1 else "the tolerance, or rounding"
            )
            closing.append(f"An error that stops falling has met {noise}.")
        return Report(opening, header, list(zip(*columns, strict=True)), [*closing, *self.failures])


def study(
    problem: Any,
    solver: Any = None,
    regressor: Any = None,
    *,
    steps: Iterable[int] = (10, 20, 40),
    paths: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
    n_jobs: int = 1,
    **options: Any,
) -> Study:
    """Solve at each of the step counts, and measure errors and orders. `options` go to `solve`.

    The reference is `problem.exact_solution()` for whatever that knows. The rest is extrapolated from further solves,
    at two and four times the largest count. The control's error is sqrt(Δt Σ |u_n − u*|²): at the midpoints for a
    second-order schedule, and otherwise at the left ends; for a policy, the squares are averaged over fresh paths.
    """
    check_options(options)
    problem, counts = resolve("problems", problem), _read_counts(steps)
    with reproducible():
        model, exact = Model.of(problem), _exact_solution(problem)
    options |= {"solver": solver, "regressor": regressor, "paths": paths, "seed": seed}
    coarsest = read_request(problem, **options | {"steps": counts[0]}).discretisation
    if coarsest.scheme == "exponential":  # so that all the levels have one scheme
        options["scheme"] = coarsest.scheme
    clocks = _levels(coarsest.clock, counts, splitting=len(model.edges) > 0 or options.get("times") is not None)
    finer = [] if _knows_all(exact, model) else [clocks[-1].split(2), clocks[-1].split(4)]
    counts = [clock.steps for clock in clocks]
    runs = [
        Run(f"on {counted(each.steps, 'step')}", problem, options | {"times": each.times}) for each in clocks + finer
    ]
    with runner("study", len(runs), progress, n_jobs) as run_all:
        outcomes = run_all(runs)
    solutions = [outcome.required() for outcome in outcomes]
    # A third level removes the next power of Δt too, but amplifies sampling error, of which a policy has more.
    levels = solutions[-2 if model.settings.feedback else -3 :] if finer else []
    studied, last = solutions[: len(counts)], solutions[-1]
    with reproducible():
        gauges = ((Gauge.of(problem, model, solution, options.get("engine", "auto")), solution) for solution in studied)
        errors, known = zip(*(_errors(*pair, exact, levels) for pair in gauges), strict=True)

    def convergence(quantity: str, names: tuple[str, ...]) -> Convergence:
        table = np.array([getattr(error, quantity) for error in errors])
        return Convergence(names, table, "exact" if quantity in known[0] else "extrapolated", np.array(counts))

    return Study(
        steps=np.array(counts),
        control=convergence("control", last.control_names),
        cost=convergence("cost", ("cost",)),
        multiplier=convergence("multiplier", last.constraint_names) if model.k else None,
        path_multiplier=convergence("path_multiplier", last.path_names) if len(model.path) else None,
        reference_steps=tuple(level.steps for level in levels),
        failures=tuple(warn_unconverged(outcomes)),
        solutions=tuple(studied),
    )


def _read_counts(steps: Any) -> list[int]:
    listed = steps if np.iterable(steps) and not isinstance(steps, str) else [steps]
    counts = sorted({whole_number("Each of steps", count) for count in listed})
    if len(counts) < 2:
        raise OptionError(f"An order needs at least two different step counts, such as 10, 20 and 40, not {steps!r}.")
    return counts


def _levels(coarsest: Clock, counts: list[int], splitting: bool) -> list[Clock]:
    """A grid that holds edges is refined by splitting its steps, in the ratios of the counts as nearly as may be."""
    if not splitting:
        return [Clock(coarsest.horizon, count) for count in counts]
    parts = itertools.accumulate((round(count / counts[0]) for count in counts), lambda last, own: max(own, last + 1))
    return [*map(coarsest.split, parts)]


def _exact_solution(problem: Any) -> ExactSolution:
    exact = problem.exact_solution()
    if exact is not None and not isinstance(exact, ExactSolution):
        raise ProblemError(f"exact_solution must return a socpkit.ExactSolution or None, not {exact!r}.")
    return exact or ExactSolution()


def _knows_all(exact: ExactSolution, model: Model) -> bool:
    control = exact.control is not None or (exact.policy is not None and model.settings.feedback)
    return control and exact.cost is not None and (exact.multiplier is not None or not model.k) and not len(model.path)


def _errors(
    gauge: Gauge, solution: Solution, exact: ExactSolution, levels: list[Solution]
) -> tuple[Readings, set[str]]:
    """The errors of each component, and the quantities for which they are exact."""
    known = gauge.read_exact(exact, solution)
    absent = dict.fromkeys(("multiplier", "path_multiplier"), np.zeros(0))
    reference = (_extrapolated(gauge, levels)._asdict() if levels else absent) | known
    found = gauge.read(solution)._asdict()
    return Readings(**{name: gauge.sizes(found[name] - reference[name]) for name in found}), set(known)


def _extrapolated(gauge: Gauge, levels: list[Solution]) -> Readings:
    """Richardson's mix of the levels, in which the leading powers of Δt cancel."""
    powers = np.r_[0, order_in_time(levels[0]) + np.arange(len(levels) - 1)]
    dt = np.array([levels[0].steps / level.steps for level in levels])
    weights = np.linalg.solve(dt ** powers[:, None], powers == 0)
    # Mixing differences keeps a value that all levels share, such as a bound, to the last bit.
    stacks = map(np.array, zip(*map(gauge.read, levels), strict=True))
    return Readings(*(stack[-1] + np.tensordot(weights, stack - stack[-1], axes=1) for stack in stacks))
