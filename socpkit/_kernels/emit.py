"""A function as LLVM's text: a loop over a tile, with straight-line vector code for a few rows at a time.

Pointers are written with their types, which old versions of LLVM need and new ones accept.
"""

import functools
import re
import struct
from collections.abc import Callable, Mapping, Sequence

from socpkit._kernels.graph import Function, Graph, operands
from socpkit._kernels.primitives import PRIMITIVES
from socpkit._kernels.stages import Stage

C_FUNCTIONS = tuple(each.code for each in PRIMITIVES.values() if isinstance(each.code, str) and " " not in each.code)

_ELEMENTS = {"V": "double", "I": "i64", "J": "i32", "B": "i1"}
_INTRINSICS = {"sqrt": 1, "fabs": 1, "floor": 1, "rint": 1, "fmuladd": 3}
_ARGUMENTS = "(V* noalias %tile, i64 %rows, double* noalias %table, i64 %size)"
_LOOP = """start:
{0}
br label %loop
loop:
%at = phi i64 [0, %start], [%next, %last]
%row = getelementptr V, V* %tile, i64 %at
{1}
br label %last
last:
%next = add i64 %at, 1
%done = mul i64 %next, {2}
%more = icmp slt i64 %done, %rows
br i1 %more, label %loop, label %end
end:"""


@functools.cache
def typed(code: str, lanes: int) -> str:
    """With our short names for vectors written out."""
    code = re.sub(
        r"all\((.*?)\)", lambda match: f"<{', '.join([match[1]] * lanes)}>", code.replace("vNf", f"v{lanes}f")
    )
    return re.sub(r"\b[VIJB]\b", lambda match: f"<{lanes} x {_ELEMENTS[match[0]]}>", code)


@functools.cache
def _templates(code: str, lanes: int) -> list[str]:
    return re.sub(r"%(t\d)", r"%v{\1}", typed(code, lanes)).split("\n")


def module(function: Function, stages: Sequence[Stage], tile: int, lanes: int) -> str:
    """Each entry fills `tile` floats of the memory that the kernel is given."""
    parts, waiting, arguments = list[str](), list[str](), typed(_ARGUMENTS, lanes)
    for position, stage in enumerate(stages):
        text, calls = _loop(function, stage, tile, lanes, _dear_and_shared(function) if len(stages) == 1 else [])
        name, following = (f"stage{at}" if at else "kernel" for at in (position, position + 1))
        onward = f"call void @{following}{arguments}" * (position + 1 < len(stages))
        parts.append(f"define void @{name}{arguments} nounwind {{\n{text}\n{onward}\nret void\n}}")
        waiting += sorted(calls - {*waiting})
    for name in waiting:
        text, calls = _helper(name, lanes)
        parts.append(text)
        waiting += sorted(calls - {*waiting})
    parts += (typed(f"declare V @llvm.{name}.vNf64({', '.join('V' * n)})", lanes) for name, n in _INTRINSICS.items())
    return "\n".join(parts)


