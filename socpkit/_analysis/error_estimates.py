"""Estimate the sampling error and the time-step error of a solution from repeated solves, for `assess`.

There are a *coarse* solves on the solution's own grid, with the solution itself first, and b *fine* ones with its steps
halved. Their seeds differ. For each quantity, and a method of order p in the time step,

    sampling error = the standard deviation of the coarse solves,
    step error     = |coarse mean - fine mean| / (1 - 2^-p).

The second is Richardson's estimate of the distance to the limit of small steps. It is itself noisy, with a standard
error of about sampling error * sqrt(1/a + 1/b) / (1 - 2^-p). Only the part beyond that noise calls for more steps.
"""

import math
from typing import NamedTuple

import numpy as np

from socpkit._analysis.assessment import Share
from socpkit._analysis.comparison import ComparedQuantities, ComparisonPoints, order_in_time
from socpkit._analysis.tuning import TUNING
from socpkit._core.types import Array
from socpkit._results.solution import Solution


class ErrorEstimates(NamedTuple):
    """The size and the errors of each component of each quantity."""

    size: ComparedQuantities
    sampling: ComparedQuantities
    step: ComparedQuantities
    step_beyond_noise: ComparedQuantities


def estimate_errors(points: ComparisonPoints, coarse: list[Solution], fine: list[Solution]) -> ErrorEstimates:
    """Return the errors of `coarse[0]`, from the solves on its grid and on one with half its steps' lengths.

    In discrete time there are no `fine` solves, and the step error is zero.
    """
    solution = coarse[0]
    richardson = 1 / (1 - 2.0 ** -order_in_time(solution))
    on_coarse = points.read_all(coarse)
    on_fine = points.read_all(fine) if fine else [values[:0] for values in on_coarse]
    by_quantity = [
        _errors_of_quantity(points, coarse_values, fine_values, richardson)
        for coarse_values, fine_values in zip(on_coarse, on_fine, strict=True)
    ]
    size, sampling, step, beyond_noise = (ComparedQuantities(*kind) for kind in zip(*by_quantity, strict=True))

    # A path constraint's multipliers at its two bounds may cancel in their sum, which would make its error look large.
    total_variation = np.abs(solution.path_multiplier).sum(axis=0)
    size = size._replace(path_multiplier=np.maximum(size.path_multiplier, total_variation))
    return ErrorEstimates(size, sampling, step, beyond_noise)


def largest_relative_error(errors: ComparedQuantities, sizes: ComparedQuantities) -> Share:
    """Return the largest error of any quantity as a share of its size, by Euclidean norms over its components."""
    shares = []
    for name, component_errors, component_sizes in zip(ComparedQuantities._fields, errors, sizes, strict=True):
        error = math.hypot(*component_errors)
        size = max(math.hypot(*component_sizes), error)
        relative_error = error / size if size > TUNING.zero_size else 0.0
        shares.append(Share(relative_error, name.replace("_", " ")))
    return max(shares)


def _errors_of_quantity(points: ComparisonPoints, coarse: Array, fine: Array, richardson: float) -> tuple[Array, ...]:
    """Return the four fields of `ErrorEstimates` for one quantity, from its values with a row for each solve."""
    mean = coarse[0] + (coarse - coarse[0]).mean(axis=0)  # This is exact where all the solves agree.
    variance = sum(points.norms(value - mean) ** 2 for value in coarse) / (len(coarse) - 1)
    sampling = np.sqrt(variance)
    size = np.maximum(points.norms(coarse[0]), sampling)
    if len(fine) == 0:
        return size, sampling, np.zeros_like(sampling), np.zeros_like(sampling)

    step = richardson * points.norms(mean - fine.mean(axis=0))
    step_noise = richardson * sampling * np.sqrt(1 / len(coarse) + 1 / len(fine))
    beyond_noise = np.sqrt(np.maximum(step**2 - (TUNING.step_noise_errors * step_noise) ** 2, 0))
    return size, sampling, step, beyond_noise
