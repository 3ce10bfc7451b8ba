"""One contender's turn, in a process that imports no other."""

import importlib
import statistics
from typing import Any, NamedTuple

from benchmarks._measure import peak_mib, timed
from benchmarks.peers._sampled import Answer

_MOST_REPEATS = 9


class Trial(NamedTuple):
    first: float
    repeat: float | None
    peak: float
    answer: Answer


def trial(library: str, arguments: tuple[Any, ...], patience: float) -> Trial:
    """The first solve, with building and compiling; then repeats, until they have taken `patience` seconds."""
    build = importlib.import_module(f"benchmarks.peers._{library}").build
    building, solve = timed(lambda: build(*arguments))
    solving, answer = timed(solve)
    peak, repeats = peak_mib(), []
    while sum(repeats) < patience and len(repeats) < _MOST_REPEATS:
        repeats.append(timed(solve).seconds)
    return Trial(building + solving, statistics.median(repeats) if repeats else None, peak, answer)