def _loop(function: Function, stage: Stage, tile: int, lanes: int, before: list[int]) -> tuple[str, set[str]]:
    """Its text, and the primitives that it calls. Some nodes are worked out `before` it starts.

    An output that is `seldom` its first branch gets its second, unless some lane needs the first worked out.
    """
    body = _Body(function, lanes, lambda entry: body.add("load V, V* {0}, align 32", slot(entry)), stage.reads)

    def slot(entry: int) -> str:
        return body.add("getelementptr V, V* %row, i64 {0}", entry * tile // lanes)

    def store(entry: int, node: int) -> None:
        body.lines.append(typed("store V {0}, V* {1}, align 32", lanes).format(body.number(node), slot(entry)))

    for index in before:
        body.number(index)
    shared, hoisted, nodes = "\n".join(body.lines), len(body.lines), function.nodes
    rare = {entry: nodes[output] for entry, output in stage.writes.items() if nodes[output][0] == "seldom"}
    for entry, output in stage.writes.items():
        store(entry, rare[entry][3] if entry in rare else output)
    if rare:
        body.leave_unless({node[1] for node in rare.values()})
    for entry in rare:
        store(entry, stage.writes[entry])
    return typed(_LOOP, lanes).format(shared, "\n".join(body.lines[hoisted:]), lanes), body.calls


def _dear_and_shared(function: Function) -> list[int]:
    """The nodes that are worth working out before the loop: the same for all rows, and slower than a load."""
    primitives, varies = (PRIMITIVES.get(node[0]) for node in function.nodes), function.varies
    return [index for index, primitive in enumerate(primitives) if primitive and primitive.shape and not varies[index]]


@functools.cache
def _helper(name: str, lanes: int) -> tuple[str, set[str]]:
    """The definition of a primitive that is called, and the names of those that it calls in turn."""
    primitive, graph = PRIMITIVES[name], Graph()
    count = getattr(primitive.compute, "nin", 1)
    if callable(primitive.code):
        body = _Body(graph.function([primitive.code(*graph.inputs(count))]), lanes, "%x{}".format, {})
        result, declared = body.number(body.function.outputs[0]), ""
    else:
        body, result = _Body(graph.function([]), lanes, str, {}), "undef"
        declared = f"declare double @{primitive.code}({', '.join(['double'] * count)})"
        for lane in range(lanes):
            scalars = (f"double {body.add('extractelement V %x{0}, i32 {1}', at, lane)}" for at in range(count))
            value = body.add("call double @{0}({1})", primitive.code, ", ".join(scalars))
            result = body.add("insertelement V {0}, double {1}, i32 {2}", result, value, lane)
    head = f"define internal V @vector.{name}({', '.join(f'V %x{at}' for at in range(count))}) nounwind {{"
    return "\n".join([declared, typed(head, lanes), *body.lines, typed(f"ret V {result}", lanes), "}"]), body.calls


class _Body:
    """Writes each node when it is first asked for. The inputs, and the nodes that are `held`, it reads by entry."""

    def __init__(self, function: Function, lanes: int, read: Callable[[int], str], held: Mapping[int, int]) -> None:
        self.function, self._lanes, self._read, self._held = function, lanes, read, held
        self.lines: list[str] = []
        self.calls: set[str] = set()
        self._names: dict[int, str] = {}
        self._truths: set[int] = set()
        self._places: dict[int, list[str]] = {}

    @functools.cached_property
    def _reach(self) -> dict[int, int]:
        """How far beyond each place the look-ups go."""
        return dict(sorted(node[1:] for node in self.function.nodes if node[0] == "lookup"))

    def add(self, code: str, *arguments: object) -> str:
        """Write instructions, and give the name of the last one's result."""
        first = len(self.lines)
        for template in _templates(code, self._lanes):
            name = f"%v{len(self.lines)}"
            self.lines.append(f"{name} = {template.format(*arguments, t0=first, t1=first + 1, t2=first + 2)}")
        return name

    def number(self, index: int) -> str:
        waiting, nodes = [index], self.function.nodes
        while index not in self._names:
            if waiting[-1] in self._held:
                self._names[waiting[-1]] = self._read(self._held[waiting[-1]])
                waiting.pop()
            elif missing := [operand for operand in operands(nodes[waiting[-1]]) if operand not in self._names]:
                waiting.append(missing[0])
            else:
                ready = waiting.pop()
                self._names[ready] = self._written(ready, *nodes[ready])
        if index in self._truths:
            return self.add("select B {0}, V all(double 1.0), V zeroinitializer", self._names[index])
        return self._names[index]

    def leave_unless(self, conditions: set[int]) -> None:
        """What follows is skipped, where none of them holds in any lane."""
        anywhere = "false"
        for condition in sorted(conditions):
            self.number(condition)
            for lane in range(self._lanes):
                anywhere = self.add(
                    "extractelement B {0}, i32 {1}\nor i1 %t0, {2}", self._truth(condition), lane, anywhere
                )
        self.lines.append(f"br i1 {anywhere}, label %rare, label %last\nrare:")

    def _truth(self, index: int) -> str:
        name = self._names[index]
        return name if index in self._truths else self.add("fcmp une V {0}, zeroinitializer", name)

    def _written(self, index: int, name: str, *own: int) -> str:
        if (primitive := PRIMITIVES.get(name)) is None:
            return self._leaf(name, *own)
        arguments = [*map(self._truth, own[: primitive.conditions]), *map(self.number, own[primitive.conditions :])]
        if primitive.truth:
            self._truths.add(index)
        if isinstance(primitive.code, str) and " " in primitive.code:
            return self.add(primitive.code, *arguments)
        self.calls.add(name)
        return self.add(f"call V @vector.{name}({', '.join(f'V {{{at}}}' for at in range(len(own)))})", *arguments)

    def _leaf(self, name: str, first: int, beyond: int = 0) -> str:
        if name == "input":
            return self._read(first)
        if name == "number":
            return self._spread(self._entry("%table", first))
        if name != "lookup":
            bits = struct.pack(">d", float.fromhex(str(first)) if name == "literal" else first).hex()
            return f"<{', '.join([f'double 0x{bits}'] * self._lanes)}>"
        result = "undef"
        for lane, place in enumerate(self._place(first)):
            result = self.add("insertelement V {0}, double {1}, i32 {2}", result, self._entry(place, beyond), lane)
        return result

    def _entry(self, start: str, beyond: int) -> str:
        return self.add("getelementptr double, double* {0}, i64 {1}\nload double, double* %t0", start, beyond)

    def _spread(self, scalar: str) -> str:
        return self.add(
            "insertelement V undef, double {0}, i32 0\nshufflevector V %t0, V undef, J zeroinitializer", scalar
        )

    def _place(self, index: int) -> list[str]:
        """Each lane's address in the table. Whatever the lane holds, NaN included, no read can fall outside it."""
        if index not in self._places:
            last = self._spread(self.add("sub i64 %size, {0}\nsitofp i64 %t0 to double", 1 + self._reach[index]))
            place = self.number(index)
            for order, end in (("ogt", "zeroinitializer"), ("olt", last)):
                place = self.add("fcmp {1} V {0}, {2}\nselect B %t0, V {0}, V {2}", place, order, end)
            whole, code = self.add("fptosi V {0} to J", place), "extractelement J {0}, i32 {1}\n"
            code += "getelementptr double, double* %table, i32 %t0"
            self._places[index] = [self.add(code, whole, lane) for lane in range(self._lanes)]
        return self._places[index]
