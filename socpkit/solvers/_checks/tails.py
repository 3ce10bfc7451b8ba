"""Check that measures of risk hold on many more paths than the solve had.

A measure such as CVaR rests on the few paths in a tail, and a control that is fitted to those paths flatters it.

- A solver that works on fixed paths runs again, with its measures shifted to what many new paths show. That is repeated
  until the two agree. But no shift can mend a control that is fitted to the accidents of its paths, so such an answer
  fails.
- A solver that draws its own paths has already seen many. Its tails and path constraints are only tested on
  new ones.

An *output* is the cost, one of the k constraints on totals, or one row of the path constraint, in that order.
"""

from typing import NamedTuple

import attrs
import numpy as np
from scipy import special

from socpkit._core.seeds import Stream
from socpkit._core.types import Array
from socpkit._engines.sampled.paths import FEW_PATHS
from socpkit._engines.sampled.problem import SampledProblem
from socpkit._engines.sampled.tally import Tally
from socpkit._engines.sizes import aversion_message, rare_jump_message
from socpkit.solvers._checks.base import Accept, Check, CheckResult, Fail, FinishedRun, Restart
from socpkit.solvers._reformulations import MeasureShift
from socpkit.solvers._runs.outcome import Finding, Reason
from socpkit.solvers._task.constraints import lagrangian_weights
from socpkit.solvers._task.infeasibility import describe
from socpkit.solvers._task.iterate import Iterate
from socpkit.solvers._task.task import Task
from socpkit.solvers.toolkit import PATHS_FOR_SIZES, cost_scale, output_tolerances

_KEY = 2**32 - 2  # from which the keys of the new paths count down, so that no solver comes to them


class TailsTuning(NamedTuple):
    """The sample sizes and the thresholds of this check.

    Attributes
    ----------
    paths_to_shift : int
        Times the solve's paths, from which a shift is measured. Its error is then a quarter of the solve's own.
    paths_to_test : int
        Times the solve's paths, on which an answer is only tested.
    most_shifts : int
        On one grid. The second shift is already far smaller than the sampling error.
    fewest_effective_paths : int
        An answer that rests on fewer paths has been fitted to those alone.
    false_alarm : float
        The chance that sampling alone moves any of the values by as much as is allowed.
    overfitting : float
        The share of the cost's scale by which new paths may be worse. The control then loses about half of that.
    overfitting_errors : float
        The standard errors that are allowed on top of that.
    allowed_error : float
        The relative error in the answer that is let pass, besides the sampling error.
    margin : float
        The relative error by which an outcome with no spread is kept inside its limit.
    """

    paths_to_shift: int = 16
    paths_to_test: int = 2
    most_shifts: int = 3
    fewest_effective_paths: int = 20
    false_alarm: float = 1e-4
    overfitting: float = 0.1
    overfitting_errors: float = 3
    allowed_error: float = 1e-3
    margin: float = 1e-4


TUNING = TailsTuning()


class TailsReason(Reason):
    """Why the solve's paths do not tell the true measures."""

    SHIFTED = "The measures are shifted to what many new paths show."
    TOO_FEW_PATHS = "{explanation}"  # `evaluate` warns of it too, so its sentence is made in the engines' layer
    PATHS_LOST = (
        "The model fails on some new paths under this control, so its measures of risk could not be confirmed there. "
        "Call evaluate to see where it fails."
    )
    OVERFITTED = (
        "The control is fitted to the accidents of its {paths:,} paths: on those {name} is {own:.4g}, but on many new "
        "ones it is {value:.4g} +/- {error:.2g}. Use more paths or fewer steps."
    )
    CONSTRAINT_BROKEN = (
        "The solver met its constraints on its own paths, but on many new ones {name} is {value:.4g} "
        "+/- {error:.2g}, and must be {bounds}. Use more paths."
    )


