"""The exceptions and the warning of socpkit.

The class of an error says whose fault it is, and its message names the cause and the cure::

    SocpError
        ProblemError            the model, or its data, is malformed
        OptionError             an argument cannot work (also a ValueError)
            RegistryError       a component's name cannot be resolved
        StorageError            a file cannot be written or read (also a ValueError)
        MissingExtraError       an optional package is not installed (also an ImportError)
        SolveError              a solve began and failed
            InfeasibleError
            NumericalError

All but `MissingExtraError` and `SolveError` are exported by `socpkit`. Warnings are issued through `warn`, which points
at the user's line.
"""

import inspect
import warnings
from typing import Any

from socpkit._core.text import one_line


class SocpError(Exception):
    """The base class of every error that socpkit raises.

    The message names the cause and the cure. It is always one line, with any control characters escaped, because it
    may quote a name from a problem or a cell from a file.

    Examples
    --------
    >>> import socpkit
    >>> try:
    ...     socpkit.create("problems", "no_such_problem")
    ... except socpkit.SocpError as error:
    ...     print(type(error).__name__)
    RegistryError
    """

    def __str__(self) -> str:
        return one_line(super().__str__())


class ProblemError(SocpError):
    """The model is malformed.

    For example, a required method or setting is missing, a method returns the wrong shape, or the data of a `Table`
    are faulty or ambiguous.

    Examples
    --------
    >>> import socpkit
    >>> try:
    ...     socpkit.Table([0, 1], [5.0, float("inf")])
    ... except socpkit.ProblemError as error:
    ...     print(error)
    Table, row 1, column 'values': 'inf' is not finite. Give a finite number.
    """


class OptionError(SocpError, ValueError):
    """An argument, or a pairing of problem, solver and estimator, cannot work.

    That includes a size that would not fit in memory. This error is also a `ValueError`.

    Examples
    --------
    >>> import socpkit
    >>> try:
    ...     socpkit.solve("wang_liu_2", steps=0)
    ... except socpkit.OptionError as error:
    ...     print(error)
    steps must be at least 1, not 0.
    """


class RegistryError(OptionError):
    """A name is unknown, is claimed twice, or belongs to a plug-in that fails to load.

    `register` also raises it for a bad name or class. This error is an `OptionError`, and so also a `ValueError`.

    Examples
    --------
    >>> import socpkit
    >>> try:
    ...     socpkit.create("solvers", "quasi_newtn")
    ... except socpkit.RegistryError as error:
    ...     print(str(error).partition(" Choose from")[0])
    There is no solver named 'quasi_newtn'. Did you mean 'quasi_newton'?
    """


class StorageError(SocpError, ValueError):
    """A solution cannot be written to a file, or read from one.

    This error is also a `ValueError`. Loading a file that does not exist raises `FileNotFoundError` instead.

    Examples
    --------
    >>> import pathlib
    >>> import tempfile
    >>> import socpkit
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "notes.txt")
    ...     _ = path.write_text("This is not a solution.")
    ...     try:
    ...         socpkit.load(path)
    ...     except socpkit.StorageError:
    ...         print("Nothing was loaded.")
    Nothing was loaded.
    """


class MissingExtraError(SocpError, ImportError):
    """An optional dependency is not installed."""


class SolveError(SocpError):
    """A solve began and failed. This is the common base of `InfeasibleError` and `NumericalError`.

    Attributes
    ----------
    solution : Solution or None
        The last good iterate, or `None` if there was none.
    """

    solution: Any = None


class InfeasibleError(SolveError):
    """The constraints cannot be met.

    `solve` raises it instead of returning a solution with the status "infeasible".

    Attributes
    ----------
    solution : Solution or None
        The last good iterate, or `None` if there was none.

    Examples
    --------
    A control of at most 1 cannot bring the mean of the state from 0 up to 5 in one unit of time.

    >>> import socpkit
    >>> class OutOfReach(socpkit.Problem):
    ...     horizon = 1.0
    ...     initial_state = 0.0
    ...     control_lower = -1.0
    ...     control_upper = 1.0
    ...     constraint_lower = 5.0
    ...     def drift(self, t, y, u): return u
    ...     def diffusion(self, t, y, u): return 0.1
    ...     def running_cost(self, t, y, u): return u**2
    ...     def terminal_constraint(self, y): return y
    >>> try:
    ...     socpkit.solve(OutOfReach(), steps=4, paths=16, engine="numpy")
    ... except socpkit.InfeasibleError as error:
    ...     print(str(error).partition(":")[0])
    The constraints cannot be met
    """


class NumericalError(SolveError):
    """The model gave values that are not finite, or the iteration diverged.

    `solve` raises it instead of returning a solution with the status "diverged". `simulate` and `evaluate` raise it
    too, if a path is not finite.

    Attributes
    ----------
    solution : Solution or None
        The last good iterate of a solve, or `None` if there was none.

    Examples
    --------
    This state falls below 0, where the logarithm in its cost is not defined.

    >>> import numpy as np
    >>> import socpkit
    >>> class Draining(socpkit.Problem):
    ...     horizon = 2.0
    ...     initial_state = 1.0
    ...     def drift(self, t, y, u): return u
    ...     def diffusion(self, t, y, u): return 0.1
    ...     def running_cost(self, t, y, u): return u**2 - np.log(y)
    >>> try:
    ...     socpkit.evaluate(Draining(), lambda t, y: -1.0, steps=8, paths=16, engine="numpy")
    ... except socpkit.NumericalError as error:
    ...     print("running_cost" in str(error))
    True
    """


class ConvergenceWarning(UserWarning):
    """A solve ended before it converged, or used time steps that are too long for its model.

    The solution is still returned. If it ran out of iterations its status is "max_iterations", and if it stopped
    making progress its status is "stalled".

    Examples
    --------
    >>> import warnings
    >>> import socpkit
    >>> solver = socpkit.create("solvers", "quasi_newton", max_iterations=1)
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always", socpkit.ConvergenceWarning)
    ...     solution = socpkit.solve("wang_liu_3", solver, steps=4, paths=16, engine="numpy")
    >>> solution.converged, caught[0].category.__name__
    (False, 'ConvergenceWarning')
    """


def warn(message: str, category: type[Warning] = ConvergenceWarning) -> None:
    """Issue a warning that points at the nearest caller outside socpkit, however deep the call to this function is."""
    frame = inspect.currentframe()
    stack_level = 1
    while frame is not None:
        module_name = frame.f_globals.get("__name__", "")
        if module_name.partition(".")[0] != "socpkit":
            break
        frame = frame.f_back
        stack_level += 1
    warnings.warn(one_line(message), category, stacklevel=stack_level)
