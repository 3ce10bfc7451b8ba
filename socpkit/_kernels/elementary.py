"""exp, log and their kin, from arithmetic alone, since the C library takes one number at a time.

Each takes a `Value`, and is right to a few units in the last place.
"""

import math
from collections.abc import Sequence
from typing import Any

_LOG_2_HIGH = math.floor(math.log(2) * 2**32) / 2**32  # its product with any exponent is exact
_LOG_2_LOW = 1.9082149292705877e-10  # what that leaves of log 2
_BIAS = 1023
_WHOLE = 1.5 * 2.0**52  # a sum this large holds a whole number in its lowest bits
_SHIFT = 54  # binary places that bring the least and the greatest floats well within the normal range


def _polynomial(x: Any, coefficients: Sequence[float]) -> Any:
    """The constant comes first. The even and the odd terms are summed apart, which halves the wait for each."""
    square = x * x
    sums = []
    for some in (coefficients[1::2], coefficients[::2]):
        total = some[-1]
        for coefficient in some[-2::-1]:
            total = square.then("multiply_add", total, coefficient)
        sums.append(total)
    return x.then("multiply_add", *sums)


def _two_to(whole: Any) -> Any:
    return (whole + (_WHOLE + _BIAS)).then("low_bits_as_exponent")


def _reduced(x: Any, least: float) -> tuple[Any, Any, Any]:
    """exp(x) = (1 + rest) · first · second. Two powers of two reach results that one cannot."""
    x = (x < least).where(least, x)
    x = (x > 710).where(710, x)
    whole = x.then("multiply_add", 1 / math.log(2), _WHOLE) - _WHOLE
    half = x.then("multiply_add", 0.5 / math.log(2), _WHOLE + _BIAS)
    r = whole.then("multiply_add", -_LOG_2_LOW, whole.then("multiply_add", -_LOG_2_HIGH, x))
    rest = (r * r).then("multiply_add", _polynomial(r, [1 / math.factorial(order) for order in range(2, 14)]), r)
    return rest, half.then("low_bits_as_exponent"), _two_to(whole - (half - (_WHOLE + _BIAS)))


def exp(x: Any) -> Any:
    rest, first, second = _reduced(x, -746)
    return rest.then("multiply_add", first, first) * second


def expm1(x: Any) -> Any:
    rest, first, second = _reduced(x, -50)
    return (rest * first + (first - 1 / second)) * second


def log(x: Any) -> Any:
    small = x < 1
    scaled = x * small.where(2.0**_SHIFT, 2.0**-_SHIFT)
    exponent = (scaled * math.sqrt(2)).then("exponent_bits") - _BIAS
    mantissa = scaled * _two_to(-exponent)
    s, exponent = (mantissa - 1) / (mantissa + 1), exponent + small.where(-_SHIFT, _SHIFT)
    series = s * _polynomial(s * s, [2 / order for order in range(1, 23, 2)])
    usual = exponent * _LOG_2_HIGH + (series + exponent * _LOG_2_LOW)
    return (x > 0).where((x < math.inf).where(usual, x), x.equals(0).where(-math.inf, math.nan))


def log1p(x: Any) -> Any:
    """The ratio makes up for the rounding of 1 + x."""
    rounded = 1 + x
    return (rounded.equals(1) | x.equals(math.inf)).where(x, rounded.then("log") * (x / (rounded - 1)))


def tanh(x: Any) -> Any:
    fall = (-2 * abs(x)).then("expm1")
    return (x < 0).where(fall, -fall) / (fall + 2)


def expit(x: Any) -> Any:
    return 1 / (1 + (-x).then("exp"))


def digamma(x: Any) -> Any:
    """By reflection, ten steps of the recurrence, and Stirling's series."""
    positive = (x > 0).where(x, 1 - x)
    far = positive + 10
    tail = _polynomial(1 / (far * far), [0, 1 / 12, -1 / 120, 1 / 252, -1 / 240, 1 / 132, -691 / 32760, 1 / 12])
    value = far.then("log") - 0.5 / far - tail - sum(1 / (positive + step) for step in range(10))
    return (x > 0).where(value, value - math.pi / (math.pi * x).then("tan"))
