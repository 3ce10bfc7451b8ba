"""All the randomness of a problem: starting states, Brownian increments and jumps.

A `NoiseSource` makes the noise of any block of paths from a seed, as a `NoiseBlock`. A transition takes the part for
one step, which is a `StepNoise`. Where a solver needs an expectation over one step, it gives a `Quadrature` instead.
"""
