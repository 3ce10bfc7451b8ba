"""The one loop around every solver: run it, question its answer, and run it again from whatever that turns up."""

import functools

import attrs
import numpy as np

from socpkit._controls.given import idle_schedule, on_clock
from socpkit._controls.rules import Schedule
from socpkit._core.errors import NumericalError
from socpkit._engines import modes_along, sample_to_solve
from socpkit._engines.base.path_rows import prices_on
from socpkit._engines.base.sample import EngineMismatch, Review, Sample
from socpkit._results.solution import Solution, Status
from socpkit.solvers._diagnostics.nearby import look_nearby
from socpkit.solvers._driver.attempt import IDLE, UNSTEADY, Outcome, Start, attempt
from socpkit.solvers._driver.first_guess import fails_everywhere, first_guess, on_edge, policy_start
from socpkit.solvers._driver.preflight import audit_measures
from socpkit.solvers._driver.record import MESSAGES, Record, Request
from socpkit.solvers._driver.runaway import Runaway
from socpkit.solvers._quasi_newton.solver import QuasiNewton
from socpkit.solvers._task.task import Iterate
from socpkit.solvers._verdict.finer import Resolution
from socpkit.solvers._verdict.fresh import fresh_paths, lost_paths, ruin
from socpkit.solvers._verdict.heaping import rough_chance_price
from socpkit.solvers._verdict.tails import Tails

_ATTEMPTS = 16  # enough for each kind of fresh start to come up a few times
_ROUGH = QuasiNewton(tolerance=1e-4, max_iterations=150)  # for the schedule that a policy starts from
_LEAST_PATHS, _PATHS_PER_STEP = 64, 8  # with fewer, that schedule can hedge the very paths that it is fitted to
_NEARLY = 1e-2
_OWN_ERROR = 0.05  # the most that a solver's own error may be worth, as a share of the answer

_BEATEN = "The solver keeps ending where a nearby control does better. Use more steps, or another solver."
_BOTTOMLESS = "The problem is unbounded: a nearby control meets the constraints at a cost of -inf. Check its signs."
_UNMET = "The solver met its tolerance, but a constraint is not met. Tighten the tolerance."
_UNPROVEN = "A constraint is not met, and may be out of reach. Start from an initial control that meets it."
_ONLY_A_SCHEDULE = (
    "No policy that the solver found meets the constraints, though a schedule does. Set feedback = False."
)