class TailsCheck(Check):
    """Measures the answer on new paths, and shifts the solver's measures to agree."""

    def __init__(self) -> None:
        self._shifts_made = 0  # on the current grid

    def examine(self, run: FinishedRun) -> CheckResult:
        sample = run.sample
        model = sample.model
        if sample.only_mean_totals:
            return Accept()
        self._shifts_made = 0 if run.start.shift is None else self._shifts_made + 1
        unseen = rare_jump_message(model, sample.noise.paths, TUNING.fewest_effective_paths)
        if unseen:
            return Fail(TailsReason.TOO_FEW_PATHS.found(explanation=unseen))

        is_tail = np.zeros(len(run.answer.all_values), dtype=bool)
        if model.measures:
            is_tail[:] = sample.per_output(model.tail_shares < 1)
        if run.request.solver.draws_paths:
            return self._test_only(run, is_tail)
        may_overfit = bool(model.measures) and not sample.noiseless
        if not is_tail.any() and not may_overfit:
            return Accept()
        return self._shift_until_agreed(run, is_tail)

    def _test_only(self, run: FinishedRun, is_tail: Array) -> CheckResult:
        """Test the tails and the rows of the path constraint, for a solver that draws its own paths."""
        is_tested = is_tail.copy()
        is_tested[1 + run.sample.model.k :] = True
        if not is_tested.any():
            return Accept()
        estimate = _MeasuresOnNewPaths.of(run.sample, run.answer, TUNING.paths_to_test)
        return _fail_if(estimate.too_few_paths or estimate.broken_constraint(is_tested))

    def _shift_until_agreed(self, run: FinishedRun, is_tail: Array) -> CheckResult:
        """Ask for a run with shifted measures, unless the last shift has already done its work.

        The first run on a grid always gets a shift. After that, a cheap test on fewer new paths says whether the
        solver's values now agree with the true ones. If they do, or after `most_shifts`, only the constraints are
        judged.
        """
        sample = run.sample
        answer = run.answer
        if self._shifts_made or sample.noiseless:
            estimate = _MeasuresOnNewPaths.of(sample, answer, TUNING.paths_to_test)
            if self._shifts_made >= TUNING.most_shifts or not (is_tail & estimate.differs()).any():
                return _fail_if(estimate.too_few_paths or estimate.broken_constraint(is_tail))

        estimate = _MeasuresOnNewPaths.of(sample, answer, TUNING.paths_to_shift)
        if estimate.too_few_paths:
            return Fail(estimate.too_few_paths)
        if not np.isfinite(estimate.values).all():
            return Accept(TailsReason.PATHS_LOST.found())
        overfitting = estimate.overfitting()
        if overfitting or not is_tail.any():
            return _fail_if(overfitting)
        shift = MeasureShift.matching(sample, answer.control, np.where(is_tail, estimate.targets(), answer.all_values))
        return Restart(attrs.evolve(run.next_start, shift=shift), TailsReason.SHIFTED.found())


def _fail_if(finding: Finding | None) -> CheckResult:
    return Accept() if finding is None else Fail(finding)


