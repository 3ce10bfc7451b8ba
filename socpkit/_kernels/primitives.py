"""The operations of a graph: for each, its NumPy function, its machine code and its derivatives."""

import enum
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from socpkit._kernels import elementary


class Shape(enum.IntEnum):
    """The worst that a function does, over all its arguments."""

    POLYNOMIAL = 0  # finite wherever its arguments are
    SMOOTH = 1
    KINKED = 2  # or its domain has an edge
    BROKEN = 3  # it has jumps or poles


class Primitive(NamedTuple):
    """`code` is LLVM's, a line for each instruction; or the name of a C function; or a function of other primitives.

    In LLVM's, V is a vector of floats, I and J of long and short integers and B of truths; all(x) is a vector of x,
    and %t0 is the result of the first line.
    `slopes(z, *arguments)` gives the derivative of the result z in each argument.
    """

    compute: Callable[..., Any]
    code: str | Callable[..., Any]
    shape: Shape
    slopes: Callable[..., tuple[Any, ...]] | None = None
    truth: bool = False  # whether the result is one
    conditions: int = 0  # how many of the first arguments are truths


def _edged(slope: Any) -> Any:
    """Zero for the infinite slope at a domain's edge, which would make NaN of a norm's gradient at the origin."""
    return (abs(slope) < math.inf).where(slope, 0)


def _shared(first: Any, tie: Any) -> tuple[Any, Any]:
    share = tie.where(0.5, first)
    return share, 1 - share


def _power_slopes(z: Any, x: Any, p: Any) -> tuple[Any, Any]:
    return x.equals(0).where(p.equals(1), p * z / x), _edged(z * x.then("log"))


def _test(compute: np.ufunc, code: str, conditions: int = 0) -> Primitive:
    return Primitive(compute, code, Shape.BROKEN, truth=True, conditions=conditions)


def _extreme(order: str) -> str:
    """NaN wins, as in NumPy."""
    return f"fcmp {order} V {{0}}, {{1}}\nfcmp uno V {{0}}, {{0}}\nor B %t0, %t1\nselect B %t2, V {{0}}, V {{1}}"


def _intrinsic(name: str, arguments: int = 1) -> str:
    return f"call V @llvm.{name}.vNf64({', '.join(f'V {{{at}}}' for at in range(arguments))})"


_POLYNOMIAL, _SMOOTH, _KINKED, _BROKEN = Shape
_GAUSS = 2 / math.sqrt(math.pi)

