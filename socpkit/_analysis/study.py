"""Measure how the errors of a method fall as its time step does.

`study` solves one problem on several grids, called *levels*, and compares each solution with a reference. That is the
problem's exact solution, as far as it is known. The rest is found by Richardson extrapolation from finer solves: if a
quantity is q + a dt^p + b dt^(p+1) + ..., then a weighted sum of its values on three levels cancels a and b.

An error that behaves as steps^-p has the *order* p, which is minus its slope on a log-log plot. There are s levels, and
a quantity has c components. Users pickle these results, so the classes and their fields keep their released names.
"""

from collections.abc import Iterable
from typing import Any, ClassVar

import attrs
import numpy as np

from socpkit._analysis.comparison import ComparedQuantities, ComparisonPoints, order_in_time
from socpkit._analysis.runs import PlannedSolve, batch_solver, check_options, warn_unconverged
from socpkit._analysis.tuning import TUNING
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

_MOST_LISTED_COMPONENTS = 10  # The orders of more would not fit on a line of the report.


@attrs.frozen(eq=False)
class Convergence:
    """The errors of one quantity at s step counts. An order is NaN where an error is zero.

    Attributes
    ----------
    names : tuple of str
        The names of its c components.
    component_error : ndarray, shape (s, c)
        The error of each component at each step count.
    reference : {"exact", "extrapolated"}
        What the errors are measured against.
    """

    names: tuple[str, ...]
    component_error: Array
    reference: str
    _steps: Array

    @property
    def error(self) -> Array:
        """The Euclidean norm of the components' errors, with shape `(s,)`."""
        return np.linalg.norm(self.component_error, axis=1)

    @property
    def orders(self) -> Array:
        """The observed order between each step count and the next, with shape `(s - 1,)`."""
        return neighbour_orders(self._steps, self.error)

    @property
    def order(self) -> float:
        """The order that fits all the step counts best."""
        return fitted_order(self._steps, self.error)

    @property
    def component_orders(self) -> Array:
        """The `orders` of each component, with shape `(s - 1, c)`."""
        return np.column_stack([neighbour_orders(self._steps, error) for error in self.component_error.T])

    @property
    def component_order(self) -> Array:
        """The fitted `order` of each component, with shape `(c,)`."""
        return np.array([fitted_order(self._steps, error) for error in self.component_error.T])


def neighbour_orders(steps: Array, error: Array) -> Array:
    """Return the order between each step count and the next, `(s - 1,)`."""
    return -np.diff(_log_or_nan(error)) / np.diff(np.log(steps))


def fitted_order(steps: Array, error: Array) -> float:
    """Return minus the least-squares slope of log error against log steps."""
    centred = np.log(steps) - np.log(steps).mean()
    return float(-centred @ _log_or_nan(error) / (centred @ centred))


def order_text(order: float) -> str:
    """Return an order as a report writes it."""
    return "-" if np.isnan(order) else f"{order:.2f}"


def _log_or_nan(error: Array) -> Array:
    return np.log(np.where(error > 0, error, np.nan))


