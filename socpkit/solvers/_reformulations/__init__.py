"""Other forms of a problem, on which a solver finds the true problem's answer more easily or more accurately.

Each is a `Reformulation`, with one method that rewrites the problem and one that maps an iterate back. The solvers see
only the rewritten problem, and the user sees only the restored answer.
"""

from socpkit.solvers._reformulations.base import Reformulation
from socpkit.solvers._reformulations.chances import ChanceAsQuantile
from socpkit.solvers._reformulations.limited_policies import LimitsByProjection
from socpkit.solvers._reformulations.limited_schedules import LimitsAsPathConstraint
from socpkit.solvers._reformulations.poles import PoleGuard
from socpkit.solvers._reformulations.shift import MeasureShift

__all__ = [
    "ChanceAsQuantile",
    "LimitsAsPathConstraint",
    "LimitsByProjection",
    "MeasureShift",
    "PoleGuard",
    "Reformulation",
]
