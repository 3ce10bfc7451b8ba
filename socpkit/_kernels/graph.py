"""A record of scalar operations, in which equal ones are shared.

A node is a name and its operands. Those of a primitive are earlier nodes. The other kinds are:

    ("input", i)         the row's i-th entry
    ("number", i)        the i-th entry of the table, which all rows share
    ("place", i)         i itself, as the start of a stretch of the table
    ("literal", hex)     a number that is part of the code
    ("lookup", node, i)  the entry of the table that lies i beyond the place which that node gives
"""

import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import attrs
import numpy as np

from socpkit._kernels.primitives import PRIMITIVES

Node: TypeAlias = tuple[Any, ...]

ZERO, ONE, MINUS_ONE = range(3)  # the first nodes of every graph
_RUN = 8  # terms that are added one after another


def operands(node: Node) -> Node:
    return node[1:] if node[0] in PRIMITIVES else node[1:2] if node[0] == "lookup" else ()


class Graph:
    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self._known: dict[Node, int] = {}
        self._inputs = 0
        for number in (0, 1, -1):
            self.index(number)

    def add(self, node: Node) -> int:
        if (index := self._known.get(node)) is None:
            index = self._known[node] = len(self.nodes)
            self.nodes.append(node)
        return index

    def index(self, value: "Value | float") -> int:
        return value.index if isinstance(value, Value) else self.add(("literal", (float(value) + 0.0).hex()))

    def leaf(self, kind: str, position: int) -> "Value":
        return Value(self, self.add((kind, position)))

    def inputs(self, count: int) -> list["Value"]:
        """The next entries of the row."""
        self._inputs += count
        return [self.leaf("input", position) for position in range(self._inputs - count, self._inputs)]

    def apply(self, name: str, *of: int) -> int:
        """The node for a primitive of other nodes, with no work done on a literal 0 or ±1."""
        if name == "multiply" or name == "add":
            first, second = of = of if of[0] <= of[1] else of[::-1]
            if first == ZERO:
                return second if name == "add" else ZERO
            if name == "multiply" and first <= MINUS_ONE:
                return second if first == ONE else self.apply("negative", second)
            if name == "add" and self.nodes[second][0] == "negative":
                return self.apply("subtract", first, self.nodes[second][1])
        elif name == "multiply_add" and min(of) <= MINUS_ONE and (min(of[:2]) <= MINUS_ONE or of[2] == ZERO):
            return self.apply("add", self.apply("multiply", *of[:2]), of[2])
        elif name == "subtract" and ZERO in of:
            return of[0] if of[1] == ZERO else self.apply("negative", of[1])
        elif name == "negative" and of[0] <= MINUS_ONE:
            return (ZERO, MINUS_ONE, ONE)[of[0]]
        elif name == "where" and (of[0] <= MINUS_ONE or of[1] == of[2]):
            return of[2] if of[0] == ZERO else of[1]
        return self.add((name, *of))

    def inner(self, pairs: Sequence[tuple[int, int]]) -> int:
        """The node for a sum of products, each rounded with its sum. Short runs need not wait for one another."""
        total = ZERO
        for start in range(0, len(pairs), _RUN):
            run = ZERO
            for pair in pairs[start : start + _RUN]:
                run = self.apply("multiply_add", *pair, run)
            total = self.apply("add", total, run)
        return total

    def function(self, outputs: Iterable["Value | float"]) -> "Function":
        """Only what the outputs need, with each node close before its first use, so that few wait in registers."""
        wanted, nodes, renamed = [self.index(output) for output in outputs], list[Node](), dict[int, int]()
        waiting = wanted[::-1]
        while waiting:
            if (index := waiting[-1]) not in renamed:
                own = operands(node := self.nodes[index])
                if missing := [operand for operand in own if operand not in renamed]:
                    waiting += missing[::-1]
                    continue
                renamed[index] = len(nodes)
                nodes.append((node[0], *[renamed[operand] for operand in own], *node[1 + len(own) :]))
            waiting.pop()
        return Function(tuple(nodes), tuple(renamed[index] for index in wanted), self._inputs)


