"""The exponential, the logarithm and their kin, from arithmetic alone.

The C library takes one number at a time, while these compile to vector instructions. Each takes a symbolic value of a
graph, on which `x.apply(name, *others)` applies a named operation and `condition.where(a, b)` selects. There are no
branches. Each is right to a few units in the last place, except `digamma` near its zeros and poles.

The methods are the usual ones: split off a power of two, and sum a short series for what is left.
"""

import math
from collections.abc import Sequence
from typing import Any

# log 2 in two parts. The first has so few bits that its product with any exponent is exact.
_LOG_2_HIGH = math.floor(math.log(2) * 2**32) / 2**32
_LOG_2_LOW = 1.9082149292705877e-10

_EXPONENT_BIAS = 1023  # of a 64-bit float
# Floats of this size are one apart. Adding it rounds a number to an integer, which the sum holds in its lowest bits.
_ROUNDER = 1.5 * 2.0**52
# A shift by this many binary places brings the least and the greatest floats well within the normal range.
_NORMALISING_SHIFT = 54

_EXP_OVERFLOWS = 710  # Here exp(x) is infinite.
_EXP_UNDERFLOWS = -746  # Here exp(x) is zero.
_EXPM1_SATURATES = -50  # Here expm1(x) is -1.

# exp(r) = 1 + r + r² P(r)
_EXP_SERIES = [1 / math.factorial(order) for order in range(2, 14)]
# log((1 + s) / (1 - s)) = s P(s²)
_LOG_SERIES = [2 / order for order in range(1, 23, 2)]
# digamma(x) = log(x) - 1 / (2 x) - P(1 / x²), for large x
_DIGAMMA_SERIES = [0, 1 / 12, -1 / 120, 1 / 252, -1 / 240, 1 / 132, -691 / 32760, 1 / 12]
_DIGAMMA_RECURRENCE_STEPS = 10  # which make any positive x large enough for that series


def _horner(x: Any, coefficients: Sequence[float]) -> Any:
    """Return the polynomial with these coefficients, of which the constant comes first."""
    total = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        total = x.apply("multiply_add", total, coefficient)
    return total


def _polynomial(x: Any, coefficients: Sequence[float]) -> Any:
    """Return the same as `_horner`, but as two chains of half the length, which the processor runs side by side."""
    square = x * x
    odd_terms = _horner(square, coefficients[1::2])
    even_terms = _horner(square, coefficients[::2])
    return x.apply("multiply_add", odd_terms, even_terms)


def _power_of_two(exponent: Any) -> Any:
    """Return 2 ** exponent for an integer in the normal range, by writing it into a float's exponent bits."""
    return (exponent + (_ROUNDER + _EXPONENT_BIAS)).apply("low_bits_as_exponent")


def _split_exp(x: Any, lowest: float) -> tuple[Any, Any, Any]:
    """Return f, a and b such that exp(x) = (1 + f) a b, where a and b are powers of two. x is raised to `lowest`.

    With x = k log 2 + r and |r| ≤ log(2) / 2, f is expm1(r), and a b is 2ᵏ. That takes two factors, since 2ᵏ itself may
    lie outside the normal range.
    """
    x = (x < lowest).where(lowest, x)
    x = (x > _EXP_OVERFLOWS).where(_EXP_OVERFLOWS, x)
    k = x.apply("multiply_add", 1 / math.log(2), _ROUNDER) - _ROUNDER
    biased_half_k = x.apply("multiply_add", 0.5 / math.log(2), _ROUNDER + _EXPONENT_BIAS)

    r = k.apply("multiply_add", -_LOG_2_HIGH, x)
    r = k.apply("multiply_add", -_LOG_2_LOW, r)
    fraction = (r * r).apply("multiply_add", _polynomial(r, _EXP_SERIES), r)

    first_factor = biased_half_k.apply("low_bits_as_exponent")
    half_k = biased_half_k - (_ROUNDER + _EXPONENT_BIAS)
    return fraction, first_factor, _power_of_two(k - half_k)


def exp(x: Any) -> Any:
    fraction, first_factor, second_factor = _split_exp(x, _EXP_UNDERFLOWS)
    return fraction.apply("multiply_add", first_factor, first_factor) * second_factor


def expm1(x: Any) -> Any:
    """Return exp(x) - 1. For small x both factors are 1, so nothing cancels."""
    fraction, first_factor, second_factor = _split_exp(x, _EXPM1_SATURATES)
    return (fraction * first_factor + (first_factor - 1 / second_factor)) * second_factor


def log(x: Any) -> Any:
    """Return log(x) as k log 2 + log(m), where x = 2ᵏ m and m lies between √½ and √2."""
    is_small = x < 1
    scaled = x * is_small.where(2.0**_NORMALISING_SHIFT, 2.0**-_NORMALISING_SHIFT)
    scaled_exponent = (scaled * math.sqrt(2)).apply("exponent_bits") - _EXPONENT_BIAS
    mantissa = scaled * _power_of_two(-scaled_exponent)
    s = (mantissa - 1) / (mantissa + 1)
    exponent = scaled_exponent + is_small.where(-_NORMALISING_SHIFT, _NORMALISING_SHIFT)
    log_mantissa = s * _polynomial(s * s, _LOG_SERIES)
    if_finite = exponent * _LOG_2_HIGH + (log_mantissa + exponent * _LOG_2_LOW)

    is_positive = x > 0
    if_positive = (x < math.inf).where(if_finite, x)
    return is_positive.where(if_positive, x.equals(0).where(-math.inf, math.nan))


def log1p(x: Any) -> Any:
    """Return log(1 + x). The ratio x / (rounded - 1) makes up for the rounding of 1 + x."""
    rounded = 1 + x
    is_x_itself = rounded.equals(1) | x.equals(math.inf)
    return is_x_itself.where(x, rounded.apply("log") * (x / (rounded - 1)))


def tanh(x: Any) -> Any:
    """Return tanh(x), from tanh |x| = -e / (e + 2) with e = expm1(-2 |x|), which cannot overflow."""
    e = (-2 * abs(x)).apply("expm1")
    return (x < 0).where(e, -e) / (e + 2)


def expit(x: Any) -> Any:
    return 1 / (1 + (-x).apply("exp"))


def digamma(x: Any) -> Any:
    """Return ψ(x), the derivative of log Γ(x).

    The reflection ψ(x) = ψ(1 - x) - π / tan(π x) makes the argument positive, and the recurrence
    ψ(x) = ψ(x + 1) - 1 / x makes it large enough for the asymptotic series.
    """
    positive = (x > 0).where(x, 1 - x)
    large = positive + _DIGAMMA_RECURRENCE_STEPS
    series = _polynomial(1 / (large * large), _DIGAMMA_SERIES)
    at_large = large.apply("log") - 0.5 / large - series
    at_positive = at_large - sum(1 / (positive + step) for step in range(_DIGAMMA_RECURRENCE_STEPS))
    return (x > 0).where(at_positive, at_positive - math.pi / (math.pi * x).apply("tan"))
