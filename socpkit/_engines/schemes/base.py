"""What a scheme is: the formula of one forward step of dy = b(t, y, u) dt + σ(t, y, u) dW.

A scheme knows nothing of derivatives, jumps or engines. `transitions` adds those around it.

Paths run along the last axis. A point x `(n + m, paths)` stacks the n states y over the m controls u, which are held
for the whole step. The increments ΔW are `(d, paths)`. `model.drift(t, x)` gives b as `(n, paths)`. If
`model.diagonal`, then d = n and `model.diffusion(t, x)` gives σ as `(n, paths)`, and otherwise as `(n, d, paths)`. A
value that is the same on all paths may have a last axis of length 1.

`Scheme.step` must keep the first of these rules, and should keep the second.

1. It uses only arithmetic, indexing and matrix products, and never branches on a value. The compiled engine runs it
   once on object arrays of symbols, with `dt` a symbol too, and compiles what it records. So write `dt**0.5` for
   `np.sqrt(dt)`, make new arrays by copying x, and pass the model no times but those in the `TimeStep`.
2. It reads the running cost and constraints at the same points, and with the same weights, as the drift. If one
   quantity enters both, such as the power that charges a battery and is paid for, both then count the same amount of
   it. An optimiser would exploit any difference. A scheme that cannot do so sets `conserves_flows = False`.
"""

import abc
from typing import Any, ClassVar, NamedTuple

import attrs
import numpy as np

from socpkit._core.types import Array
from socpkit._kernels.arithmetic import matrix_times_vector
from socpkit.problems._checked import Model


class TimeStep(NamedTuple):
    """The times at which one step may call the model, and the step's length.

    `start` and `stop` lie just inside the step, so that data which jump at its ends are read on the right side.
    """

    start: float
    stop: float
    middle: float  # for the diffusion alone
    dt: float
    flow: Any = None  # for the exponential scheme: its matrices `(2 + kernels, n, n)`
    balance: Any = None  # for the same scheme: the multiples `(1 + k, n)` of the drift that the running terms hold


class StepResult(NamedTuple):
    """What a scheme returns from one step."""

    next_states: Array  # (n, paths)
    intermediates: Any = None  # only for a scheme that has a hand-written adjoint, in `transitions/adjoints.py`


@attrs.frozen(eq=False)
class Scheme(abc.ABC):
    """One forward step of an SDE. A subclass sets the class attributes, and writes `step`.

    Attributes
    ----------
    order : int
        The weak order, which is 1 or 2. It decides how many steps are taken when the user leaves them open.
    running_points : int
        The number of points at which `add_running_terms` reads: 1 for the step's start, or 2 for the trapezoid rule.
    conserves_flows : bool
        Whether the scheme keeps the second rule above exactly. If not, answers are checked for a spurious saving.
    model : Model
        The problem's methods.
    diffusion_pattern : ndarray of bool, shape (entries of σ, n + m)
        Which entry of σ depends on which input. Entry (i, j) of a full matrix has the index i d + j. A scheme may use
        it to leave out terms that are zero.
    noiseless : bool
        Whether σ is zero. The step should then not call the diffusion.
    kernels : int
        For the exponential scheme, the most matrices K_i for the noise within a step that any step has.
    """

    order: ClassVar[int]
    running_points: ClassVar[int]
    conserves_flows: ClassVar[bool] = True

    model: Model
    diffusion_pattern: Array
    noiseless: bool = False
    kernels: int = 0

    @abc.abstractmethod
    def step(self, time: TimeStep, x: Array, dw: Array, extras: Array | None, totals: Array | None) -> StepResult:
        """Step from the points x under the increments `dw`, and call `add_running_terms` on the `totals`.

        `extras` is `(extra_count, paths)`, or `None` if that count is zero. x must not be changed.
        """

    # What a subclass may ask for besides ΔW

    @property
    def needs_signs(self) -> bool:
        """Whether `extras` holds a random sign for each Brownian motion."""
        return False

    @property
    def inner_sets(self) -> int:
        """How many more independent sets of increments `extras` holds. A scheme takes these or signs, not both."""
        return 0

    @property
    def supporting_points(self) -> int:
        """At how many points besides x the step evaluates σ. More of them make the blocks of paths smaller."""
        return 0

    @property
    def extra_count(self) -> int:
        """The number of rows in `extras`."""
        sets = 1 if self.needs_signs else self.inner_sets
        return self.model.d * sets

    def prefers_frozen_diffusion(self, quadrature_points: int) -> bool:
        """Return whether a mean over that many increments should take the cheaper step in `frozen.py`."""
        return quadrature_points > 1

    # The parts from which a subclass builds its step

    def noise_term(self, sigma: Array, dw: Array, through: Array | None = None) -> Array:
        """Return σ ΔW as `(n, paths)`, or the matrix `through` `(n, n)` times that."""
        if self.model.diagonal:
            term = sigma * dw
        elif sigma.shape[-1] < dw.shape[-1]:  # all paths have the same σ, so one matrix product serves
            matrix = sigma[..., 0] if through is None else through @ sigma[..., 0]
            return matrix @ dw
        else:
            term = matrix_times_vector(sigma, dw)
        return term if through is None else through @ term

    def add_running_terms(self, time: TimeStep, x: Array, end: Array, totals: Array | None) -> None:
        """Add the step's running cost and k constraints to `totals` `(1 + k, paths)`, unless that is `None`.

        They are read at x, and also at the point `end` if the scheme has two `running_points`.
        """
        if totals is None or not self.model.running.defined:
            return
        rates = np.zeros(totals.shape, totals.dtype)
        self.model.running.add(time.start, x, rates)
        if self.running_points == 2:
            self.model.running.add(time.stop, end, rates)
        totals += rates * (time.dt / self.running_points)
