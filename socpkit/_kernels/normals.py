"""Draw the very normal numbers that a NumPy generator would, in a third of the time.

NumPy uses Marsaglia and Tsang's ziggurat, which covers the half density exp(-x² / 2) by 256 horizontal layers of equal
area. Of 64 random bits, eight pick a layer, one the sign, and 52 a *place* along the layer. Most places are in the
layer's *core*, which lies wholly under the density, and are accepted at once. The rest need a rejection test.

NumPy spends most of its time on a branch for the sign, which no processor can predict. The code here takes the same
steps on the same bits, without that branch. It is used only if it is seen to agree with NumPy, so a seed gives the same
numbers with it and without it.
"""

import ctypes
import functools
import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from socpkit._core.types import Array
from socpkit._kernels import machine

_LAYERS = 256
_TAIL_START = 3.6541528853610088  # for that many layers
_PLACES = 2.0**52  # along each layer

# After this many normals, NumPy has lost about as much time as compiling takes.
_DRAWS_BEFORE_COMPILING = 10**6
# This many are compared with NumPy's. About a dozen of them come from the tail.
_DRAWS_TO_VERIFY = 50_000

# `%bits(%state)` returns the generator's next 64 bits, and `%table` is what `_layer_table` returns.
_CODE = f"""declare double @exp(double)
declare double @log1p(double)

; A uniform number in [0, 1), from the top 53 bits of a word.
define internal double @uniform(i64 (i64)* %bits, i64 %state) nounwind {{
%word = call i64 %bits(i64 %state)
%top = lshr i64 %word, 11
%whole = sitofp i64 %top to double
%uniform = fmul double %whole, {2.0**-53}
ret double %uniform
}}

; A standard exponential number.
define internal double @exponential(i64 (i64)* %bits, i64 %state) nounwind {{
%uniform = call double @uniform(i64 (i64)* %bits, i64 %state)
%less = fneg double %uniform
%log = call double @log1p(double %less)
%drawn = fneg double %log
ret double %drawn
}}

; Fill the first %length floats of each row of %out, which has %count floats in all. The next row starts %skip floats
; after the last of those. The negative of each number goes %mirror floats after it.
define void @kernel(i64 (i64)* %bits, i64 %state, <4 x double>* %table, i64* %out,
i64 %count, i64 %length, i64 %skip, i64 %mirror, double %scale) nounwind {{
start:
br label %draw

; Pick a layer and a place along it. Nearly always, the place is in the core of the layer, and is kept at once.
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
%core = extractelement <4 x double> %row, i32 1
%x = fmul double %place, %width
%under = fcmp olt double %place, %core
br i1 %under, label %keep, label %outside.core

outside.core:
%lowest = icmp eq i64 %layer, 0
br i1 %lowest, label %tail, label %wedge

; Draw a height within the layer. Keep the point if it is under the density, and start again otherwise.
wedge:
%uniform = call double @uniform(i64 (i64)* %bits, i64 %state)
%floor = extractelement <4 x double> %row, i32 2
%rise = extractelement <4 x double> %row, i32 3
%risen = fmul double %rise, %uniform
%height = fadd double %risen, %floor
%square = fmul double %x, %x
%power = fmul double %square, -0.5
%density = call double @exp(double %power)
%below = fcmp olt double %height, %density
br i1 %below, label %keep, label %draw

; Beyond the core of the lowest layer, draw from the tail by the method of Marsaglia.
tail:
%first = call double @exponential(i64 (i64)* %bits, i64 %state)
%second = call double @exponential(i64 (i64)* %bits, i64 %state)
%beyond = fmul double %first, {1 / _TAIL_START}
%far = fadd double %beyond, {_TAIL_START}
%beyond.square = fmul double %beyond, %beyond
%twice = fadd double %second, %second
%taken = fcmp ogt double %twice, %beyond.square
br i1 %taken, label %keep, label %tail

; Set the sign bit without a branch. The negative is stored first, so that with no mirror it is overwritten.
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
; Move to the next float of this row, or to the start of the next row.
%fewer = sub i64 %left, 1
%ended = icmp eq i64 %fewer, 0
%left.next = select i1 %ended, i64 %length, i64 %fewer
%stride = select i1 %ended, i64 %skip, i64 1
%next = add i64 %at, %stride
%more = icmp slt i64 %next, %count
br i1 %more, label %draw, label %end
end:
ret void
}}"""

