"""Where one run of a solver begins, and the ways in which the driver and its checks make the next beginning.

A run may go on from the last answer, on shorter steps, or with another scheme. Steps are always split into whole
parts, so that data which jump at the ends of steps still do.
"""

import attrs
import numpy as np

from socpkit._controls.clock import Clock
from socpkit._controls.given import idle_schedule, on_clock
from socpkit._core.types import Array, Rule
from socpkit._engines import modes_along
from socpkit._engines.sampled.path_grid import multipliers_on
from socpkit._engines.steps import explicit_steps, stiffness
from socpkit.solvers._reformulations import MeasureShift
from socpkit.solvers._runs.request import Request
from socpkit.solvers._task.iterate import Iterate

MOST_PARTS = 4  # into which steps are split at once: an answer on far too few says little of how many are needed


@attrs.frozen(eq=False)
class Start:
    """The grid, the scheme and the first guess of a run."""

    clock: Clock
    guess: Rule
    multipliers: Array  # (k + rows,)
    scheme: str
    shift: MeasureShift | None = None  # of the measures, to what more paths have shown
    engine: str | None = None  # if it is to change
    memory: object = None  # that of an earlier answer

    def continued_from(self, answer: Iterate) -> "Start":
        """Return this start with an answer as its first guess."""
        return attrs.evolve(self, guess=answer.control, multipliers=answer.all_multipliers)

    def on_split_steps(self, request: Request, parts: int) -> "Start":
        """Return this start with each step split into that many parts. Any shift belongs to the old grid."""
        clock = self.clock.split(parts)
        multipliers = multipliers_on(clock, request.model, self.multipliers, self.clock)
        return Start(clock, on_clock(self.guess, request.model, clock), multipliers, self.scheme)

    def allowed_parts(self, request: Request, wanted: float) -> int:
        """Return into how many parts the steps may be split, up to those `wanted`. It is 1 if they may not be."""
        room = (request.most_steps or 0) // self.clock.steps
        return max(1, int(min(np.ceil(wanted), MOST_PARTS, room)))

    def with_exponential_scheme(self, request: Request) -> "Start | None":
        """Return this start with that scheme, if the model is stiff along the guess and more steps cannot cure that."""
        if not request.may_use_exponential or self.scheme == "exponential":
            return None
        modes = modes_along(request.model, self.guess)
        step_stiffness = stiffness(modes, self.clock)  # explicit steps are stable up to 1
        if step_stiffness <= 1:
            return None

        # The exponential step is built for one control, so it is a last resort if the control sets the stiffness.
        uncontrolled_modes = modes_along(request.model, idle_schedule(request.model, self.clock))
        control_sets_stiffness = np.abs(uncontrolled_modes).max(initial=0) < np.abs(modes).max(initial=0) / 2
        if control_sets_stiffness:
            steps_needed = 2 * step_stiffness * self.clock.steps  # to be stable
        else:
            steps_needed = explicit_steps(modes, self.clock.horizon)  # to be accurate too
        if steps_needed <= (request.most_steps or 0):
            return None
        return attrs.evolve(self, scheme="exponential")