class Driver:
    """Each question about an outcome gives a new `Start`, or the outcome as it stands after that question."""

    def __init__(self, request: Request, record: Record, resolution: Resolution | None, sample: Sample) -> None:
        self._request, self._model, self._record, self._resolution = request, request.model, record, resolution
        self._runaway, self.review = Runaway(), Review()
        self._tails = Tails(request.solver.draws_paths)
        self._guessed_on: set[int] = set()  # the step counts at which we have looked for a first guess
        self._fell_back = False
        self._lead: float | None = None  # the cost halfway to the better control that the last run was sent to
        self._start = Start(sample.clock, request.start, request.multiplier, sample.sampling.scheme)
        self.sample = sample

    def run(self) -> Outcome:
        request = self._request
        if request.guess is None and on_edge(self.sample).any() and (inside := self._first_guess()):
            self._begin(inside)
        if self._request.solver.starts_from_schedule and self._for_policy:
            if isinstance(found := self._from_schedule(), Outcome):
                return found
            self._begin(found)
        for _ in range(_ATTEMPTS):
            outcome = attempt(request, self.sample, self._start, self._record, self._runaway)
            if isinstance(found := self._questioned(outcome), Outcome):
                return found
            if self._record.interruption:
                return Outcome(self._record.interruption, MESSAGES[self._record.interruption], outcome.answer)
            self._begin(found)
        return outcome if outcome.status not in (Status.CONVERGED, Status.RUNNING) else _stalled(outcome, _BEATEN)

    @property
    def _for_policy(self) -> bool:
        return self._model.settings.feedback and self._request.solver.finds_policies

    def _questioned(self, outcome: Outcome) -> Start | Outcome:
        if isinstance(outcome.error, EngineMismatch):
            return attrs.evolve(self._start, engine="numpy")
        if (answer := outcome.answer) is None:
            return self._other_start(outcome)
        self.review = self.sample.review(answer.control, final=True)
        audit_measures(self.sample, answer.control)
        if outcome.status in (Status.STOPPED, Status.MAX_ITERATIONS) or outcome.message == IDLE:
            return outcome
        found = self._against_review(outcome, answer)
        verdict = (
            self._against_nearby,
            self._against_scales,
            self._against_schedule,
            self._against_fresh,
            self._against_finer,
            self._against_tails,
            self._against_heaping,
        )
        for question in (self._against_scales,) if answer.check is None else verdict:
            found = question(found, answer) if isinstance(found, Outcome) else found
        return found

    def _begin(self, start: Start) -> None:
        engine = start.engine or self.sample.sampling.engine
        self._start = start
        self.sample = self.sample.around(
            start.guess, clock=start.clock, scheme=start.scheme, offsets=start.offsets, engine=engine
        )

    def _onward(self, answer: Iterate) -> Start:
        return attrs.evolve(self._start, guess=answer.control, multiplier=answer.all_multipliers)

    def _refined(self, start: Start, parts: int) -> Start:
        clock = start.clock.split(parts)
        prices = prices_on(clock, self._model, start.multiplier, start.clock)
        return Start(clock, on_clock(start.guess, self._model, clock), prices, start.scheme)

    def _stiffened(self, start: Start) -> Start | None:
        """With the exponential scheme, if the model turns stiff on the way, and more steps are not to be had."""
        if self._resolution is None or not self._request.may_stiffen or start.scheme == "exponential":
            return None
        modes = modes_along(self._model, start.guess)
        idle_modes = modes_along(self._model, idle_schedule(self._model, start.clock))
        # The exponential step is built for one control, so it is a last resort if the control sets the stiffness.
        set_by_control = np.abs(idle_modes).max(initial=0) < np.abs(modes).max(initial=0) / 2
        followed = self._resolution.can_follow(modes, start.clock, closely=not set_by_control)
        return None if followed else attrs.evolve(start, scheme="exponential")

    def _first_guess(self) -> Start | None:
        self._guessed_on.add(self._start.clock.steps)
        guess = first_guess(self.sample)
        return None if guess is None else attrs.evolve(self._start, guess=guess)

    def _other_start(self, outcome: Outcome) -> Start | Outcome:
        """Where the model fails at the start, try another; and then shorter steps, if those were left to us."""
        start, ours = self._start, self._record.latest is not None
        if outcome.status is not Status.DIVERGED:
            return outcome
        if found := self._stiffened(start):
            return found
        blamed = ours or (isinstance(start.guess, Schedule) and fails_everywhere(self.sample, start.guess))
        if blamed and start.clock.steps not in self._guessed_on and (found := self._first_guess()):
            return found
        parts = self._resolution and self._resolution.after_failure(start.clock.steps)
        return self._refined(start, parts) if parts else outcome

    def _against_review(self, outcome: Outcome, answer: Iterate) -> Start | Outcome:
        """Whether what the engine assumed holds on the paths that the run ended with."""
        if self._runaway.unbounded or not (self.review.mistaken or outcome.status is Status.RUNNING):
            return outcome
        return self._start if outcome.status is Status.DIVERGED else self._onward(answer)

    def _against_scales(self, outcome: Outcome, answer: Iterate) -> Start | Outcome:
        """This follows the nearby controls, which include zero: fresh scales alone would chase that for ever."""
        return self._onward(answer) if self.review.outgrown and outcome.status is not Status.DIVERGED else outcome

    @functools.cached_property
    def _schedule(self) -> Outcome:
        """The best schedule, roughly. It is a policy too, and cheap."""
        outcome, unbounded = self._best_schedule(
            self.sample.enough(max(_LEAST_PATHS, _PATHS_PER_STEP * self._start.clock.steps))
        )
        if unbounded:  # a few paths may offer a sure gain that all of them do not
            outcome, self._runaway.unbounded = self._best_schedule(self._request.sampling.paths)
        return outcome

    def _best_schedule(self, paths: int) -> tuple[Outcome, bool]:
        start = self._start

        def ruinous(latest: Solution) -> bool:
            """Whether it fails on the other paths. That is asked ever more rarely, as it takes a pass over them."""
            assert latest.control is not None
            due = latest.iterations.bit_count() == 1
            return due and not np.isfinite(self.sample.means(Schedule(start.clock, latest.control))).all()

        # With no noise it is the answer itself, and one path makes it cheap.
        request = attrs.evolve(
            self._request,
            sampling=self.sample.thinned(paths).sampling,
            solver=QuasiNewton(_ROUGH.tolerance) if self.sample.noiseless else _ROUGH,
            guess=start.guess if isinstance(start.guess, Schedule) else None,
            multiplier=start.multiplier,
            callback=ruinous,
            progress=False,
            patience=None,
        )
        driver = Driver(request, Record(request), None, sample_to_solve(self._model, request.sampling, request.start))
        outcome = driver.run()
        return outcome, driver._runaway.unbounded

    def _from_schedule(self) -> Start | Outcome:
        start = self._start
        if not isinstance(start.guess, Schedule) or (best := self._schedule.answer) is None:
            return start
        if self._runaway.unbounded:
            self._record.add(self.sample, best)
            return self._schedule
        if self._schedule.error is not None:
            return start
        guess = policy_start(self.sample, start.guess, best, ours=bool(self._guessed_on))
        priced = not len(best.path_values) or best.residuals["feasibility"] <= _NEARLY  # or its prices are a penalty's
        return attrs.evolve(start, guess=guess, multiplier=best.all_multipliers * priced)

    def _against_schedule(self, outcome: Outcome, answer: Iterate) -> Start | Outcome:
        """A policy is not infeasible where a schedule is feasible."""
        if outcome.status is not Status.INFEASIBLE or not self._for_policy:
            return outcome
        if self._schedule.status is Status.INFEASIBLE:
            return outcome
        best = self._schedule.answer
        if best is None or best.residuals["feasibility"] > _ROUGH.tolerance:
            return _stalled(outcome, _UNPROVEN)
        if self._fell_back:
            return _stalled(outcome, _ONLY_A_SCHEDULE)
        self._fell_back = True
        return self._refined(self._onward(best), 1)

    def _against_nearby(self, outcome: Outcome, answer: Iterate) -> Start | Outcome:
        if outcome.status not in (Status.CONVERGED, Status.STALLED) or outcome.message == UNSTEADY:
            return outcome
        if outcome.status is Status.CONVERGED and self._start.offsets is not None:
            return outcome  # it has passed this, and has since moved by only its sampling error
        assert answer.check is not None
        # A solver that walks back from a better control has an error of its own, from its step or its estimator.
        returned, self._lead = self._lead is not None and answer.values[0] > self._lead, None
        nearby = look_nearby(self.sample, answer, _OWN_ERROR if returned else answer.check)
        if nearby.cost == -np.inf:
            self._runaway.unbounded = True
            return Outcome(Status.DIVERGED, _BOTTOMLESS, answer, NumericalError())
        if nearby.better is not None and not returned:
            self._lead = (answer.values[0] + nearby.cost) / 2 if nearby.feasible else None
            return attrs.evolve(self._onward(answer), guess=nearby.better)
        if outcome.status is Status.STALLED or (nearby.better is None and nearby.feasible):
            return outcome
        return _stalled(outcome, _BEATEN if nearby.feasible else _UNMET)

    def _against_fresh(self, outcome: Outcome, answer: Iterate) -> Start | Outcome:
        if outcome.status not in (Status.CONVERGED, Status.STALLED) or not self._for_policy:
            return outcome
        if (fresh := fresh_paths(self.sample)) is None or not (lost := lost_paths(fresh, answer.control)):
            return outcome
        if fresh.fails_alone(answer.control):
            return attrs.evolve(self._onward(answer), engine="numpy")
        # The noise is to blame, if the start loses as many.
        if outcome.status is Status.STALLED or lost_paths(fresh, self._start.guess) >= lost:
            return outcome
        return _stalled(outcome, ruin(fresh, lost))

    def _against_finer(self, outcome: Outcome, answer: Iterate) -> Start | Outcome:
        if self._resolution is None or self._runaway.unbounded:
            return outcome
        parts, caveat = self._resolution.review(self.sample, answer, outcome.status)
        start = self._start if outcome.status is Status.DIVERGED else self._onward(answer)
        stiffened = self._stiffened(start) if parts or caveat or outcome.status is not Status.CONVERGED else None
        if stiffened or parts:
            self._lead = None
            return stiffened or self._refined(start, parts or 1)
        if caveat and outcome.status is Status.CONVERGED and self._request.most_steps:
            return _stalled(outcome, caveat.strip())
        return outcome._replace(message=outcome.message + caveat)

    def _against_tails(self, outcome: Outcome, answer: Iterate) -> Start | Outcome:
        if outcome.status is not Status.CONVERGED or self._resolution is None or self.sample.streams:
            return outcome
        offsets, fault = self._tails.review(self.sample, answer)
        if offsets is not None:
            self._lead = None
            return attrs.evolve(self._onward(answer), offsets=offsets)
        return _stalled(outcome, fault) if fault else outcome

    def _against_heaping(self, outcome: Outcome, answer: Iterate) -> Start | Outcome:
        if outcome.status is not Status.CONVERGED:
            return outcome
        return outcome._replace(message=outcome.message + rough_chance_price(self.sample, answer))


def _stalled(outcome: Outcome, message: str) -> Outcome:
    return Outcome(Status.STALLED, message, outcome.answer)
