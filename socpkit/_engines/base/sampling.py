"""How a problem is to be sampled."""

import attrs

from socpkit._controls.clock import Clock
from socpkit._core.seeds import Stream
from socpkit._core.types import Array
from socpkit._engines.base.flows import Linearisation
from socpkit._engines.base.path_rows import PathRows
from socpkit._storage.tags import with_defaults

ENGINES = ("auto", "compiled", "numpy")
_REHEARSAL_PATHS = 128


@with_defaults
@attrs.frozen(eq=False)
class Sampling:
    clock: Clock
    scheme: str
    source: str | Array  # of the noise
    paths: int
    seed: int
    n_jobs: int = 1
    stream: Stream = Stream.SOLVE
    engine: str = "numpy"  # as asked for: one of ENGINES
    favour: bool = True  # whether paths may be weighted, so as to meet rare jumps more often
    linear: Linearisation | None = None  # for the exponential scheme, once a pilot has found it
    offsets: Array | None = None  # (1 + k + rows,): added to the measures, to make them what more paths have shown
    charge: PathRows | None = None  # the terms on which the path constraints are part of the cost, if they are
    trapezoids: bool = False  # whether Euler steps sum the running terms by the trapezoid rule, as the paper's do

    @property
    def rehearsal(self) -> "Sampling":
        """A few paths on noise of their own, on which an engine tries its assumptions."""
        paths = min(self.paths, _REHEARSAL_PATHS)
        return attrs.evolve(self, source="antithetic", paths=paths, seed=0, n_jobs=1, stream=Stream.PROBE)
