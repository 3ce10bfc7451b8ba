"""A traced model: the kernels of its terms, and the proof on a solve's paths that they are still the model."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from socpkit._controls.rules import Schedule
from socpkit._core.errors import NumericalError, OptionError
from socpkit._core.seeds import Stream
from socpkit._core.types import Array, Rule
from socpkit._engines.base.paths import FAN_PATHS, Paths, quantiles
from socpkit._engines.base.sample import OUTPUTS, EngineMismatch, Review, Sample
from socpkit._engines.base.sampling import Sampling
from socpkit._engines.compiled.refusal import Refusal
from socpkit._engines.compiled.routines import Routine, Routines
from socpkit._engines.compiled.traces import START, STOP, Traces
from socpkit._engines.numpy import audit
from socpkit._engines.numpy.engine import NumpySample, sample_to_solve
from socpkit._engines.numpy.pilot import pilot
from socpkit._engines.numpy.stepwise import Stepwise
from socpkit._engines.numpy.term import Term
from socpkit._kernels.primitives import Shape

_HAIR = 1e-12  # of a control's size: enough to move a state off a kink, and too little to change a smooth slope
_DECIMALS = 6  # of a number that is round: a computed one hardly ever has so few
_NOT_FINITE = "On some paths the traced model is not finite, though its own methods are."


def give_way(sampling: Sampling, refusal: Refusal) -> None:
    if sampling.engine == "compiled":
        raise OptionError(f'The model cannot be compiled: {refusal}\nOr use engine="numpy".') from None


@attrs.define(eq=False, getstate_setstate=False, slots=False)
class CompiledSample(Stepwise):
    """Its kernels give the derivatives of the terms alone. That suits a step of large matrix products."""

    engine = "compiled"

    _points: Array  # (n + m, any): where the methods were traced
    _built: Routines | None  # shared with the samples on other noise; None in a worker at first
    _make: Callable[[Traces, Sampling, Array], Sample]  # chooses the kind of sample again, for another grid
    _doubted: bool = attrs.field(init=False, default=False)  # a review found that the traces are not the model

    def build(self, traces: Traces) -> None:
        self._built = Routines(traces, self.scheme, [], [])
        self._built.pull("drift")  # which finds out whether it is too large

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_built": None}  # a worker traces, and compiles for its own processor

    @property
    def traces(self) -> Traces:
        return self._routines.traces

    @property
    def _routines(self) -> Routines:
        if self._built is None:
            for method in self.model.all_methods.values():
                method(self.readings[0], method.completed(self._points))  # for its own errors
            try:
                traces = Traces.of(self.model, self.clock, self._points)
                traces.check_start(self._points, 0, slopes=False)
            except Refusal as refusal:
                raise OptionError(f'The model cannot be compiled on a worker: {refusal}\nUse engine="numpy".') from None
            self.build(traces)
        assert self._built is not None
        return self._built

    def _slopes(
        self, routine: Routine, index: int, x: Array, rest: Sequence[Array], count: int, rough: bool = False
    ) -> Array:
        """`(count, n + m, rows)`, from a kernel that takes x and then the rest. `rough` ones may lie on a kink."""

        def slopes(u: Array) -> Array:
            result = np.empty((count, *x.shape))
            routine.kernel(routine.table[index], (x[: self.model.n], u, *rest), (result,))
            return result

        return slopes(x[self.model.n :]) if rough else self._off_kinks(slopes, x[self.model.n :])

    def _off_kinks(self, slopes: Callable[[Array], Array], u: Array) -> Array:
        """The slopes at controls `(..., m, rows)`. Those at round numbers or on bounds move by a hair either way.

        Guesses put controls exactly there, and models their kinks. At such a point the chain rule alone may give the
        slope of neither side, or that from beyond the bound.
        """
        lower, upper = (end[self.model.n :] for end in self.model.box)
        if (
            self.traces.shape <= Shape.SMOOTH
            or not (marked := (u == u.round(_DECIMALS)) | (u == lower) | (u == upper)).any()
        ):
            return slopes(u)
        hair = _HAIR * marked * np.maximum(np.abs(u), self.control_scale[:, None])
        up, down = (np.where(u == end, -side, side) for end, side in ((upper, hair), (lower, -hair)))
        first = slopes((u + up).clip(lower, upper))
        second = first if np.array_equal(up, down) else slopes((u + down).clip(lower, upper))
        return np.where(np.isnan(first), second, np.where(np.isnan(second), first, (first + second) / 2))

    def at_side(self, term: str, side: int, x: Array) -> Array:
        kernel, table = self._routines.term(term, side % 2)
        return kernel.map(table[side // 2], x)

    def at_side_back(self, term: str, side: int, x: Array, weights: Array) -> Array:
        routine, size = self._routines.pull(term, moment=side % 2), len(self.scale)
        return self._slopes(routine, side // 2, x[:size], [x[size:], weights][len(x) == size :], len(weights))

    def _pull(self, term: str, t: float, x: Array, weights: Array, out: Array) -> None:
        if term not in OUTPUTS or getattr(self.model, term).defined:
            (moment, index), flat = self._moments[t], weights.reshape(len(weights), -1, weights.shape[-1])
            out += self._slopes(self._routines.pull(term, moment=moment), index, x, [flat], len(flat))

    @functools.cached_property
    def _moments(self) -> dict[float, tuple[int, int]]:
        return {span[moment]: (moment, index) for index, span in enumerate(self.spans) for moment in (START, STOP)}

    def pull(self, index: int, x: Array, weights: Mapping[str, Array]) -> Array:
        flat = [own.reshape(len(own), -1, own.shape[-1]) for own in weights.values()]
        return self._slopes(self._routines.pull(*weights), index, x, flat, len(flat[0]))

    # What only the user's own methods can say

    @functools.cached_property
    def _direct(self) -> NumpySample:
        """The same sample on the NumPy engine, for its audits and its errors."""
        domain, terms = self._domain, {}
        for name in self.model.methods:
            terms[name] = attrs.evolve(Term.of(self.model, name, domain), pattern=self.traces.reads(name)[0])
        return NumpySample(self.model, self.sampling, self.scale, self.noise_reads, self.diffuses, terms, set())

    def review(self, rule: Rule, final: bool) -> Review:
        paths, broken = self.block_paths(rule, 0, FAN_PATHS), self.traces.shape is Shape.BROKEN
        if not np.isfinite(paths.totals).all():
            return Review()
        try:
            self.traces.check_paths(paths, slopes=True)
        except Refusal as refusal:
            give_way(self.sampling, refusal)
            self._doubted = True
        if broken or self.model.derivatives:
            audit.audit_model(self, self._direct.terms, paths, continuity=broken)
        return Review(quantiles(paths) if final else None, self._doubted, self._doubted or self._stale(rule))

    def around(self, guess: Rule, **changes: Any) -> Sample:
        found = pilot(self.model, attrs.evolve(self.sampling, **changes), guess, self.scale)
        return self._on(found.sampling, found.scale) or sample_to_solve(self.model, found)

    def resampled(self, **changes: Any) -> Sample:
        if "clock" not in changes:
            return super().resampled(**changes)
        return self._on(attrs.evolve(self.sampling, **changes), self.scale) or self._direct.resampled(**changes)

    def _on(self, sampling: Sampling, scale: Array) -> Sample | None:
        """On another grid, if the model can be traced at its times too."""
        try:
            given_up = self._doubted or sampling.engine == "numpy"
            return None if given_up else self._make(self.traces.on(sampling.clock), sampling, scale)
        except Refusal as refusal:
            give_way(sampling, refusal)
            return None

    def derivative_errors(self, paths: Paths) -> dict[str, float]:
        return self._direct.derivative_errors(paths)

    def check_continuity(self, paths: Paths) -> None:
        self._direct.check_continuity(paths)

    def failure(self, rule: Rule) -> NumericalError:
        return EngineMismatch(_NOT_FINITE) if self.fails_alone(rule) else self._direct.failure(rule)

    def fails_alone(self, rule: Rule) -> bool:
        ours, theirs = self.resampled(n_jobs=1), self._direct.resampled(n_jobs=1)
        if not _finite(ours.means(rule)):
            alone = _finite(theirs.means(rule))
        else:
            solving = self.sampling.stream is not Stream.FRESH and isinstance(rule, Schedule)
            alone = solving and not _finite(ours.gradients(rule)[1]) and _finite(theirs.gradients(rule)[1])
        if alone:
            give_way(self.sampling, Refusal(_NOT_FINITE))
        return alone


def _finite(values: Array) -> bool:
    return bool(np.isfinite(values).all())
