"""Independent streams of random numbers from one seed.

The user gives one seed, but several parts of a solve need random numbers, and they must not be correlated: a control
that is checked on the noise that it was fitted to looks better than it is. Each use therefore names a `Stream`, which
becomes part of the spawn key of NumPy's `SeedSequence`. No generator is shared, so drawing more numbers in one place
never changes those drawn in another.
"""

import enum

import numpy as np


class Stream(enum.IntEnum):
    """The uses of one seed. The values decide which numbers a seed gives, so they must never change.

    Attributes
    ----------
    SOLVE
        The noise of the paths that a solver optimises on.
    FRESH
        Out-of-sample noise, for simulating and evaluating a control.
    EXPLORE
        Perturbations with which a solver looks at states away from its paths.
    PROBE
        Test points and directions for checks of a model or of an answer.
    DRAWN
        Further paths that a solver asks for as it runs.
    """

    SOLVE = 0
    FRESH = 1
    EXPLORE = 2
    PROBE = 3
    DRAWN = 4


def generator(seed: int, stream: Stream, *key: int) -> np.random.Generator:
    """Return a new generator for one use of `seed`. Each `key`, such as a block's number, gives an independent one."""
    sequence = np.random.SeedSequence(seed, spawn_key=(int(stream), *key))
    return np.random.default_rng(sequence)
