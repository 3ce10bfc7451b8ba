"""How a problem is made finite: its grid of times, its scheme and its paths.

`solve`, `simulate` and `evaluate` read their arguments into a `Discretisation`, and an engine turns that and a model
into a `SampledProblem`. Checks that need other paths or shorter steps change a field, and ask for another one.
"""

import attrs

from socpkit._controls.clock import Clock
from socpkit._core.seeds import Stream
from socpkit._core.types import Array
from socpkit._engines.schemes import SCHEMES
from socpkit._engines.schemes.base import Scheme
from socpkit._engines.schemes.euler import Euler, EulerWithTrapezoids
from socpkit._engines.schemes.flows import Linearisation
from socpkit._storage.tags import with_defaults
from socpkit.problems._histories import Histories

ENGINES = ("auto", "compiled", "numpy")
NO_SCHEME = "none"

_TRIAL_PATHS = 128  # enough to visit the states that a control leads to, and cheap beside the run that follows


@with_defaults
@attrs.frozen(eq=False)
class Discretisation:
    """The grid, the scheme and the noise, and who computes on them.

    Attributes
    ----------
    clock : Clock
        The grid of times.
    scheme : str
        A name in `SCHEMES`, or `NO_SCHEME` in discrete time.
    source : str or ndarray
        The kind of noise, such as "matched", or the user's own increments `(steps, paths, d)`.
    paths, seed, n_jobs : int
        As the user gave them, or their defaults.
    stream : Stream
        The purpose of the noise. One seed gives independent noise for each purpose.
    engine : str
        One of `ENGINES`, as it was asked for.
    oversample_jumps : bool
        Whether paths may be weighted, so that rare jumps are met more often.
    linearisation : Linearisation or None
        The linear part of the drift, once a pilot run has found it for the exponential scheme.
    offsets : ndarray of shape (1 + k + rows,), or None
        Constants that are added to the measures, to correct their sampling error on these paths.
    trapezoids : bool
        Whether Euler's steps sum the running terms by the trapezoid rule, as the paper's method does.
    derivatives : bool
        Whether any gradients will be taken. If not, the model may jump, and the engines prepare nothing for them.
    histories : Histories or None
        If there are any, each path follows one of them, and the `source` of noise is not used.
    """

    clock: Clock
    scheme: str
    source: str | Array
    paths: int
    seed: int
    n_jobs: int = 1
    stream: Stream = Stream.SOLVE
    engine: str = "numpy"
    oversample_jumps: bool = True
    linearisation: Linearisation | None = None
    offsets: Array | None = None
    trapezoids: bool = False
    derivatives: bool = True
    histories: Histories | None = None

    @property
    def scheme_type(self) -> type[Scheme]:
        """The class that holds the formula of a step."""
        if self.scheme == NO_SCHEME:  # Like a stage, Euler's step takes no noise but its increments.
            return Euler
        return EulerWithTrapezoids if self.trapezoids else SCHEMES[self.scheme]

    def along(self, histories: Histories) -> "Discretisation":
        """Return this with one path for each of those histories."""
        return attrs.evolve(self, source="plain", paths=len(histories), histories=histories)

    def for_trial_run(self) -> "Discretisation":
        """Return this with a few paths on noise of their own, on which an engine can test its assumptions."""
        paths = min(self.paths, _TRIAL_PATHS)
        return attrs.evolve(self, source="antithetic", paths=paths, seed=0, n_jobs=1, stream=Stream.PROBE)
