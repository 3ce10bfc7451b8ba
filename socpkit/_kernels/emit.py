"""Write a function's graph as a whole module of LLVM's text.

The module's entry point is `kernel(tile, offsets, rows, table, size)`. The *tile* is a block of memory with one *entry*
for each input, each output and each value that passes between stages. An entry is a run of floats, one for each row,
and `offsets` says how many vectors into the tile each one starts. The kernel loops over the rows, a vector of a few
*lanes* at a time. `table` holds the `size` numbers that all rows share.

A long function has several stages, each of which is such a loop and then calls the next. A primitive that is too long
to write out at each use, such as `exp`, is defined once as a function `@vector.name`. In the text here, V stands for
the type of a vector of floats.
"""

import functools
from collections.abc import Sequence

from socpkit._kernels.graph import Function, Graph
from socpkit._kernels.instructions import InstructionWriter, expand_types
from socpkit._kernels.primitives import PRIMITIVES, Regularity
from socpkit._kernels.stages import Stage

# LLVM's own functions that the primitives call, with the number of arguments of each.
_INTRINSICS = {"sqrt": 1, "fabs": 1, "floor": 1, "rint": 1, "fmuladd": 3}

_PARAMETERS = "(V* noalias %tile, i64* noalias %offsets, i64 %rows, double* noalias %table, i64 %size)"

_ENTRY_POINTER = """getelementptr i64, i64* %offsets, i64 {0}
load i64, i64* %t0
getelementptr V, V* %row, i64 %t1"""

# `%at` counts vectors. The last one may reach beyond `%rows`, into spare room of the tile.
_LOOP = """start:
{before_loop}
br label %loop
loop:
%at = phi i64 [0, %start], [%next, %last]
%row = getelementptr V, V* %tile, i64 %at
{body}
br label %last
last:
%next = add i64 %at, 1
%done = mul i64 %next, {lanes}
%more = icmp slt i64 %done, %rows
br i1 %more, label %loop, label %end
end:"""


def module_text(function: Function, stages: Sequence[Stage], lanes: int) -> str:
    """Return the module for a function."""
    parameters = expand_types(_PARAMETERS, lanes)
    hoisted = _nodes_to_hoist(function) if len(stages) == 1 else []
    definitions = []
    called: list[str] = []
    for position, stage in enumerate(stages):
        loop, calls = _stage_loop(function, stage, lanes, hoisted)
        name = "kernel" if position == 0 else f"stage{position}"
        is_last = position == len(stages) - 1
        next_call = "" if is_last else f"call void @stage{position + 1}{parameters}"
        definitions.append(f"define void @{name}{parameters} nounwind {{\n{loop}\n{next_call}\nret void\n}}")
        called += sorted(calls.difference(called))

    # The list grows while it is read, since one primitive may call another.
    for name in called:
        definition, calls = _vector_function(name, lanes)
        definitions.append(definition)
        called += sorted(calls.difference(called))

    for name, arguments in _INTRINSICS.items():
        argument_types = ", ".join(["V"] * arguments)
        definitions.append(expand_types(f"declare V @llvm.{name}.vNf64({argument_types})", lanes))
    return "\n".join(definitions)


def single_precision_module_text(function: Function, stages: Sequence[Stage], lanes: int) -> str:
    """Return the module for a function on 32-bit floats, of which a vector holds twice `lanes`.

    The function may use only plain arithmetic and whole literals, since the other primitives assume 64 bits.
    """
    return module_text(function, stages, 2 * lanes).replace("double", "float").replace("f64", "f32")


def _nodes_to_hoist(function: Function) -> list[int]:
    """Return the nodes to compute once, before the loop: those that are the same for all rows and slow to compute."""
    return [
        index
        for index, (node, varies) in enumerate(zip(function.nodes, function.varies, strict=True))
        if not varies and node[0] in PRIMITIVES and PRIMITIVES[node[0]].shape is not Regularity.POLYNOMIAL
    ]


def _stage_loop(function: Function, stage: Stage, lanes: int, hoisted: list[int]) -> tuple[str, set[str]]:
    """Return the text of one stage's loop, and the primitives that it calls.

    An output that is a `rare_where` first gets its usual branch. Only if its condition holds in some lane does the code
    go on to compute the rare branch, and store the true result.
    """

    def pointer_to(entry: int) -> str:
        return writer.write(_ENTRY_POINTER, entry)

    def load(entry: int) -> str:
        return writer.write("load V, V* {0}, align 32", pointer_to(entry))

    def store(entry: int, index: int) -> None:
        template = expand_types("store V {0}, V* {1}, align 32", lanes)
        writer.lines.append(template.format(writer.as_float(index), pointer_to(entry)))

    writer = InstructionWriter(function, lanes, load, stage.reads)
    for index in hoisted:
        writer.as_float(index)
    body_start = len(writer.lines)

    rare_conditions = {}
    for entry, index in stage.writes.items():
        if function.nodes[index][0] == "rare_where":
            _, condition, _, usual_branch = function.nodes[index]
            rare_conditions[entry] = condition
            store(entry, usual_branch)
        else:
            store(entry, index)
    if rare_conditions:
        is_needed = writer.any_lane(set(rare_conditions.values()))
        writer.lines.append(f"br i1 {is_needed}, label %rare, label %last\nrare:")
        for entry in rare_conditions:
            store(entry, stage.writes[entry])

    before_loop = "\n".join(writer.lines[:body_start])
    body = "\n".join(writer.lines[body_start:])
    return expand_types(_LOOP, lanes).format(before_loop=before_loop, body=body, lanes=lanes), writer.calls


@functools.cache
def _vector_function(name: str, lanes: int) -> tuple[str, set[str]]:
    """Return the definition of `@vector.name` for a primitive, and the primitives that it calls in turn."""
    primitive = PRIMITIVES[name]
    argument_count = getattr(primitive.compute, "nin", 1)
    graph = Graph()
    outputs = [primitive.code(*graph.inputs(argument_count))] if callable(primitive.code) else []
    function = graph.function(outputs)
    writer = InstructionWriter(function, lanes, read_entry=lambda position: f"%x{position}", stored={})
    if callable(primitive.code):
        declaration = ""
        result = writer.as_float(function.outputs[0])
    else:
        declaration = f"declare double @{primitive.code}({', '.join(['double'] * argument_count)})"
        result = _call_for_each_lane(writer, primitive.code, argument_count, lanes)

    parameters = ", ".join(f"V %x{position}" for position in range(argument_count))
    opening = expand_types(f"define internal V @vector.{name}({parameters}) nounwind {{", lanes)
    closing = expand_types(f"ret V {result}\n}}", lanes)
    return "\n".join([declaration, opening, *writer.lines, closing]), writer.calls


def _call_for_each_lane(writer: InstructionWriter, c_function: str, argument_count: int, lanes: int) -> str:
    """Write a call of a C function on each lane of the vectors `%x0`, `%x1`, …, and return the vector of results."""
    result = "undef"
    for lane in range(lanes):
        scalars = [
            writer.write("extractelement V %x{0}, i32 {1}", position, lane) for position in range(argument_count)
        ]
        arguments = ", ".join(f"double {scalar}" for scalar in scalars)
        value = writer.write("call double @{0}({1})", c_function, arguments)
        result = writer.write("insertelement V {0}, double {1}, i32 {2}", result, value, lane)
    return result
