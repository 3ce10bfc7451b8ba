"""The NumPy engine: passes that call the user's methods, and the upkeep of the guesses that make them cheap."""

import functools
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from socpkit._core.errors import NumericalError
from socpkit._core.types import Array, Rule
from socpkit._engines.base.paths import Paths
from socpkit._engines.base.sample import OUTPUTS, Review, Sample
from socpkit._engines.base.sampling import Sampling
from socpkit._engines.numpy import audit
from socpkit._engines.numpy.differences import Domain, Stencil
from socpkit._engines.numpy.pilot import Pilot, pilot
from socpkit._engines.numpy.stepwise import Stepwise
from socpkit._engines.numpy.survey import Survey, survey
from socpkit._engines.numpy.term import Term
from socpkit.measures._base import weighs_finite
from socpkit.problems._checked import Model
from socpkit.problems._method import EXPLODES

_STIFFER = (
    "The exponential scheme is unstable on paths where the drift is twice as stiff as on the path with no noise. "
    "For those, replace the fast state by its equilibrium, or give steps shorter than its time."
)
_BOTTOMLESS = -1e100  # a cost that no choice of units explains
_LONGER = 5  # times the differences' steps: less would gain too few digits to repay a restart
_RESCALED = 2  # decades by which the states' sizes must differ from their scales, for a run to be repeated


def sample_to_solve(model: Model, found: Pilot) -> Sample:
    return NumpySample.of(model, found.sampling, survey(model, found), set())


def sample_to_simulate(model: Model, found: Pilot, rules: list[Rule]) -> Sample:
    guessed, sampling = survey(model, found, derivatives=False), found.sampling
    if sampling.scheme != "euler" and not guessed.terms["diffusion"].dependence().all():
        scheme = sampling.scheme if sampling.linear else "euler"
        few = NumpySample.of(model, attrs.evolve(sampling.rehearsal, scheme=scheme), guessed, set())
        for rule in rules:
            guessed = guessed.distrusting(audit.failed_shortcuts(few, few.terms, few.paths(rule)))
    return NumpySample.of(model, sampling, guessed, set())


@attrs.define(eq=False, getstate_setstate=False, slots=False)
class NumpySample(Stepwise):
    engine = "numpy"

    terms: dict[str, Term]
    _distrusted: set[str]  # the terms whose shortcuts have failed, here or in an earlier sample

    @classmethod
    def of(cls, model: Model, sampling: Sampling, found: Survey, distrusted: set[str]) -> "NumpySample":
        terms, scale, noiseless = found.distrusting(distrusted)
        return cls(model, sampling, scale, terms["diffusion"].dependence(), not noiseless, terms, set(distrusted))

    def at_side(self, term: str, side: int, x: Array) -> Array:
        return self.model.all_methods[term](self.spans[side // 2][side % 2], x)

    def at_side_back(self, term: str, side: int, x: Array, weights: Array) -> Array:
        slopes, t = np.zeros((len(weights), len(self.scale), x.shape[1])), self.spans[side // 2][side % 2]
        if term in self.terms:
            self.terms[term].pull(t, x, weights, slopes)
        else:
            self._jump_stencil.pull(self.model.all_methods[term], t, x, weights, slopes)
        return slopes

    @functools.cached_property
    def _jump_stencil(self) -> Stencil:
        """With no shortcuts, as few paths jump at once. It leaves the sizes alone."""
        domain, sources = self._domain, len(self.model.settings.jumps)
        columns = np.array([domain.scale, domain.lower, domain.upper, domain.fineness])
        free = np.tile(np.reshape([1, -np.inf, np.inf, 1], (4, 1, 1)), (sources, 1))
        pattern = np.tile(np.arange(len(self.scale) + sources) < len(self.scale), (self.model.n, 1))
        return Stencil.of(pattern, attrs.evolve(Domain(*np.hstack([columns, free])), careful=True))

    def pull(self, index: int, x: Array, weights: Mapping[str, Array]) -> Array:
        slopes = np.zeros((max(map(len, weights.values())), *x.shape))
        for term, own in weights.items():
            self._pull(term, self.readings[index], x, own, slopes)
        return slopes

    def _pull(self, term: str, t: float, x: Array, weights: Array, out: Array) -> None:
        if term not in OUTPUTS:
            self.terms[term].pull(t, x, weights, out)
            return
        # The cost and the constraints each skip the rows that give them no weight.
        for name, own in zip(OUTPUTS[term], (weights[:, :1], weights[:, 1:]), strict=True):
            if name in self.terms and len(rows := np.flatnonzero(own.any(axis=(1, 2)))):
                used = slice(rows[0], rows[-1] + 1)
                self.terms[name].pull(t, x, own[used], out[used])

    def review(self, rule: Rule, final: bool) -> Review:
        first, *others = self.over_blocks(functools.partial(audit.audit_block, self, self.terms, rule), rule)
        failed = first.failed.union(*(block.failed for block in others))
        mistaken = bool(failed) and not first.misscaled  # after a runaway, rounding alone can fail a guess
        if final or mistaken:
            self._distrusted |= failed
        if final:
            return Review(
                first.quantiles,
                mistaken,
                bool(failed) or (first.misscaled and self._rescaled(rule)) or self._stale(rule),
            )
        return Review(first.quantiles, mistaken, mistaken or self._drowned(rule) or self._stale(rule))

    def _rescaled(self, rule: Rule) -> bool:
        """Whether the differences were tuned for states of quite another size."""
        ratio = pilot(self.model, self.sampling, rule).scale / self.scale
        return bool(np.abs(np.log10(ratio[: self.model.n])).max() >= _RESCALED)

    def _drowned(self, rule: Rule) -> bool:
        """Whether differences need far longer steps here than at the start, to stand out from a constant."""
        fresh = survey(self.model, pilot(self.model, self.sampling, rule)).terms
        return any((fresh[name].domain.fineness > _LONGER * self.terms[name].domain.fineness).any() for name in fresh)

    def around(self, guess: Rule, **changes: Any) -> Sample:
        found = pilot(self.model, attrs.evolve(self.sampling, **changes), guess, earlier=self.scale)
        return self.of(self.model, found.sampling, survey(self.model, found), self._distrusted)

    def derivative_errors(self, paths: Paths) -> dict[str, float]:
        return audit.derivative_misfits(self, self.terms, paths)

    def check_continuity(self, paths: Paths) -> None:
        audit.check_continuity(self, self.terms, paths)

    def failure(self, rule: Rule) -> NumericalError:
        try:
            attrs.evolve(self.resampled(n_jobs=1), model=self.model.strict()).means(rule)
        except NumericalError as error:
            return NumericalError(f"{error} {_STIFFER}") if self.sampling.linear and EXPLODES in str(error) else error
        reading = self.read(rule)
        for at, measure in reading.others.items():
            values = reading.sound(at)
            if not weighs_finite(measure, values):
                return NumericalError(
                    f"{measure!r} or its derivative is not finite, on values from {values.min():.6g} to "
                    f"{values.max():.6g}. Let its weigh serve any finite values, and equal ones too."
                )
        if reading.values[0] < _BOTTOMLESS:
            return NumericalError(
                f"The cost fell to {reading.values[0]:.3g}. Either the problem is unbounded, or under so large a "
                f"control the time step's error passes for a gain. Bound the control, or start from a smaller one."
            )
        return NumericalError("The cost or its derivatives overflowed. Rescale the problem, or shorten the horizon.")
