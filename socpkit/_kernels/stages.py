"""Cut a long function into stages, so that its machine code stays in the processor's cache of instructions.

Machine code works on a *tile*: a block of memory with one *entry* for each input and each output, which holds that
number for some hundreds of rows. Each stage loops over all those rows before the next stage starts. A value that a
later stage needs is passed through a further entry of the tile, which is reused once its last reader has run.
"""

import itertools
from typing import NamedTuple

from socpkit._kernels.graph import Function, operands

# A processor can keep the instructions of about this many operations decoded.
_OPERATIONS_PER_STAGE = 800
# With fewer stages than this, passing values between them costs more than it saves.
_MIN_STAGES = 10


class Stage(NamedTuple):
    """What one stage reads from the tile and writes to it. It computes whatever its writes need.

    The tile's entries are the function's inputs, then its outputs, and then the values that pass between stages.
    """

    reads: dict[int, int]  # from each node that an earlier stage has computed, to its entry
    writes: dict[int, int]  # from each entry that this stage fills, to its node


def stages(function: Function) -> list[Stage]:
    """Return the stages of a function, in the order in which they run. Most functions have just one."""
    nodes = function.nodes
    output_writes = dict(enumerate(function.outputs, start=function.inputs))
    operations = [index for index, node in enumerate(nodes) if operands(node)]
    # A `rare_where` can skip the work of its rare branch only if that is all in its own stage.
    has_rare_branch = any(node[0] == "rare_where" for node in nodes)
    if len(operations) < _MIN_STAGES * _OPERATIONS_PER_STAGE or has_rare_branch:
        return [Stage(reads={}, writes=output_writes)]

    stage_of = {index: position // _OPERATIONS_PER_STAGE for position, index in enumerate(operations)}
    last_reader = {operand: stage_of[index] for index in operations for operand in operands(nodes[index])}
    new_entries = itertools.count(function.inputs + len(function.outputs))
    free_entries: list[int] = []
    live: dict[int, int] = {}  # from each node that is waiting for a later stage, to its entry
    planned = []
    for stage, start in enumerate(range(0, len(operations), _OPERATIONS_PER_STAGE)):
        passed_on = {}
        for index in operations[start : start + _OPERATIONS_PER_STAGE]:
            if last_reader.get(index, stage) > stage:
                entry = free_entries.pop() if free_entries else next(new_entries)
                passed_on[entry] = index
        # An output that is no operation, such as an input or a literal, is written by the first stage.
        outputs = {entry: index for entry, index in output_writes.items() if stage_of.get(index, 0) == stage}
        writes_in_node_order = sorted((passed_on | outputs).items(), key=lambda write: write[1])
        planned.append(Stage(reads=live, writes=dict(writes_in_node_order)))

        free_entries += [entry for index, entry in live.items() if last_reader[index] == stage]
        live = {index: entry for index, entry in live.items() if last_reader[index] > stage}
        live |= {index: entry for entry, index in passed_on.items()}
    return planned
