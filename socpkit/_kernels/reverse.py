"""Reverse-mode differentiation of a graph.

Given outputs fᵢ and weights wᵢ, it adds nodes for the vector–Jacobian product Σ wᵢ ∂fᵢ/∂x. The *adjoint* of a node is
the derivative of Σ wᵢ fᵢ in that node. The sweep goes from the last node to the first, and each adds its adjoint times
its slope to the adjoint of each operand.

Both branches of a `where` are always computed, and the one that is not taken may have an infinite slope, as in
`where(y > 0, log(y), 0)`. Its adjoint is zero, but zero times infinity is NaN. So each product is guarded against that,
unless its slope is known to be finite.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence

from socpkit._kernels.graph import ONE, ZERO, Graph, Value, operands
from socpkit._kernels.primitives import PRIMITIVES, Regularity


def vector_jacobian_product(
    graph: Graph, weighted: Iterable[tuple[Value, Value]], inputs: Sequence[Value], unit: Value | None = None
) -> list[Value]:
    """Return Σ weight ∂output/∂x for each x in `inputs`, over the pairs (output, weight) in `weighted`.

    `unit` is a number of the table, such as the length of a time step. Giving it promises that the whole table is
    finite, and so is everything that is computed from that number alone, such as its root. That saves guards.
    """
    finiteness = _Finiteness(graph, unit)
    # Each node's adjoint is a sum of products, which are collected here as pairs of nodes.
    adjoint_terms: defaultdict[int, list[tuple[int, int]]] = defaultdict(list)
    for output, weight in weighted:
        adjoint_terms[graph.index(output)].append((ONE, graph.index(weight)))

    active = _active_nodes(graph, inputs)
    for index in sorted(active, reverse=True):
        name, *arguments = graph.nodes[index]
        if index not in adjoint_terms or name not in PRIMITIVES:
            continue
        adjoint = graph.inner_product(adjoint_terms[index])
        slope_rule = PRIMITIVES[name].slopes
        assert slope_rule is not None
        slopes = slope_rule(Value(graph, index), *[Value(graph, argument) for argument in arguments])
        for argument, slope in zip(arguments, slopes, strict=True):
            if argument in active:
                adjoint_terms[argument].append(_guarded_factors(graph, adjoint, graph.index(slope), finiteness))
    return [Value(graph, graph.inner_product(adjoint_terms[value.index])) for value in inputs]


def _active_nodes(graph: Graph, inputs: Sequence[Value]) -> set[int]:
    """Return the indices of the inputs, and of the nodes that depend on them through differentiable operations."""
    active = {value.index for value in inputs}
    for index, node in enumerate(graph.nodes):
        primitive = PRIMITIVES.get(node[0])
        if primitive is not None and primitive.slopes is not None and not active.isdisjoint(node[1:]):
            active.add(index)
    return active


def _guarded_factors(graph: Graph, adjoint: int, slope: int, finiteness: "_Finiteness") -> tuple[int, int]:
    """Return two nodes whose product is adjoint × slope, but is zero if a zero adjoint or a false slope blocks it."""
    primitive = PRIMITIVES.get(graph.nodes[slope][0])
    if primitive is not None and primitive.truth:
        # A boolean slope selects. Multiplying by it would let an infinite adjoint through as NaN.
        return ONE, graph.apply("where", slope, adjoint, ZERO)
    if finiteness.is_finite(slope):
        return adjoint, slope
    has_no_effect = graph.apply("equal", adjoint, ZERO)
    return adjoint, graph.apply("where", has_no_effect, ZERO, slope)


class _Finiteness:
    """Tells which nodes are finite wherever the inputs are. It keeps up with the graph as that grows."""

    def __init__(self, graph: Graph, unit: Value | None) -> None:
        self._nodes = graph.nodes
        self._is_table_finite = unit is not None
        self._from_unit_alone = set() if unit is None else {unit.index}
        self._is_finite: list[bool] = []  # for each node that has been classified

    def is_finite(self, index: int) -> bool:
        for unclassified in range(len(self._is_finite), index + 1):
            self._is_finite.append(self._classify(unclassified))
        return self._is_finite[index]

    def _classify(self, index: int) -> bool:
        """Return whether a node is finite, once all the earlier nodes have been classified."""
        node = self._nodes[index]
        arguments = operands(node)
        from_unit = self._from_unit_alone
        reads_unit = not from_unit.isdisjoint(arguments)
        if reads_unit and all(argument in from_unit or self._nodes[argument][0] == "literal" for argument in arguments):
            from_unit.add(index)
        if index in from_unit:
            return True

        if node[0] == "number":
            return self._is_table_finite
        primitive = PRIMITIVES.get(node[0])
        if primitive is not None and primitive.shape is not Regularity.POLYNOMIAL:
            return False
        return all(map(self._is_finite.__getitem__, arguments))
