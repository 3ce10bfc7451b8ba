"""Exact gradients, by a sweep of the graph from its outputs back to its inputs."""

from collections.abc import Iterable, Sequence

from socpkit._kernels.graph import MINUS_ONE, ZERO, Graph, Value, operands
from socpkit._kernels.primitives import PRIMITIVES, Shape


def pulled_back(graph: Graph, weighted: Iterable[tuple[Value, Value]], inputs: Sequence[Value]) -> list[Value]:
    """The derivatives in the `inputs` of the sum of the products of the pairs (output, weight)."""
    adjoints: dict[int, Value] = {}
    zero, tame = Value(graph, ZERO), _Tame(graph)
    for output, weight in weighted:
        index = graph.index(output)
        adjoints[index] = adjoints.get(index, zero) + weight
    moving = {value.index for value in inputs}
    for index, node in enumerate(graph.nodes):
        if node[0] in PRIMITIVES and PRIMITIVES[node[0]].slopes and not moving.isdisjoint(node[1:]):
            moving.add(index)
    for index in sorted(moving, reverse=True):
        name, *own = graph.nodes[index]
        if index not in adjoints or name not in PRIMITIVES:
            continue
        adjoint, rule = adjoints[index], PRIMITIVES[name].slopes
        assert rule is not None
        slopes = rule(Value(graph, index), *(Value(graph, operand) for operand in own))
        for operand, slope in zip(own, map(graph.index, slopes), strict=True):
            if operand in moving:
                adjoints[operand] = _added(adjoints.get(operand, zero), adjoint, Value(graph, slope), tame)
    return [adjoints.get(value.index, zero) for value in inputs]


def _added(total: Value, adjoint: Value, slope: Value, tame: "_Tame") -> Value:
    """What has no effect gets no gradient, even where its own slope is not finite, as in a `where`'s dead branch."""
    name = slope.graph.nodes[slope.index][0]
    if slope.index == MINUS_ONE:
        return total - adjoint
    if name in PRIMITIVES and PRIMITIVES[name].truth:
        return total + slope.where(adjoint, 0)
    return total + (adjoint * slope if tame(slope.index) else adjoint.equals(0).where(0, adjoint * slope))


class _Tame:
    """Whether a node is finite wherever the inputs are."""

    def __init__(self, graph: Graph) -> None:
        self._nodes, self._found = graph.nodes, list[bool]()

    def __call__(self, index: int) -> bool:
        for node in self._nodes[len(self._found) : index + 1]:
            primitive = PRIMITIVES.get(node[0])
            keeps = primitive is None or primitive.shape is Shape.POLYNOMIAL
            self._found.append(keeps and all(self._found[operand] for operand in operands(node)))
        return self._found[index]
