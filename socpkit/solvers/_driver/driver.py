"""The one loop around every solver: run it, put its answer to the checks, and run it again if a check asks for that.

    choose a start
    repeat:
        run the solver from the start
        for each check:  accept, fail, or restart with a new start
        if no check restarted:  return the outcome

The driver knows nothing of what the checks test. They are listed in `_checks`. It does choose the first start, and
another one if the model fails before the solver has reported anything. Each restart is logged at the level DEBUG.
"""

import functools
import itertools
import logging

import attrs
import numpy as np

from socpkit._controls.rules import Schedule
from socpkit._engines import sample_to_solve
from socpkit._engines.sampled.paths import quantiles
from socpkit._engines.sampled.problem import EngineMismatch, EngineReview, SampledProblem
from socpkit._results.solution import Solution, Status
from socpkit.solvers._checks import CHECKS
from socpkit.solvers._checks.base import Accept, Fail, FinishedRun, Restart
from socpkit.solvers._checks.feasible_schedule import ROUGH_TOLERANCE
from socpkit.solvers._driver.first_guess import constant_guess, fails_on_all_paths, policy_start, zero_is_on_edge
from socpkit.solvers._driver.preflight import audit_measures
from socpkit.solvers._driver.record import Record
from socpkit.solvers._driver.run import run_solver
from socpkit.solvers._driver.runaway import RunawayMonitor
from socpkit.solvers._driver.tuning import TUNING
from socpkit.solvers._quasi_newton.solver import QuasiNewton
from socpkit.solvers._runs.outcome import Outcome, Reason, RunEnd
from socpkit.solvers._runs.request import Request
from socpkit.solvers._runs.start import MOST_PARTS, Start

_LOG = logging.getLogger("socpkit")

# Runs that ended so were cut short on purpose, and their answers are not examined.
_INTERRUPTED = (RunEnd.STOPPED_BY_CALLBACK, RunEnd.OUT_OF_ITERATIONS, RunEnd.OUT_OF_PATIENCE)


class RecoveryReason(Reason):
    """Why a run that failed gets another start."""

    OTHER_ENGINE = "The compiled model failed where the problem's own methods do not."
    STIFF = "The model failed at the start and is stiff, so the exponential scheme takes over."
    OTHER_GUESS = "The model failed under the first guess, so another is tried."
    SHORTER_STEPS = "The model failed at the start, so shorter steps are tried."


