"""The ufuncs that can be traced, each as a rule on the scalar values of a graph.

`RULES` maps a ufunc to a function that adds its arithmetic to the graph, which `expansion.py` applies entry by entry.
The kernels know only a few primitive operations, and the other ufuncs are written in those. For graph values,

- `x.apply(name, *others)` applies the primitive of that name;
- `condition.where(a, b)` is a where the condition holds, and b elsewhere;
- a comparison gives 1 or 0, and `x.equals(x)` is false only for NaN.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from socpkit._kernels.graph import Value
from socpkit._kernels.primitives import PRIMITIVES


def _primitive(name: str) -> Callable[..., Value]:
    return lambda first, *others: first.apply(name, *others)


def _is_number(x: Value) -> Value:
    return x.equals(x)


def _sign(x: Value) -> Value:
    return _is_number(x).where((x > 0) - (x < 0), x)


def _copysign(a: Value, b: Value) -> Value:
    is_negative = (b < 0) | (1 / b < 0)  # the second test finds -0.0
    return is_negative.where(-abs(a), abs(a))


def _ignoring_nan(name: str) -> Callable[..., Value]:
    """Return the rule for a maximum or minimum that takes the other operand where one is NaN."""
    return lambda a, b: _is_number(a).where(_is_number(b).where(a.apply(name, b), a), b)


def _box_cox(x: Value, power: Value) -> Value:
    is_logarithm = power.equals(0)
    logarithm = x.apply("log")
    return is_logarithm.where(logarithm, (power * logarithm).apply("expm1") / power)


def _remainder(a: Value, b: Value) -> Value:
    """Return the remainder with the sign of the divisor, as Python's % does."""
    rest = a.apply("fmod", b)
    return (_sign(rest) * _sign(b) < 0).where(rest + b, rest)


def _log_add_exp(a: Value, b: Any) -> Value:
    gap = a.equals(b).where(0, abs(a - b))  # equal infinities have no difference
    return a.apply("maximum", b) + (-gap).apply("exp").apply("log1p")


def _times_log(x: Value, logarithm: Value) -> Value:
    """Return the product, which is 0 at x = 0 even if the logarithm is infinite."""
    return x.equals(0).where(0, x * logarithm)


def _huber(delta: Value, r: Value) -> Value:
    return (delta < 0).where(math.inf, (abs(r) <= delta).where(r * r / 2, delta * (abs(r) - delta / 2)))


def _pseudo_huber(delta: Value, r: Value) -> Value:
    return (delta < 0).where(math.inf, r * r / (1 + (1 + (r / delta) ** 2) ** 0.5))


def _relative_entropy(x: Value, y: Value) -> Value:
    return ((x < 0) | (y < 0)).where(math.inf, _times_log(x, (x / y).apply("log")))


RULES: dict[Any, Callable[..., Value]] = {
    **{each.compute: _primitive(name) for name, each in PRIMITIVES.items() if isinstance(each.compute, np.ufunc)},
    # Arithmetic and powers.
    np.positive: lambda x: x,
    np.conjugate: lambda x: x,
    np.fabs: abs,
    np.square: lambda x: x * x,
    np.float_power: _primitive("power"),
    np.exp2: lambda x: (x * math.log(2)).apply("exp"),
    np.log2: lambda x: x.apply("log") / math.log(2),
    np.log10: lambda x: x.apply("log") / math.log(10),
    np.logaddexp: _log_add_exp,
    **dict.fromkeys((np.deg2rad, np.radians), lambda x: x * (math.pi / 180)),
    **dict.fromkeys((np.rad2deg, np.degrees), lambda x: x * (180 / math.pi)),
    # Signs, rounding and extremes.
    np.sign: _sign,
    np.copysign: _copysign,
    np.heaviside: lambda x, middle: x.equals(0).where(middle, (_sign(x) + 1) / 2),
    np.ceil: lambda x: -(-x).apply("floor"),
    np.trunc: lambda x: _sign(x) * abs(x).apply("floor"),
    np.remainder: _remainder,
    np.floor_divide: lambda a, b: ((a - _remainder(a, b)) / b).apply("rint"),
    np.fmax: _ignoring_nan("maximum"),
    np.fmin: _ignoring_nan("minimum"),
    # Tests.
    np.greater: lambda a, b: a > b,
    np.greater_equal: lambda a, b: a >= b,
    np.isnan: lambda x: ~_is_number(x),
    np.isinf: lambda x: abs(x).equals(math.inf),
    np.isfinite: lambda x: abs(x) < math.inf,
    np.logical_xor: lambda a, b: ~(~a).equals(~b),
    # SciPy's special functions.
    special.logit: lambda x: (x / (1 - x)).apply("log"),
    special.log_expit: lambda x: -_log_add_exp(-x, 0),
    special.ndtr: lambda x: (x * -math.sqrt(0.5)).apply("erfc") / 2,
    special.expm1: _primitive("expm1"),
    special.log1p: _primitive("log1p"),
    special.cbrt: _primitive("cbrt"),
    special.xlogy: lambda x, y: _times_log(x, y.apply("log")),
    special.xlog1py: lambda x, y: _times_log(x, y.apply("log1p")),
    special.entr: lambda x: (x < 0).where(-math.inf, -_times_log(x, x.apply("log"))),
    special.rel_entr: _relative_entropy,
    special.kl_div: lambda x, y: _relative_entropy(x, y) - x + y,
    special.huber: _huber,
    special.pseudo_huber: _pseudo_huber,
    special.boxcox: _box_cox,
}


def interpolate(x: Value, start: Value, count: int) -> Value:
    """Return `np.interp` at x. From the position `start`, the table holds `count` rising points, and then their values.

    The piece is found by a bisection with a fixed number of steps, so that every path runs the same code.
    """
    piece = start  # the position of the left end of the first piece that may hold x
    candidates = count - 1
    while candidates > 1:
        middle = piece + candidates // 2
        piece = (x >= middle.lookup()).where(middle, piece)
        candidates -= candidates // 2

    left = piece.lookup(0)
    right = piece.lookup(1)
    low = piece.lookup(count)
    high = piece.lookup(count + 1)
    slope = (high - low) / (right - left)
    # As in NumPy, a piece that reaches an infinite point or value is measured from its other end, or else is flat.
    from_left = slope * (x - left) + low
    from_right = slope * (x - right) + high
    flat = low.equals(high).where(low, from_right)
    inside = _is_number(from_left).where(from_left, _is_number(from_right).where(from_right, flat))
    return (x >= right).where(high, (x < left).where(low, inside))
