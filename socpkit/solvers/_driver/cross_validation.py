"""Measure a solution that was fitted to histories, on histories that its control was not fitted to.

The histories are split into a few *folds* of neighbours, since neighbouring days or years resemble each other. For each
fold the problem is solved again on all the others, and that control is replayed on the fold. So every history gives one
cost out of sample. Their mean is a little too high for the returned control, which has had all the histories.

The same solves are a grouped jackknife, which gives the standard errors of the multipliers.
"""

from collections.abc import Callable
from typing import NamedTuple

import attrs
import numpy as np

from socpkit._core.errors import InfeasibleError, ProblemError
from socpkit._core.progress import progress_bar
from socpkit._core.types import Array
from socpkit._engines import sample_to_simulate
from socpkit._engines.sampled.discretisation import Discretisation
from socpkit._engines.sampled.problem import SampledProblem
from socpkit._results.as_rule import as_policy
from socpkit._results.history_errors import serial_factor, tally_of_outputs
from socpkit._results.replay import PathResults
from socpkit._results.report import error_text
from socpkit._results.simulation import as_evaluation, checked_replay
from socpkit._results.solution import Solution, Status
from socpkit.problems._histories import Histories
from socpkit.solvers._runs.outcome import Finding, Reason
from socpkit.solvers._runs.request import Request


class CrossValidationTuning(NamedTuple):
    """The folds, and what counts as a fault.

    Attributes
    ----------
    folds : int
        Each costs a solve. With five, those have 80% of the histories.
    fewest_histories : int
        With fewer, a fold would hold under two, and a standard error would itself be off by over a quarter.
    most_optimism : float
        A control has been fitted to noise if its cost out of sample exceeds that in sample by this share of the cost,
        or of the histories' standard deviation if that is greater. It then loses about half of that against the best.
    unseen_margin : float
        The hard limits are tried under shocks that lie this share of their range beyond the histories.
    standard_errors : float
        A constraint may miss its bound out of sample by this many standard errors, which chance can explain.
    """

    folds: int = 5
    fewest_histories: int = 10
    most_optimism: float = 0.1
    unseen_margin: float = 0.25
    standard_errors: float = 2.5


TUNING = CrossValidationTuning()

_CONSTRAINT_TOLERANCE = 1e-3  # of its size, by which a constraint that has no noise may miss its bound


class CrossValidationReason(Reason):
    """What cross-validation has found."""

    DONE = "The cost is cross-validated in {folds} folds. On the histories of the fit, it is {in_sample:.6g}."
    CONSTRAINTS = "The constraints on totals are cross-validated too. On new histories they may miss by their errors."
    SKIPPED = "It was not cross-validated, so its figures are those of the histories of the fit, which flatter it."
    COLD_FOLDS = "The folds did not start from initial, which had seen their histories, so they may have done worse."
    UNSEEN_SHOCKS = (
        "The limits of {name!r} are kept only for shocks like those of the histories. {count:,} of the {histories:,} "
        "have one beyond all those of the other folds, so a new history may break them. Leave a margin, or clip that "
        "state in the model."
    )
    SERIAL = "Neighbouring histories have correlated costs, so cost_error is {factor:.1f} times as large as usual."
    OVERFITTED = (
        "The control is fitted to the noise of so few histories: on others it costs {excess:.3g} more. Give it more "
        "histories or fewer states."
    )
    BROKEN = (
        "On histories that the control was not fitted to, {name!r} is {value:.6g} ± {error}, which breaks its bound. "
        "Tighten the bound, or give more histories."
    )
    FOLD_INFEASIBLE = "Without some of the histories the constraints cannot be met, so they may not be on others."


def require_enough_histories(histories: Histories) -> None:
    """Raise a `ProblemError` if there are too few to cross-validate."""
    if len(histories) < TUNING.fewest_histories:
        raise ProblemError(
            f"There are too few histories to fit a control and test it: {len(histories)}, where it takes at least "
            f"{TUNING.fewest_histories}, and a few hundred do well. Give more, cut them shorter, or solve with a "
            f"distribution as the shock and pass these to backtest."
        )


