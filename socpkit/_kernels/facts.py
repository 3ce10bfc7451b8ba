"""What is certain of a function, for all its inputs, under each row of a table `(rows, numbers)`."""

import functools
import operator
from collections.abc import Callable

from socpkit._core.types import Array
from socpkit._kernels.graph import Function, operands
from socpkit._kernels.primitives import PRIMITIVES, Shape

_ANY, _NOT_NEGATIVE, _POSITIVE = range(3)
_SMOOTH_IF_POSITIVE = {"divide": 1, "sqrt": 0, "log": 0, "log1p": 0, "power": 0}  # and which operand must be
_ZERO_IF: dict[str, Callable[[list[bool]], bool]] = {
    "multiply": any,
    "divide": operator.itemgetter(0),
    "where": lambda zero: all(zero[1:]),
    **dict.fromkeys(("add", "subtract", "negative", "sqrt", "absolute"), all),
}


def shape(function: Function, table: Array) -> Shape:
    """The worst that it may do as its inputs change. The root or the inverse of 1 + y² is known to be smooth."""
    least, varies, signs, worst = table.min(axis=0).tolist(), function.varies, list[int](), Shape.POLYNOMIAL
    for index, node in enumerate(function.nodes):
        name, own = node[0], operands(node)
        if name in ("number", "literal"):
            number = least[node[1]] if name == "number" else float.fromhex(node[1])
            signs.append((number >= 0) + (number > 0))
            continue
        signs.append(_sign(name, [signs[operand] for operand in own], len({*own[:2]}) == 1))
        if varies[index] and name in PRIMITIVES:
            crux = own[_SMOOTH_IF_POSITIVE[name]] if name in _SMOOTH_IF_POSITIVE else None
            smooth = crux is not None and (signs[crux] == _POSITIVE or not varies[crux])
            worst = max(worst, Shape.SMOOTH if smooth else PRIMITIVES[name].shape)
    return worst


def _sign(name: str, signs: list[int], alike: bool) -> int:
    if name == "multiply_add":
        return _sign("add", [_sign("multiply", signs[:2], alike), signs[2]], False)
    if name == "add":
        return max(signs) if min(signs) else _ANY
    if name in ("multiply", "divide", "sqrt"):
        return max(min(signs), _NOT_NEGATIVE if name == "multiply" and alike else _ANY)
    return _POSITIVE if name in ("exp", "cosh") else _ANY


def reads(function: Function, table: Array) -> list[int | None]:
    """For each output, a bit for each input that it depends on; or `None` if it is zero."""
    used, found = (table != 0).sum(axis=0).tolist(), list[int | None]()
    for node in function.nodes:
        name, own = node[0], [found[operand] for operand in operands(node)]
        if name == "input":
            found.append(1 << node[1])
        elif name in ("number", "literal"):
            found.append(0 if (used[node[1]] if name == "number" else float.fromhex(node[1])) else None)
        elif name == "multiply_add" and None in own[:2]:
            found.append(own[2])
        elif name in _ZERO_IF and _ZERO_IF[name]([part is None for part in own]):
            found.append(None)
        else:
            found.append(functools.reduce(int.__or__, filter(None, own), 0))
    return [found[output] for output in function.outputs]
