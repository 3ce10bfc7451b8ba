"""The one loop, in LLVM's text, that feeds every kernel with its data.

A kernel works only on a *tile*: a small aligned block of memory, with a run of floats for each entry of its inputs and
then of its outputs. The driver copies between that and the caller's arrays, whatever their strides are:

    for each tile of rows:
        for each step:
            copy each entry of each input into the tile
            run the kernel, with this step's row of the table
            copy each entry of each output out of the tile

A tile goes through all the steps while its rows are in the cache. The driver's only argument is a *call*: a buffer of
64-bit integers, which are the `_CALL_FIELDS` and then the `_ARRAY_FIELDS` of each input and each output.

An array is given by the address of the pointer to its data inside the NumPy object, which is `id(array)` plus
`DATA_POINTER_OFFSET`. Asking NumPy for `array.ctypes.data` would take longer than many a kernel does.
"""

from socpkit._kernels.instructions import expand_types

DATA_POINTER_OFFSET = object.__basicsize__

_CALL_FIELDS = (
    "tile",  # the address of the tile
    "first.row",  # of those that this call takes
    "rows",  # how many it takes
    "kernel",  # the address of the kernel's machine code
    "offsets",  # the address of the offsets of its entries, as the kernel takes them
    "length",  # the rows that a tile holds
    "steps",
    "table",  # the address of the table's data pointer
    "table.step",  # its bytes from one step to the next
    "size",  # its numbers for one step
    "inputs",  # how many of the arrays are inputs
    "arrays",  # how many arrays there are
)
_ARRAY_FIELDS = (
    "address",  # of its data pointer
    "entries",
    "by.step",  # its bytes from one step to the next, or 0 if it has no axis of steps
    "by.entry",  # its bytes from one entry to the next
    "by.row",  # its bytes from one row to the next, or 0 if one row stands for all
)

FILL_LANES = 4  # the 64-bit integers in a vector of the type I


def load_fields(names: tuple[str, ...], pointer: str) -> str:
    """Return code that loads consecutive integers from a pointer, into variables with these names."""
    lines = []
    for position, name in enumerate(names):
        lines.append(f"%{name}.at = getelementptr i64, i64* {pointer}, i64 {position}")
        lines.append(f"%{name} = load i64, i64* %{name}.at, align 1")
    return "\n".join(lines)


def loop(name: str, entered_from: str, stop: str, body: str, stride: str = "1") -> str:
    """Return code for `for name in range(0, stop, stride): body`, except that the body runs at least once.

    `entered_from` is the label of the block in which this code is placed. What follows it is in the block `name.end`.
    """
    return f"""br label %{name}.loop
{name}.loop:
%{name} = phi i64 [0, %{entered_from}], [%{name}.next, %{name}.last]
{body}
br label %{name}.last
{name}.last:
%{name}.next = add i64 %{name}, {stride}
%{name}.more = icmp slt i64 %{name}.next, {stop}
br i1 %{name}.more, label %{name}.loop, label %{name}.end
{name}.end:"""


# Copy the float of row `%one`, where the rows of the source or of the destination are not adjacent.
_COPY_ONE_ROW = """%from.offset = mul i64 %one, %from.step
%from.one = add i64 %from, %from.offset
%to.offset = mul i64 %one, %to.step
%to.one = add i64 %to, %to.offset
%from.word = inttoptr i64 %from.one to i64*
%to.word = inttoptr i64 %to.one to i64*
%word = load i64, i64* %from.word, align 1
store i64 %word, i64* %to.word, align 1"""

# Store one vector of a value that all rows share.
_FILL_ONE_VECTOR = """%fill.at = getelementptr i64, i64* %fill.start, i64 %fill
%fill.vector = bitcast i64* %fill.at to I*
store I %fill.value, I* %fill.vector, align 32"""

# Copy one entry of an array, for `%count` rows: into the tile if `%inward`, and else out of it. `%cursor` holds the
# address of the tile's next entry. The rows of the array are adjacent, or all the same, or a stride apart.
COPY_ENTRY = f"""%entry.offset = mul i64 %entry, %by.entry
%outer = add i64 %first, %entry.offset
%slot = load i64, i64* %cursor
%slot.next = add i64 %slot, %bytes
store i64 %slot.next, i64* %cursor
%from = select i1 %inward, i64 %outer, i64 %slot
%to = select i1 %inward, i64 %slot, i64 %outer
switch i64 %by.row, label %strided [i64 8, label %packed i64 0, label %shared]
packed:
%packed.bytes = shl i64 %count, 3
call i64 @memcpy(i64 %to, i64 %from, i64 %packed.bytes)
br label %copied
shared:
%fill.source = inttoptr i64 %from to i64*
%fill.word = load i64, i64* %fill.source, align 1
%fill.lane = insertelement I undef, i64 %fill.word, i32 0
%fill.value = shufflevector I %fill.lane, I undef, J zeroinitializer
%fill.start = inttoptr i64 %to to i64*
{loop("fill", "shared", "%count", _FILL_ONE_VECTOR, stride=str(FILL_LANES))}
br label %copied
strided:
%from.step = select i1 %inward, i64 %by.row, i64 8
%to.step = select i1 %inward, i64 8, i64 %by.row
{loop("one", "strided", "%count", _COPY_ONE_ROW)}
br label %copied
copied:"""

# Copy all the entries of one array. If it is the first output, all the inputs are in the tile, so run the kernel first.
_COPY_ARRAY = f"""%due = icmp eq i64 %array, %inputs
br i1 %due, label %compute, label %move
compute:
%table.offset = mul i64 %step, %table.step
%numbers.at = inttoptr i64 %table to i64*
%numbers = load i64, i64* %numbers.at
%table.now = add i64 %numbers, %table.offset
%code = inttoptr i64 %kernel to void (i64, i64, i64, i64, i64)*
call void %code(i64 %tile, i64 %offsets, i64 %count, i64 %table.now, i64 %size)
br label %move
move:
%field = mul i64 %array, {len(_ARRAY_FIELDS)}
%fields = getelementptr i64, i64* %rest, i64 %field
{load_fields(_ARRAY_FIELDS, "%fields")}
%inward = icmp slt i64 %array, %inputs
%step.offset = mul i64 %step, %by.step
%row.offset = mul i64 %row, %by.row
%offset = add i64 %step.offset, %row.offset
%data.at = inttoptr i64 %address to i64*
%data = load i64, i64* %data.at
%first = add i64 %data, %offset
{loop("entry", "move", "%entries", COPY_ENTRY)}"""

# Take the tile through one step.
_RUN_STEP = f"""store i64 %tile, i64* %cursor
{loop("array", "step.loop", "%arrays", _COPY_ARRAY)}"""

# Take the next tile through all the steps. The last tile may be short.
_RUN_TILE = f"""%row = add i64 %first.row, %done
%left = sub i64 %rows, %done
%short = icmp slt i64 %left, %length
%count = select i1 %short, i64 %left, i64 %length
{loop("step", "done.loop", "%steps", _RUN_STEP)}"""

_DRIVER = f"""declare i64 @memcpy(i64, i64, i64)
define void @kernel(i64* %call) nounwind {{
start:
%cursor = alloca i64
{load_fields(_CALL_FIELDS, "%call")}
%rest = getelementptr i64, i64* %call, i64 {len(_CALL_FIELDS)}
%bytes = shl i64 %length, 3
{loop("done", "start", "%rows", _RUN_TILE, stride="%length")}
ret void
}}"""

DRIVER_TEXT = expand_types(_DRIVER, FILL_LANES)
