"""The curvature of the running terms in the control alone, along one path `witness` `(steps, n + m)`."""

import contextlib
from typing import NamedTuple

import numpy as np

from socpkit._core.types import Array
from socpkit._engines.base.sample import Sample

_MOST_JOINT = 12
# Of the control's size. The first stands out from a large constant, and the later ones fit next to a singularity.
_WIDTHS = 0.1 ** np.arange(1, 18)
_OFFSETS = np.array([-3, -2, -1, 1, 2, 3])
_STEADY = 0.7  # the log of the ratio of the curvatures on either side, up to which a width is short enough
_ROUNDING = 2e-15


class Curvature(NamedTuple):
    value: Array  # (steps, m); 0 where the control enters linearly
    growth: Array  # (steps, m): the slope of its logarithm, whose inverse is the distance over which it holds


def _stencil(sample: Sample, u: Array, width: Array) -> tuple[Array, Array]:
    """The controls, moved far enough inside their bounds for differences, and the widths `(m,)` that fit there."""
    bounds = sample.model.controls
    width = np.minimum(width, (bounds.upper - bounds.lower) / 8)
    return np.clip(u, bounds.lower + 3.5 * width, bounds.upper - 3.5 * width), width


def own_curvature(sample: Sample, witness: Array, weights: Array, size: Array) -> Curvature:
    """From second differences on either side, of which the smaller is blind to a kink between them."""
    shape = (len(witness), sample.model.m)
    found, unsettled = Curvature(np.zeros(shape), np.zeros(shape)), np.ones(shape, dtype=bool)
    for share in _WIDTHS:
        if not len(steps := np.flatnonzero(unsettled.any(axis=1))):
            break
        (left, right), rounding, width = _either_side(sample, steps, witness[steps], weights, share * size)
        least, ratio = np.minimum(left, right), np.log(right / left)
        seen = unsettled[steps] & (least > rounding) & np.isfinite(ratio)
        growth = np.sign(ratio) * np.maximum(np.abs(ratio) - rounding / least, 0) / (4 * width)
        found.value[steps] = np.where(seen, least / width**2, found.value[steps])
        found.growth[steps] = np.where(seen, growth, found.growth[steps])
        unsettled[steps] &= ((np.maximum(left, right) > 10 * rounding) & (np.abs(ratio) > _STEADY)) | ~np.isfinite(
            left + right
        )
    return found


def _either_side(sample: Sample, steps: Array, x: Array, weights: Array, width: Array) -> tuple[Array, Array, Array]:
    """The sizes of the second differences `(2, steps, m)`, their rounding `(steps, m)`, and the widths `(m,)`."""
    model, own = sample.model, np.arange(sample.model.m)
    centre, width = _stencil(sample, x[:, model.n :], width)
    values = np.full((len(steps), model.m, 2, 3), np.nan)
    for part in np.array_split(np.arange(len(steps)), -(-x.size * model.m // 2**16)):  # so that they fit the cache
        moved = np.tile(x[part].T[..., None, None], (1, 1, model.m, len(_OFFSETS)))
        moved[model.n + own, :, own] = centre[part].T[..., None] + width[:, None, None] * _OFFSETS
        times = [sample.readings[step] for step in steps[part]]
        with contextlib.suppress(Exception):  # where the model refuses so wide a stencil, the next is narrower
            outputs = model.running.along(times, moved.reshape(len(moved), len(part), model.m * len(_OFFSETS)))
            values[part] = np.tensordot(weights, outputs, axes=1).reshape(len(part), model.m, 2, 3)
    return np.moveaxis(np.abs(values @ [1.0, -2.0, 1.0]), 2, 0), _ROUNDING * np.abs(values).max(axis=(2, 3)), width


def joint_softness(sample: Sample, witness: Array, weights: Array, size: Array) -> float:
    """A stiff tie between controls hides a flat direction. This is its curvature, as a share of the controls' own."""
    model, step = sample.model, sample.clock.steps // 2
    if not 1 < model.m <= _MOST_JOINT:
        return 1.0
    controls, width = _stencil(sample, witness[step, model.n :], _WIDTHS[1] * size)
    centre = np.concatenate([witness[step, : model.n], controls])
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
