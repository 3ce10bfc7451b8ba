"""A controlled SDE on a grid of times: its scheme, and what each of its steps needs to know.

This is the data from which either engine builds a transition. It is all computed when it is first asked for. There are
n states, m controls and k constraints on totals.
"""

import functools

import attrs

from socpkit._controls.clock import Clock
from socpkit._core.types import Array
from socpkit._engines.schemes.base import Scheme, TimeStep
from socpkit._engines.schemes.evaluation_times import evaluation_times
from socpkit._engines.schemes.flows import Linearisation
from socpkit.problems._checked import Model


@attrs.frozen(eq=False, slots=False)
class DiscretisedSde:
    """A model, a grid of times and a scheme.

    Attributes
    ----------
    diffusion_pattern : ndarray of bool, shape (entries of the diffusion, n + m)
        Which entry of the diffusion depends on which state or control.
    diffuses : bool
        False if the diffusion is zero everywhere.
    linearisation : Linearisation or None
        The linear part of the drift, for the exponential scheme alone.
    """

    model: Model
    clock: Clock
    scheme_type: type[Scheme]
    diffusion_pattern: Array
    diffuses: bool
    linearisation: Linearisation | None = None

    @functools.cached_property
    def scheme(self) -> Scheme:
        """The formula of a step, for this model."""
        kernels = 0
        if self.flows and self.diffuses:
            kernels = max(len(flow) for flow in self.flows) - 2  # a flow holds φ₁, φ₂ and then the kernels
        return self.scheme_type(self.model, self.diffusion_pattern, noiseless=not self.diffuses, kernels=kernels)

    @functools.cached_property
    def time_steps(self) -> list[TimeStep]:
        """The times and the matrices of each step."""
        starts, stops, middles = evaluation_times(self.model, self.clock)
        nothing = [None] * self.clock.steps
        lengths = self.clock.lengths.tolist()
        return list(map(TimeStep, starts, stops, middles, lengths, self.flows or nothing, self.balances or nothing))

    @functools.cached_property
    def evaluation_times(self) -> list[float]:
        """For each time of the grid, the time just beside it at which the model's methods are called."""
        starts = [time.start for time in self.time_steps]
        return [*starts, self.time_steps[-1].stop]

    def time_at(self, side: int) -> float:
        """Return the time at which the methods are called at side 2 i, the start of step i, or 2 i + 1, its end."""
        time = self.time_steps[side // 2]
        return time.stop if side % 2 else time.start

    # Only the exponential scheme has these. The lists are empty otherwise.

    @functools.cached_property
    def flows(self) -> list[Array]:
        """For each step, the matrices `(2 + kernels, n, n)` that integrate the drift's linear part."""
        return self.linearisation.flows(self.clock) if self.linearisation else []

    @functools.cached_property
    def balances(self) -> list[Array]:
        """For each step, the multiples `(1 + k, n)` of the drift that the running terms hold, unless all are zero."""
        return self.linearisation.balances_on(self.clock) if self.linearisation else []

    @functools.cached_property
    def landings(self) -> list[Array]:
        """For each step, the matrix `(n, n)` that scales down a jump in a state which decays within the step."""
        return self.linearisation.landings(self.clock) if self.linearisation and self.model.jump else []

    @property
    def floats_per_step(self) -> int:
        """About how many numbers one path holds at each step, which sets how many paths make up a block."""
        model = self.model
        widest_array = max(model.n, model.m, model.d * (1 + self.scheme.inner_sets))
        copies = max(1, self.scheme.supporting_points // 2)
        jump_rate = sum(source.rate for source in model.settings.jumps)
        jumps_per_step = int(jump_rate * self.clock.horizon / self.clock.steps)
        return widest_array * copies * (1 + jumps_per_step)