def cross_validated(
    request: Request, solution: Solution, solve: Callable[[Discretisation], Solution]
) -> tuple[Solution, bool]:
    """Return the solution with its figures out of sample, and whether those cast doubt on it."""
    histories = request.discretisation.histories
    assert histories is not None
    solution = attrs.evolve(solution, history_checksums=histories.checksums())
    if solution.status is Status.STOPPED:  # The user wants no more work.
        message = f"{solution.message} {CrossValidationReason.SKIPPED.found().message}"
        return attrs.evolve(solution, message=message), False

    model = request.stated_model
    own_rule = as_policy(solution, model)
    sample = sample_to_simulate(model, attrs.evolve(request.discretisation, n_jobs=1), [own_rule])
    in_sample = checked_replay(sample, own_rule)
    folds = np.array_split(np.arange(len(histories)), TUNING.folds)
    fold_solutions, out_of_sample = _solve_and_replay_folds(request, sample, folds, solve)

    evaluation = as_evaluation(sample, tally_of_outputs(sample, out_of_sample))
    factors = np.array([serial_factor(totals) for totals in out_of_sample[: 1 + model.k]])
    constraint_errors = factors[1:] * evaluation.constraint_error
    broken = _broken_constraints(sample, evaluation.constraint, constraint_errors)
    doubts = _overfitting(sample, out_of_sample, in_sample.outputs) + _unseen_shocks(sample, in_sample, folds) + broken
    if any(fold.status is Status.INFEASIBLE for fold in fold_solutions):
        doubts.append(CrossValidationReason.FOLD_INFEASIBLE.found())

    notes = [CrossValidationReason.DONE.found(folds=TUNING.folds, in_sample=solution.cost)]
    if model.k:
        notes.append(CrossValidationReason.CONSTRAINTS.found())
    if factors[0] > 1:
        notes.append(CrossValidationReason.SERIAL.found(factor=factors[0]))
    if request.guess_knows_histories and not request.solver._solves_bellman:
        notes.append(CrossValidationReason.COLD_FOLDS.found())
    measured = attrs.evolve(
        _with_jackknife_errors(solution, fold_solutions),
        cost=evaluation.cost,
        cost_error=float(factors[0] * evaluation.cost_error),
        constraint=evaluation.constraint,
        constraint_error=constraint_errors,
        status=Status.STALLED if broken and solution.converged else solution.status,
        message=" ".join([solution.message, *(finding.message for finding in notes + doubts)]),
    )
    return measured, bool(doubts)


def _solve_and_replay_folds(
    request: Request, sample: SampledProblem, folds: list[Array], solve: Callable[[Discretisation], Solution]
) -> tuple[list[Solution], Array]:
    """Return the solution without each fold, and the outputs `(1 + k + rows, histories)` of each on its own fold."""
    histories = request.discretisation.histories
    assert histories is not None
    solutions = []
    outputs = []
    with progress_bar(request.progress, "cross-validation", len(folds)) as bar:
        for fold in folds:
            others = histories.picked(np.delete(np.arange(len(histories)), fold))
            try:
                solution = solve(request.discretisation.along(others))
            except InfeasibleError as error:
                if error.solution is None:
                    raise
                solution = error.solution
            held_out = sample.resampled(histories=histories.picked(fold), paths=len(fold))
            outputs.append(checked_replay(held_out, as_policy(solution, sample.model)).outputs)
            solutions.append(solution)
            bar.update()
    return solutions, np.hstack(outputs)


