"""Read a saved solution.

The layer of storage reads the archive, and knows nothing of solutions. `load` tells it which class to expect, and hands
it the checks in `file_checks`, which refuse a file that is inconsistent or too costly to evaluate.
"""

import os
from typing import Any

from socpkit._bellman.policy import ValuePolicy
from socpkit._core.errors import warn
from socpkit._core.registry import resolve
from socpkit._core.threads import reproducible
from socpkit._results import file_checks
from socpkit._results.as_rule import with_model
from socpkit._results.solution import Solution
from socpkit._storage import archive
from socpkit.problems._checked import Model


def load(path: str | os.PathLike[str], *, allow_pickle: bool = False, problem: Any = None) -> Solution:
    """Read a solution that `Solution.save` wrote. Most need nothing of the problem.

    Parameters
    ----------
    path : str or path-like
        The `.npz` file.
    allow_pickle : bool, default False
        Whether to read pickled functions, which a file holds only if it was saved with `allow_pickle` and needed it.
        Unpickling can run any code, so allow it only for files that you trust.
    problem : Problem, type or str, optional
        The problem that was solved. A policy from "dynamic_programming", or one under hard limits, needs the problem's
        methods to choose a control. Without it, everything but `Solution.policy` still works.

    Returns
    -------
    Solution
        The solution as it was saved.

    Raises
    ------
    StorageError
        If the file is damaged, is not a solution, is too new, or needs pickle when that is not allowed. Also if it
        asks for far more time or memory than its size can justify.
    OptionError
        If `problem` has other states, controls or another horizon. If only its values differ, a policy from
        "dynamic_programming" on a grid gives a warning.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import socpkit
    >>> solution = socpkit.solve("wang_liu_3", steps=4, paths=40, engine="numpy")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "solution.npz")
    ...     solution.save(path)
    ...     loaded = socpkit.load(path)
    >>> loaded.cost == solution.cost
    True
    """
    expected = archive.ExpectedContents(Solution, file_checks.check_sizes, file_checks.check_values)
    solution = archive.read(path, allow_pickle, expected)
    if problem is None:
        return solution
    with reproducible():
        model = Model.of(resolve("problems", problem), (solution.times,))
        solution = with_model(solution, model, "The solution")
        if isinstance(solution._rule, ValuePolicy) and not solution._rule.agrees_with_model():
            warn(
                "The problem does not give the saved values, so it is not the one that was solved. The policy will "
                "look ahead at the saved values, and may be poor. Pass the same problem, or solve again.",
                UserWarning,
            )
    return solution
