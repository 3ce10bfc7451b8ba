"""Run a control on its own time steps and on shorter ones, under the same noise.

Each step is split into equal parts. The Brownian increment of the whole step is shared among the parts by a Brownian
bridge, and the jumps keep their times. So the two runs differ by the error of the steps, and hardly at all by chance.

On the shorter steps the control is run in two ways. *Held*, it changes only where it did before, which isolates the
error of the scheme. *Free*, it changes at every short step, which shows what holding it costs.

An *output* is the cost, one of the k constraints on totals, or one row of the path constraint. A path's *contribution*
to an output is a number whose mean over the paths is that output's measure.
"""

import attrs
import numpy as np

from socpkit._controls.clock import Clock
from socpkit._controls.given import refine_schedule
from socpkit._controls.rules import Control, Schedule
from socpkit._core.seeds import Stream, generator
from socpkit._core.types import Array, Rule
from socpkit._engines.noise.block import NoiseBlock
from socpkit._engines.sampled.problem import SampledProblem
from socpkit._kernels.normals import normals


def effective_order(sample: SampledProblem) -> int:
    """Return the order at which the steps' error falls. Where an exponential step errs much, that is the first."""
    return 1 if sample.discretisation.linearisation else sample.sde.scheme.order


@attrs.frozen(eq=False)
class SplitSteps:
    """One problem on whole steps and on split ones. Only the first block of paths is used."""

    whole: SampledProblem
    split: SampledProblem
    parts: int

    @classmethod
    def of(cls, sample: SampledProblem, parts: int) -> "SplitSteps":
        """Split each step of the sample into that many parts."""
        return cls(sample, sample.resampled(clock=sample.clock.split(parts)), parts)

    @property
    def richardson_factor(self) -> float:
        """The ratio of the change in the limit of short steps to the change on these split ones."""
        return 1 / (1 - float(self.parts) ** -effective_order(self.whole))

    def on_whole_steps(self, rule: Rule) -> Array:
        """Return the contributions `(outputs, paths)` under a rule, on the whole steps."""
        return self._contributions(self.whole, self.whole.passes.outputs(rule, self.whole.noise_block(0)))

    def on_split_steps(self, rule: Rule) -> Array:
        """Return the contributions under a rule on the split steps, which have more rows of a path constraint."""
        return self._contributions(self.split, self.split.passes.outputs(rule, self._bridged_noise()))

    def held_and_free(self, control: Control) -> tuple[Array, Array]:
        """Return `on_split_steps` for the control held and for it free. They are NaN if either run fails."""
        try:
            held, free = self._held_and_free_outputs(control)
        except Exception:  # a model may refuse a state between the grid's times, and the answer must not be lost for it
            shape = (1 + self.split.model.k + len(self.split.path_grid), self.whole.noise_block(0).paths)
            held = np.full(shape, np.nan)
            free = np.full(shape, np.nan)
        return self._contributions(self.split, held), self._contributions(self.split, free)

    def at_whole_steps(self, contributions: Array) -> Array:
        """Keep only those outputs from the split steps that the whole steps have too."""
        total_count = 1 + self.whole.model.k
        grid = self.whole.path_grid
        split_grid = self.split.path_grid
        # Side 2 i is the start of step i and 2 i + 1 its end, so an end comes just before twice its time's index.
        same_sides = 2 * self.parts * grid.ticks - grid.sides % 2
        rows = split_grid.by_side(np.arange(len(split_grid)))[split_grid.sides.searchsorted(same_sides)]
        return contributions[np.concatenate([np.arange(total_count), total_count + rows.ravel()])]

    def _held_and_free_outputs(self, control: Control) -> list[Array]:
        """Return the outputs of both runs. A free schedule follows its own slope within each step."""
        clock = self.split.clock
        noise = self._bridged_noise()
        if isinstance(control, Schedule):
            both = (control.values.repeat(self.parts, axis=0), refine_schedule(control, clock))
            return [self.split.passes.outputs(Schedule(clock, values), noise) for values in both]
        rule = _held_and_free_policy(control, clock, self.parts, noise.paths)
        return np.hsplit(self.split.passes.outputs(rule, noise.tiled(2)), 2)

    def _contributions(self, sample: SampledProblem, outputs: Array) -> Array:
        return sample.outcomes_of(outputs, self.whole.noise_block(0).weights).contributions()

    def _bridged_noise(self) -> NoiseBlock:
        """Return the noise of the whole steps, with each increment split by a Brownian bridge."""
        noise = self.whole.noise_block(0)
        scheme = self.split.sde.scheme
        steps, d, paths = noise.increments.shape
        rng = generator(self.split.discretisation.seed, Stream.PROBE)

        # A bridge sums to zero over its step. Any inner increments of the scheme are independent of all this.
        # Mirrored paths get mirrored bridges, and an odd path out gets none.
        drawn = normals(rng, (steps, self.parts, d * (1 + scheme.inner_sets), paths), paired=True)
        drawn[..., paths - paths % 2 :] = 0
        drawn[:, :, :d] -= drawn[:, :, :d].mean(axis=1, keepdims=True)
        drawn *= np.sqrt(self.split.clock.lengths).reshape(steps, self.parts, 1, 1)
        drawn[:, :, :d] += noise.increments[:, None] / self.parts
        increments, inner_increments = np.split(drawn.reshape(steps * self.parts, -1, paths), [d], axis=1)

        extras = inner_increments if scheme.inner_sets else None
        if scheme.needs_signs:
            extras = 2 * rng.integers(2, size=increments.shape, dtype=np.int8) - 1
        arrivals = None if noise.arrivals is None else attrs.evolve(noise.arrivals, clock=self.split.clock)
        return attrs.evolve(noise, increments=increments, extras=extras, arrivals=arrivals)


def _held_and_free_policy(control: Control, split_clock: Clock, parts: int, paths: int) -> Rule:
    """Return a rule for 2 * `paths` rows, under which a policy is held on the first half and free on the second.

    A free policy reads the state at every short step. Sharing one pass saves calls of the policy.
    """
    held = np.empty(0)

    def controls_at(t: float, states: Array) -> Array:
        controls = control(t, states)
        return np.broadcast_to(controls, (len(states), controls.shape[1]))

    def rule(t: float, y: Array) -> Array:
        nonlocal held
        if split_clock.step_at(t) % parts:
            return np.vstack([held, controls_at(t, y[paths:])])
        controls = np.array(controls_at(t, y))
        held = controls[:paths]
        return controls

    return rule