Filler: TypeAlias = Callable[[np.random.Generator, Array, int, float, bool], None]
"""A function with the arguments and the effect of `_fill_with_numpy`."""


class _NormalSampler:
    """Draws with NumPy at first, and with machine code once this process has drawn enough to repay compiling it."""

    def __init__(self) -> None:
        self._total_drawn = 0

    def __call__(
        self, rng: np.random.Generator, shape: tuple[int, ...], size: float = 1.0, paired: bool = False
    ) -> Array:
        """Return `size * rng.standard_normal(shape)`, for a standard deviation `size`. No other thread may use `rng`.

        If `paired`, the numbers are antithetic: the first half of the last axis is drawn, and the second half is its
        negative. If that axis has an odd length, its last entry is drawn afterwards.
        """
        out = np.empty(shape)
        length = shape[-1] // 2 if paired else shape[-1]
        count = math.prod(shape[:-1]) * length
        self._total_drawn += count

        fill = None
        if count > 0 and self._total_drawn > _DRAWS_BEFORE_COMPILING:
            fill = compiled_fill()
        if fill is None:
            fill = _fill_with_numpy
        fill(rng, out, length, size, paired)
        if paired:
            out[..., 2 * length :] = size * rng.standard_normal((*shape[:-1], shape[-1] % 2))
        return out


normals = _NormalSampler()


def _fill_with_numpy(rng: np.random.Generator, out: Array, length: int, scale: float, paired: bool) -> None:
    """Fill `out[..., :length]` with scaled normals and, if `paired`, the next `length` entries with their negatives."""
    np.multiply(rng.standard_normal((*out.shape[:-1], length)), scale, out=out[..., :length])
    if paired:
        np.negative(out[..., :length], out=out[..., length : 2 * length])


@functools.cache
def compiled_fill() -> Filler | None:
    """Return the compiled filler, or `None` if it cannot run on this machine, or if NumPy has changed its method."""
    if machine.why_unavailable():
        return None
    code = machine.compiled(_CODE, optimised=True)
    table = _layer_table()
    signature = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 4, *[ctypes.c_int64] * 4, ctypes.c_double)

    def fill(rng: np.random.Generator, out: Array, length: int, scale: float, paired: bool) -> None:
        bits = rng.bit_generator.ctypes
        skip = out.shape[-1] - length + 1
        mirror = length if paired else 0
        kernel = signature(code.address)  # By naming `code`, this closure keeps its memory alive.
        kernel(bits.next_uint64, bits.state, table.ctypes.data, out.ctypes.data, out.size, length, skip, mirror, scale)

    ours = np.empty(_DRAWS_TO_VERIFY)
    fill(np.random.default_rng(0), ours, len(ours), 1.0, False)
    expected = np.random.default_rng(0).standard_normal(len(ours))
    return fill if np.array_equal(ours, expected) else None


def _layer_table() -> Array:
    """Return the ziggurat `(layers, 4)`.

    A layer's row holds the distance from one place to the next, the number of places in its core, the height of its
    bottom, and its thickness. Layer 0 is the lowest, which includes the tail. The others run from the top down.
    """
    spacings = _numpy_spacings()
    widths = _PLACES * spacings
    # A layer's core is as wide as the layer above it. That of the top layer is empty.
    core_widths = np.concatenate([[_TAIL_START, 0], widths[1:-1]])
    bottoms = np.exp(-(widths**2) / 2)
    tops = np.exp(-(core_widths**2) / 2)
    return np.column_stack([spacings, core_widths / spacings, bottoms, tops - bottoms])


def _numpy_spacings() -> Array:
    """Return NumPy's own distance between places `(layers,)`, to the last bit: its normal for place 1 of each layer."""
    bit_generator = np.random.SFC64(0)
    rng = np.random.Generator(bit_generator)
    state: Any = bit_generator.state
    spacings = np.empty(_LAYERS)
    for layer in range(_LAYERS):
        word = layer + 2**9  # this layer, a positive sign, and place 1
        # When the rest of its state is zero, this generator returns the first word of the state.
        state["state"]["state"][:] = (word, 0, 0, 0)
        bit_generator.state = state
        spacings[layer] = rng.standard_normal()
    return spacings