@with_defaults
@attrs.frozen(eq=False, kw_only=True)
class Study(Reported):
    """The errors of a method at s step counts, as `study` returns them. It prints as a table.

    Each quantity's errors are a `Convergence`. That has the `error` `(s,)`, the `orders` `(s - 1,)` between neighbours,
    and a fitted `order`. It has the same for each of its c `names`, as `component_error` `(s, c)`, `component_orders`
    `(s - 1, c)` and `component_order` `(c,)`. Its `reference` is "exact" or "extrapolated". An order is NaN where an
    error is zero.

    Attributes
    ----------
    steps : ndarray of int, shape (s,)
        The step counts that were used, in rising order.
    control, cost : Convergence
        The errors of the controls and of the cost.
    multiplier : Convergence or None
        The errors of the multipliers, or None if there are no constraints.
    path_multiplier : Convergence or None
        The errors of the path constraints' multipliers, each summed over time, or None if there are none.
    reference_steps : tuple of int
        The step counts from which a reference was extrapolated, if any was.
    failures : tuple of str
        A line for each solve that did not converge.
    solutions : tuple of Solution
        The solution at each of `steps`.
    """

    steps: Array
    control: Convergence
    cost: Convergence
    multiplier: Convergence | None
    path_multiplier: Convergence | None = None
    reference_steps: tuple[int, ...]
    failures: tuple[str, ...]
    solutions: tuple[Solution, ...] = attrs.field(repr=False)

    _layout: ClassVar = plots.FigureLayout(size=(6, 4.5), grid=(1, 1))

    @property
    def converged(self) -> bool:
        """Whether all the solves converged."""
        return not self.failures

    def plot(self, ax: Any = None) -> Any:
        """Draw the errors against the step counts, on logarithmic scales. This needs the `plot` extra.

        Parameters
        ----------
        ax : matplotlib axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib axes
            The axes that were drawn on.
        """
        _, (ax,) = self._layout.panels(ax)
        errors = {}
        for name, quantity in self._quantities().items():
            label = name if np.isnan(quantity.order) else f"{name}: order {quantity.order:.2f}"
            errors[label] = quantity.component_error
        plots.convergence(ax, self.steps, errors, order_in_time(self.solutions[0]))
        return ax

    def _quantities(self) -> dict[str, Convergence]:
        """Return the quantities that the problem has, under their names in the report."""
        quantities = {
            "control": self.control,
            "cost": self.cost,
            "multiplier": self.multiplier,
            "path multiplier": self.path_multiplier,
        }
        return {name: quantity for name, quantity in quantities.items() if quantity is not None}

    def _report(self) -> Report:
        """Return the report, with a row for each step count and a last one for the fitted orders."""
        header = ["steps"]
        columns: list[list[Cell]] = [[*map(str, self.steps), "fitted"]]
        for name, quantity in self._quantities().items():
            header += [name, "order"]
            columns.append([*(f"{error:.3e}" for error in quantity.error), ""])
            columns.append(["", *map(order_text, quantity.orders), order_text(quantity.order)])
        return Report(self._opening_lines(), header, list(zip(*columns, strict=True)), self._closing_lines())

    def _opening_lines(self) -> list[str]:
        """Return the lines that name the method, and the reference of each quantity."""
        finest = self.solutions[-1]
        lines = [f"Convergence of {finest._method_name}: {finest.scheme} scheme, {counted(finest.paths, 'path')}"]
        descriptions = {
            "exact": "the exact solution",
            "extrapolated": f"an extrapolation from {', '.join(map(str, self.reference_steps))} steps",
        }
        for reference, description in descriptions.items():
            names = [name for name, quantity in self._quantities().items() if quantity.reference == reference]
            if names:
                lines.append(f"Errors of {', '.join(names)}: against {description}")
        return lines

    def _closing_lines(self) -> list[str]:
        """Return the orders of single components, a hint if an error has stopped falling, and the failures."""
        lines = []
        quantities = self._quantities()
        for name, quantity in quantities.items():
            if 1 < len(quantity.names) <= _MOST_LISTED_COMPONENTS:
                pairs = zip(quantity.names, quantity.component_order, strict=True)
                orders = ", ".join(f"{component} {order_text(order)}" for component, order in pairs)
                lines.append(f"Orders by {name}: {orders}")
        if any((quantity.orders < TUNING.stalled_order).any() for quantity in quantities.values()):
            has_noise = self.solutions[-1].paths > 1
            cause = "sampling noise or the tolerance: use more paths" if has_noise else "the tolerance, or rounding"
            lines.append(f"An error that stops falling has met {cause}.")
        return [*lines, *self.failures]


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
    """Solve a problem at several step counts, and measure the errors and their orders.

    The reference is `problem.exact_solution()`, for whatever that gives. The rest is extrapolated from two further
    solves, at two and four times the largest count. An order that falls as the steps grow usually asks for more paths.

    Parameters
    ----------
    problem : Problem, type or str
        The problem, its class, or its registered name.
    solver, regressor : str, type or instance, optional
        As for `solve`.
    steps : iterable of int, default (10, 20, 40)
        At least two different step counts. A grid that must hold `times`, or the rows of tables, is refined by
        splitting its steps in about these ratios. `Study.steps` has the true counts.
    paths : int, optional
        The number of paths of each solve, by default that of `solve`.
    seed : int, default 0
        The seed of each solve.
    progress : bool, optional
        Whether to show a progress bar. By default long work shows one on a terminal.
    n_jobs : int, default 1
        The number of workers, or -1 for one on each core.
    **options
        Passed to `solve`.

    Returns
    -------
    Study
        For s step counts, the errors `(s,)` and the orders of the control, the cost and the multipliers.

    Raises
    ------
    OptionError
        If there are fewer than two different step counts, an option is invalid, or the problem is in discrete time.
    ProblemError
        If `exact_solution` returns the wrong type or the wrong sizes.
    InfeasibleError, NumericalError
        If any of the solves fails.

    Warns
    -----
    ConvergenceWarning
        For each solve that does not converge.

    Notes
    -----
    The error of a control `u` against the reference `r` is `sqrt(sum(dt * (u - r)**2))`, summed over the steps. It is
    taken at their midpoints for a schedule of second order, and otherwise at their starts. For a policy, the squares
    are averaged over new paths.

    Examples
    --------
    The default scheme is of second order.

    >>> import socpkit
    >>> result = socpkit.study("wang_liu_3", steps=[4, 8], paths=400, engine="numpy")
    >>> result.control.reference, result.control.error.shape
    ('exact', (2,))
    >>> round(result.control.order)
    2
    """
    check_options(options)
    problem = resolve("problems", problem)
    counts = _read_counts(steps)
    with reproducible():
        model = Model.of(problem)
        if model.settings.discrete_time:
            raise OptionError(
                "study measures the error of the time step, and a DiscreteTimeProblem has none: its stages are exact. "
                "Use assess for its sampling error, or sweep to vary its horizon."
            )
        exact = _exact_solution(problem)
    options |= {"solver": solver, "regressor": regressor, "paths": paths, "seed": seed}

    coarsest = read_request(problem, **(options | {"steps": counts[0]})).discretisation
    if coarsest.scheme == "exponential":  # The finer levels may not be stiff, but all must have one scheme.
        options["scheme"] = coarsest.scheme
    must_keep_times = len(model.edges) > 0 or options.get("times") is not None
    grids = _level_grids(coarsest.clock, counts, must_keep_times)
    extrapolates = not _gives_every_quantity(exact, model)
    if extrapolates:
        grids += [grids[-1].split(2), grids[-1].split(4)]

    plans = [
        PlannedSolve(f"on {counted(grid.steps, 'step')}", problem, options | {"times": grid.times}) for grid in grids
    ]
    with batch_solver("study", len(plans), progress, n_jobs) as solve_all:
        attempts = solve_all(plans)
    solutions = [attempt.solution_or_raise() for attempt in attempts]
    studied = solutions[: len(counts)]
    reference_levels = []
    if extrapolates:
        # A third level removes the next power of dt too, but amplifies sampling error, of which a policy has more.
        reference_levels = solutions[-2:] if model.settings.feedback else solutions[-3:]

    true_counts = np.array([grid.steps for grid in grids[: len(counts)]])
    with reproducible():
        points = (ComparisonPoints.of(problem, model, level, options.get("engine", "auto")) for level in studied)
        quantities = _convergences(studied, points, exact, reference_levels, true_counts)
    return Study(
        steps=true_counts,
        control=quantities["control"],
        cost=quantities["cost"],
        multiplier=quantities["multiplier"] if model.k else None,
        path_multiplier=quantities["path_multiplier"] if len(model.path) else None,
        reference_steps=tuple(level.steps for level in reference_levels),
        failures=tuple(warn_unconverged(attempts)),
        solutions=tuple(studied),
    )


