"""Carry out a request: sample the problem, run a `Driver`, and turn its outcome into a solution or an error.

If the user named no solver for a policy, the request has two: policy iteration and policy search. We start with the one
that suits the problem. If it falls short, the other goes on from its answer. A first answer that had converged
stands unless the second beats it on new paths. One that had not gives way to any second answer that did not diverge.

An answer that was fitted to histories is then cross-validated.
"""

from typing import NamedTuple

import attrs
import numpy as np

from socpkit._core.errors import NumericalError
from socpkit._core.threads import reproducible
from socpkit._core.types import Array
from socpkit._engines import sample_to_solve
from socpkit._engines.sampled.discretisation import Discretisation
from socpkit._engines.sampled.path_grid import zero_where_unbounded
from socpkit._engines.sampled.problem import SampledProblem
from socpkit._results.solution import Solution, Status
from socpkit.solvers._checks.base import FRESH_KEY
from socpkit.solvers._diagnostics.step_reasons import LongSteps
from socpkit.solvers._driver.cross_validation import cross_validated
from socpkit.solvers._driver.driver import Driver
from socpkit.solvers._driver.preflight import check_starting_values, preflight
from socpkit.solvers._driver.record import Record
from socpkit.solvers._driver.tuning import TUNING
from socpkit.solvers._reformulations import PoleGuard
from socpkit.solvers._runs.outcome import Outcome, RunEnd
from socpkit.solvers._runs.request import Request
from socpkit.solvers._task.constraints import lagrangian_weights
from socpkit.solvers._task.iterate import Iterate
from socpkit.solvers._task.task import Task
from socpkit.solvers.toolkit import controls_in_diffusion, is_linear_quadratic


class Solved(NamedTuple):
    """A solution, and whether a check has cast doubt on it in its message."""

    solution: Solution
    has_caveat: bool


class _Turn(NamedTuple):
    """One solver's part in a solve."""

    request: Request
    outcome: Outcome
    solution: Solution | None  # None if no iterate was ever reported
    sample: SampledProblem  # that of its last run


def drive(request: Request) -> Solved:
    """Solve the problem. Raise a `SolveError` if it is infeasible, or if the solve diverges."""
    turn = _fitted(request)
    assert turn.solution is not None and turn.outcome.answer is not None
    solved = Solved(turn.solution, has_caveat=bool(turn.outcome.caveats))
    if request.discretisation.histories is None:
        return solved

    memory = turn.outcome.answer.memory

    def solve_fold(discretisation: Discretisation) -> Solution:
        solution = _fitted(request.for_fold(discretisation, memory)).solution
        assert solution is not None
        return solution

    with reproducible():
        solution, has_doubts = cross_validated(request, solved.solution, solve_fold)
    return Solved(solution, solved.has_caveat or has_doubts)


def _fitted(request: Request) -> _Turn:
    """Return the turn that gave the answer, whose figures are those of its own paths."""
    with reproducible():
        request, sample = _sampled(request)
        if sample.discretisation.derivatives:
            preflight(sample, request.first_guess)
        request = attrs.evolve(request, multipliers=_starting_multipliers(request, sample))
        turn = _take_turns(request, sample)
        outcome = turn.outcome
        if outcome.answer is not None and outcome.status is not Status.DIVERGED:
            check_starting_values(turn.sample, outcome.answer.control, solved=True)

    if outcome.is_error:
        error = outcome.error or NumericalError()
        error.args = (outcome.message,)
        error.solution = turn.solution
        raise error
    return turn


def _sampled(request: Request) -> tuple[Request, SampledProblem]:
    """Return the request with any reformulation that only its paths show it to need, and its sample."""
    sample = sample_to_solve(request.model, request.discretisation, request.first_guess)
    guard = PoleGuard.if_needed(sample, request.first_guess) if sample.discretisation.derivatives else None
    if guard is None:
        return request, sample
    request = request.reformulated(guard)
    return request, sample_to_solve(request.model, request.discretisation, request.first_guess)


def _starting_multipliers(request: Request, sample: SampledProblem) -> Array:
    """Return the multipliers of an earlier solution as those of the rewritten problem."""
    multipliers = request.multipliers
    for reformulation in request.reformulations:
        multipliers = reformulation.rewrite_multipliers(sample, request.first_guess, multipliers)
    if len(sample.path_grid) == 0:
        return multipliers
    return zero_where_unbounded(multipliers, *sample.bounds)


def _take_turns(request: Request, sample: SampledProblem) -> _Turn:
    """Run the first solver, and then each other one for as long as the answer falls short."""
    first, *others = _in_order(request, sample)
    record = Record(first)
    with record.bar:
        turn = _take_turn(first, sample, record)
        if turn.outcome.reason is RunEnd.OUT_OF_PATIENCE:  # it may yet be the only one that can finish
            others.append(attrs.evolve(first, patience=None))
        for other in others:
            if _falls_short(turn.outcome):
                turn = _hand_over(turn, other, record)
    return turn


