"""A sampled problem on the compiled engine, which runs machine code made from traces of the user's methods.

A trace is the graph of a method's arithmetic, recorded from one call. It is right only if the method always does the
same arithmetic, so `review` compares the two on the paths of the solver's iterates. If they differ, the rebuilt sample
is on the NumPy engine. That engine also explains failures, since only the user's own methods can say what went wrong.

A step is normally one kernel (`FusedTransition`). A step that is mostly large matrix products runs in NumPy instead
(`StepwiseTransition`), and uses kernels only for the derivatives of the model's terms.
"""

import functools
from typing import Any

import attrs
import numpy as np

from socpkit._controls.rules import Schedule
from socpkit._core.errors import NumericalError, OptionError
from socpkit._core.seeds import Stream
from socpkit._core.types import Array, Rule
from socpkit._engines.compiled.evaluator import CompiledEvaluator
from socpkit._engines.compiled.fused import FusedTransition
from socpkit._engines.compiled.refusal import Refusal
from socpkit._engines.compiled.routines import Routines
from socpkit._engines.compiled.traces import Traces
from socpkit._engines.numpy import audit
from socpkit._engines.numpy.engine import NumpyProblem, sample_to_solve
from socpkit._engines.numpy.pilot import pilot
from socpkit._engines.numpy.term import Term
from socpkit._engines.rates import linearisation_is_stale
from socpkit._engines.sampled.discretisation import Discretisation
from socpkit._engines.sampled.paths import FAN_PATHS, Paths, quantiles
from socpkit._engines.sampled.problem import EngineMismatch, EngineReview, SampledProblem
from socpkit._engines.transitions.base import Transition
from socpkit._engines.transitions.stepwise import StepwiseTransition
from socpkit._kernels import facts
from socpkit._kernels.primitives import Regularity

_MOST_FUSED_ENTRIES = 1200  # in the matrices of a step: with more, BLAS multiplies by them faster than a kernel does
_LEAST_COMPILED_PILOT_STEPS = 1000  # NumPy takes about as long over these as compiling does

NOT_FINITE = "On some paths the traced model is not finite, though its own methods are."


def raise_if_required(discretisation: Discretisation, refusal: Refusal) -> None:
    """Raise an error if the user asked for the compiled engine by name. Otherwise the NumPy engine takes over."""
    if discretisation.engine == "compiled":
        raise OptionError(f'The model cannot be compiled: {refusal}\nOr use engine="numpy".') from None


