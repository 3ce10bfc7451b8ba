"""The errors and the warning that socpkit raises."""

import inspect
import warnings
from typing import Any

from socpkit._core.text import one_line


class SocpError(Exception):
    """The base of every error that socpkit raises."""

    def __str__(self) -> str:
        return one_line(super().__str__())  # it may quote a name from a problem or from a file


class ProblemError(SocpError):
    """The model is malformed."""


class OptionError(SocpError, ValueError):
    """An argument, or a pairing of problem, solver and estimator, cannot work."""


class RegistryError(OptionError):
    """A name is unknown, is claimed twice, or belongs to a plug-in that fails to load."""


class StorageError(SocpError, ValueError):
    """A solution cannot be written or read."""


class SolveError(SocpError):
    """A solve failed. `solution` is the last good iterate, or `None` if there was none."""

    solution: Any = None


class InfeasibleError(SolveError):
    """The constraints cannot be met."""


class NumericalError(SolveError):
    """The model gave non-finite values, or the iteration diverged."""


class ConvergenceWarning(UserWarning):
    """A solve ended before it converged, or on steps too long for its model."""


def warn(message: str, category: type[Warning] = ConvergenceWarning) -> None:
    """Warn at the nearest line of the caller's own code."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == "socpkit":
        frame, level = frame.f_back, level + 1
    warnings.warn(one_line(message), category, stacklevel=level)
