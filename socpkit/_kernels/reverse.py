"""Exact gradients, by a sweep of the graph from its outputs back to its inputs."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

from socpkit._kernels.graph import ONE, ZERO, Graph, Value, operands
from socpkit._kernels.primitives import PRIMITIVES, Shape


def pulled_back(
    graph: Graph, weighted: Iterable[tuple[Value, Value]], inputs: Sequence[Value], unit: Value | None = None
) -> list[Value]:
    """The derivatives in the `inputs` of the sum of the products of the pairs (output, weight).

    A `unit` promises that the table is finite, and so is all that is worked out from that number alone.
    That saves guards.
    """
    terms, tame = defaultdict[int, list[tuple[int, int]]](list), _Tame(graph, unit)  # of each node's adjoint
    for output, weight in weighted:
        terms[graph.index(output)].append((ONE, graph.index(weight)))
    moving = {value.index for value in inputs}
    for index, node in enumerate(graph.nodes):
        if node[0] in PRIMITIVES and PRIMITIVES[node[0]].slopes and not moving.isdisjoint(node[1:]):
            moving.add(index)
    for index in sorted(moving, reverse=True):
        name, *own = graph.nodes[index]
        if index not in terms or name not in PRIMITIVES:
            continue
        adjoint, rule = graph.inner(terms[index]), PRIMITIVES[name].slopes
        assert rule is not None
        slopes = rule(Value(graph, index), *[Value(graph, operand) for operand in own])
        for operand, slope in zip(own, slopes, strict=True):
            if operand in moving:
                terms[operand].append(_factors(graph, adjoint, graph.index(slope), tame))
    return [Value(graph, graph.inner(terms[value.index])) for value in inputs]


def _factors(graph: Graph, adjoint: int, slope: int, tame: "_Tame") -> tuple[int, int]:
    """What has no effect gets no gradient, even where its own slope is not finite, as in a `where`'s dead branch."""
    if (primitive := PRIMITIVES.get(graph.nodes[slope][0])) and primitive.truth:
        return ONE, graph.apply("where", slope, adjoint, ZERO)
    return adjoint, slope if tame(slope) else graph.apply("where", graph.apply("equal", adjoint, ZERO), ZERO, slope)


class _Tame:
    """Whether a node is finite wherever the inputs are."""

    def __init__(self, graph: Graph, unit: Value | None) -> None:
        self._nodes, self._found = graph.nodes, list[bool]()
        self._of_unit = set() if unit is None else {unit.index}

    def __call__(self, index: int) -> bool:
        nodes, found, of_unit = self._nodes, self._found, self._of_unit
        for at, node in enumerate(nodes[len(found) : index + 1], len(found)):
            own = operands(node)
            if not of_unit.isdisjoint(own) and all(each in of_unit or nodes[each][0] == "literal" for each in own):
                of_unit.add(at)
            primitive = PRIMITIVES.get(node[0])
            keeps = primitive.shape is Shape.POLYNOMIAL if primitive else bool(of_unit) or node[0] != "number"
            found.append(at in of_unit or (keeps and all(map(found.__getitem__, own))))
        return found[index]
