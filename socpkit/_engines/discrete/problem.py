"""A problem in discrete time on a fixed set of paths.

It runs the passes that every problem does. The two engines differ only in its `stages`, which are either the user's
own methods or a kernel that was traced from them, and in whether its derivatives are differences or exact. A sample
that will take no derivatives makes no pilot run, and its `scale` is all ones.
"""

import contextlib
import functools
import math
from typing import Any

import attrs
import numpy as np

from socpkit._controls.rules import Schedule
from socpkit._core.errors import NumericalError
from socpkit._core.types import Array, Rule
from socpkit._engines.compiled.problem import NOT_FINITE, raise_if_required
from socpkit._engines.compiled.refusal import Refusal
from socpkit._engines.discrete.continuity import controllable_inputs, refuse_jumps
from socpkit._engines.discrete.derivatives import Derivative, Differences, ReversedTrace
from socpkit._engines.discrete.euler_form import euler_form
from socpkit._engines.discrete.traced import TracedStages
from socpkit._engines.discrete.transition import DiscreteTransition
from socpkit._engines.noise.block import NoiseBlock
from socpkit._engines.numpy.engine import RESCALED_DECADES, WIDER_DIFFERENCES
from socpkit._engines.numpy.evaluator import NumpyEvaluator
from socpkit._engines.numpy.pilot import pilot
from socpkit._engines.numpy.spot_checks import SPOT_PATHS
from socpkit._engines.numpy.term import Term
from socpkit._engines.sampled.discretisation import Discretisation
from socpkit._engines.sampled.paths import FAN_PATHS, Paths, quantiles
from socpkit._engines.sampled.problem import EngineMismatch, EngineReview, SampledProblem
from socpkit._engines.stages.discrete import DiscreteStages
from socpkit._engines.transitions.discretised import DiscretisedSde
from socpkit._engines.transitions.evaluator import TermEvaluator
from socpkit._kernels import facts
from socpkit.problems._checked import Model
from socpkit.problems._method import Method

_TESTED_STAGES = 48  # at most, at which a method that reads t is tested
_STEADY_STAGES = 4  # at which any other is, only so as to meet other states


