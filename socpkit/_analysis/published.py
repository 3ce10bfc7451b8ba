"""The settings and the figures that Wang and Liu published for their numerical examples.

This module is only data. `paper` solves the same problems with the same settings, and sets its figures beside these.
A table has one *series* of rows for each estimator, and a row for each step count.
"""

from typing import NamedTuple

CREDIT = (
    'Q. Wang and W. Liu, "An efficient gradient projection method for stochastic optimal control problem with '
    'expected integral state constraint", arXiv 2412.17363'
)


class PublishedSeries(NamedTuple):
    """The rows of one estimator in a table, with the settings of the paper's gradient projection method."""

    regressor: str
    steps: tuple[int, ...]  # of each row
    paths: int
    step_size: float | None  # None stands for 1/i at iteration i.
    tolerance: float
    # The published columns: the errors of the "control", "cost" or "multiplier", and the constraint's "integral".
    figures: dict[str, tuple[float, ...]]
    fields: tuple[tuple[str, float], ...] = ()  # of the problem, where they differ from its defaults


class PublishedTable(NamedTuple):
    """One table of the paper. `problem` is a registered name."""

    title: str
    problem: str
    series: tuple[PublishedSeries, ...]
    note: str = ""  # how our figures differ in kind from the paper's


_COARSE_STEPS = (8, 12, 16, 20, 30, 40)
_FINE_STEPS = (20, 25, 30, 40, 50, 60)


def _on_grid(steps: tuple[int, ...], **figures: tuple[float, ...]) -> PublishedSeries:
    return PublishedSeries("grid", steps, 100_000, 0.1, 5e-5, figures)


def _on_cells(regressor: str, **figures: tuple[float, ...]) -> PublishedSeries:
    return PublishedSeries(regressor, _COARSE_STEPS, 2000, 0.1, 1e-4, figures)


def _tightened(regressor: str, delta: float, integral: tuple[float, ...]) -> PublishedSeries:
    """Return a series of Table 5, which lowers the bound to `delta` and gives only the constraint's integral."""
    steps = _FINE_STEPS if regressor == "grid" else _COARSE_STEPS
    paths = 100_000 if regressor == "grid" else 2000
    return PublishedSeries(regressor, steps, paths, None, 1e-5, {"integral": integral}, (("delta", delta),))


_TABLE_1 = _on_grid(
    (30, 40, 50, 60, 70, 80),
    control=(7.04343e-3, 5.29748e-3, 4.24554e-3, 3.54257e-3, 3.03915e-3, 2.66152e-3),
    multiplier=(1.23094e-2, 9.24659e-3, 7.42457e-3, 6.21277e-3, 5.36264e-3, 4.67150e-3),
    integral=(0.16543,) * 6,
)
_TABLE_2 = (
    _on_cells(
        "hypercube",
        control=(2.57203e-2, 1.73583e-2, 1.30960e-2, 1.05151e-2, 7.04469e-3, 5.30063e-3),
        multiplier=(4.49237e-2, 3.10487e-2, 2.38207e-2, 1.88635e-2, 1.27467e-2, 9.27519e-3),
        integral=(0.16543,) * 6,
    ),
    _on_cells(
        "voronoi",
        control=(2.56788e-2, 1.73326e-2, 1.30837e-2, 1.05093e-2, 7.04458e-3, 5.29884e-3),
        multiplier=(4.24494e-2, 2.90962e-2, 2.24400e-2, 1.82058e-2, 1.20292e-2, 9.24822e-3),
        integral=(0.16543,) * 6,
    ),
)
_TABLE_3 = _on_grid(
    _FINE_STEPS,
    control=(2.65724e-2, 2.11674e-2, 1.75304e-2, 1.29447e-2, 1.01969e-2, 8.36104e-3),
    multiplier=(1.47905e-2, 1.20271e-2, 1.01448e-2, 7.40610e-3, 5.94427e-3, 4.94284e-3),
    integral=(1.34150,) * 6,
)
_TABLE_4 = (
    _on_cells(
        "hypercube",
        control=(6.64573e-2, 4.44963e-2, 3.33019e-2, 2.65966e-2, 1.76264e-2, 1.29077e-2),
        multiplier=(5.19389e-2, 3.52938e-2, 2.65026e-2, 2.14768e-2, 1.43987e-2, 1.10728e-2),
        integral=(1.34150, 1.34150, 1.34150, 1.34149, 1.34150, 1.34149),
    ),
    _on_cells(
        "voronoi",
        control=(6.64066e-2, 4.46754e-2, 3.30933e-2, 2.66044e-2, 1.76770e-2, 1.33057e-2),
        multiplier=(5.14559e-2, 3.56011e-2, 2.75531e-2, 2.22703e-2, 1.49390e-2, 1.13490e-2),
        integral=(1.34150,) * 6,
    ),
)
_TABLE_5 = (
    _tightened("grid", 1.0, (1.0,) * 6),
    _tightened("grid", 0.5, (0.5,) * 6),
    _tightened("hypercube", 1.0, (1.0,) * 6),
    _tightened("hypercube", 0.5, (0.5, 0.499999, 0.5, 0.5, 0.5, 0.5)),
    _tightened("voronoi", 1.0, (1.0,) * 6),
    _tightened("voronoi", 0.5, (0.5,) * 6),
)
_TABLE_6 = _on_grid(
    (10, 20, 30, 40, 50, 60),
    cost=(1.12782e-2, 5.35812e-3, 3.46322e-3, 2.52560e-3, 1.98717e-3, 1.62600e-3),
    multiplier=(6.19219e-2, 3.50593e-2, 2.39449e-2, 1.81255e-2, 1.46049e-2, 1.22774e-2),
    integral=(0.88480,) * 6,
)._replace(step_size=None, tolerance=1e-4)

_OTHER_REFERENCE = "Our errors are against the exact solution; the paper's are against a solve on 600 steps."
_ONLY_PLOTTED = "The paper plots these errors, and finds order 1 in every component."

TABLES = {
    "1": PublishedTable("Table 1: example 2 on a grid", "wang_liu_2", (_TABLE_1,)),
    "2": PublishedTable("Table 2: example 2 by regression", "wang_liu_2", _TABLE_2),
    "3": PublishedTable("Table 3: example 3 on a grid", "wang_liu_3", (_TABLE_3,), _OTHER_REFERENCE),
    "4": PublishedTable("Table 4: example 3 by regression", "wang_liu_3", _TABLE_4, _OTHER_REFERENCE),
    "5": PublishedTable("Table 5: example 3 with tighter bounds", "wang_liu_3", _TABLE_5),
    "6": PublishedTable("Table 6: example 4, with feedback", "wang_liu_4", (_TABLE_6,)),
    "example1": PublishedTable(
        "Example 1: rates in five dimensions",
        "wang_liu_1",
        (PublishedSeries("voronoi", _COARSE_STEPS, 10_000, 0.5, 5e-4, {}),),
        _ONLY_PLOTTED,
    ),
}
