"""The ufuncs that are read, each as a function of a graph's values."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from socpkit._kernels.graph import Value
from socpkit._kernels.primitives import PRIMITIVES


def _primitive(name: str) -> Callable[..., Value]:
    return lambda first, *others: first.then(name, *others)


def _sign(x: Value) -> Value:
    return x.equals(x).where((x > 0) - (x < 0), x)


def _remainder(a: Value, b: Value) -> Value:
    rest = a.then("fmod", b)
    return (_sign(rest) * _sign(b) < 0).where(rest + b, rest)


def _log_add_exp(a: Value, b: Any) -> Value:
    gap = a.equals(b).where(0, abs(a - b))  # equal infinities have no difference
    return a.then("maximum", b) + (-gap).then("exp").then("log1p")


def _times_log(x: Value, logarithm: Value) -> Value:
    return x.equals(0).where(0, x * logarithm)


def _huber(delta: Value, r: Value) -> Value:
    return (delta < 0).where(math.inf, (abs(r) <= delta).where(r * r / 2, delta * (abs(r) - delta / 2)))


def _pseudo_huber(delta: Value, r: Value) -> Value:
    return (delta < 0).where(math.inf, r * r / (1 + (1 + (r / delta) ** 2) ** 0.5))


def _relative_entropy(x: Value, y: Value) -> Value:
    return ((x < 0) | (y < 0)).where(math.inf, _times_log(x, (x / y).then("log")))


RULES: dict[Any, Callable[..., Value]] = {
    **{each.compute: _primitive(name) for name, each in PRIMITIVES.items() if isinstance(each.compute, np.ufunc)},
    np.positive: lambda x: x,
    np.conjugate: lambda x: x,
    np.fabs: abs,
    np.square: lambda x: x * x,
    np.float_power: _primitive("power"),
    np.exp2: lambda x: (x * math.log(2)).then("exp"),
    np.log2: lambda x: x.then("log") / math.log(2),
    np.log10: lambda x: x.then("log") / math.log(10),
    np.logaddexp: _log_add_exp,
    **dict.fromkeys((np.deg2rad, np.radians), lambda x: x * (math.pi / 180)),
    **dict.fromkeys((np.rad2deg, np.degrees), lambda x: x * (180 / math.pi)),
    np.sign: _sign,
    np.copysign: lambda a, b: ((b < 0) | (1 / b < 0)).where(-abs(a), abs(a)),
    np.heaviside: lambda x, middle: x.equals(0).where(middle, (_sign(x) + 1) / 2),
    np.ceil: lambda x: -(-x).then("floor"),
    np.trunc: lambda x: _sign(x) * abs(x).then("floor"),
    np.remainder: _remainder,
    np.floor_divide: lambda a, b: ((a - _remainder(a, b)) / b).then("rint"),
    np.fmax: lambda a, b: a.equals(a).where(b.equals(b).where(a.then("maximum", b), a), b),
    np.fmin: lambda a, b: a.equals(a).where(b.equals(b).where(a.then("minimum", b), a), b),
    np.greater: lambda a, b: a > b,
    np.greater_equal: lambda a, b: a >= b,
    np.isnan: lambda x: ~x.equals(x),
    np.isinf: lambda x: abs(x).equals(math.inf),
    np.isfinite: lambda x: abs(x) < math.inf,
    np.logical_xor: lambda a, b: ~(~a).equals(~b),
    special.logit: lambda x: (x / (1 - x)).then("log"),
    special.log_expit: lambda x: -_log_add_exp(-x, 0),
    special.ndtr: lambda x: (x * -math.sqrt(0.5)).then("erfc") / 2,
    special.expm1: _primitive("expm1"),
    special.log1p: _primitive("log1p"),
    special.cbrt: _primitive("cbrt"),
    special.xlogy: lambda x, y: _times_log(x, y.then("log")),
    special.xlog1py: lambda x, y: _times_log(x, y.then("log1p")),
    special.entr: lambda x: (x < 0).where(-math.inf, -_times_log(x, x.then("log"))),
    special.rel_entr: _relative_entropy,
    special.kl_div: lambda x, y: _relative_entropy(x, y) - x + y,
    special.huber: _huber,
    special.pseudo_huber: _pseudo_huber,
    special.boxcox: lambda x, power: power.equals(0).where(
        x.then("log"), (power * x.then("log")).then("expm1") / power
    ),
}


def interpolate(x: Value, start: Value, count: int) -> Value:
    """`np.interp`, by bisection. From `start` on, the table holds `count` rising points, and then their values."""
    piece, pieces = start, count - 1
    while pieces > 1:
        ahead = piece + pieces // 2
        piece, pieces = (x >= ahead.lookup()).where(ahead, piece), pieces - pieces // 2
    left, right, low, high = (piece.lookup(beyond) for beyond in (0, 1, count, count + 1))
    slope = (high - low) / (right - left)
    # As in NumPy, a piece that reaches an infinite point or value is measured from its other end, or else is flat.
    from_left = slope * (x - left) + low
    from_right = slope * (x - right) + high
    flat = low.equals(high).where(low, from_right)
    inside = from_left.equals(from_left).where(from_left, from_right.equals(from_right).where(from_right, flat))
    return (x >= right).where(high, (x < left).where(low, inside))
