"""The curvature of the running terms in the control alone, along one path `witness` `(steps, n + m)`."""

import numpy as np

from socpkit._sample import Sample
from socpkit._types import Array

_TIMES = 9
_MOST_JOINT = 12


def _stencil(sample: Sample, x: Array, size: Array) -> tuple[Array, Array]:
    """The point, moved far enough inside the control bounds for differences of the given widths `(m,)`."""
    bounds, n = sample.model.controls, sample.model.n
    width = np.minimum(0.01 * size, (bounds.upper - bounds.lower) / 8)
    return np.concatenate([x[:n], np.clip(x[n:], bounds.lower + 3.5 * width, bounds.upper - 3.5 * width)]), width


def own_curvature(sample: Sample, witness: Array, weights: Array, size: Array) -> Array:
    """`(steps, m)`: second differences on either side, of which the smaller is blind to a kink between them."""
    model, steps = sample.model, sample.clock.steps
    nodes = np.unique(np.linspace(0, steps - 1, _TIMES).astype(int))
    offsets, own, logs = np.array([-3, -2, -1, 1, 2, 3]), np.arange(model.m), []
    for step in nodes:
        centre, width = _stencil(sample, witness[step], size)
        x = np.tile(witness[step][:, None, None], (1, model.m, len(offsets)))
        x[model.n + own, own] = centre[model.n :, None] + width[:, None] * offsets
        values = (weights @ model.running(sample.readings[step], x.reshape(len(x), -1))).reshape(model.m, 2, 3)
        second = np.abs(values @ [1.0, -2.0, 1.0])
        second = np.where(second > 1e-14 * np.abs(values).max(axis=2), second, 0).min(axis=1) / width**2
        logs.append(np.log(np.where(second > 0, second, 1e-300)))
    curvature = np.exp(np.column_stack([np.interp(np.arange(steps), nodes, column) for column in np.transpose(logs)]))
    return np.where(curvature > 1e-200, curvature, 0)


def joint_softness(sample: Sample, witness: Array, weights: Array, size: Array) -> float:
    """A stiff tie between controls hides a flat direction. This is its curvature, as a share of the controls' own."""
    model, step = sample.model, sample.clock.steps // 2
    if not 1 < model.m <= _MOST_JOINT:
        return 1.0
    centre, width = _stencil(sample, witness[step], size)
    moves = np.vstack([np.zeros((model.n, model.m)), np.diag(width)])[..., None] * [1, -1]
    x = centre[:, None, None, None, None] + moves[:, :, None, :, None] + moves[:, None, :, None, :]
    values = (weights @ model.running(sample.readings[step], x.reshape(len(x), -1))).reshape(model.m, model.m, 4)
    hessian = values @ [1.0, -1.0, -1.0, 1.0]
    rounding = 1e-14 * np.abs(values).max()
    curved = hessian.diagonal() > 1e3 * rounding
    if not (curved.any() and np.isfinite(hessian).all()):
        return 1.0
    root = np.sqrt(hessian.diagonal()[curved])
    shares = np.linalg.eigvalsh(hessian[np.ix_(curved, curved)] / np.outer(root, root))
    return float(min(10 * shares[shares > max(1e-9, rounding / root.min() ** 2)].min(), 1.0))