def _in_order(request: Request, sample: SampledProblem) -> list[Request]:
    """Return the request and any alternative, with the more promising first.

    Policy iteration leads where it is exact, or its estimator has no sampling error, or the problem is small.
    """
    if request.alternative is None:
        return [request]
    assert request.estimator is not None
    if sample.model.projects_controls and request.estimator.on_paths:  # limits bend the costate, as no polynomial can
        return [request.alternative, request]
    task = Task(sample)
    path = sample.paths(request.first_guess, first=1)
    has_few_states = sample.model.n <= TUNING.few_states
    suits_policy_iteration = (
        not request.estimator.on_paths
        or (has_few_states and not controls_in_diffusion(task, path).any())
        or sample.noiseless
        or is_linear_quadratic(task, path)
    )
    return [request, request.alternative] if suits_policy_iteration else [request.alternative, request]


def _take_turn(request: Request, sample: SampledProblem, record: Record) -> _Turn:
    """Run one solver to its end, with all its restarts."""
    n_jobs = request.discretisation.n_jobs
    if sample.discretisation.n_jobs != n_jobs:
        with_workers = sample.resampled(n_jobs=n_jobs)
        sample.hand_noise_to(with_workers)
        sample = with_workers
    driver = Driver(request, record, sample)
    outcome = driver.run()
    solution = None
    if record.latest is not None:
        solution = record.solution(outcome.status, outcome.message, driver.review.quantiles)
    return _Turn(request, outcome, solution, driver.sample)


def _falls_short(outcome: Outcome) -> bool:
    """Return whether another solver might do better. It cannot mend the steps, an error, or the user's wish to stop."""
    if outcome.answer is None or outcome.mentions(LongSteps):
        return False
    if outcome.status is Status.CONVERGED:
        return _regret(outcome.answer) > TUNING.regret_worth_a_search
    return outcome.status in (Status.STALLED, Status.MAX_ITERATIONS)


def _regret(answer: Iterate) -> float:
    """Return the share of the cost that policy iteration expects a richer policy to save."""
    return answer.residuals.get("regret", 0.0)


def _hand_over(old: _Turn, request: Request, record: Record) -> _Turn:
    """Let another solver go on from the old answer. Return the better turn, with a sentence on what happened."""
    answer = old.outcome.answer
    assert answer is not None
    discretisation = attrs.evolve(old.sample.discretisation, n_jobs=request.discretisation.n_jobs)
    request = attrs.evolve(
        request, discretisation=discretisation, guess=answer.control, multipliers=answer.all_multipliers
    )
    record.hand_to(request)
    sample = old.sample.rebuilt(answer.control)
    old.sample.hand_noise_to(sample)
    new = _take_turn(request, sample, record)

    if _improves_on(new, old):
        kept = new
        sentence = f"{request.solver_name} took over from {old.request.solver_name}, which {_shortfall(old.outcome)}."
    else:
        kept = old
        sentence = f"{request.solver_name} did no better."
    assert kept.solution is not None
    return kept._replace(solution=attrs.evolve(kept.solution, message=f"{kept.solution.message} {sentence}"))


def _improves_on(new: _Turn, old: _Turn) -> bool:
    """Return whether to keep the new turn. One that had converged stands, unless it is beaten on new paths."""
    if new.outcome.status is Status.DIVERGED or new.outcome.answer is None:
        return False
    if old.outcome.status is not Status.CONVERGED:
        return True
    if new.outcome.status is not Status.CONVERGED:
        return False

    assert old.outcome.answer is not None
    fresh = new.sample.fresh(TUNING.comparison_paths, FRESH_KEY)
    old_totals = fresh.totals(old.outcome.answer.control)
    new_totals = fresh.totals(new.outcome.answer.control)
    old_is_finite = bool(np.isfinite(old_totals).all())
    if not (old_is_finite and np.isfinite(new_totals).all()):  # a policy that makes the model fail loses
        return not old_is_finite
    falls = old_totals - new_totals
    lagrangian_falls = lagrangian_weights(new.outcome.answer.multiplier) @ falls
    threshold = TUNING.comparison_errors * fresh.noise.standard_error(lagrangian_falls)
    return bool(lagrangian_falls.mean() > threshold)


def _shortfall(outcome: Outcome) -> str:
    """Return the words for how a turn fell short."""
    if outcome.status is Status.CONVERGED:
        assert outcome.answer is not None
        return f"expected to leave {_regret(outcome.answer):.1%} of the cost"
    return "made no more progress" if outcome.status is Status.STALLED else "ran out of iterations"