def _read_counts(steps: Any) -> list[int]:
    """Return the distinct step counts in rising order."""
    listed = steps if np.iterable(steps) and not isinstance(steps, str) else [steps]
    counts = sorted({whole_number("Each of steps", count) for count in listed})
    if len(counts) < 2:
        raise OptionError(f"An order needs at least two different step counts, such as 10, 20 and 40, not {steps!r}.")
    return counts


def _level_grids(coarsest: Clock, counts: list[int], must_keep_times: bool) -> list[Clock]:
    """Return a grid for each count. To keep the coarsest grid's times, its steps are split in about those ratios."""
    if not must_keep_times:
        return [Clock(coarsest.horizon, count) for count in counts]
    grids = []
    parts = 0
    for count in counts:
        parts = max(round(count / counts[0]), parts + 1)
        grids.append(coarsest.split(parts))
    return grids


def _exact_solution(problem: Any) -> ExactSolution:
    """Return the problem's exact solution, which is empty if it has none."""
    exact = problem.exact_solution()
    if exact is None:
        return ExactSolution()
    if not isinstance(exact, ExactSolution):
        raise ProblemError(f"exact_solution must return a socpkit.ExactSolution or None, not {exact!r}.")
    return exact


def _gives_every_quantity(exact: ExactSolution, model: Model) -> bool:
    """Return whether nothing needs to be extrapolated. No exact solution gives the multiplier of a path constraint."""
    gives_control = exact.control is not None or (exact.policy is not None and model.settings.feedback)
    gives_multiplier = exact.multiplier is not None or model.k == 0
    return gives_control and gives_multiplier and exact.cost is not None and len(model.path) == 0


