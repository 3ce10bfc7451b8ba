"""Greedy colouring of the columns of a sparse Jacobian.

If no output depends on two inputs of a group, one finite difference can move the whole group at once, and each change
in an output still has a single cause. `differences.py` and Platen's scheme use this to call the model less often.
"""

import numpy as np

from socpkit._core.types import Array


def colour(pattern: Array) -> list[Array]:
    """Return groups of the columns of `pattern` `(outputs, inputs)`, so that no output depends on two of one group.

    An input on which no output depends is in no group.
    """
    groups: list[list[int]] = []
    outputs_of_group = np.zeros(pattern.shape[::-1], dtype=bool)  # it has room for a group for each input
    for column in np.flatnonzero(pattern.any(axis=0)):
        outputs = pattern[:, column]
        clashes = outputs_of_group[: len(groups), outputs].any(axis=1)
        if clashes.all():
            group = len(groups)
            groups.append([])
        else:
            group = int(np.argmin(clashes))  # the first without a clash
        groups[group].append(int(column))
        outputs_of_group[group] |= outputs
    return [np.array(group) for group in groups]
