"""The operations that a graph may hold: for each, its NumPy function, its machine code and its derivatives.

To add an operation, add an entry to `PRIMITIVES`. The tests compare the code of every ufunc here with NumPy, and its
derivatives with finite differences.

Machine code is written as LLVM's text, with one instruction on each line and these abbreviations:

    V, I, J, B    a vector of floats, of 64-bit integers, of 32-bit integers, or of booleans
    all(i64 52)   a vector that has this constant in every lane
    vNf64         the suffix of an intrinsic for V
    {0}, {1}      the arguments
    %t0, %t1      the results of the first and the second line. That of the last line is the operation's.

Derivatives are written on the symbolic values of a graph, on which `x.apply(name)` applies another operation from this
table, and `condition.where(a, b)` selects.
"""

import enum
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from socpkit._kernels import elementary


class Regularity(enum.IntEnum):
    """How regular a function is, at its worst over all arguments. A higher value is less regular."""

    POLYNOMIAL = 0  # It is smooth, and finite wherever its arguments are.
    SMOOTH = 1  # It is smooth, but may overflow.
    KINKED = 2  # It is continuous, but has a kink, or its domain has an edge.
    DISCONTINUOUS = 3  # It has jumps or poles.


class Primitive(NamedTuple):
    """One operation on numbers.

    Attributes
    ----------
    compute : callable
        The operation in NumPy.
    code : str or callable
        Its machine code, in one of three forms: LLVM instructions, the name of a function in the C library, or a Python
        function that writes it in terms of other primitives.
    shape : Regularity
        How regular it is.
    slopes : callable or None
        `slopes(z, *arguments)` returns the derivative of the result z in each argument. `None` means that all are zero.
    truth : bool
        Whether the result is a boolean. Arithmetic counts one as 0 or 1.
    conditions : int
        How many of the first arguments are booleans. A number counts as true unless it is zero.
    """

    compute: Callable[..., Any]
    code: str | Callable[..., Any]
    shape: Regularity
    slopes: Callable[..., tuple[Any, ...]] | None = None
    truth: bool = False
    conditions: int = 0

    @property
    def is_inline(self) -> bool:
        """Whether `code` is LLVM instructions. Unlike the name of a C function, those have spaces."""
        return isinstance(self.code, str) and " " in self.code


def _zero_if_infinite(slope: Any) -> Any:
    """Return zero for a slope that is not finite, as at a domain's edge. A norm's gradient at 0 would else be NaN."""
    return (abs(slope) < math.inf).where(slope, 0)


def _extremum_slopes(first_wins: Any, is_tie: Any) -> tuple[Any, Any]:
    """Return the slopes of a maximum or a minimum. In a tie, each argument gets a half."""
    first_slope = is_tie.where(0.5, first_wins)
    return first_slope, 1 - first_slope


def _power_slopes(z: Any, base: Any, exponent: Any) -> tuple[Any, Any]:
    """Return the slopes of z = base ** exponent. At a base of zero, its slope is 1 for an exponent of 1, and else 0."""
    base_slope = base.equals(0).where(exponent.equals(1), exponent * z / base)
    return base_slope, _zero_if_infinite(z * base.apply("log"))


def _arctan2_slopes(z: Any, a: Any, b: Any) -> tuple[Any, Any]:
    squared_radius = a * a + b * b
    return _zero_if_infinite(b / squared_radius), _zero_if_infinite(-a / squared_radius)


def _boolean(compute: np.ufunc, code: str, conditions: int = 0) -> Primitive:
    """Return a primitive whose result is a boolean."""
    return Primitive(compute, code, Regularity.DISCONTINUOUS, truth=True, conditions=conditions)


def _extremum_code(comparison: str) -> str:
    """Return code that picks the first argument if it wins the comparison or is NaN. So NaN spreads, as in NumPy."""
    lines = [
        f"fcmp {comparison} V {{0}}, {{1}}",
        "fcmp uno V {0}, {0}",
        "or B %t0, %t1",
        "select B %t2, V {0}, V {1}",
    ]
    return "\n".join(lines)


