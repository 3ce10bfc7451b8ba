"""Arithmetic on one row of numbers, recorded as a graph.

A `Graph` hands out symbolic `Value` objects, and each operation on those adds a node to it. Equal nodes are stored
once, and operations on a literal 0 or ±1 are simplified away. `Graph.function` then extracts a `Function`, which can be
compiled. For example, this is (a, b) ↦ c a + b, where c is read at run time from a *table* that all rows share:

    graph = Graph()
    a, b = graph.inputs(2)
    function = graph.function([graph.leaf("number", 0) * a + b])

A node is a tuple, and is referred to by its index in the list of nodes. The kinds are:

    (name, *operands)    a primitive operation, such as "add", on earlier nodes
    ("input", i)         entry i of the row
    ("number", i)        entry i of the table
    ("place", i)         i itself, as an address for a "lookup", which moves with the table's layout
    ("literal", hex)     a number that is part of the code, as written by `float.hex`
    ("lookup", node, i)  the entry of the table that lies i beyond the address which that node gives
"""

import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import attrs
import numpy as np

from socpkit._kernels.primitives import PRIMITIVES

Node: TypeAlias = tuple[Any, ...]

# Every graph starts with these three literals. So `index <= MINUS_ONE` asks whether a node is one of them.
ZERO = 0
ONE = 1
MINUS_ONE = 2

# A long sum is cut into chains of this many terms, which the processor can run side by side.
_TERMS_PER_CHAIN = 8


def operands(node: Node) -> Node:
    """Return the indices of the nodes that a node reads."""
    if node[0] in PRIMITIVES:
        return node[1:]
    if node[0] == "lookup":
        return node[1:2]
    return ()


class Graph:
    """A growing list of `nodes`, in which each comes after its operands and none is repeated."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self._index_of_node: dict[Node, int] = {}
        self._input_count = 0
        for literal in (0, 1, -1):
            self.index(literal)

    def add(self, node: Node) -> int:
        """Return the index of a node, and append the node if it is new."""
        index = self._index_of_node.get(node)
        if index is None:
            index = len(self.nodes)
            self._index_of_node[node] = index
            self.nodes.append(node)
        return index

    def index(self, value: "Value | float") -> int:
        """Return the index of a value's node. A plain number becomes a literal."""
        if isinstance(value, Value):
            return value.index
        return self.add(("literal", (float(value) + 0.0).hex()))  # Adding zero turns -0.0 into 0.0.

    def leaf(self, kind: str, position: int) -> "Value":
        """Return the value of an "input", a "number" or a "place"."""
        return Value(self, self.add((kind, position)))

    def inputs(self, count: int) -> list["Value"]:
        """Make the row longer by `count` entries, and return their values."""
        first = self._input_count
        self._input_count += count
        return [self.leaf("input", position) for position in range(first, first + count)]

    def apply(self, name: str, *arguments: int) -> int:
        """Return the index of a primitive applied to other nodes, with no work done on a literal 0 or ±1."""
        if name == "multiply":
            return self._product(*arguments)
        if name == "add":
            return self._sum(*arguments)
        if name == "multiply_add":
            first, second, addend = arguments
            if first <= MINUS_ONE or second <= MINUS_ONE or addend == ZERO:
                return self._sum(self._product(first, second), addend)
        elif name == "subtract":
            first, second = arguments
            if second == ZERO:
                return first
            if first == ZERO:
                return self.apply("negative", second)
        elif name == "negative":
            if arguments[0] <= MINUS_ONE:
                return {ZERO: ZERO, ONE: MINUS_ONE, MINUS_ONE: ONE}[arguments[0]]
        elif name == "where":
            condition, if_true, if_false = arguments
            if condition == ZERO:
                return if_false
            if condition <= MINUS_ONE or if_true == if_false:
                return if_true
        return self.add((name, *arguments))

    def _product(self, first: int, second: int) -> int:
        """Return the index of a product. Its operands are sorted, so that a b and b a are one node."""
        if first > second:
            return self._product(second, first)
        if first == ZERO:
            return ZERO
        if first == ONE:
            return second
        if first == MINUS_ONE:
            return self.apply("negative", second)
        return self.add(("multiply", first, second))

    def _sum(self, first: int, second: int) -> int:
        """Return the index of a sum. Its operands are sorted, so that a + b and b + a are one node."""
        if first > second:
            return self._sum(second, first)
        if first == ZERO:
            return second
        if self.nodes[second][0] == "negative":
            return self.apply("subtract", first, self.nodes[second][1])
        return self.add(("add", first, second))

    def inner_product(self, pairs: Sequence[tuple[int, int]]) -> int:
        """Return the index of the inner product Σ a b, over pairs of nodes (a, b), by fused multiply-adds."""
        total = ZERO
        for start in range(0, len(pairs), _TERMS_PER_CHAIN):
            chain = ZERO
            for first, second in pairs[start : start + _TERMS_PER_CHAIN]:
                chain = self.apply("multiply_add", first, second, chain)
            total = self._sum(total, chain)
        return total

    def function(self, outputs: Iterable["Value | float"]) -> "Function":
        """Return the function with these outputs, which has only the nodes that they need.

        The nodes are put in depth-first order. So each comes shortly before its first use, and few wait in registers.
        """
        output_indices = [self.index(output) for output in outputs]
        nodes: list[Node] = []
        new_index: dict[int, int] = {}
        stack = output_indices[::-1]
        while stack:
            index = stack[-1]
            if index not in new_index:
                node = self.nodes[index]
                node_operands = operands(node)
                missing = [operand for operand in node_operands if operand not in new_index]
                if missing:
                    stack += missing[::-1]
                    continue
                new_index[index] = len(nodes)
                new_operands = [new_index[operand] for operand in node_operands]
                nodes.append((node[0], *new_operands, *node[1 + len(node_operands) :]))
            stack.pop()
        return Function(tuple(nodes), tuple(new_index[index] for index in output_indices), self._input_count)