def _with_jackknife_errors(solution: Solution, fold_solutions: list[Solution]) -> Solution:
    """Return the solution with the errors of its multipliers raised to the jackknife's.

    That sees every source of error, but with so few groups it may be far too small by chance. So the solver's own
    estimate stays as a floor.
    """

    def jackknife_errors(estimates: list[Array]) -> Array:
        return np.asarray(np.std(estimates, axis=0) * np.sqrt(len(estimates) - 1))

    on_totals = jackknife_errors([fold.multiplier for fold in fold_solutions])
    path = solution._path
    if path is not None:
        on_paths = jackknife_errors([fold.path_multiplier.sum(axis=0) for fold in fold_solutions])
        path = attrs.evolve(path, multiplier_error=np.fmax(on_paths, solution.path_multiplier_error))
    return attrs.evolve(solution, multiplier_error=np.fmax(on_totals, solution.multiplier_error), path=path)


def _overfitting(sample: SampledProblem, out_of_sample: Array, in_sample: Array) -> list[Finding]:
    """Return a finding if the same histories cost far more under the controls that were not fitted to them."""
    held_out, fitted = (
        sample.outcomes_of(each, None).contributions(exact=True)[0] for each in (out_of_sample, in_sample)
    )
    excess = held_out - fitted
    # The scale is taken in sample. Out of sample, an overfitted control's large costs would raise it and pass the test.
    scale = max(abs(fitted.mean()), in_sample[0].std())
    if excess.mean() - sample.noise.standard_error(excess) > TUNING.most_optimism * scale:
        return [CrossValidationReason.OVERFITTED.found(excess=excess.mean())]
    return []


def _unseen_shocks(sample: SampledProblem, run: PathResults, folds: list[Array]) -> list[Finding]:
    """Return a finding if a shock beyond the histories would break a hard limit, and if such shocks are to be expected.

    No fold can show this by itself, since each keeps the limits for the shocks of all the histories.
    """
    model = sample.model
    assert model.settings.histories is not None
    shocks = model.settings.histories.shocks
    count = 0
    for fold in folds:
        others = np.delete(shocks, fold, axis=0)
        is_beyond = (shocks[fold] < others.min(axis=0)) | (shocks[fold] > others.max(axis=0))
        count += int(is_beyond.any(axis=(1, 2)).sum())
    if count == 0 or model.settings.limits is None:
        return []

    feasible = sample.feasible
    space = feasible.stages.limits.states
    is_at_risk = feasible.dependence.is_noisy & feasible.dependence.is_reached
    margins = TUNING.unseen_margin * np.ptp(shocks, axis=0)
    beyond = np.stack([shocks.min(axis=0) - margins, shocks.max(axis=0) + margins], axis=1)  # (stages, 2, d)
    beyond = np.where(shocks.min(axis=0)[:, None] >= 0, beyond.clip(min=0), beyond)  # A quantity stays positive.
    for index, alive in enumerate(run.alive):
        states = run.states[index, alive].T
        reached = feasible.stages.step(
            index, states, run.controls[index, alive].T, beyond[index, ..., None]
        ).next_states
        misses = np.abs(reached - reached.clip(space.lower[:, None], space.upper[:, None]))
        leaves = is_at_risk & (misses > feasible.tolerance[:, None]).any(axis=(0, 2))
        if leaves.any():
            name = model.settings.state_names[leaves.argmax()]
            return [CrossValidationReason.UNSEEN_SHOCKS.found(name=name, count=count, histories=len(shocks))]
    return []


def _broken_constraints(sample: SampledProblem, values: Array, errors: Array) -> list[Finding]:
    """Return a finding for each constraint on a total that is broken out of sample, by more than chance explains."""
    bounds = sample.model.constraints
    allowed = TUNING.standard_errors * errors + _CONSTRAINT_TOLERANCE * np.abs(values)
    return [
        CrossValidationReason.BROKEN.found(
            name=bounds.names[index], value=values[index], error=error_text(errors[index])
        )
        for index in np.flatnonzero(np.abs(bounds.excess(values)) > allowed)
    ]