def _operator(name: str, reflected: bool = False) -> Any:
    def method(self: "Value", other: Any) -> Any:
        if type(other) is np.ndarray:
            return NotImplemented  # the array applies it to each entry
        graph = self.graph
        pair = (graph.index(other), self.index) if reflected else (self.index, graph.index(other))
        return Value(graph, graph.apply(name, *pair))

    return method


class Value:
    """A node, with arithmetic. A truth counts as 0 or 1."""

    __slots__ = ("graph", "index")

    def __init__(self, graph: Graph, index: int) -> None:
        self.graph, self.index = graph, index

    def then(self, name: str, *others: "Value | float") -> "Value":
        return Value(self.graph, self.graph.apply(name, self.index, *map(self.graph.index, others)))

    def where(self, if_so: "Value | float", otherwise: "Value | float") -> "Value":
        return self.then("where", if_so, otherwise)

    def truth(self) -> "Value":
        """1 where it is not zero, and else 0."""
        primitive = PRIMITIVES.get(self.graph.nodes[self.index][0])
        return self if self.index <= ONE or (primitive and primitive.truth) else self.then("not_equal", 0)

    def lookup(self, beyond: int = 0) -> "Value":
        return Value(self.graph, self.graph.add(("lookup", self.index, beyond)))

    def clip(self, lower: "Value | float", upper: "Value | float") -> "Value":
        return (self < lower).where(lower, (self > upper).where(upper, self))

    __add__ = __radd__ = _operator("add")
    __mul__ = __rmul__ = _operator("multiply")
    __sub__, __rsub__ = _operator("subtract"), _operator("subtract", reflected=True)
    __rtruediv__ = _operator("divide", reflected=True)
    __lt__, __gt__ = _operator("less"), _operator("less", reflected=True)
    __le__, __ge__ = _operator("less_equal"), _operator("less_equal", reflected=True)
    __and__, __or__, equals = _operator("logical_and"), _operator("logical_or"), _operator("equal")

    def __truediv__(self, other: Any) -> "Value":
        return self * (1 / other) if isinstance(other, int) and other.bit_count() == 1 else self.then("divide", other)

    def __pow__(self, power: float) -> "Value":
        """For whole powers, and for ±½."""
        if power < 0:
            return 1 / self**-power
        if power == 0.5:
            return self.then("sqrt")
        if power <= 1:
            return self if power else Value(self.graph, ONE)
        return self ** (power // 2) * self ** (power - power // 2)

    def __neg__(self) -> "Value":
        return self.then("negative")

    def __abs__(self) -> "Value":
        return self.then("absolute")

    def __invert__(self) -> "Value":
        return self.then("logical_not")

    def __bool__(self) -> bool:
        raise TypeError("A value of a graph has no truth until the graph is run.")


@attrs.frozen(eq=False)
class Function:
    """A finished graph: from a row of inputs and a table of numbers, to a row of outputs."""

    nodes: tuple[Node, ...]
    outputs: tuple[int, ...]
    inputs: int

    @functools.cached_property
    def varies(self) -> list[bool]:
        """For each node, whether it depends on the row."""
        found: list[bool] = []
        for node in self.nodes:
            found.append(node[0] == "input" or any(map(found.__getitem__, operands(node))))
        return found

    def inlined(
        self, graph: Graph, inputs: Sequence[Value], start: int, shared: Mapping[int, int] | None = None
    ) -> list[Value]:
        """Its outputs in another graph, whose table holds this one's from `start` on.

        The `shared` numbers are read from other places that hold them too, so that work on them is done once.
        """
        renamed: list[int] = []
        for name, *rest in self.nodes:
            if name in PRIMITIVES:
                renamed.append(graph.apply(name, *[renamed[operand] for operand in rest]))
            elif name == "input":
                renamed.append(graph.index(inputs[rest[0]]))
            elif name == "lookup":
                renamed.append(graph.add((name, renamed[rest[0]], rest[1])))
            elif name == "number" and shared and rest[0] in shared:
                renamed.append(graph.add((name, shared[rest[0]])))
            else:
                renamed.append(graph.add((name, rest[0] if name == "literal" else start + rest[0])))
        return [Value(graph, renamed[output]) for output in self.outputs]