def _operator(name: str, reflected: bool = False) -> Any:
    """Return a method of `Value` that applies a binary primitive. If `reflected`, `self` is its second argument."""

    def method(self: "Value", other: Any) -> Any:
        if type(other) is np.ndarray:
            return NotImplemented  # The array then applies the operator to each of its entries.
        graph = self.graph
        if reflected:
            return Value(graph, graph.apply(name, graph.index(other), self.index))
        return Value(graph, graph.apply(name, self.index, graph.index(other)))

    return method


class Value:
    """A symbolic number: node `index` of `graph`, with Python's operators.

    Comparisons give booleans, which count as 0 or 1, and `&`, `|` and `~` combine those. Equality is the method
    `equals`, since `==` keeps its usual meaning.
    """

    __slots__ = ("graph", "index")

    def __init__(self, graph: Graph, index: int) -> None:
        self.graph = graph
        self.index = index

    def apply(self, name: str, *others: "Value | float") -> "Value":
        """Apply the named primitive, with this value as its first argument."""
        return Value(self.graph, self.graph.apply(name, self.index, *map(self.graph.index, others)))

    def where(self, if_true: "Value | float", if_false: "Value | float") -> "Value":
        """Select one of two values, with this one as the condition."""
        return self.apply("where", if_true, if_false)

    def truth(self) -> "Value":
        """Return 1 where this value is not zero, and 0 where it is."""
        primitive = PRIMITIVES.get(self.graph.nodes[self.index][0])
        is_boolean = self.index in (ZERO, ONE) or (primitive is not None and primitive.truth)  # as a comparison is
        return self if is_boolean else self.apply("not_equal", 0)

    def lookup(self, beyond: int = 0) -> "Value":
        """Return the table's entry at this address plus `beyond`. The address is rounded down, and kept in range."""
        return Value(self.graph, self.graph.add(("lookup", self.index, beyond)))

    def clip(self, lower: "Value | float", upper: "Value | float") -> "Value":
        """Return the nearest value between the bounds. NaN stays NaN."""
        return (self < lower).where(lower, (self > upper).where(upper, self))

    __add__ = _operator("add")
    __radd__ = _operator("add")
    __sub__ = _operator("subtract")
    __rsub__ = _operator("subtract", reflected=True)
    __mul__ = _operator("multiply")
    __rmul__ = _operator("multiply")
    __rtruediv__ = _operator("divide", reflected=True)
    __lt__ = _operator("less")
    __gt__ = _operator("less", reflected=True)
    __le__ = _operator("less_equal")
    __ge__ = _operator("less_equal", reflected=True)
    __and__ = _operator("logical_and")
    __or__ = _operator("logical_or")
    equals = _operator("equal")

    def __truediv__(self, other: Any) -> "Value":
        is_power_of_two = isinstance(other, int) and other.bit_count() == 1
        if is_power_of_two:
            return self * (1 / other)  # This is exact, and faster.
        return self.apply("divide", other)

    def __pow__(self, power: float) -> "Value":
        """Return a power by repeated multiplication. `power` must be an integer or ±½."""
        if power < 0:
            return 1 / self**-power
        if power == 0:
            return Value(self.graph, ONE)
        if power == 0.5:
            return self.apply("sqrt")
        if power == 1:
            return self
        if power != int(power):
            raise ValueError(f"A symbolic value takes only a whole power or ±1/2, not {power}.")
        half = power // 2
        return self**half * self ** (power - half)

    def __neg__(self) -> "Value":
        return self.apply("negative")

    def __abs__(self) -> "Value":
        return self.apply("absolute")

    def __invert__(self) -> "Value":
        return self.apply("logical_not")

    def __bool__(self) -> bool:
        raise TypeError("A value of a graph has no truth until the graph is run.")


@attrs.frozen(eq=False)
class Function:
    """A finished graph, which maps a row of inputs and a table of numbers to a row of outputs."""

    nodes: tuple[Node, ...]
    outputs: tuple[int, ...]  # the index of each output's node
    inputs: int  # the length of the row

    @functools.cached_property
    def varies(self) -> list[bool]:
        """For each node, whether it depends on the row."""
        varies: list[bool] = []
        for node in self.nodes:
            varies.append(node[0] == "input" or any(map(varies.__getitem__, operands(node))))
        return varies

    def inlined(
        self, graph: Graph, inputs: Sequence[Value], start: int, shared: Mapping[int, int] | None = None
    ) -> list[Value]:
        """Copy this function into another graph, applied to `inputs`, and return its outputs there.

        That graph's table holds this function's table from the address `start` on. `shared` maps some addresses in this
        function's table to other addresses in that one, which hold the same numbers and are read instead. Several
        copies of the function then share the work that depends on those numbers alone.
        """
        new_indices: list[int] = []
        for name, *fields in self.nodes:
            if name in PRIMITIVES:
                index = graph.apply(name, *[new_indices[operand] for operand in fields])
            elif name == "input":
                index = graph.index(inputs[fields[0]])
            elif name == "lookup":
                index = graph.add((name, new_indices[fields[0]], fields[1]))
            elif name == "literal":
                index = graph.add((name, fields[0]))
            elif name == "number" and shared is not None and fields[0] in shared:
                index = graph.add((name, shared[fields[0]]))
            else:  # a number or a place
                index = graph.add((name, start + fields[0]))
            new_indices.append(index)
        return [Value(graph, new_indices[output]) for output in self.outputs]