def _convergences(
    studied: list[Solution],
    points_by_level: Iterable[ComparisonPoints],
    exact: ExactSolution,
    reference_levels: list[Solution],
    counts: Array,
) -> dict[str, Convergence]:
    """Return the errors of all four quantities by name. Each level is compared at its own points."""
    errors: dict[str, list[Array]] = {name: [] for name in ComparedQuantities._fields}
    for solution, points in zip(studied, points_by_level, strict=True):
        known = points.read_exact(exact, solution)
        if reference_levels:
            reference = _extrapolate(points, reference_levels)._asdict() | known
        else:  # Whatever is not known has no components.
            reference = {"multiplier": np.zeros(0), "path_multiplier": np.zeros(0)} | known
        for name, values in points.read(solution)._asdict().items():
            errors[name].append(points.norms(values - reference[name]))

    component_names = {
        "cost": ("cost",),
        "multiplier": solution.constraint_names,
        "control": solution.control_names,
        "path_multiplier": solution.path_names,
    }
    return {
        name: Convergence(
            component_names[name], np.array(rows), "exact" if name in known else "extrapolated", counts.copy()
        )
        for name, rows in errors.items()
    }


def _extrapolate(points: ComparisonPoints, levels: list[Solution]) -> ComparedQuantities:
    """Return Richardson's weighted sum of the levels. The weights add up to 1, and cancel the leading powers of dt."""
    error_powers = order_in_time(levels[0]) + np.arange(len(levels) - 1)
    powers = np.concatenate([[0], error_powers])
    relative_dt = np.array([levels[0].steps / level.steps for level in levels])
    weights = np.linalg.solve(relative_dt ** powers[:, None], np.where(powers == 0, 1.0, 0.0))

    # Summing differences keeps a value that all the levels share, such as a bound, to the last bit.
    limits = [values[-1] + np.tensordot(weights, values - values[-1], axes=1) for values in points.read_all(levels)]
    return ComparedQuantities(*limits)
