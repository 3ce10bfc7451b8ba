"""Expand a tape of operations on whole arrays into a graph of scalar arithmetic for one path.

The tape is replayed on arrays of integer *codes* in place of numbers. A code names a node of the graph, and the path
that the entry belongs to:

    code = node * _PATH_LIMIT + path,    where paths count from 1, and a constant has path 0.

An operation that only moves entries about is applied to the codes by NumPy itself, so indices, views and writes in
place mean what they always do. An arithmetic operation adds nodes to the graph, and all paths share them. The paths in
the codes prove that the method never combines two paths, and treats them all alike. Nodes 0 and 1 of every graph are
the constants 0 and 1, so an array of zeros is its own code.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from socpkit._core.types import Array
from socpkit._engines.compiled import elementwise, operations
from socpkit._engines.compiled.refusal import Refusal
from socpkit._engines.compiled.tape import MOST_NODES, TOO_LARGE, ArrayOperation, Encoded, Form
from socpkit._kernels.graph import Function, Graph, Value

_PATH_LIMIT = 64  # more than the paths that a method is shown
_MIXES_PATHS = "combines different paths. Give sum, max and their kin an axis that is not the paths'."


@functools.lru_cache(maxsize=256)
def expand(form: Form, rows: int, widths: tuple[int, ...]) -> Function:
    """Return the graph of a method from its operations, or raise a `Refusal`.

    The tape's first results are the method's arguments, each `(rows, width)`. Its last is the value `(rows, outputs)`.
    """
    expander = _Expander(rows, widths)
    for position, operation in enumerate(form):
        try:
            expander.run(operation)
        except Refusal as refusal:
            raise Refusal(refusal.reason, position=position) from None

    nodes, paths = np.divmod(expander.results[-1], _PATH_LIMIT)
    same_on_all_paths = (nodes == nodes[0]).all()
    in_own_row = ((paths == 0) | (paths == np.arange(1, rows + 1)[:, None])).all()
    if not (same_on_all_paths and in_own_row):
        raise Refusal("treats a path according to its place among the others.")
    return expander.graph.function(Value(expander.graph, node) for node in nodes[0].tolist())


class _Expander:
    """The graph so far, and the codes of each result of the tape."""

    def __init__(self, rows: int, widths: tuple[int, ...]) -> None:
        self.graph = Graph()
        self._numbers_used = 0  # of the tape's, which the graph reads from a table at run time
        nodes = np.array([value.index for value in self.graph.inputs(sum(widths))])
        codes = (nodes[:, None] * _PATH_LIMIT + np.arange(1, rows + 1)).T
        self.results: list[Array] = [np.array(argument) for argument in np.hsplit(codes, np.cumsum(widths)[:-1])]

    def run(self, operation: ArrayOperation) -> None:
        """Replay one operation, and append its results."""
        function = operation.function
        if function is operations.interpolate:
            self.results.append(self._interpolate(*operation.arguments))
            return

        arguments = [self._decode(*argument) for argument in operation.arguments]
        result = self._arithmetic(function, arguments)
        if result is not None:
            if operation.gives_booleans:
                result = self._apply(Value.truth, result)
            self.results.append(np.asarray(result))
            return

        # Any other function only moves entries about.
        moved = function(*arguments, **{name: self._decode(*value) for name, value in operation.keywords})
        if type(moved) in (tuple, list):
            self.results.extend(moved)
        elif function is not operator.setitem:
            self.results.append(np.asarray(moved))

    def _arithmetic(self, function: Any, arguments: list[Any]) -> Array | None:
        """Return the codes of a function's result, or `None` if the function computes no new values."""
        if function in elementwise.RULES:
            return self._apply(elementwise.RULES[function], *arguments)
        if function is np.where:
            return self._apply(Value.where, *arguments)
        if function is operations.integer_power:
            base, power = arguments
            return self._apply(lambda x: x**power, base)
        if function is operations.reduce:
            return self._reduce(*arguments)
        if function is operations.sum_of_products:
            return self._sum_of_products(*arguments)
        if function is operations.zeros:
            return np.zeros(arguments[0], dtype=np.int64)
        if function is operations.cast:
            return arguments[0].copy()
        return None

    def _decode(self, kind: Any, *content: Any) -> Any:
        """Return the argument for an encoding from the tape, with codes in place of its values."""
        if kind == "result":
            return self.results[content[0]]
        if kind == "numbers":
            return self._number_codes(*content)
        if kind == "array":
            dtype, shape, data = content
            return np.frombuffer(data, dtype).reshape(shape)
        if kind == "plain":
            return content[0]
        items = [self._decode(*item) for item in content]
        return slice(*items) if kind == "slice" else kind(items)

    def _number_codes(self, stored_shape: tuple[int, ...], shape: tuple[int, ...], zeros: bytes | None) -> Array:
        """Return codes for the tape's next numbers. Those that are marked as `zeros` become the constant 0."""
        count = math.prod(stored_shape)
        first = self._numbers_used
        self._numbers_used += count
        nonzero = np.arange(count) if zeros is None else np.flatnonzero(~np.frombuffer(zeros, dtype=bool))
        codes = np.zeros(stored_shape, dtype=np.int64)
        codes.flat[nonzero] = [self.graph.add(("number", first + index)) * _PATH_LIMIT for index in nonzero.tolist()]
        return np.broadcast_to(codes, shape)

    def _apply(self, rule: Callable[..., Value], *arrays: Any) -> Array:
        """Return the codes of a scalar rule applied entry by entry. It runs once for each distinct set of nodes."""
        graph = self.graph
        codes = np.array(np.broadcast_arrays(*arrays))
        nodes, paths = np.divmod(codes.reshape(len(codes), -1), _PATH_LIMIT)
        result_paths = paths.max(axis=0)
        if ((paths != result_paths) & (paths != 0)).any():
            raise Refusal(_MIXES_PATHS)

        operands_by_entry = list(zip(*nodes.tolist(), strict=True))
        code_of = dict.fromkeys(operands_by_entry, 0)
        if len(code_of) + len(graph.nodes) > MOST_NODES:
            raise Refusal(TOO_LARGE)
        for operands in code_of:
            code_of[operands] = rule(*[Value(graph, node) for node in operands]).index * _PATH_LIMIT
        results = np.array([code_of[operands] for operands in operands_by_entry], dtype=np.int64)
        return (results + result_paths).reshape(codes.shape[1:])

    def _interpolate(self, points: Encoded, table: Encoded) -> Array:
        """Return the codes of `np.interp`. Its table stays among the numbers in one piece, and gets no nodes."""
        (length,) = table[1]  # its stored shape
        start = self.graph.leaf("place", self._numbers_used)
        self._numbers_used += length
        rule = functools.partial(elementwise.interpolate, start=start, count=length // 2)
        return self._apply(rule, self._decode(*points))

    def _reduce(self, codes: Array, ufunc_name: str, axis: Any, keepdims: bool) -> Array:
        """Return the codes of a ufunc's reduction, taken from left to right."""
        ufunc = getattr(np, ufunc_name)
        rule = elementwise.RULES[ufunc]
        terms, axes = _reduced_axes_first(codes, axis)
        if not len(terms):  # the identity is 0 or 1, and so is its node
            terms = np.full((1, *terms.shape[1:]), ufunc.identity * _PATH_LIMIT)
        total = self._apply(lambda *values: functools.reduce(rule, values), *terms)
        return np.expand_dims(total, axes) if keepdims else total

    def _sum_of_products(self, left: Array, right: Array, axis: Any) -> Array:
        """Return the codes of the broadcast product, summed over some axes."""
        left, right = np.broadcast_arrays(left, right)
        left_terms, _ = _reduced_axes_first(left, axis)
        right_terms, _ = _reduced_axes_first(right, axis)
        if not len(left_terms):
            return np.zeros(left_terms.shape[1:], np.int64)
        return self._apply(_inner_product, *left_terms, *right_terms)


def _reduced_axes_first(codes: Array, axis: Any) -> tuple[Array, tuple[int, ...]]:
    """Return the codes with the axes of a reduction merged into a first axis, and also those axes."""
    axes = normalize_axis_tuple(range(codes.ndim) if axis is None else axis, codes.ndim)
    moved = np.moveaxis(codes, axes, range(len(axes)))
    return moved.reshape(math.prod(moved.shape[: len(axes)]), *moved.shape[len(axes) :]), axes


def _inner_product(*factors: Value) -> Value:
    """Return the inner product of the first half of the factors with the second.

    Only here are products left unrounded before they are added, as in BLAS. Elsewhere that could carry a value such as
    1 - 0.1 * y across zero.
    """
    graph = factors[0].graph
    nodes = [factor.index for factor in factors]
    half = len(nodes) // 2
    return Value(graph, graph.inner_product(list(zip(nodes[:half], nodes[half:], strict=True))))
