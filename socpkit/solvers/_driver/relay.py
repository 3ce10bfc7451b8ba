"""Where no solver of policies was named: which one starts, and when it hands over to the other."""

from typing import NamedTuple

import attrs

from socpkit._core.threads import reproducible
from socpkit._engines import sample_to_solve
from socpkit._engines.base.sample import FEW_PATHS, Sample
from socpkit._engines.steps import COARSE
from socpkit._results.solution import Solution, Status
from socpkit.solvers._driver.attempt import IDLE, Outcome
from socpkit.solvers._driver.driver import Driver
from socpkit.solvers._driver.preflight import check_start, preflight
from socpkit.solvers._driver.record import Record, Request
from socpkit.solvers._driver.restate import as_posed
from socpkit.solvers._task.task import Task
from socpkit.solvers._verdict.finer import Resolution
from socpkit.solvers._verdict.fresh import gains_on_fresh_paths
from socpkit.solvers.toolkit import controls_in_diffusion, is_linear_quadratic, unguarded_poles

_FEW_STATES = 4  # up to which a polynomial is both quick and rich
_REGRET = 2e-3  # of the cost: what policy iteration must expect to leave, for a search to have a chance


class _Leg(NamedTuple):
    request: Request
    outcome: Outcome
    solution: Solution | None
    sample: Sample

    @property
    def shortcoming(self) -> str:
        """What another solver might mend. The time steps, an error and the user's wish to stop are none of that."""
        status, answer = self.outcome.status, self.outcome.answer
        if answer is None or COARSE in self.outcome.message:
            return ""
        if status is Status.CONVERGED:
            regret = answer.residuals.get("regret", 0.0)
            return f"expected to leave {regret:.1%} of the cost" * (regret > _REGRET)
        return {Status.STALLED: "made no more progress", Status.MAX_ITERATIONS: "ran out of iterations"}.get(status, "")


def drive(request: Request) -> Solution:
    """Solve, from the request's guess or from one of our own. An infeasible or diverged end raises."""
    with reproducible():
        request, sample = _sampled(request)
        preflight(sample, request.start)
        request = attrs.evolve(request, multiplier=as_posed(sample, request.start, request.multiplier))
        first, *others = _in_order(request, sample)
        with (record := Record(first)).bar:
            leg = _run(first, sample, record)
            # A solver that was cut short may yet be the only one that can finish.
            for other in others + [attrs.evolve(first, patience=None)] * (leg.outcome.message == IDLE):
                leg = _handed_over(leg, other, record) if leg.shortcoming else leg
        if leg.outcome.answer is not None and leg.outcome.status is not Status.DIVERGED:
            check_start(leg.sample, leg.outcome.answer.control, solved=True)
    if leg.outcome.error is not None:
        leg.outcome.error.solution, leg.outcome.error.args = leg.solution, (leg.outcome.message,)
        raise leg.outcome.error
    assert leg.solution is not None
    return leg.solution


def _sampled(request: Request) -> tuple[Request, Sample]:
    """A whole power of wealth has values beyond its pole, which a policy must not take for a way out of ruin."""
    sample = sample_to_solve(request.model, request.sampling, request.start)
    if (
        request.model.settings.feedback
        and (poles := unguarded_poles(Task(sample), sample.paths(request.start, FEW_PATHS))).any()
    ):
        model = request.model.fenced(poles)
        request = attrs.evolve(
            request, model=model, search=request.search and attrs.evolve(request.search, model=model)
        )
        return request, sample_to_solve(model, request.sampling, request.start)
    return request, sample


def _in_order(request: Request, sample: Sample) -> list[Request]:
    """Policy iteration starts where it is exact, or its estimator has no sampling error, or the problem is small."""
    if request.search is None:
        return [request]
    assert request.estimator is not None
    task = Task(sample)
    paths = sample.paths(request.start, first=1)
    small = not request.estimator.on_paths or (
        sample.model.n <= _FEW_STATES and not controls_in_diffusion(task, paths).any()
    )
    suits = small or sample.noiseless or is_linear_quadratic(task, paths)
    return [request, request.search] if suits else [request.search, request]


def _run(request: Request, sample: Sample, record: Record) -> _Leg:
    if sample.sampling.n_jobs != request.sampling.n_jobs:  # a new sample would draw its noise again
        sample = sample.resampled(n_jobs=request.sampling.n_jobs)
    driver = Driver(request, record, Resolution(request.most_steps), sample)
    outcome = driver.run()
    solution = record.latest and record.solution(outcome.status, outcome.message, driver.review.quantiles)
    return _Leg(request, outcome, solution, driver.sample)


def _handed_over(old: _Leg, request: Request, record: Record) -> _Leg:
    """The other solver goes on from the first one's answer. One that had converged stands, unless it is beaten."""
    answer = old.outcome.answer
    assert answer is not None
    assert old.solution is not None
    sampling = attrs.evolve(old.sample.sampling, n_jobs=request.sampling.n_jobs)
    request = attrs.evolve(request, sampling=sampling, guess=answer.control, multiplier=answer.all_multipliers)
    record.hand_to(request)
    new = _run(request, old.sample.around(answer.control), record)
    first, second = old.request.names[0], request.names[0]
    stands = new.outcome.status is Status.DIVERGED or new.outcome.answer is None
    if old.outcome.status is Status.CONVERGED and not stands:
        assert new.outcome.answer is not None
        stands = new.outcome.status is not Status.CONVERGED or not gains_on_fresh_paths(
            new.sample, answer, new.outcome.answer
        )
    kept = old if stands else new
    assert kept.solution is not None
    story = f"{second} did no better." if stands else f"{second} took over from {first}, which {old.shortcoming}."
    return kept._replace(solution=attrs.evolve(kept.solution, message=f"{kept.solution.message} {story}"))