class Driver:
    """Takes one solver from a request to an outcome. `sample` and `review` are those of the latest run."""

    def __init__(self, request: Request, record: Record, sample: SampledProblem) -> None:
        self.sample = sample
        self.review = EngineReview()
        self._request = request
        self._record = record
        scheme = sample.discretisation.scheme
        self._start = Start(sample.clock, request.first_guess, request.multipliers, scheme, memory=request.memory)
        self._first_guess = self._start.guess  # the latest guess that is not an answer of this solver's
        self._checks = [check() for check in CHECKS]
        self._runaway = RunawayMonitor()
        self._guessed_on: set[int] = set()  # the numbers of steps on which we have looked for a guess of our own

    def run(self) -> Outcome:
        """Return the outcome that no check wants to restart from."""
        if self._request.solver.draws_paths and self.sample.discretisation.derivatives:
            self.sample.expect_many_passes()
        unbounded = self._choose_first_start()
        if unbounded is not None:
            return unbounded

        self._first_guess = self._start.guess
        for runs in itertools.count(1):
            outcome = run_solver(self._request, self.sample, self._start, self._record, self._runaway)
            result = self._examine(outcome)
            if isinstance(result, Outcome):
                return result
            interruption = self._record.interruption(outcome.answer)
            if interruption is not None:
                return interruption
            if runs == TUNING.most_runs:
                break
            _LOG.debug("Restarting %s. %s", self._request.solver_name, result.finding.message)
            self._begin(result.start)

        if outcome.status in (Status.CONVERGED, Status.RUNNING):
            finding = RunEnd.TOO_MANY_RESTARTS.found(runs=TUNING.most_runs, last=result.finding.message)
            return Outcome(Status.STALLED, finding, outcome.answer)
        return outcome

    def _examine(self, outcome: Outcome) -> Outcome | Restart:
        """Return the outcome as the checks leave it, or the first restart that one of them asks for."""
        if isinstance(outcome.error, EngineMismatch):
            return Restart(attrs.evolve(self._start, engine="numpy"), RecoveryReason.OTHER_ENGINE.found())
        answer = outcome.answer
        if answer is None:
            return self._recover(outcome) or outcome

        if answer.simulation is not None:  # The solver has tested the engine on paths of its own.
            self.review = EngineReview(quantiles(answer.simulation))
        else:  # Both raise if the user's own derivatives are wrong, so they come before anything else.
            self.review = self.sample.review(answer.control, final=True)
            audit_measures(self.sample, answer.control)
        if outcome.reason in _INTERRUPTED:
            return outcome

        for check in self._checks:
            if outcome.reason is RunEnd.UNBOUNDED:  # no restart can cure that
                break
            run = FinishedRun(
                request=self._request,
                sample=self.sample,
                start=self._start,
                first_guess=self._first_guess,
                answer=answer,
                outcome=outcome,
                review=self.review,
                best_schedule=lambda: self._best_schedule,
            )
            if not check.applies_to(run):
                continue
            match check.examine(run):
                case Restart() as restart:
                    return restart
                case Fail(finding, status):
                    outcome = Outcome(status, finding, answer, caveats=outcome.caveats)
                case Accept(caveat, note):
                    if caveat is not None:
                        outcome = attrs.evolve(outcome, caveats=(*outcome.caveats, caveat))
                    if note is not None:
                        outcome = attrs.evolve(outcome, notes=(*outcome.notes, note))
        return outcome

    def _begin(self, start: Start) -> None:
        """Rebuild the sample for the next run."""
        engine = start.engine or self.sample.discretisation.engine
        sample = self.sample.rebuilt(start.guess, clock=start.clock, scheme=start.scheme, offsets=None, engine=engine)
        if start.shift is not None:
            sample = start.shift.rewrite(sample)
        self.sample.hand_noise_to(sample)
        self.sample = sample
        self._start = start

    # Where to start

    def _choose_first_start(self) -> Outcome | None:
        """Improve on the first guess. Return an outcome only if that already shows the problem to be unbounded."""
        request = self._request
        if request.solver._solves_bellman:  # It needs no guess.
            return None
        guess_is_ours = request.guess is None and bool(zero_is_on_edge(self.sample).any())
        if guess_is_ours:
            inside = self._start_from_constant()
            if inside is not None:
                self._begin(inside)
        if not (request.solver.starts_from_schedule and request.seeks_policy):
            return None

        # Under hard limits a schedule has a kink wherever one binds, so it is worth finding only for its multipliers.
        start = self._start
        if request.model.projects_controls and len(start.multipliers) == 0:
            return None
        if isinstance(start.guess, Schedule) and self._best_schedule.answer is not None:
            best = self._best_schedule.answer
            if self._best_schedule.reason is RunEnd.UNBOUNDED:
                self._record.add(self.sample, best)
                return self._best_schedule
            if not self._best_schedule.is_error:
                guess = policy_start(self.sample, start.guess, best, guess_is_ours)
                multipliers = best.all_multipliers
                if len(best.path_values) and best.residuals["feasibility"] > TUNING.nearly_feasible:
                    multipliers = np.zeros(len(multipliers))
                start = attrs.evolve(start, guess=guess, multipliers=multipliers)
        self._begin(start)
        return None

    def _start_from_constant(self) -> Start | None:
        """Return a start from the best constant control, or `None` if the model fails under all of them."""
        self._guessed_on.add(self._start.clock.steps)
        guess = constant_guess(self.sample)
        return None if guess is None else attrs.evolve(self._start, guess=guess)

    def _recover(self, outcome: Outcome) -> Restart | None:
        """Return another start for a run that failed before its first report, if there is one left to try."""
        if outcome.status is not Status.DIVERGED or self._request.solver._solves_bellman:
            return None
        start = self._start
        exponential = start.with_exponential_scheme(self._request)
        if exponential is not None:
            return Restart(exponential, RecoveryReason.STIFF.found())

        guess_is_to_blame = self._record.latest is not None  # it then came from a run of ours
        if not guess_is_to_blame and isinstance(start.guess, Schedule):
            guess_is_to_blame = fails_on_all_paths(self.sample, start.guess)
        if guess_is_to_blame and start.clock.steps not in self._guessed_on:
            constant = self._start_from_constant()
            if constant is not None:
                self._first_guess = constant.guess
                return Restart(constant, RecoveryReason.OTHER_GUESS.found())

        parts = start.allowed_parts(self._request, wanted=MOST_PARTS)
        if parts > 1:
            return Restart(start.on_split_steps(self._request, parts), RecoveryReason.SHORTER_STEPS.found())
        return None

    @functools.cached_property
    def _best_schedule(self) -> Outcome:
        """The best open-loop control, found roughly on a few paths. It is a policy too, and it is cheap."""
        paths = max(TUNING.rough_paths, TUNING.rough_paths_per_step * self._start.clock.steps)
        outcome = self._solve_for_schedule(self.sample.paths_for_measures(paths))
        if outcome.reason is RunEnd.UNBOUNDED:  # a few paths may offer a sure gain that all of them do not
            return self._solve_for_schedule(self._request.discretisation.paths)
        return outcome

    def _solve_for_schedule(self, paths: int) -> Outcome:
        """Run a driver of its own for a rough schedule on at most that many paths."""
        start = self._start

        def fails_on_other_paths(latest: Solution) -> bool:
            assert latest.control is not None
            is_due = latest.iterations.bit_count() == 1  # at powers of two, since it takes a pass over all the paths
            return is_due and not np.isfinite(self.sample.means(Schedule(start.clock, latest.control))).all()

        if self.sample.noiseless:  # the schedule is then the answer itself, and one path makes it cheap
            solver = QuasiNewton(tolerance=ROUGH_TOLERANCE)
        else:
            solver = QuasiNewton(tolerance=ROUGH_TOLERANCE, max_iterations=TUNING.rough_iterations)
        request = attrs.evolve(
            self._request,
            discretisation=self.sample.thinned(paths).discretisation,
            reformulations=(),  # its answer goes to a solver, and not to the user
            solver=solver,
            guess=start.guess if isinstance(start.guess, Schedule) else None,
            multipliers=start.multipliers,
            callback=fails_on_other_paths,
            progress=False,
            most_steps=None,
            may_use_exponential=False,
            patience=None,
            is_rough=True,
        )
        sample = sample_to_solve(request.model, request.discretisation, request.first_guess)
        return Driver(request, Record(request), sample).run()
