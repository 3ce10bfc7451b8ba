"""The Euler-Maruyama scheme, of weak order 1: y' = y + b dt + σ ΔW, with b and σ read at the step's start.

It is the simplest example of a `Scheme`. The point x `(n + m, paths)` stacks the n states over the m controls.
"""

import attrs

from socpkit._core.types import Array
from socpkit._engines.schemes.base import Scheme, StepResult, TimeStep


@attrs.frozen(eq=False)
class Euler(Scheme):
    """Euler's step, which also reads the running terms at the step's start."""

    order = 1
    running_points = 1

    def step(self, time: TimeStep, x: Array, dw: Array, extras: Array | None, totals: Array | None) -> StepResult:
        n = self.model.n
        end = x.copy()
        end[:n] += time.dt * self.model.drift(time.start, x)
        if not self.noiseless:
            sigma = self.model.diffusion(time.start, x)
            end[:n] += self.noise_term(sigma, dw)
        self.add_running_terms(time, x, end, totals)
        return StepResult(end[:n], intermediates=end)


@attrs.frozen(eq=False)
class EulerWithTrapezoids(Euler):
    """The step of Wang and Liu: Euler's rule for the state, but the trapezoid rule for the running terms.

    Only the paper's solver uses it, so that it can reproduce their figures.
    """

    running_points = 2
    conserves_flows = False
