"""A problem in discrete time on either engine.

`transition` makes a `Transition` of its stages, `traced` compiles those stages, and `problem` is its `SampledProblem`.
"""
