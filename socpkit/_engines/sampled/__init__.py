"""A problem on a grid of times and a fixed set of paths, whichever engine computes it.

`problem.py` holds `SampledProblem`, which is what the layers above work with. It splits the paths into blocks, and
`passes.py` runs a transition forward and backward over one block. `outcomes.py` applies measures of risk to the outputs
of all the paths together.
"""
