"""A problem in discrete time on a fixed set of paths.

It runs the passes that every problem does. The two engines differ only in its `stages`, which are either the user's
own methods or a kernel that was traced from them.
"""

import functools
from typing import Any

import attrs
import numpy as np

from socpkit._core.errors import NumericalError
from socpkit._core.types import Rule
from socpkit._engines.compiled.problem import raise_if_required
from socpkit._engines.compiled.refusal import Refusal
from socpkit._engines.discrete.traced import TracedStages
from socpkit._engines.discrete.transition import DiscreteTransition
from socpkit._engines.sampled.discretisation import Discretisation
from socpkit._engines.sampled.paths import Paths
from socpkit._engines.sampled.problem import EngineMismatch, EngineReview, SampledProblem
from socpkit._engines.stages.discrete import DiscreteStages
from socpkit._engines.transitions.evaluator import TermEvaluator
from socpkit.problems._checked import Model


@attrs.define(eq=False, getstate_setstate=False, slots=False)
class DiscreteProblem(SampledProblem):
    """The sampled form of a `DiscreteTimeProblem`."""

    _stages: DiscreteStages | None = None  # shared with the samples on other noise. A worker makes its own

    @classmethod
    def of(cls, model: Model, discretisation: Discretisation, guess: Rule) -> "DiscreteProblem":
        """Return the problem on that noise, compiled if it may be and can be."""
        assert model.stages is not None
        shocks = model.stages.shocks
        is_random = model.stages.probabilities is not None or any(
            shocks.at(index).dim for index in range(discretisation.clock.steps)
        )
        inputs = model.n + model.m
        has_noise = is_random or not isinstance(discretisation.source, str)
        return cls(model, discretisation, np.ones(inputs), np.ones((model.n * model.d, inputs), dtype=bool), has_noise)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_stages": None}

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
        return DiscreteTransition(self.stages)

    def resampled(self, **changes: Any) -> SampledProblem:
        discretisation = attrs.evolve(self.discretisation, **changes)
        if discretisation.engine != self.discretisation.engine:
            return attrs.evolve(self, discretisation=discretisation, stages=None)
        return self._sharing_limits(attrs.evolve(self, discretisation=discretisation, stages=self.stages))

    def rebuilt(self, guess: Rule, **changes: Any) -> SampledProblem:
        return self.resampled(**changes)

    def confirm_values(self, paths: Paths) -> None:
        if isinstance(self.stages, TracedStages):
            try:
                self.stages.check_paths(paths.states, paths.controls, paths.increments)
            except Refusal as refusal:
                raise_if_required(self.discretisation, refusal)
                raise EngineMismatch(str(refusal)) from None

    def failure(self, rule: Rule) -> NumericalError:
        on_numpy = attrs.evolve(self.discretisation, engine="numpy", n_jobs=1)
        try:
            self.of(self.model.strict(), on_numpy, rule).means(rule)
        except NumericalError as error:
            return error
        return NumericalError("The cost overflowed. Rescale the problem, or shorten the horizon.")

    @property
    def evaluator(self) -> TermEvaluator:
        raise NotImplementedError

    def review(self, rule: Rule, final: bool) -> EngineReview:
        raise NotImplementedError

    def derivative_errors(self, paths: Paths) -> dict[str, float]:
        return {}

    def check_continuity(self, paths: Paths) -> None:
        raise NotImplementedError
