"""Checks of the fitted functions that are loaded from a file.

A file may be damaged or made by hand, so `socpkit.load` does not trust the arrays in it. Without evaluating any
function, it puts each part of each function through three checks:

- `shapes` checks that the arrays fit together, and counts the function's outputs.
- `cost` estimates the time and memory of one call, which the loader compares with the size of the file.
- `ranges` checks the numbers that index a table or set its size.

The first two look only at shapes, so they run before any array is read. A new kind of fitted function needs a case in
`shapes`. It needs one in the other two if its numbers index a table or set the length of a loop.
"""
