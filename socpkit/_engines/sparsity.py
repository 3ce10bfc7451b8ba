"""Inputs that may be moved together."""

import numpy as np

from socpkit._core.types import Array


def colour(pattern: Array) -> list[Array]:
    """Group the columns of `pattern` `(outputs, inputs)` so that no output depends on two inputs of a group."""
    groups: list[list[int]] = []
    reached = np.zeros(pattern.shape[::-1], dtype=bool)
    for column in np.flatnonzero(pattern.any(axis=0)):
        clashes = reached[: len(groups), pattern[:, column]].any(axis=1)
        group = len(groups) if clashes.all() else int(np.argmin(clashes))
        if group == len(groups):
            groups.append([])
        groups[group].append(int(column))
        reached[group] |= pattern[:, column]
    return [np.array(group) for group in groups]