@attrs.define(eq=False, getstate_setstate=False, slots=False)
class CompiledProblem(SampledProblem):
    """A sampled problem whose methods have been traced."""

    engine = "compiled"

    _points: Array  # (n + m, any): the states and controls at which the methods were traced
    _routines: Routines | None = None  # shared with the samples on other noise. A worker makes its own
    _traces_are_wrong: bool = attrs.field(init=False, default=False)  # as a review has found

    @classmethod
    def of(cls, traces: Traces, discretisation: Discretisation, scale: Array) -> "CompiledProblem":
        """Return the problem on those traces. Raise a `Refusal` if its kernels would be too large."""
        diffusion_pattern, diffusion_is_zero = traces.reads("diffusion")
        # A simulation gives as many paths as it was asked for, even if they are all the same.
        diffuses = not diffusion_is_zero or discretisation.stream is not Stream.SOLVE
        sample = cls(traces.model, discretisation, scale, diffusion_pattern, diffuses, traces.points)
        sample._routines = sample._routines_from(traces)
        return sample

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_routines": None}  # a worker compiles for its own processor

    @property
    def traces(self) -> Traces:
        """The graphs of the user's methods."""
        return self.evaluator.routines.traces

    @functools.cached_property
    def evaluator(self) -> CompiledEvaluator:
        if self._routines is None:
            self._routines = self._routines_from(self._traces_on_worker())
        return CompiledEvaluator(self.sde, self.domain, self._routines)

    @functools.cached_property
    def transition(self) -> Transition:
        return FusedTransition(self.evaluator) if self._fuses_step else StepwiseTransition(self.evaluator)

    def review(self, rule: Rule, final: bool) -> EngineReview:
        paths = self.block_paths(rule, 0, FAN_PATHS)
        if not np.isfinite(paths.totals).all():
            return EngineReview()
        try:
            self.traces.check_paths(paths, slopes=True)
        except Refusal as refusal:
            raise_if_required(self.discretisation, refusal)
            self._traces_are_wrong = True

        may_be_discontinuous = self.traces.shape is Regularity.DISCONTINUOUS
        if may_be_discontinuous or self.model.derivatives:
            audit.audit_model(self, self._on_numpy.terms, paths, continuity=may_be_discontinuous)

        linearisation = self.discretisation.linearisation
        needs_rebuild = self._traces_are_wrong or linearisation_is_stale(self.model, self.clock, linearisation, rule)
        return EngineReview(quantiles(paths) if final else None, self._traces_are_wrong, needs_rebuild)

    def rebuilt(self, guess: Rule, **changes: Any) -> SampledProblem:
        discretisation = attrs.evolve(self.discretisation, **changes)
        pilot_run = pilot(self.model, discretisation, guess, self.scale, self._pilot_transition(discretisation))
        compiled = self._compiled_on(pilot_run.discretisation, pilot_run.scale)
        return sample_to_solve(self.model, pilot_run) if compiled is None else compiled

    def resampled(self, **changes: Any) -> SampledProblem:
        if "clock" not in changes:
            return super().resampled(**changes)
        compiled = self._compiled_on(attrs.evolve(self.discretisation, **changes), self.scale)
        return self._on_numpy.resampled(**changes) if compiled is None else compiled

    def derivative_errors(self, paths: Paths) -> dict[str, float]:
        return self._on_numpy.derivative_errors(paths)

    def check_continuity(self, paths: Paths) -> None:
        self._on_numpy.check_continuity(paths)

    def confirm_values(self, paths: Paths) -> None:
        try:
            self.traces.check_paths(paths, slopes=False)
        except Refusal as refusal:
            raise_if_required(self.discretisation, refusal)
            raise EngineMismatch(str(refusal)) from None

    @property
    def has_separable_kinks(self) -> bool:
        functions = [trace.function for trace in self.traces.by_name.values()]
        return facts.has_separable_kinks(functions, range(self.model.n, self.model.n + self.model.m))

    def expect_many_passes(self) -> None:
        if self._fuses_step:
            routines = self.evaluator.routines
            routines.step().kernel.expect_long_use()
            routines.step_vjp().kernel.expect_long_use()

    def failure(self, rule: Rule) -> NumericalError:
        if self.engine_is_at_fault(rule):
            return EngineMismatch(NOT_FINITE)
        return self._on_numpy.failure(rule)

    def engine_is_at_fault(self, rule: Rule) -> bool:
        compiled = self.resampled(n_jobs=1)
        direct = self._on_numpy.resampled(n_jobs=1)
        uses_gradients = self.discretisation.stream is not Stream.FRESH and isinstance(rule, Schedule)
        if not _is_finite(compiled.means(rule)):
            at_fault = _is_finite(direct.means(rule))
        elif uses_gradients and not _is_finite(compiled.gradients(rule)[1]):
            at_fault = _is_finite(direct.gradients(rule)[1])
        else:
            at_fault = False
        if at_fault:
            raise_if_required(self.discretisation, Refusal(NOT_FINITE))
        return at_fault

    @property
    def _fuses_step(self) -> bool:
        """Whether the whole step is one kernel. Only the exponential scheme has matrices that could be too large."""
        entries = (2 + self.sde.scheme.kernels) * self.model.n**2
        return not self.sde.flows or entries <= _MOST_FUSED_ENTRIES

    def _routines_from(self, traces: Traces) -> Routines:
        """Return the kernels, with the first of them built at once, so that one that is too large is refused now."""
        if self._fuses_step:
            routines = Routines(traces, self.sde.scheme, self.sde.flows, self.sde.balances)
            routines.step()
        else:
            routines = Routines(traces, self.sde.scheme, flows=[], balances=[])
            routines.terms_vjp("drift")
        return routines

    def _pilot_transition(self, discretisation: Discretisation) -> Transition | None:
        """Return Euler's step as machine code, if a pilot run has so many steps that this repays compiling it."""
        if discretisation.clock.steps < _LEAST_COMPILED_PILOT_STEPS or discretisation.scheme == "exponential":
            return None
        euler = attrs.evolve(discretisation, scheme="euler", linearisation=None)
        compiled = self._compiled_on(euler, self.scale)
        return None if compiled is None else compiled.transition

    def _traces_on_worker(self) -> Traces:
        """Trace the methods again, in a process to which only the model was sent."""
        for method in self.model.all_methods.values():
            method(self.sde.evaluation_times[0], method.with_jump_sizes(self._points))  # lets it raise its own errors
        try:
            traces = Traces.of(self.model, self.clock, self._points)
            traces.check_start(self._points, 0, slopes=False)
        except Refusal as refusal:
            raise OptionError(f'The model cannot be compiled on a worker: {refusal}\nUse engine="numpy".') from None
        return traces

    def _compiled_on(self, discretisation: Discretisation, scale: Array) -> SampledProblem | None:
        """Return the problem on another grid, or `None` if it cannot or should not be compiled there."""
        if self._traces_are_wrong or discretisation.engine == "numpy":
            return None
        try:
            return self.of(self.traces.on(discretisation.clock), discretisation, scale)
        except Refusal as refusal:
            raise_if_required(discretisation, refusal)
            return None

    @functools.cached_property
    def _on_numpy(self) -> NumpyProblem:
        """The same sample on the NumPy engine, with each method's exact pattern from its trace."""
        terms = {}
        for name in self.model.methods:
            pattern, _ = self.traces.reads(name)
            terms[name] = attrs.evolve(Term.of(self.model, name, self.domain), pattern=pattern)
        return NumpyProblem(
            self.model, self.discretisation, self.scale, self.diffusion_pattern, self.diffuses, terms, set()
        )


def _is_finite(values: Array) -> bool:
    return bool(np.isfinite(values).all())