PRIMITIVES: dict[str, Primitive] = {
    "add": Primitive(np.add, "fadd V {0}, {1}", _POLYNOMIAL, lambda z, a, b: (1, 1)),
    "subtract": Primitive(np.subtract, "fsub V {0}, {1}", _POLYNOMIAL, lambda z, a, b: (1, -1)),
    "multiply": Primitive(np.multiply, "fmul V {0}, {1}", _POLYNOMIAL, lambda z, a, b: (b, a)),
    "multiply_add": Primitive(
        lambda a, b, c: a * b + c, _intrinsic("fmuladd", 3), _POLYNOMIAL, lambda z, a, b, c: (b, a, 1)
    ),
    "negative": Primitive(np.negative, "fneg V {0}", _POLYNOMIAL, lambda z, x: (-1,)),
    "divide": Primitive(np.divide, "fdiv V {0}, {1}", _BROKEN, lambda z, a, b: (1 / b, -z * (1 / b))),
    "sqrt": Primitive(np.sqrt, _intrinsic("sqrt"), _KINKED, lambda z, x: (z.equals(0).where(0, 0.5 / z),)),
    "cbrt": Primitive(np.cbrt, "cbrt", _KINKED, lambda z, x: (_edged(1 / (3 * z * z)),)),
    "power": Primitive(np.power, "pow", _BROKEN, _power_slopes),
    "hypot": Primitive(np.hypot, "hypot", _KINKED, lambda z, a, b: (_edged(a / z), _edged(b / z))),
    "exp": Primitive(np.exp, elementary.exp, _SMOOTH, lambda z, x: (z,)),
    "expm1": Primitive(np.expm1, elementary.expm1, _SMOOTH, lambda z, x: (x.then("exp"),)),
    "log": Primitive(np.log, elementary.log, _BROKEN, lambda z, x: (_edged(1 / x),)),
    "log1p": Primitive(np.log1p, elementary.log1p, _BROKEN, lambda z, x: (_edged(1 / (1 + x)),)),
    "tanh": Primitive(np.tanh, elementary.tanh, _SMOOTH, lambda z, x: (1 - z * z,)),
    "expit": Primitive(special.expit, elementary.expit, _SMOOTH, lambda z, x: (z * (1 - z),)),
    "sin": Primitive(np.sin, "sin", _SMOOTH, lambda z, x: (x.then("cos"),)),
    "cos": Primitive(np.cos, "cos", _SMOOTH, lambda z, x: (-x.then("sin"),)),
    "tan": Primitive(np.tan, "tan", _BROKEN, lambda z, x: (1 + z * z,)),
    "sinh": Primitive(np.sinh, "sinh", _SMOOTH, lambda z, x: (x.then("cosh"),)),
    "cosh": Primitive(np.cosh, "cosh", _SMOOTH, lambda z, x: (x.then("sinh"),)),
    "arcsin": Primitive(np.arcsin, "asin", _KINKED, lambda z, x: (_edged((1 - x * x) ** -0.5),)),
    "arccos": Primitive(np.arccos, "acos", _KINKED, lambda z, x: (-_edged((1 - x * x) ** -0.5),)),
    "arctan": Primitive(np.arctan, "atan", _SMOOTH, lambda z, x: (1 / (1 + x * x),)),
    "arcsinh": Primitive(np.arcsinh, "asinh", _SMOOTH, lambda z, x: ((x * x + 1) ** -0.5,)),
    "arccosh": Primitive(np.arccosh, "acosh", _KINKED, lambda z, x: (_edged((x * x - 1) ** -0.5),)),
    "arctanh": Primitive(np.arctanh, "atanh", _BROKEN, lambda z, x: (_edged(1 / (1 - x * x)),)),
    "arctan2": Primitive(
        np.arctan2, "atan2", _BROKEN, lambda z, a, b: (_edged(b / (a * a + b * b)), _edged(-a / (a * a + b * b)))
    ),
    "erf": Primitive(special.erf, "erf", _SMOOTH, lambda z, x: (_GAUSS * (-x * x).then("exp"),)),
    "erfc": Primitive(special.erfc, "erfc", _SMOOTH, lambda z, x: (-_GAUSS * (-x * x).then("exp"),)),
    "gamma": Primitive(special.gamma, "tgamma", _BROKEN, lambda z, x: (z * elementary.digamma(x),)),
    "gammaln": Primitive(special.gammaln, "lgamma", _BROKEN, lambda z, x: (elementary.digamma(x),)),
    "absolute": Primitive(np.absolute, _intrinsic("fabs"), _KINKED, lambda z, x: ((x > 0) - (x < 0),)),
    "maximum": Primitive(np.maximum, _extreme("ogt"), _KINKED, lambda z, a, b: _shared(a > b, a.equals(b))),
    "minimum": Primitive(np.minimum, _extreme("olt"), _KINKED, lambda z, a, b: _shared(a < b, a.equals(b))),
    "fmod": Primitive(np.fmod, "fmod", _BROKEN, lambda z, a, b: (1, ((z - a) / b).then("rint"))),
    "floor": Primitive(np.floor, _intrinsic("floor"), _BROKEN),
    "rint": Primitive(np.rint, _intrinsic("rint"), _BROKEN),
    "where": Primitive(
        np.where, "select B {0}, V {1}, V {2}", _BROKEN, lambda z, c, a, b: (0, c.truth(), ~c), conditions=1
    ),
    "less": _test(np.less, "fcmp olt V {0}, {1}"),
    "less_equal": _test(np.less_equal, "fcmp ole V {0}, {1}"),
    "equal": _test(np.equal, "fcmp oeq V {0}, {1}"),
    "not_equal": _test(np.not_equal, "fcmp une V {0}, {1}"),
    "logical_and": _test(np.logical_and, "and B {0}, {1}", 2),
    "logical_or": _test(np.logical_or, "or B {0}, {1}", 2),
    "logical_not": _test(np.logical_not, "xor B {0}, all(i1 1)", 1),
    # These serve our own formulas, and are never differentiated.
    "seldom": Primitive(np.where, "select B {0}, V {1}, V {2}", _BROKEN, conditions=1),  # see `emit._loop`
    "low_bits_as_exponent": Primitive(
        lambda x: (np.asarray(x).view(np.int64) << 52).view(float),
        "bitcast V {0} to I\nshl I %t0, all(i64 52)\nbitcast I %t1 to V",
        _BROKEN,
    ),
    "exponent_bits": Primitive(
        lambda x: (np.asarray(x).view(np.uint64) >> 52).astype(float),
        "bitcast V {0} to I\nlshr I %t0, all(i64 52)\ntrunc I %t1 to J\nsitofp J %t2 to V",
        _BROKEN,
    ),
}
