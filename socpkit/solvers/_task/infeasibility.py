"""Put constraints that cannot be met into words, for `Task.infeasible` and for the checks of an answer.

The constraints form one vector: the k on totals, and then the rows of the path constraint. A row is one column of that
constraint at one time. Solvers meet a bound on a chance as a bound on a quantile, so the words give both.
"""

import numpy as np

from socpkit._core.errors import InfeasibleError
from socpkit._core.types import Array
from socpkit._engines.sampled.problem import SampledProblem
from socpkit.problems._settings import Bounds

_NARROW_MISS = 0.02  # of a constraint's size: the error of the time step could explain this much
_WORTH_LISTING = 1e-3  # of the worst relative miss: a smaller one is only the solver's tolerance


def describe(sample: SampledProblem, entry: int) -> tuple[str, str]:
    """Return the name and the bounds of one entry in the vector of constraints, as text."""
    model = sample.model
    if entry < model.k:
        bounds = model.constraints
        stated_bounds = model.as_stated.constraints
        column = entry
        name = repr(bounds.names[column])
    else:
        bounds = model.path
        stated_bounds = model.as_stated.path
        position, column = divmod(entry - model.k, len(bounds))
        name = f"{bounds.names[column]!r} at t = {sample.times[sample.path_grid.ticks[position]]:.4g}"
        if model.limit_columns is not None and column >= len(model.limit_columns.without.path):
            lower, upper = (ends[entry, None] for ends in sample.bounds)
            return name, f"{Bounds((name,), lower, upper).text(0)}, as a hard limit"

    text = bounds.text(column)
    if bounds.names[column] != stated_bounds.names[column]:
        text += f", for its chance to be {stated_bounds.text(column)}"
    return name, text


def infeasible(sample: SampledProblem, reached: Array, sizes: Array | None) -> InfeasibleError:
    """Return the error for constraints whose nearest values are `reached`, `(k,)` or `(k + rows,)`.

    `sizes` are their typical sizes, by which their misses are compared. A path constraint is named at its worst time.
    """
    lower, upper = sample.bounds
    nearest = reached.clip(lower[: len(reached)], upper[: len(reached)])
    misses = np.abs(reached - nearest)
    if sizes is None:
        sizes = np.abs(reached) + np.abs(nearest) + 1e-300
    relative_misses = misses / sizes

    entries = _worst_entry_of_each_constraint(sample, misses)
    is_listed = relative_misses[entries] >= _WORTH_LISTING * relative_misses[entries].max()
    clauses = []
    for entry in entries[is_listed].tolist():
        name, bounds = describe(sample, entry)
        clauses.append(
            f"{name} must be {bounds}, and misses that by {misses[entry]:.3g}: "
            f"the nearest value reached is {reached[entry]:.6g}"
        )
    cure = _cure(sample, is_narrow=relative_misses.max() < _NARROW_MISS)
    return InfeasibleError(f"The constraints cannot be met: {'; '.join(clauses)}. {cure}")


def _worst_entry_of_each_constraint(sample: SampledProblem, misses: Array) -> Array:
    """Return the k entries on totals, and for each column of the path constraint the row that misses most."""
    k = sample.model.k
    grid = sample.path_grid
    if len(misses) == k:
        return np.arange(k)
    worst_positions = grid.by_side(misses[k:]).argmax(axis=0)
    worst_rows = worst_positions * grid.columns + np.arange(grid.columns)
    return np.concatenate([np.arange(k), k + worst_rows])


def _cure(sample: SampledProblem, is_narrow: bool) -> str:
    """Return what the user can try."""
    model = sample.model
    loosen = "Loosen the bounds on the constraints"
    if np.isfinite([model.controls.lower, model.controls.upper]).any():
        loosen += " or on the controls"
    if is_narrow:
        return f"{loosen}. The miss is narrow, and may be the time step's error: use more steps."
    if model.measures and not model.settings.feedback and not sample.noiseless:
        return f"{loosen}. A schedule cannot answer the noise, as a policy can: try feedback = True."
    return f"{loosen}. If a control far from here does meet them, pass it as initial."
