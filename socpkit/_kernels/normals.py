"""The very normals that a NumPy generator would draw, in a third of the time.

NumPy uses Marsaglia and Tsang's ziggurat, and spends most of its time on a branch for the sign, which no processor can
predict. This takes the same steps on the same bits without that branch. It is used only if it agrees with NumPy.
"""

import ctypes
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from socpkit._core.types import Array
from socpkit._kernels import machine

_LAYERS = 256
_TAIL = 3.6541528853610088  # where it starts, for so many layers
_WORTH_COMPILING = 10**6  # normals, by which time NumPy has lost about as long as compiling takes
_CHECKED = 50_000  # normals, of which a dozen come from the tail

# Of 64 random bits, eight pick a layer, one the sign, and 52 the place along the layer. A layer's row of the table
# holds its width for each place; the places that are surely under the bell; the bell's height; and its rise.
_CODE = f"""declare double @exp(double)
declare double @log1p(double)
define internal double @uniform(i64 (i64)* %bits, i64 %state) nounwind {{
%word = call i64 %bits(i64 %state)
%top = lshr i64 %word, 11
%whole = sitofp i64 %top to double
%share = fmul double %whole, {2.0**-53}
ret double %share
}}
define internal double @exponential(i64 (i64)* %bits, i64 %state) nounwind {{
%share = call double @uniform(i64 (i64)* %bits, i64 %state)
%less = fneg double %share
%log = call double @log1p(double %less)
%drawn = fneg double %log
ret double %drawn
}}
define void @kernel(i64 (i64)* %bits, i64 %state, <4 x double>* %table, i64* %out,
i64 %count, i64 %length, i64 %leap, i64 %mirror, double %scale) nounwind {{
start:
br label %draw
draw:
%at = phi i64 [0, %start], [%at, %wedge], [%next, %keep]
%left = phi i64 [%length, %start], [%left, %wedge], [%left.next, %keep]
%word = call i64 %bits(i64 %state)
%layer = and i64 %word, {_LAYERS - 1}
%high = lshr i64 %word, 9
%whole = and i64 %high, {2**52 - 1}
%place = sitofp i64 %whole to double
%row.at = getelementptr <4 x double>, <4 x double>* %table, i64 %layer
%row = load <4 x double>, <4 x double>* %row.at, align 8
%width = extractelement <4 x double> %row, i32 0
%sure = extractelement <4 x double> %row, i32 1
%x = fmul double %place, %width
%under = fcmp olt double %place, %sure
br i1 %under, label %keep, label %doubt
doubt:
%lowest = icmp eq i64 %layer, 0
br i1 %lowest, label %tail, label %wedge
wedge:
%share = call double @uniform(i64 (i64)* %bits, i64 %state)
%floor = extractelement <4 x double> %row, i32 2
%rise = extractelement <4 x double> %row, i32 3
%risen = fmul double %rise, %share
%height = fadd double %risen, %floor
%square = fmul double %x, %x
%power = fmul double %square, -0.5
%bell = call double @exp(double %power)
%below = fcmp olt double %height, %bell
br i1 %below, label %keep, label %draw
tail:
%first = call double @exponential(i64 (i64)* %bits, i64 %state)
%second = call double @exponential(i64 (i64)* %bits, i64 %state)
%beyond = fmul double %first, {1 / _TAIL}
%far = fadd double %beyond, {_TAIL}
%beyond.square = fmul double %beyond, %beyond
%twice = fadd double %second, %second
%taken = fcmp ogt double %twice, %beyond.square
br i1 %taken, label %keep, label %tail
keep:
%size = phi double [%x, %draw], [%x, %wedge], [%far, %tail]
%signs = phi i64 [%word, %draw], [%word, %wedge], [%whole, %tail]
%bit = lshr i64 %signs, 8
%sign = shl i64 %bit, 63
%scaled = fmul double %size, %scale
%unsigned = bitcast double %scaled to i64
%signed = or i64 %unsigned, %sign
%out.at = getelementptr i64, i64* %out, i64 %at
%mirror.at = getelementptr i64, i64* %out.at, i64 %mirror
%opposite = xor i64 %signed, {-(2**63)}
store i64 %opposite, i64* %mirror.at
store i64 %signed, i64* %out.at
%fewer = sub i64 %left, 1
%ended = icmp eq i64 %fewer, 0
%left.next = select i1 %ended, i64 %length, i64 %fewer
%stride = select i1 %ended, i64 %leap, i64 1
%next = add i64 %at, %stride
%more = icmp slt i64 %next, %count
br i1 %more, label %draw, label %end
end:
ret void
}}"""

Fill = Callable[[np.random.Generator, Array, int, float, bool], None]


class _Normals:
    _drawn = 0

    def __call__(
        self, rng: np.random.Generator, shape: tuple[int, ...], size: float = 1.0, paired: bool = False
    ) -> Array:
        """`size * rng.standard_normal(shape)`, for a generator that no other thread is using.

        Where they are `paired`, the first half of the last axis is drawn, the second is its negative, and an odd
        entry is drawn afterwards.
        """
        out, length = np.empty(shape), shape[-1] // 2 if paired else shape[-1]
        self._drawn += (count := math.prod(shape[:-1]) * length)
        fill = compiled_fill() if count and self._drawn > _WORTH_COMPILING else None
        (fill or _fill)(rng, out, length, size, paired)
        if paired:
            out[..., 2 * length :] = size * rng.standard_normal((*shape[:-1], shape[-1] % 2))
        return out


normals = _Normals()


def _fill(rng: np.random.Generator, out: Array, length: int, size: float, paired: bool) -> None:
    np.multiply(rng.standard_normal((*out.shape[:-1], length)), size, out=out[..., :length])
    if paired:
        np.negative(out[..., :length], out=out[..., length : 2 * length])


@functools.cache
def compiled_fill() -> Fill | None:
    """`None` if it cannot run here, or if NumPy has changed its method."""
    if machine.obstacle():
        return None
    code, table = machine.compiled(_CODE, optimised=True), _table()
    signature = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 4, *[ctypes.c_int64] * 4, ctypes.c_double)

    def fill(rng: np.random.Generator, out: Array, length: int, size: float, paired: bool) -> None:
        source, layout = rng.bit_generator.ctypes, (out.size, length, out.shape[-1] - length + 1, paired * length)
        signature(code.address)(source.next_uint64, source.state, table.ctypes.data, out.ctypes.data, *layout, size)

    fill(np.random.default_rng(0), ours := np.empty(_CHECKED), _CHECKED, 1.0, False)
    return fill if np.array_equal(ours, np.random.default_rng(0).standard_normal(_CHECKED)) else None


def _table() -> Array:
    """The widths are NumPy's own, to the last bit: its normal for the first place of each layer."""
    rng, widths = np.random.Generator(source := np.random.SFC64(0)), np.empty(_LAYERS)
    state: Any = source.state
    for layer in range(_LAYERS):
        state["state"]["state"][:] = layer + 2**9, 0, 0, 0  # whose next bits are that first number
        source.state = state
        widths[layer] = rng.standard_normal()
    inner = np.r_[_TAIL, 0, 2.0**52 * widths[1:-1]]  # the end of the layer above
    floors, ceilings = np.exp(-((2.0**52 * widths) ** 2) / 2), np.exp(-(inner**2) / 2)
    return np.column_stack([widths, inner / widths, floors, ceilings - floors])
