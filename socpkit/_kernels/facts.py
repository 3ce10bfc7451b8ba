"""Static analysis of a function's graph: how regular it is, and which inputs each output depends on.

The compiled engine uses this to skip work, such as checks that only a function with jumps needs. The analyses make one
pass through the nodes, and err on the safe side. What they return holds for all inputs, and for each row of a
`table` `(rows, numbers)`, which lists the function's coefficients at every time step.
"""

import enum
import functools
import operator
from collections.abc import Iterable

from socpkit._core.types import Array
from socpkit._kernels.graph import Function, Node, operands
from socpkit._kernels.primitives import PRIMITIVES, Regularity

# These primitives are smooth as long as the operand at this position stays positive.
_SINGULAR_OPERAND = {"divide": 1, "sqrt": 0, "log": 0, "log1p": 0, "power": 0}
# These pick between formulas, or give the conditions by which `where` and `np.interp` do.
_SWITCHES = ("absolute", "maximum", "minimum", "less", "less_equal")


class _Sign(enum.IntEnum):
    """What is known of a node's sign. A higher value says more."""

    UNKNOWN = 0
    NOT_NEGATIVE = 1
    POSITIVE = 2


def regularity(function: Function, table: Array) -> Regularity:
    """Return the regularity of the least regular operation that depends on the inputs.

    Signs are tracked, so that the root or the inverse of 1 + y², for example, is known to be smooth.
    """
    least_numbers = table.min(axis=0).tolist()
    varies = function.varies
    signs: list[_Sign] = []
    worst = Regularity.POLYNOMIAL
    for index, node in enumerate(function.nodes):
        signs.append(_sign_of_node(node, signs, least_numbers))
        name = node[0]
        if not varies[index] or name not in PRIMITIVES:
            continue
        node_shape = PRIMITIVES[name].shape
        if name in _SINGULAR_OPERAND:
            operand = operands(node)[_SINGULAR_OPERAND[name]]
            if signs[operand] is _Sign.POSITIVE or not varies[operand]:
                node_shape = Regularity.SMOOTH
        worst = max(worst, node_shape)
    return worst


def _sign_of_node(node: Node, signs: list[_Sign], least_numbers: list[float]) -> _Sign:
    """Return a node's sign, given the `signs` of the earlier nodes and the least value of each number of the table."""
    name = node[0]
    if name == "number":
        return _sign_of_number(least_numbers[node[1]])
    if name == "literal":
        return _sign_of_number(float.fromhex(node[1]))
    if name == "add":
        return _sign_of_sum(signs[node[1]], signs[node[2]])
    if name == "multiply":
        return _sign_of_product(node[1], node[2], signs)
    if name == "multiply_add":
        return _sign_of_sum(_sign_of_product(node[1], node[2], signs), signs[node[3]])
    if name in ("divide", "sqrt"):
        return min(signs[operand] for operand in operands(node))
    if name in ("exp", "cosh"):
        return _Sign.POSITIVE
    return _Sign.UNKNOWN


def _sign_of_number(number: float) -> _Sign:
    if number > 0:
        return _Sign.POSITIVE
    return _Sign.NOT_NEGATIVE if number == 0 else _Sign.UNKNOWN


def _sign_of_sum(first: _Sign, second: _Sign) -> _Sign:
    return max(first, second) if min(first, second) >= _Sign.NOT_NEGATIVE else _Sign.UNKNOWN


def _sign_of_product(first: int, second: int, signs: list[_Sign]) -> _Sign:
    """Return the sign of the product of the nodes at two indices. A square is never negative."""
    sign = min(signs[first], signs[second])
    return max(sign, _Sign.NOT_NEGATIVE) if first == second else sign


def _switch_dependencies(function: Function) -> set[int]:
    """Return a mask of the inputs, with bit i for input i, for each test by which the function picks a formula."""
    masks: list[int] = []
    for node in function.nodes:
        own = 1 << node[1] if node[0] == "input" else 0
        masks.append(functools.reduce(operator.or_, (masks[operand] for operand in operands(node)), own))
    return {mask for mask, node in zip(masks, function.nodes, strict=True) if mask and node[0] in _SWITCHES}


def has_separable_kinks(functions: Iterable[Function], inputs: Iterable[int]) -> bool:
    """Return whether the functions pick between formulas, as abs does, and always by just one of those inputs."""
    masks = set().union(*map(_switch_dependencies, functions))
    return bool(masks) and masks <= {1 << position for position in inputs}


def input_dependencies(function: Function, table: Array) -> list[int | None]:
    """Return a mask for each output, in which bit i says that it may depend on input i.

    A constant has the mask 0, except that one which is known to be zero has `None`.
    """
    is_nonzero = (table != 0).any(axis=0).tolist()
    masks: list[int | None] = []
    for node in function.nodes:
        name = node[0]
        if name == "input":
            masks.append(1 << node[1])
        elif name == "number":
            masks.append(0 if is_nonzero[node[1]] else None)
        elif name == "literal":
            masks.append(0 if float.fromhex(node[1]) != 0 else None)
        else:
            masks.append(_mask_of_operation(name, [masks[operand] for operand in operands(node)]))
    return [masks[output] for output in function.outputs]


def _mask_of_operation(name: str, operand_masks: list[int | None]) -> int | None:
    """Return the union of the operands' masks, unless operands that are zero make some of them irrelevant."""
    if None in operand_masks:
        is_zero = [mask is None for mask in operand_masks]
        if name == "multiply_add" and any(is_zero[:2]):
            return operand_masks[2]
        if _gives_zero(name, is_zero):
            return None
    union = 0
    for mask in operand_masks:
        if mask is not None:
            union |= mask
    return union


def _gives_zero(name: str, is_zero: list[bool]) -> bool:
    """Return whether an operation's result is known to be zero, given which of its operands are."""
    if name == "multiply":
        return any(is_zero)
    if name == "divide":
        return is_zero[0]
    if name == "where":
        return all(is_zero[1:])
    return name in ("add", "subtract", "negative", "sqrt", "absolute") and all(is_zero)
