"""The classes that a file may hold, under names that outlive our refactors.

To add a class, add a line. Its attrs fields are stored by name, so a new field needs a default for older files to
open, and no tag or field may be renamed.
"""

from socpkit._controls import rules as _policy
from socpkit._results import solution as _solution
from socpkit.problems._settings import Bounds
from socpkit.regressors import _cells, _functions, _grid, _hypercube, _local_linear, _polynomial, _voronoi, _warp
from socpkit.regressors._regression import _Checked
from socpkit.regressors._sklearn import _Prediction

CLASSES: dict[str, type] = {
    "solution": _solution.Solution,
    "iteration": _solution.Iteration,
    "fan": _solution.Fan,
    "bounds": Bounds,
    "clock": _policy.Clock,
    "schedule": _policy.Schedule,
    "feedback": _policy.Feedback,
    "adjoint": _policy.Adjoint,
    "frame": _functions.Frame,
    "affine": _functions.Affine,
    "trended": _functions.Trended,
    "continued": _functions.Continued,
    "mixed": _functions.Mixed,
    "cell_means": _cells.CellMeans,
    "lattice": _hypercube.Lattice,
    "centres": _voronoi.Centres,
    "spline": _grid.Spline,
    "slices": _local_linear.Slices,
    "cell_planes": _local_linear.CellPlanes,
    "warp": _warp.Warp,
    "basis": _polynomial.Basis,
    "series": _polynomial.Series,
    "checked": _Checked,
    "prediction": _Prediction,
}
