"""The noise that a sample keeps between passes, so that it need not be drawn again.

Noise is the largest thing that a solve holds, and fresh memory can cost as much time as drawing does. So a sample hands
its noise on to the one that replaces it, and noise that may serve only once is not kept.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import attrs
import numpy as np

from socpkit._core.seeds import Stream
from socpkit._core.types import Array
from socpkit._engines.noise.block import NoiseBlock
from socpkit._engines.noise.source import NoiseSource


class NoiseCacheTuning(NamedTuple):
    """How much noise one sample keeps for a solver. Its first block is kept beyond these limits.

    Attributes
    ----------
    most_floats : int
        More than this is drawn again in every pass. It allows 8,760 steps of 3 Brownian motions on 2,000 paths.
    most_floats_at_first_use : int
        Paths other than a solve's own often serve only once. If they have more noise than this, it is kept only when
        it is asked for a second time.
    """

    most_floats: int = 2**26
    most_floats_at_first_use: int = 2**22


TUNING = NoiseCacheTuning()


class NoiseCache:
    """The blocks of one source that have been kept. Several threads may ask for different blocks at once."""

    def __init__(self, source: NoiseSource) -> None:
        self.source = source
        self.all_increments: Array | None = None  # (steps, d, paths), once `join` has been called
        self._blocks: dict[int, NoiseBlock] = {}
        self._expected: set[int] = set()  # the blocks that are likely to be asked for again

    @property
    def has_room_for_all(self) -> bool:
        """Whether all the blocks may be kept."""
        return self.source.floats <= TUNING.most_floats

    def block(self, index: int, draw: Callable[[int], NoiseBlock]) -> NoiseBlock:
        """Return a block, from `draw` if it has not been kept."""
        block = self._blocks.get(index)
        if block is None:
            block = draw(index)
            if self._is_worth_keeping(index):
                self._blocks[index] = block
            self._expected.add(index)
        return block

    def expect_reuse(self) -> None:
        """Keep every block from its first use, if there is room."""
        self._expected.update(self.source.blocks)

    def join(self, blocks: Iterable[NoiseBlock]) -> Array:
        """Keep all the blocks, whatever their size, as views of one array of increments. Return that array."""
        blocks = list(blocks)
        increments = np.dstack([block.increments for block in blocks])
        edges = self.source.edges.tolist()
        for index, block in enumerate(blocks):
            self._blocks[index] = attrs.evolve(block, increments=increments[..., edges[index] : edges[index + 1]])
        self.all_increments = increments
        return increments

    def clear(self) -> None:
        """Free the memory. Any block that is asked for later is drawn again."""
        self._blocks = {}
        self.all_increments = None

    def _is_worth_keeping(self, index: int) -> bool:
        stream = self.source.stream
        if stream not in (Stream.SOLVE, Stream.DRAWN):  # The paths of a simulation serve only once.
            return False
        may_be_reused = stream is Stream.SOLVE or index in self._expected
        is_small = self.source.floats <= TUNING.most_floats_at_first_use
        return index == 0 or is_small or (may_be_reused and self.has_room_for_all)
