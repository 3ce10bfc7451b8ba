"""Programs: chains of kernels and matrix products that run over many rows and many steps, with no Python in between.

A program takes one *tile* of rows through all its operations while that tile is in the cache, and the tiles are shared
among the processor's cores. Values pass between operations in *buffers*, each of which holds a few entries for every
row of the tile. For example, this sums x over the steps, for each row:

    program = Program(rows, steps)
    total = program.load(np.zeros((1, 1)))
    with program.each_step():
        program.add(program.load(x), total)  # x is (steps, 1, rows)
    program.store(total, out)
    program.run()

`program` records the operations, `operations` says what each one means, and `machine_code` runs them. The code of
the matrix products is in `products`.
"""

from socpkit._kernels.programs.operations import Buffer
from socpkit._kernels.programs.program import ProductSums, Program

__all__ = ["Buffer", "ProductSums", "Program"]
