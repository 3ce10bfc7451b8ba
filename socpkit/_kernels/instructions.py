"""Write the nodes of a graph as straight-line vector instructions, in LLVM's text.

A vector holds the same node for a few rows, one in each *lane*. Templates of instructions use these abbreviations:

    V, I, J, B    a vector of floats, of 64-bit integers, of 32-bit integers, or of booleans
    all(i64 52)   a vector that has this constant in every lane
    vNf64         the suffix of an intrinsic for V
    {0}, {1}      the template's arguments
    %t0, %t1      the results of the template's first and second line, up to %t2

The code may refer to `%table` and `%size`, which are the address and the length of the numbers that all rows share.
Pointers are written with their types, which old versions of LLVM need and new ones accept.
"""

import functools
import re
import struct
from collections.abc import Callable, Mapping

from socpkit._kernels.graph import Function, operands
from socpkit._kernels.primitives import PRIMITIVES

_LANE_TYPES = {"V": "double", "I": "i64", "J": "i32", "B": "i1"}

# With more numbers than this, as in a dense matrix, each is loaded afresh at every use. LLVM would otherwise keep them
# all as whole vectors on the stack, which overflows the fastest cache.
_MOST_KEPT_NUMBERS = 160


@functools.cache
def expand_types(code: str, lanes: int) -> str:
    """Return the code with the abbreviations for vectors written out."""
    code = code.replace("vNf", f"v{lanes}f")
    code = re.sub(r"all\((.*?)\)", lambda match: _constant_vector(match[1], lanes), code)
    return re.sub(r"\b[VIJB]\b", lambda match: f"<{lanes} x {_LANE_TYPES[match[0]]}>", code)


def _constant_vector(element: str, lanes: int) -> str:
    return f"<{', '.join([element] * lanes)}>"


@functools.cache
def _format_strings(template: str, lanes: int) -> list[str]:
    """Return a format string for each line of a template. `%t0` becomes `%v{t0}`, to be given a line's number."""
    return re.sub(r"%(t\d)", r"%v{\1}", expand_types(template, lanes)).split("\n")


