"""Central differences that stay within the control bounds and share model calls between inputs."""

import attrs
import numpy as np

from socpkit._types import Array
from socpkit.problems._method import Method

_RELATIVE_STEP = 6e-6  # the cube root of the machine's precision balances rounding against truncation
_BATCH_FLOATS = 2**16  # perturbed points go to the model in batches that fit the cache


@attrs.frozen(eq=False)
class Domain:
    """The typical size and the bounds of each input, as columns `(n + m, 1)`."""

    scale: Array
    lower: Array
    upper: Array
    bounded: bool
    fineness: Array | float = 1.0  # shortens the steps of a state that moves little for its size

    def clip(self, x: Array) -> Array:
        return np.minimum(np.maximum(x, self.lower), self.upper) if self.bounded else x

    def step(self, x: Array) -> Array:
        return (_RELATIVE_STEP * self.fineness) * (np.abs(x) + 0.1 * self.scale)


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


def differences(method: Method, domain: Domain, t: float, x: Array, groups: list[Array]) -> tuple[Array, Array, Array]:
    """Move each group of inputs both ways.

    Gives the inputs moved, the change in the outputs `(outputs, groups, paths)`, and the distance that each input
    moved, `(inputs moved, paths)`.
    """
    inputs = np.concatenate(groups)
    owner = np.repeat(np.arange(len(groups)), [len(group) for group in groups])
    step = domain.step(x)
    ends = domain.clip(x + step)[inputs], domain.clip(x - step)[inputs]
    moved = np.empty((len(x), 2, len(groups), x.shape[1]))
    moved[:] = x[:, None, None]
    moved[inputs, 0, owner], moved[inputs, 1, owner] = ends
    values = method(t, moved.reshape(len(x), -1))
    width = ends[0] - ends[1]
    if domain.bounded:
        width[width == 0] = 1.0  # a control pinned by equal bounds has no derivative to find
    outputs = values.size // values.shape[-1]
    if values.shape[-1] == 1:
        return inputs, np.zeros((outputs, *moved.shape[2:])), width
    values = values.reshape(outputs, *moved.shape[1:])
    change = values[:, 0] - values[:, 1]
    if not np.isfinite(change.sum()):
        # At the edge of the model's own domain, only one side exists.
        centre = method(t, x).reshape(outputs, 1, -1)
        one_sided = 2 * np.where(np.isfinite(values[:, 0]), values[:, 0] - centre, centre - values[:, 1])
        change = np.where(np.isfinite(change), change, one_sided)
    return inputs, change, width


def batches(count: int, x: Array) -> list[slice]:
    size = max(1, _BATCH_FLOATS // (2 * x.size))
    return [slice(start, start + size) for start in range(0, count, size)]


def jacobian(method: Method, domain: Domain, t: float, x: Array) -> Array:
    """The whole Jacobian `(outputs, inputs, paths)`. Only for a few paths."""
    groups = list(np.arange(len(x))[:, None])
    parts = (differences(method, domain, t, x, groups[batch]) for batch in batches(len(groups), x))
    return np.concatenate([change / width for _, change, width in parts], axis=1)


@attrs.frozen(eq=False)
class Stencil:
    """Products of an adjoint with a Jacobian of known sparsity."""

    pattern: Array
    groups: list[Array]

    @classmethod
    def of(cls, pattern: Array) -> "Stencil":
        return cls(pattern, colour(pattern))

    def pull(self, method: Method, domain: Domain, t: float, x: Array, weights: Array, out: Array) -> None:
        for batch in batches(len(self.groups), x):
            groups = self.groups[batch]
            inputs, change, width = differences(method, domain, t, x, groups)
            if len(change) == 1:
                pulled = weights * (change[0] / width)
            elif len(inputs) == len(groups):
                pulled = np.einsum("rop,ogp->rgp", weights, change) / width
            else:
                shares = [self.pattern[:, group].T @ (weights * change[:, at]) for at, group in enumerate(groups)]
                pulled = np.concatenate(shares, axis=1) / width
            out[:, slice(inputs[0], inputs[0] + 1) if len(inputs) == 1 else inputs] += pulled
