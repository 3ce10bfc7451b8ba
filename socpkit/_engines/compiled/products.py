"""NumPy's products of vectors and matrices, rewritten in the operations that a tape knows.

Most become one broadcast product that is summed over some axes. `vocabulary.py` registers them. Each takes the
arguments of the function that it replaces, and raises a `TypeError` for a form of call that it does not support.
"""

import functools
import string
from typing import Any

import numpy as np

from socpkit._engines.compiled import operations
from socpkit._engines.compiled.traced import Traced, as_array, full_shape, record, tape_of


def matmul(a: Any, b: Any) -> Any:
    """Trace `a @ b`, for vectors, matrices and stacks of matrices."""
    a = as_array(a)
    b = as_array(b)
    if b.ndim == 1:
        return _sum_of_products(a, b[None] if a.ndim > 1 else b, -1)
    return _sum_of_products(a[..., None], b if a.ndim == 1 else b[..., None, :, :], -2)


def dot(a: Any, b: Any) -> Any:
    """Trace `np.dot`, which sums over the last axis of a and the second last, or the only one, of b."""
    a = as_array(a)
    b = as_array(b)
    if a.ndim == 0 or b.ndim == 0:
        return a * b
    return tensordot(a, b, (-1, -min(b.ndim, 2)))


def inner(a: Any, b: Any) -> Any:
    return tensordot(a, b, (-1, -1))


def vecdot(a: Any, b: Any) -> Any:
    return np.multiply(a, b).sum(axis=-1)


def outer(a: Any, b: Any) -> Any:
    return np.ravel(a)[:, None] * np.ravel(b)


def ufunc_outer(ufunc: np.ufunc, a: Any, b: Any) -> Any:
    new_axes = [None] * np.ndim(b)
    return ufunc(as_array(a)[(..., *new_axes)], b)


def cross(a: Any, b: Any, *, axis: int = -1) -> Any:
    if full_shape(a)[axis] != 3 or full_shape(b)[axis] != 3:
        raise TypeError
    return np.roll(a, -1, axis) * np.roll(b, 1, axis) - np.roll(a, 1, axis) * np.roll(b, -1, axis)


def tensordot(a: Any, b: Any, axes: Any = 2) -> Any:
    """Trace `np.tensordot` as an einsum, in which each pair of summed axes shares a letter."""
    a = as_array(a)
    b = as_array(b)
    summed_axes = (range(-axes, 0), range(axes)) if isinstance(axes, int) else map(np.atleast_1d, axes)
    a_letters = list(string.ascii_lowercase[: a.ndim])
    b_letters = list(string.ascii_uppercase[: b.ndim])
    for a_axis, b_axis in zip(*summed_axes, strict=True):
        b_letters[b_axis] = a_letters[a_axis]
    letters = a_letters + b_letters
    kept = [letter for letter in letters if letters.count(letter) == 1]
    return einsum(f"{''.join(a_letters)},{''.join(b_letters)}->{''.join(kept)}", a, b)


def einsum(subscripts: str, *operands: Any, optimize: Any = False) -> Any:
    """Trace `np.einsum`: give all the operands the same axes, multiply them, and sum over the axes that must go."""
    if not isinstance(subscripts, str):
        raise TypeError
    arrays = [as_array(operand) for operand in operands]
    inputs, output = _explicit_subscripts(subscripts, arrays)
    summed_letters = "".join(sorted(set("".join(inputs)) - set(output)))
    all_letters = output + summed_letters

    aligned = []
    for letters, array in zip(inputs, arrays, strict=True):
        in_order = "".join(letter for letter in all_letters if letter in letters)
        transposed = record(np.einsum, f"{letters}->{in_order}", array)  # this only moves entries, or takes a diagonal
        aligned.append(transposed[tuple(slice(None) if letter in letters else None for letter in all_letters)])
    aligned.sort(key=lambda array: type(array) is not Traced)  # with a traced factor first, every product is traced

    summed_axes = tuple(range(len(output), len(all_letters)))
    *others, last = aligned
    if others:
        return _sum_of_products(functools.reduce(_product, others), last, summed_axes)
    return last.sum(axis=summed_axes) if summed_axes else last


def _explicit_subscripts(subscripts: str, arrays: list[Any]) -> tuple[list[str], str]:
    """Return the letters of each operand and of the output, with unused letters in place of any `...`."""
    left_side, arrow, output = subscripts.replace(" ", "").partition("->")
    if not arrow:  # the output has the letters that appear once, in alphabetical order
        single_letters = [letter for letter in left_side if letter.isalpha() and left_side.count(letter) == 1]
        output = "..." + "".join(sorted(single_letters))

    # The unused letters are given out from the right, as broadcasting aligns axes.
    unused = "".join(letter for letter in string.ascii_letters if letter not in subscripts)
    inputs = []
    most_hidden_axes = 0
    for letters, array in zip(left_side.split(","), arrays, strict=True):
        hidden_axes = array.ndim - len(letters.replace("...", "")) if "..." in letters else 0
        most_hidden_axes = max(most_hidden_axes, hidden_axes)
        inputs.append(letters.replace("...", unused[:hidden_axes][::-1]))
    return inputs, output.replace("...", unused[:most_hidden_axes][::-1])


def _require_room(a: Any, b: Any) -> None:
    tape = tape_of((a, b))
    assert tape is not None
    tape.require_room(full_shape(a), full_shape(b))


def _product(a: Any, b: Any) -> Any:
    _require_room(a, b)
    return a * b


def _sum_of_products(a: Any, b: Any, axis: Any) -> Any:
    _require_room(a, b)
    return record(operations.sum_of_products, a, b, axis, numbers=(0, 1), sparse=True)
