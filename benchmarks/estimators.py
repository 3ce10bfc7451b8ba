"""Fit one noisy target on Gaussian points, and predict at those points, beside StOpt with the same basis.

The error is the root mean square distance from the true conditional expectation. Both sides reuse the cells that they
found in the fit. StOpt's hypercubes are told where the lattice lies; ours find that from the points.
"""

import functools
from collections.abc import Callable, Iterator

import numpy as np
from pystopt import regression

from benchmarks._markdown import at_least, table, targets
from benchmarks._measure import race
from socpkit import create
from socpkit._core.types import Array
from socpkit.regressors import Regression

_CELLS = {1: 32, 2: 16, 4: 5}  # along each axis, by dimension
_DEGREE = {1: 7, 2: 5, 4: 3}
_REACH = 3.0


def _ours(estimator: Regression, states: Array, values: Array) -> Array:
    return estimator.fit(states, values[:, None])(states)[:, 0]


def _stopt_hypercube(states: Array, values: Array, cells: int) -> Array:
    # StOpt drops points beyond its lattice, so they are clipped into the outer cells, where ours puts them.
    inside, ones = states.clip(-0.999 * _REACH, 0.999 * _REACH).T, np.ones(states.shape[1])
    lattice = -_REACH * ones, 2 * _REACH / cells * ones, (cells * ones).astype(np.int32)
    return regression.LocalSameSizeConstRegression(False, inside, *lattice).getAllSimulations(values)


def _stopt_local_linear(states: Array, values: Array, cells: int) -> Array:
    mesh = np.full(states.shape[1], cells, dtype=np.int32)
    return regression.LocalLinearRegression(False, states.T, mesh, False).getAllSimulations(values)


def _stopt_polynomial(states: Array, values: Array, degree: int) -> Array:
    return regression.GlobalHermiteRegression(False, states.T, degree).getAllSimulations(values)


_BASES: dict[str, tuple[str, dict[int, int], Callable[[Array, Array, int], Array]]] = {
    "hypercube": ("cells", _CELLS, _stopt_hypercube),
    "local_linear": ("cells", _CELLS, _stopt_local_linear),
    "polynomial": ("degree", _DEGREE, _stopt_polynomial),
}


def run(quick: bool) -> Iterator[str]:
    points, rounds = (10_000, 3) if quick else (100_000, 21)
    rows, goals = [], []
    for name, (option, sizes, stopt) in _BASES.items():
        for dim, size in sizes.items():
            rng = np.random.default_rng(dim)
            states = rng.standard_normal((points, dim))
            truth = np.sin(states.sum(axis=1) / np.sqrt(dim))
            values = truth + 0.3 * rng.standard_normal(points)
            options = {option: size} | ({"warp": False} if name == "polynomial" else {})
            contenders = {
                "socpkit": functools.partial(_ours, create("regressors", name, **options), states, values),
                "StOpt": functools.partial(stopt, states, values, size),
            }
            ours, theirs = race(contenders, rounds).values()
            errors = [float(np.sqrt(np.mean((each.result - truth) ** 2))) for each in (ours, theirs)]
            rows.append((name, dim, f"{option}={size}", 1e3 * ours.seconds, errors[0], 1e3 * theirs.seconds, errors[1]))
            goals.append(at_least(f"{name}, {dim}-D: StOpt's time / ours", theirs.seconds / ours.seconds, 1))
    yield f"{points:,} points; medians of {rounds}."
    yield table(("estimator", "dimension", "basis", "socpkit (ms)", "error", "StOpt (ms)", "error"), rows)
    yield targets(goals)
