"""A schedule as CSV."""

import csv
import io
import os

import numpy as np

from socpkit._core.errors import StorageError
from socpkit._results.solution import Solution
from socpkit._storage.atomic import replacing


def save_csv(solution: Solution, path: str | os.PathLike[str]) -> None:
    if solution.control is None:
        raise StorageError(
            "A feedback policy is a function of the state, and CSV holds only schedules. "
            "Use solution.save, or tabulate solution.policy(t, y) at states of your choice."
        )
    text = io.StringIO()
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(["t_start", "t_end", *map(_inert, solution.control_names)])
    writer.writerows(np.column_stack([solution.times[:-1], solution.times[1:], solution.control]).tolist())
    with replacing(path) as file:
        file.write(text.getvalue().encode(errors="backslashreplace"))


def _inert(name: str) -> str:
    """Quotes do not stop a spreadsheet from running a cell as a formula. An apostrophe does."""
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name
