"""A small compiler: arithmetic on one row is recorded as a graph, differentiated, and run over many rows at once.

The compiled engine uses it for a step of the model, and the estimators for their splines and cells. Four words recur:

- A *row* is the inputs or the outputs of one evaluation, such as the state and the control of one path.
- An *entry* is one number of a row. Arrays are `(entries, rows)`.
- The *table* is a flat array of numbers that all rows share, such as coefficients. It is read at run time, so one
  compiled function serves all their values.
- A *tile* is as many rows as fit in the cache. Machine code runs on one tile at a time, a few rows in each instruction.

The modules, in the order in which to read them:

- `graph` records the operations that `primitives` lists, and `elementary` writes exp and log in terms of simpler ones.
- `reverse` differentiates a graph, and `facts` tells how smooth it is and what it depends on.
- `stages` cuts a long graph into parts. `emit` and `instructions` write those as LLVM's text.
- `machine` compiles that text, and `driver` is the loop that feeds the compiled code with tiles.
- `kernel` puts all that behind one callable, and `formula` is a short way to make one.
- `programs` chains kernels and matrix products over many steps, on several cores.
- `arithmetic` lets one formula take both arrays and the values of a graph.
- `normals` stands apart: it draws NumPy's normal numbers faster.
"""
