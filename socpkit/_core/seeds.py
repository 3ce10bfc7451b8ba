"""Independent random numbers for each use of one seed."""

import enum

import numpy as np


class Stream(enum.IntEnum):
    """The uses of one seed. Each draws independent numbers."""

    SOLVE = 0
    FRESH = 1
    EXPLORE = 2
    PROBE = 3
    DRAWN = 4  # for a solver that asks for more paths


def generator(seed: int, stream: Stream, *key: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(int(stream), *key)))