def _intrinsic_code(name: str, arguments: int = 1) -> str:
    """Return code that calls one of LLVM's own functions. `emit` must declare it."""
    placeholders = ", ".join(f"V {{{position}}}" for position in range(arguments))
    return f"call V @llvm.{name}.vNf64({placeholders})"


_POLYNOMIAL = Regularity.POLYNOMIAL
_SMOOTH = Regularity.SMOOTH
_KINKED = Regularity.KINKED
_BROKEN = Regularity.DISCONTINUOUS
_ERF_SLOPE_AT_ZERO = 2 / math.sqrt(math.pi)

PRIMITIVES: dict[str, Primitive] = {
    # Arithmetic and roots
    "add": Primitive(np.add, "fadd V {0}, {1}", _POLYNOMIAL, lambda z, a, b: (1, 1)),
    "subtract": Primitive(np.subtract, "fsub V {0}, {1}", _POLYNOMIAL, lambda z, a, b: (1, -1)),
    "multiply": Primitive(np.multiply, "fmul V {0}, {1}", _POLYNOMIAL, lambda z, a, b: (b, a)),
    "multiply_add": Primitive(
        lambda a, b, c: a * b + c, _intrinsic_code("fmuladd", arguments=3), _POLYNOMIAL, lambda z, a, b, c: (b, a, 1)
    ),
    "negative": Primitive(np.negative, "fneg V {0}", _POLYNOMIAL, lambda z, x: (-1,)),
    "divide": Primitive(np.divide, "fdiv V {0}, {1}", _BROKEN, lambda z, a, b: (1 / b, -z * (1 / b))),
    "sqrt": Primitive(np.sqrt, _intrinsic_code("sqrt"), _KINKED, lambda z, x: (z.equals(0).where(0, 0.5 / z),)),
    "cbrt": Primitive(np.cbrt, "cbrt", _KINKED, lambda z, x: (_zero_if_infinite(1 / (3 * z * z)),)),
    "power": Primitive(np.power, "pow", _BROKEN, _power_slopes),
    "hypot": Primitive(
        np.hypot, "hypot", _KINKED, lambda z, a, b: (_zero_if_infinite(a / z), _zero_if_infinite(b / z))
    ),
    # The exponential and its kin, as vector code of our own
    "exp": Primitive(np.exp, elementary.exp, _SMOOTH, lambda z, x: (z,)),
    "expm1": Primitive(np.expm1, elementary.expm1, _SMOOTH, lambda z, x: (x.apply("exp"),)),
    "log": Primitive(np.log, elementary.log, _BROKEN, lambda z, x: (_zero_if_infinite(1 / x),)),
    "log1p": Primitive(np.log1p, elementary.log1p, _BROKEN, lambda z, x: (_zero_if_infinite(1 / (1 + x)),)),
    "tanh": Primitive(np.tanh, elementary.tanh, _SMOOTH, lambda z, x: (1 - z * z,)),
    "expit": Primitive(special.expit, elementary.expit, _SMOOTH, lambda z, x: (z * (1 - z),)),
    # Functions from the C library
    "sin": Primitive(np.sin, "sin", _SMOOTH, lambda z, x: (x.apply("cos"),)),
    "cos": Primitive(np.cos, "cos", _SMOOTH, lambda z, x: (-x.apply("sin"),)),
    "tan": Primitive(np.tan, "tan", _BROKEN, lambda z, x: (1 + z * z,)),
    "sinh": Primitive(np.sinh, "sinh", _SMOOTH, lambda z, x: (x.apply("cosh"),)),
    "cosh": Primitive(np.cosh, "cosh", _SMOOTH, lambda z, x: (x.apply("sinh"),)),
    "arcsin": Primitive(np.arcsin, "asin", _KINKED, lambda z, x: (_zero_if_infinite((1 - x * x) ** -0.5),)),
    "arccos": Primitive(np.arccos, "acos", _KINKED, lambda z, x: (-_zero_if_infinite((1 - x * x) ** -0.5),)),
    "arctan": Primitive(np.arctan, "atan", _SMOOTH, lambda z, x: (1 / (1 + x * x),)),
    "arcsinh": Primitive(np.arcsinh, "asinh", _SMOOTH, lambda z, x: ((x * x + 1) ** -0.5,)),
    "arccosh": Primitive(np.arccosh, "acosh", _KINKED, lambda z, x: (_zero_if_infinite((x * x - 1) ** -0.5),)),
    "arctanh": Primitive(np.arctanh, "atanh", _BROKEN, lambda z, x: (_zero_if_infinite(1 / (1 - x * x)),)),
    "arctan2": Primitive(np.arctan2, "atan2", _BROKEN, _arctan2_slopes),
    "erf": Primitive(special.erf, "erf", _SMOOTH, lambda z, x: (_ERF_SLOPE_AT_ZERO * (-x * x).apply("exp"),)),
    "erfc": Primitive(special.erfc, "erfc", _SMOOTH, lambda z, x: (-_ERF_SLOPE_AT_ZERO * (-x * x).apply("exp"),)),
    "gamma": Primitive(special.gamma, "tgamma", _BROKEN, lambda z, x: (z * elementary.digamma(x),)),
    "gammaln": Primitive(special.gammaln, "lgamma", _BROKEN, lambda z, x: (elementary.digamma(x),)),
    # Piecewise functions
    "absolute": Primitive(np.absolute, _intrinsic_code("fabs"), _KINKED, lambda z, x: ((x > 0) - (x < 0),)),
    "maximum": Primitive(
        np.maximum, _extremum_code("ogt"), _KINKED, lambda z, a, b: _extremum_slopes(a > b, a.equals(b))
    ),
    "minimum": Primitive(
        np.minimum, _extremum_code("olt"), _KINKED, lambda z, a, b: _extremum_slopes(a < b, a.equals(b))
    ),
    "fmod": Primitive(np.fmod, "fmod", _BROKEN, lambda z, a, b: (1, ((z - a) / b).apply("rint"))),
    "floor": Primitive(np.floor, _intrinsic_code("floor"), _BROKEN),
    "rint": Primitive(np.rint, _intrinsic_code("rint"), _BROKEN),
    "where": Primitive(
        np.where, "select B {0}, V {1}, V {2}", _BROKEN, lambda z, c, a, b: (0, c.truth(), ~c), conditions=1
    ),
    # Comparisons and logic
    "less": _boolean(np.less, "fcmp olt V {0}, {1}"),
    "less_equal": _boolean(np.less_equal, "fcmp ole V {0}, {1}"),
    "equal": _boolean(np.equal, "fcmp oeq V {0}, {1}"),
    "not_equal": _boolean(np.not_equal, "fcmp une V {0}, {1}"),
    "logical_and": _boolean(np.logical_and, "and B {0}, {1}", conditions=2),
    "logical_or": _boolean(np.logical_or, "or B {0}, {1}", conditions=2),
    "logical_not": _boolean(np.logical_not, "xor B {0}, all(i1 1)", conditions=1),
    # The rest serve socpkit's own formulas, and are never differentiated.
    # This is a `where` whose condition is rarely true. If it is an output, machine code skips the work of its first
    # branch unless some row needs that.
    "rare_where": Primitive(np.where, "select B {0}, V {1}, V {2}", _BROKEN, conditions=1),
    # These two move bits between the low end of a float and its exponent, which lies 52 bits higher.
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

C_FUNCTIONS = tuple(
    primitive.code for primitive in PRIMITIVES.values() if isinstance(primitive.code, str) and not primitive.is_inline
)
"""The names of the functions in the C library that machine code may call."""