class InstructionWriter:
    """Writes each node of a function when it is first asked for, after whichever of its operands are still missing.

    `read_entry(i)` returns the name of input i, and may write a load to get it. `stored` maps each node that has been
    computed elsewhere to the entry from which to read it in the same way.

    Attributes
    ----------
    lines : list of str
        The instructions so far. The result of line i is named `%vi`.
    calls : set of str
        The primitives that those call as `@vector.name`, which the module must define.
    """

    def __init__(
        self, function: Function, lanes: int, read_entry: Callable[[int], str], stored: Mapping[int, int]
    ) -> None:
        self.lines: list[str] = []
        self.calls: set[str] = set()
        self._nodes = function.nodes
        self._lanes = lanes
        self._read_entry = read_entry
        self._stored = stored
        self._reloads_numbers = sum(node[0] == "number" for node in function.nodes) > _MOST_KEPT_NUMBERS
        self._names: dict[int, str] = {}  # of the nodes that have been written
        self._booleans: set[int] = set()  # those of them whose type is B
        self._pointers: dict[int, list[str]] = {}  # for a node that is an address in the table, each lane's pointer

    def write(self, template: str, *arguments: object) -> str:
        """Append the instructions of a template, and return the name of the last one's result."""
        first = len(self.lines)
        for format_string in _format_strings(template, self._lanes):
            name = f"%v{len(self.lines)}"
            self.lines.append(f"{name} = {format_string.format(*arguments, t0=first, t1=first + 1, t2=first + 2)}")
        return name

    def as_float(self, index: int) -> str:
        """Return the name of a node as a vector of floats, and write the node first if need be."""
        stack = [index]  # A graph may be far deeper than Python's limit on recursion.
        while index not in self._names:
            top = stack[-1]
            if top in self._stored:
                self._names[top] = self._read_entry(self._stored[top])
                stack.pop()
                continue
            missing = [operand for operand in operands(self._nodes[top]) if operand not in self._names]
            if missing:
                stack.append(missing[0])
            else:
                self._names[top] = self._write_node(top)
                stack.pop()
        if index in self._booleans:
            return self.write("select B {0}, V all(double 1.0), V zeroinitializer", self._names[index])
        return self._names[index]

    def any_lane(self, conditions: set[int]) -> str:
        """Return the name of a single boolean: whether any of these nodes is true in any lane."""
        result = "false"
        for condition in sorted(conditions):
            self.as_float(condition)  # This makes sure that it has been written.
            for lane in range(self._lanes):
                vector = self._as_boolean(condition)
                result = self.write("extractelement B {0}, i32 {1}\nor i1 %t0, {2}", vector, lane, result)
        return result

    def _as_boolean(self, index: int) -> str:
        """Return the name of a node that has been written, as a vector of booleans."""
        if index in self._booleans:
            return self._names[index]
        return self.write("fcmp une V {0}, zeroinitializer", self._names[index])

    def _write_node(self, index: int) -> str:
        """Write one node whose operands have been written, and return its name."""
        node = self._nodes[index]
        kind = node[0]
        if kind in PRIMITIVES:
            return self._write_primitive(index, kind, node[1:])
        if kind == "input":
            return self._read_entry(node[1])
        if kind == "number":
            return self._broadcast(self._load("%table", node[1]))
        if kind == "lookup":
            return self._gather(node[1], node[2])
        constant = float.fromhex(node[1]) if kind == "literal" else node[1]
        return _constant_vector(f"double 0x{struct.pack('>d', constant).hex()}", self._lanes)

    def _write_primitive(self, index: int, name: str, arguments: tuple[int, ...]) -> str:
        """Write a primitive's own instructions, or a call if it has none."""
        primitive = PRIMITIVES[name]
        conditions = map(self._as_boolean, arguments[: primitive.conditions])
        numbers = map(self._operand, arguments[primitive.conditions :])
        names = [*conditions, *numbers]
        if primitive.truth:
            self._booleans.add(index)
        if primitive.is_inline:
            return self.write(str(primitive.code), *names)
        self.calls.add(name)
        placeholders = ", ".join(f"V {{{position}}}" for position in range(len(names)))
        return self.write(f"call V @vector.{name}({placeholders})", *names)

    def _operand(self, index: int) -> str:
        """Return the name of a node that has been written, as a vector of floats for one use."""
        node = self._nodes[index]
        if node[0] != "number" or not self._reloads_numbers:
            return self.as_float(index)
        # Only `volatile` keeps LLVM from merging these loads again.
        template = "getelementptr double, double* %table, i64 {0}\nload volatile double, double* %t0"
        return self._broadcast(self.write(template, node[1]))

    def _load(self, pointer: str, offset: int) -> str:
        """Write a load of the single float that lies `offset` entries after a pointer."""
        return self.write("getelementptr double, double* {0}, i64 {1}\nload double, double* %t0", pointer, offset)

    def _broadcast(self, scalar: str) -> str:
        """Write a vector that has one float in every lane."""
        template = "insertelement V undef, double {0}, i32 0\nshufflevector V %t0, V undef, J zeroinitializer"
        return self.write(template, scalar)

    def _gather(self, address_node: int, offset: int) -> str:
        """Write a look-up, in which each lane loads from an address of its own."""
        if address_node not in self._pointers:
            self._pointers[address_node] = self._write_pointers(address_node)
        result = "undef"
        for lane, pointer in enumerate(self._pointers[address_node]):
            result = self.write("insertelement V {0}, double {1}, i32 {2}", result, self._load(pointer, offset), lane)
        return result

    def _write_pointers(self, address_node: int) -> list[str]:
        """Write each lane's pointer into the table.

        The address is clipped, so that whatever the lane holds, NaN included, no look-up from it can leave the table.
        """
        entries_needed = 1 + self._greatest_offsets[address_node]
        last_address = self._broadcast(self.write("sub i64 %size, {0}\nsitofp i64 %t0 to double", entries_needed))
        address = self.as_float(address_node)
        keep_if = "fcmp {1} V {0}, {2}\nselect B %t0, V {0}, V {2}"
        address = self.write(keep_if, address, "ogt", "zeroinitializer")
        address = self.write(keep_if, address, "olt", last_address)
        integers = self.write("fptosi V {0} to J", address)
        template = "extractelement J {0}, i32 {1}\ngetelementptr double, double* %table, i32 %t0"
        return [self.write(template, integers, lane) for lane in range(self._lanes)]

    @functools.cached_property
    def _greatest_offsets(self) -> dict[int, int]:
        """For each node that is an address, the greatest offset of any look-up from it."""
        lookups = sorted(node for node in self._nodes if node[0] == "lookup")
        # The greatest offset of each address comes last, and so overwrites the others.
        return {address_node: offset for _, address_node, offset in lookups}
