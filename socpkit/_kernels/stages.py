"""A long function, cut into stages. Each runs over a whole tile before the next, while its code is in the cache."""

import itertools
from typing import NamedTuple

from socpkit._kernels.graph import Function, operands

_STAGE = 800  # operations, whose instructions a processor can keep decoded
_FEWEST_STAGES = 5  # with fewer, what they hand on costs more to compile than they save


class Stage(NamedTuple):
    """A tile holds the function's inputs, then its outputs, and then what the stages hand on."""

    reads: dict[int, int]  # the entry that holds each node of the earlier stages
    writes: dict[int, int]  # the node for each entry


def stages(function: Function) -> list[Stage]:
    nodes, outputs = function.nodes, dict(enumerate(function.outputs, function.inputs))
    work = [index for index, node in enumerate(nodes) if operands(node)]
    if len(work) < _FEWEST_STAGES * _STAGE or any(node[0] == "seldom" for node in nodes):  # that must see all it skips
        return [Stage({}, outputs)]
    stage_of = {index: position // _STAGE for position, index in enumerate(work)}
    last_use = {operand: stage_of[index] for index in work for operand in operands(nodes[index])}
    fresh, free, held, found = itertools.count(function.inputs + len(outputs)), list[int](), dict[int, int](), []
    for stage, start in enumerate(range(0, len(work), _STAGE)):
        handed_on = [index for index in work[start : start + _STAGE] if last_use.get(index, stage) > stage]
        writes = {free.pop() if free else next(fresh): index for index in handed_on}
        own = {entry: index for entry, index in outputs.items() if stage_of.get(index, 0) == stage}
        found.append(Stage(held, dict(sorted((writes | own).items(), key=lambda pair: pair[1]))))
        free += [entry for index, entry in held.items() if last_use[index] == stage]
        held = {index: entry for index, entry in held.items() if last_use[index] > stage}
        held |= {index: entry for entry, index in writes.items()}
    return found
