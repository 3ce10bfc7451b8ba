"""From a tape's steps on whole arrays to a graph for one path.

Each array is replayed as one of codes, which name a node and the path that it belongs to, or none. NumPy itself moves
the codes about, so indices, views and writes in place mean what they always do.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from socpkit._core.types import Array
from socpkit._engines.compiled import elementwise
from socpkit._engines.compiled.refusal import Refusal
from socpkit._engines.compiled.tape import MOST_NODES, TOO_LARGE, Program
from socpkit._engines.compiled.traced import blank, converted
from socpkit._kernels.graph import Function, Graph, Value

_PATHS = 64  # a code is its node times this, plus its path, which counts from 1
_MIXES = "combines different paths. Give sum, max and their kin an axis that is not the paths'."


def reduced(array: Array, ufunc: str, axis: Any, keepdims: bool) -> Array:
    return getattr(np, ufunc).reduce(array, axis, keepdims=keepdims)


def contracted(left: Array, right: Array, axis: Any) -> Array:
    return np.add.reduce(left * right, axis)


def whole_power(array: Array, power: int) -> Array:
    return array**power


def interpolated(array: Array, table: Array) -> Array:
    return np.interp(array, table[: len(table) // 2], table[len(table) // 2 :])


@functools.lru_cache(maxsize=256)
def expanded(program: Program, rows: int, widths: tuple[int, ...]) -> Function:
    """The first results are the arguments, of those `widths`, and the last is the method's value `(rows, outputs)`."""
    replay = _Replay(rows, widths)
    for position, step in enumerate(program):
        try:
            replay.run(*step)
        except Refusal as refusal:
            raise Refusal(refusal.reason, step=position) from None
    nodes, paths = np.divmod(replay.results[-1], _PATHS)
    if (nodes != nodes[0]).any() or ((paths != 0) & (paths != np.arange(1, rows + 1)[:, None])).any():
        raise Refusal("treats a path according to its place among the others.")
    return replay.graph.function(Value(replay.graph, node) for node in nodes[0].tolist())


class _Replay:
    def __init__(self, rows: int, widths: tuple[int, ...]) -> None:
        self.graph, self._numbers = Graph(), 0
        nodes = np.array([value.index for value in self.graph.inputs(sum(widths))])
        codes = (nodes[:, None] * _PATHS + np.arange(1, rows + 1)).T
        self.results: list[Array] = [np.array(part) for part in np.hsplit(codes, np.cumsum(widths)[:-1])]

    def run(self, function: Any, encoded: tuple[Any, ...], keywords: tuple[Any, ...], truth: bool) -> None:
        if function is interpolated:  # its table stays in one piece, and gets no nodes
            start, count = self.graph.leaf("place", self._numbers), encoded[1][1][0]
            self._numbers += count
            rule = functools.partial(elementwise.interpolated, start=start, count=count // 2)
            self.results.append(self._each(rule, self._decoded(*encoded[0])))
            return
        arguments = [self._decoded(*argument) for argument in encoded]
        if function in elementwise.RULES:
            result = self._each(elementwise.RULES[function], *arguments)
        elif function is np.where:
            result = self._each(Value.where, *arguments)
        elif function is whole_power:
            result = self._each(lambda x: x ** arguments[1], arguments[0])
        elif function is reduced:
            result = self._reduced(*arguments)
        elif function is contracted:
            left, right = (_terms(each, arguments[2])[0] for each in np.broadcast_arrays(*arguments[:2]))
            result = self._each(_sum_of_products, *left, *right) if len(left) else np.zeros(left.shape[1:], np.int64)
        elif function is blank:
            result = np.zeros(arguments[0], dtype=np.int64)
        elif function is converted:
            result = arguments[0].copy()
        else:
            result, truth = function(*arguments, **{name: self._decoded(*value) for name, value in keywords}), False
        if function is not operator.setitem:
            result = self._each(Value.truth, result) if truth else result
            self.results += result if type(result) in (tuple, list) else [np.asarray(result)]

    def _decoded(self, kind: Any, *content: Any) -> Any:
        if kind == "result":
            return self.results[content[0]]
        if kind == "numbers":
            stored, shape, zeros = content
            start, self._numbers = self._numbers, self._numbers + math.prod(stored)
            used = np.arange(math.prod(stored)) if zeros is None else np.flatnonzero(~np.frombuffer(zeros, dtype=bool))
            codes = np.zeros(stored, dtype=np.int64)
            codes.flat[used] = [self.graph.add(("number", start + at)) * _PATHS for at in used.tolist()]
            return np.broadcast_to(codes, shape)
        if kind == "array":
            return np.frombuffer(content[2], content[0]).reshape(content[1])
        if kind == "plain":
            return content[0]
        parts = [self._decoded(*part) for part in content]
        return slice(*parts) if kind == "slice" else kind(parts)

    def _each(self, rule: Callable[..., Value], *arrays: Any) -> Array:
        """Apply a rule entry by entry, once for all the paths."""
        codes = np.array(np.broadcast_arrays(*arrays))
        nodes, paths = np.divmod(codes.reshape(len(codes), -1), _PATHS)
        path, graph = paths.max(axis=0), self.graph
        if ((paths != path) & (paths != 0)).any():
            raise Refusal(_MIXES)
        keys = list(zip(*nodes.tolist(), strict=True))
        found = dict.fromkeys(keys, 0)
        if len(found) + len(graph.nodes) > MOST_NODES:
            raise Refusal(TOO_LARGE)
        for key in found:
            found[key] = rule(*[Value(graph, node) for node in key]).index * _PATHS
        return (np.array([found[key] for key in keys], dtype=np.int64) + path).reshape(codes.shape[1:])

    def _reduced(self, codes: Array, name: str, axis: Any, keepdims: bool) -> Array:
        (parts, axes), rule = _terms(codes, axis), elementwise.RULES[getattr(np, name)]
        if not len(parts):
            parts = np.full((1, *parts.shape[1:]), getattr(np, name).identity * _PATHS)  # nodes 0 and 1 are 0 and 1
        total = self._each(lambda *values: functools.reduce(rule, values), *parts)
        return np.expand_dims(total, axes) if keepdims else total


def _terms(codes: Array, axis: Any) -> tuple[Array, tuple[int, ...]]:
    """With the axes of a reduction made into one, which comes first; and those axes."""
    axes = normalize_axis_tuple(range(codes.ndim) if axis is None else axis, codes.ndim)
    rest = np.moveaxis(codes, axes, range(len(axes)))
    return rest.reshape(math.prod(rest.shape[: len(axes)]), *rest.shape[len(axes) :]), axes


def _sum_of_products(*factors: Value) -> Value:
    """Only here do products go unrounded, as in BLAS. Elsewhere that could carry 1 - 0.1 * y across zero."""
    graph, nodes = factors[0].graph, [factor.index for factor in factors]
    return Value(graph, graph.inner([*zip(nodes[: len(nodes) // 2], nodes[len(nodes) // 2 :], strict=True)]))
