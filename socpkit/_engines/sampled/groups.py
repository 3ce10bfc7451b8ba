"""Draw the noise of several small samples at once, on all the cores.

Stochastic descent takes one small sample after another. Drawing the next in the background gains little, since that
takes many short calls of NumPy, and each must wait for the interpreter's lock while the solver holds it.
"""

from collections.abc import Iterable, Iterator

from socpkit._core.cores import map_on_cores
from socpkit._engines.sampled.problem import SampledProblem

_GROUP_FLOATS = 2**22  # two full blocks of noise, so that even large samples give a second core some work


def drawn_in_groups(samples: Iterable[SampledProblem]) -> Iterator[SampledProblem]:
    """Yield the samples in order, with their noise drawn wherever other threads may do that."""
    group: list[SampledProblem] = []
    for sample in samples:
        group.append(sample)
        if sum(member.noise.floats for member in group) >= _GROUP_FLOATS:
            yield from _with_noise(group)
            group = []
    yield from _with_noise(group)


def _with_noise(group: list[SampledProblem]) -> list[SampledProblem]:
    def draw(sample_and_block: tuple[SampledProblem, int]) -> None:
        sample, block = sample_and_block
        sample.noise_block(block)

    blocks = [(sample, block) for sample in group for block in sample.blocks_to_draw_early()]
    list(map_on_cores(draw, blocks))
    return group