@attrs.frozen(eq=False)
class _MeasuresOnNewPaths:
    """The true measures of an answer, from other paths. The arrays have one entry for each output."""

    sample: SampledProblem  # the solve's own
    answer: Iterate
    values: Array
    errors: Array  # their standard errors
    tolerances: Array  # the change in each output that amounts to the `allowed_error`
    too_few_paths: Finding | None = None  # set if the solve's paths cannot tell these measures at all

    @classmethod
    def of(cls, sample: SampledProblem, answer: Iterate, times_the_paths: int) -> "_MeasuresOnNewPaths":
        """Measure the answer on that multiple of the solve's paths, or on its own if there are no others."""
        rule = answer.control
        few_paths = sample.with_gains(sample.paths(rule, FEW_PATHS), rule)
        tolerances = output_tolerances(Task(sample), few_paths, TUNING.allowed_error)
        if not sample.has_other_paths:
            contributions = _unshifted_contributions(sample, answer)
            errors = np.nan_to_num(sample.noise.standard_error(contributions), posinf=0)
            return cls(sample, answer, contributions.mean(axis=1), errors, tolerances)

        fresh = sample.fresh(times_the_paths * sample.noise.paths, key=_KEY - times_the_paths)
        tally = Tally.of(fresh.resampled(stream=Stream.FRESH, offsets=None), [rule])
        effective_paths = tally.effective_paths / times_the_paths
        explanation = aversion_message(effective_paths, sample.noise.paths, TUNING.fewest_effective_paths)
        too_few_paths = TailsReason.TOO_FEW_PATHS.found(explanation=explanation) if explanation else None
        return cls(sample, answer, tally.mean, tally.standard_error, tolerances, too_few_paths)

    def targets(self) -> Array:
        """Return the values that the solver should see.

        A chance whose outcome has no spread is either 0 or 1, and rounding must not decide which. So the quantile that
        stands for it is made to look slightly worse.
        """
        lower, upper = self.sample.bounds
        towards_limit = np.zeros(len(self.values))
        towards_limit[1:] = np.isinf(lower).astype(float) - np.isinf(upper)
        is_chance = np.array(self.sample.per_output(self.sample.model.is_restated), dtype=bool)
        has_no_spread = self.errors <= TUNING.margin * self.tolerances
        return self.values + np.where(is_chance & has_no_spread, towards_limit * self._margins, 0)

    def differs(self) -> Array:
        """Return which outputs matter to the answer, and differ from the solver's by more than chance explains."""
        targets = self.targets()
        is_active = self.answer.all_multipliers != 0
        is_broken = targets[1:] != targets[1:].clip(*self.sample.bounds)
        matters = np.concatenate([[True], is_active | is_broken])
        allowed = np.maximum(self._sigmas * self.errors, self._margins / 2)
        return matters & (np.abs(targets - self.answer.all_values) > allowed)

    def overfitting(self) -> Finding | None:
        """Return a finding if the Lagrangian is much worse here than on the solve's own paths."""
        sample = self.sample
        answer = self.answer
        weights = lagrangian_weights(answer.all_multipliers)
        own = _unshifted_contributions(sample, answer)
        rises = weights * (self.values - own.mean(axis=1))
        error = np.hypot(np.abs(weights) @ self.errors, sample.noise.standard_error(weights @ own))
        paths = sample.with_gains(sample.paths(answer.control, PATHS_FOR_SIZES), answer.control)
        scale = cost_scale(Task(sample, multiplier=answer.all_multipliers), paths, answer.multiplier)
        if not rises.sum() > TUNING.overfitting * scale + TUNING.overfitting_errors * error:
            return None

        worst = int(rises.argmax())
        name = describe(sample, worst - 1)[0] if worst else "the cost"
        return TailsReason.OVERFITTED.found(
            paths=sample.noise.paths,
            name=name,
            own=own[worst].mean(),
            value=self.values[worst],
            error=self.errors[worst],
        )

    def broken_constraint(self, is_tested: Array) -> Finding | None:
        """Return a finding for the worst of the tested constraints, if it misses by more than chance explains."""
        values = self.values[1:]
        errors = self.errors[1:]
        misses = np.abs(values - values.clip(*self.sample.bounds))
        # The solver's own paths have about as large an error as these, so the difference has √2 times that.
        allowed = self._sigmas * 2**0.5 * errors + self.tolerances[1:]
        ratios = np.nan_to_num(np.where(is_tested[1:], misses / allowed, 0))
        if not (ratios > 1).any():
            return None
        worst = int(ratios.argmax())
        name, bounds = describe(self.sample, worst)
        return TailsReason.CONSTRAINT_BROKEN.found(name=name, value=values[worst], error=errors[worst], bounds=bounds)

    @property
    def _margins(self) -> Array:
        return self.tolerances * TUNING.margin / TUNING.allowed_error

    @property
    def _sigmas(self) -> float:
        """The standard errors that keep the chance of any false alarm at its limit, by Bonferroni's bound."""
        return -special.ndtri(TUNING.false_alarm / len(self.values))


def _unshifted_contributions(sample: SampledProblem, answer: Iterate) -> Array:
    """Return each of the solve's own paths' contributions to the true measures, `(outputs, paths)`."""
    return sample.resampled(offsets=None).outcomes(answer.control).contributions(exact=True)