@attrs.define(eq=False, getstate_setstate=False, slots=False)
class DiscreteProblem(SampledProblem):
    """The sampled form of a `DiscreteTimeProblem`."""

    _samples: list[tuple[float, Array]] = attrs.field(factory=list)  # those of the pilot run
    # These two are shared with the samples on other noise. A worker makes its own.
    _stages: DiscreteStages | None = None
    _derivatives: dict[str, Derivative] = attrs.field(factory=dict)  # by name. It is filled when first needed
    _traces_are_wrong: bool = attrs.field(init=False, default=False)  # as a review has found

    @classmethod
    def of(cls, model: Model, discretisation: Discretisation, guess: Rule) -> "DiscreteProblem":
        """Return the problem on that noise, compiled if it may be and can be.

        If it is to give derivatives, raise a `ProblemError` for a method that jumps near the paths of the guess.
        """
        assert model.stages is not None
        shocks = model.stages.shocks
        is_random = model.stages.probabilities is not None or any(
            shocks.at(index).dim for index in range(discretisation.clock.steps)
        )
        inputs = model.n + model.m
        has_noise = is_random or not isinstance(discretisation.source, str)
        pattern = np.ones((model.n * model.d, inputs), dtype=bool)
        sample = cls(model, discretisation, np.ones(inputs), pattern, has_noise)
        if not discretisation.derivatives:
            return sample

        sample = sample._scaled_for(guess, earlier=0.0)
        paths = sample.thinned(SPOT_PATHS).paths(guess)
        if not sample._traces_hold(paths):
            sample = sample.resampled(engine="numpy")
        sample.check_continuity(paths)
        return sample

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_stages": None, "_derivatives": {}}

    @property
    def engine(self) -> str:  # type: ignore[override]
        """The name of the engine that runs the stages."""
        return "compiled" if isinstance(self.stages, TracedStages) else "numpy"

    @property
    def stages(self) -> DiscreteStages:  # type: ignore[override]
        if self._stages is None:
            self._stages = self._new_stages()
        return self._stages

    def _new_stages(self) -> DiscreteStages:
        if self.discretisation.engine != "numpy":
            try:
                return TracedStages(self.model, self.clock)
            except Refusal as refusal:
                raise_if_required(self.discretisation, refusal)
        return DiscreteStages(self.model, self.clock)

    @functools.cached_property
    def transition(self) -> DiscreteTransition:
        return DiscreteTransition(self.stages, self.derivatives)

    @functools.cached_property
    def sde(self) -> DiscretisedSde:
        """The stages restated roughly as Euler's steps, for the probes that ask for a drift and a diffusion."""
        scheme = self.discretisation.scheme_type
        return DiscretisedSde(euler_form(self.model), self.clock, scheme, self.diffusion_pattern, self.diffuses)

    @functools.cached_property
    def evaluator(self) -> TermEvaluator:
        terms = {name: Term(method, {}, self.domain) for name, method in self.sde.model.methods.items()}
        return NumpyEvaluator(self.sde, self.domain, terms)

    @property
    def has_separable_kinks(self) -> bool:
        derivatives = self.derivatives()
        if not all(isinstance(derivative, ReversedTrace) for derivative in derivatives.values()):
            return False
        assert isinstance(self.stages, TracedStages)
        functions = [self.stages.recording(name).function for name in derivatives]
        return facts.has_separable_kinks(functions, range(self.model.n, self.model.n + self.model.m))

    def derivatives(self) -> dict[str, Derivative]:
        """Return the derivative of each method, by its name."""
        if not self._derivatives:
            self._derivatives.update({name: self._derivative_of(method) for name, method in self._methods.items()})
        return self._derivatives

    @property
    def _methods(self) -> dict[str, Method]:
        return self.stages.stated.methods | self.model.methods

    def _derivative_of(self, method: Method) -> Derivative:
        if isinstance(self.stages, TracedStages):
            with contextlib.suppress(Refusal):  # Only the methods of a stage have to be traced.
                return ReversedTrace(self.stages.recording(method.name), self.domain, self._last_time(method) + 1)
        return Differences(method, self.domain, self._samples)

    def _drawn(self, block: int) -> NoiseBlock:
        """Return a block's noise. Gradient solvers run it many times, so its shocks are mapped once and for all."""
        noise = self.noise.draw(block)
        if not self.discretisation.derivatives or noise.extras is not None:
            return noise
        shocks = [self.stages.shock(index).from_normals(normals) for index, normals in enumerate(noise.increments)]
        return attrs.evolve(noise, extras=np.array(shocks))

    # Other samples

    def resampled(self, **changes: Any) -> "DiscreteProblem":
        discretisation = attrs.evolve(self.discretisation, **changes)
        if discretisation.engine != self.discretisation.engine:
            return attrs.evolve(self, discretisation=discretisation, stages=None, derivatives={})
        other = attrs.evolve(self, discretisation=discretisation, stages=self.stages)
        self._sharing_limits(other)
        return other

    def rebuilt(self, guess: Rule, **changes: Any) -> "DiscreteProblem":
        if self._traces_are_wrong:
            changes = changes | {"engine": "numpy"}
        sample = self.resampled(**changes)
        return sample._scaled_for(guess, earlier=self.scale) if sample.discretisation.derivatives else sample

    def _scaled_for(self, guess: Rule, earlier: Array | float) -> "DiscreteProblem":
        """Return this sample with the scales of a pilot run under the guess."""
        transition = DiscreteTransition(DiscreteStages(self.model, self.clock))
        pilot_run = pilot(self.sde.model, self.discretisation, guess, earlier, transition)
        return attrs.evolve(self, scale=pilot_run.scale, samples=pilot_run.samples, stages=self.stages, derivatives={})

    # Tests of the model and of the engine

    def review(self, rule: Rule, final: bool) -> EngineReview:
        paths = self.block_paths(rule, 0, FAN_PATHS)
        if not np.isfinite(paths.totals).all():
            return EngineReview()
        fan = quantiles(paths) if final else None
        if not self._traces_hold(paths):
            self._traces_are_wrong = True
            return EngineReview(fan, wrong_derivatives=True, needs_rebuild=True)
        if not self.discretisation.derivatives:
            return EngineReview(fan)
        self.check_continuity(paths)
        return EngineReview(fan, needs_rebuild=self._differences_are_stale(rule, final))

    def _differences_are_stale(self, rule: Rule, final: bool) -> bool:
        """Return whether any differences need far wider steps, or at the end were tuned for quite other states."""
        used = {name: each for name, each in self.derivatives().items() if isinstance(each, Differences)}
        if not used:
            return False
        rescaled = self._scaled_for(rule, earlier=0.0)
        ratios = (rescaled.scale / self.scale)[: self.model.n]
        if final:
            return bool(np.abs(np.log10(ratios)).max() >= RESCALED_DECADES)
        needed = (Differences(each.method, rescaled.domain, rescaled._samples) for each in used.values())
        return any(
            (each.step_factors > WIDER_DIFFERENCES * used[each.method.name].step_factors).any() for each in needed
        )

    def _traces_hold(self, paths: Paths) -> bool:
        """Return whether any traces have the values of the methods on these paths, and the slopes that are used."""
        if not isinstance(self.stages, TracedStages):
            return True
        try:
            self.stages.check_paths(paths.states, paths.controls, paths.increments)
            for derivative in self.derivatives().values() if self.discretisation.derivatives else ():
                if isinstance(derivative, ReversedTrace):
                    derivative.check(self.model, *self._tested_points(derivative.method, paths))
        except Refusal as refusal:
            raise_if_required(self.discretisation, refusal)
            return False
        return True

    def _last_time(self, method: Method) -> int:
        """Return the last time at which a method is called."""
        sees_final_state = method.sizes is None and (method.terminal or self.stages.stated.constrains_final_state)
        return self.clock.steps if sees_final_state else self.clock.steps - 1

    def _tested_points(self, method: Method, paths: Paths) -> tuple[list[int], Array]:
        """Return some times, and the points `(inputs, times, rows)` at which a few paths call the method then."""
        last = self._last_time(method)
        varies = method.reads_time or (method.sizes is not None and self.stages.stated.shocks.varies)
        stride = math.ceil((last + 1) / (_TESTED_STAGES if varies else _STEADY_STAGES))
        times = [last] if method.terminal else sorted({0, *range(last, 0, -stride)})
        paths = paths.first(SPOT_PATHS)
        points = paths.points[times].transpose(2, 0, 1)
        if method.sizes is None:
            return times, points
        given = self.discretisation.source
        if self.discretisation.histories is not None:
            shocks = self.noise_block(0).first(len(paths.totals)).extras[times]  # type: ignore[index]
        elif isinstance(given, str):
            shocks = np.array([self.stages.shock(t).from_normals(paths.increments[t].T) for t in times])
        else:
            shocks = given[times, : len(paths.totals)].swapaxes(1, 2)
        return times, np.concatenate([points, shocks.swapaxes(0, 1)])

    def check_continuity(self, paths: Paths) -> None:
        suspects = [derivative.method for derivative in self.derivatives().values() if derivative.may_jump]
        if not suspects:
            return
        transition = self._methods["transition"]
        movable = controllable_inputs(transition, self.domain, *self._tested_points(transition, paths))
        visited = paths.first(1).points[[0, -1], 0].T
        for method in suspects:
            refuse_jumps(self.model, method, self.domain, *self._tested_points(method, paths), visited, movable)

    def derivative_errors(self, paths: Paths) -> dict[str, float]:
        return {}

    def confirm_values(self, paths: Paths) -> None:
        if isinstance(self.stages, TracedStages):
            try:
                self.stages.check_paths(paths.states, paths.controls, paths.increments)
            except Refusal as refusal:
                raise_if_required(self.discretisation, refusal)
                raise EngineMismatch(str(refusal)) from None

    def failure(self, rule: Rule) -> NumericalError:
        if self.engine_is_at_fault(rule):
            return EngineMismatch(NOT_FINITE)
        on_numpy = self.resampled(engine="numpy", n_jobs=1)
        try:
            attrs.evolve(on_numpy, model=self.model.strict(), stages=None, derivatives={}).means(rule)
        except NumericalError as error:
            return error
        return on_numpy._failure_of_sums(rule)

    def engine_is_at_fault(self, rule: Rule) -> bool:
        if self.engine == "numpy":
            return False
        samples = (self.resampled(n_jobs=1), self.resampled(engine="numpy", n_jobs=1))
        compiled, direct = (sample._is_finite(rule) for sample in samples)
        if direct and not compiled:
            raise_if_required(self.discretisation, Refusal(NOT_FINITE))
        return direct and not compiled

    def _is_finite(self, rule: Rule) -> bool:
        """Return whether the values are finite, and the gradients too if a solver would ask for them."""
        if not np.isfinite(self.means(rule)).all():
            return False
        uses_gradients = self.discretisation.derivatives and isinstance(rule, Schedule)
        return not uses_gradients or bool(np.isfinite(self.gradients(rule)[1]).all())
