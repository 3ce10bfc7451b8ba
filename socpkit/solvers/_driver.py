"""The one loop around every solver: history, callback, progress, stopping, and the final audit."""

import warnings
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from socpkit._audit import Findings, audit
from socpkit._errors import ConvergenceWarning, InfeasibleError, NumericalError, OptionError, SolveError
from socpkit._policy import Clock
from socpkit._progress import progress_bar
from socpkit._registry import name_of
from socpkit._sample import Sample
from socpkit._solution import Iteration, Solution, Status
from socpkit._survey import survey
from socpkit._types import Array, Rule
from socpkit.problems._model import Model
from socpkit.regressors import ConditionalExpectation
from socpkit.regressors._sklearn import ScikitLearn
from socpkit.solvers._base import Iterate, Solver, Task

_MAX_ITERATIONS = 1000
_ATTEMPTS = 8
_FIRST_AUDIT = 15  # iterations; a solve that takes longer may be labouring under a false guess
_MESSAGES = {
    Status.CONVERGED: "The solver met its tolerance.",
    Status.MAX_ITERATIONS: "The solver ran out of iterations. Raise max_iterations, or resume with initial=solution.",
    Status.STALLED: "The solver could make no more progress. Try another initial control, or a looser tolerance.",
    Status.STOPPED: "The callback stopped the solve. Resume with initial=solution.",
    Status.RUNNING: "The solve had not finished. Resume with initial=solution.",
}


@attrs.frozen(eq=False, kw_only=True)
class Request:
    solver: Solver
    estimator: ConditionalExpectation | None
    clock: Clock
    scheme: str
    noise: str | Array
    paths: int
    seed: int
    n_jobs: int


class _Finished(BaseException):
    """Unwinds a solver, and the optimiser that it runs, from inside `report`."""

    def __init__(self, status: Status) -> None:
        self.status = status


class Driver:
    def __init__(self, request: Request, callback: Callable[[Solution], Any] | None, progress: bool | None) -> None:
        self._request, self._callback = request, callback
        self._limit = getattr(request.solver, "max_iterations", _MAX_ITERATIONS)
        self._bar = progress_bar(progress, name_of("solvers", request.solver))
        self._history: list[Iteration] = []
        self._latest: Iterate | None = None
        self._sample: Sample
        self._next_audit = _FIRST_AUDIT

    def solve(self, model: Model, guess: Rule, multiplier: Array) -> Solution:
        with self._bar:
            outcome, findings = self._run_until_verified(model, guess, multiplier)
        if isinstance(outcome, SolveError):
            status = Status.INFEASIBLE if isinstance(outcome, InfeasibleError) else Status.DIVERGED
            outcome.solution = self._latest and self._solution(status, str(outcome), findings)
            raise outcome
        solution = self._solution(*outcome, findings)
        if solution.status in (Status.MAX_ITERATIONS, Status.STALLED):
            warnings.warn(solution.message, ConvergenceWarning, stacklevel=3)
        return solution

    def _run_until_verified(
        self, model: Model, guess: Rule, multiplier: Array
    ) -> tuple[tuple[Status, str] | SolveError, Findings | None]:
        """Run the solver; and run it again if a guess about the model proves false on the paths that it ended with."""
        request, distrusted = self._request, frozenset[str]()
        surveyed = survey(model, request.clock, guess)
        for _ in range(_ATTEMPTS):
            self._sample = Sample.of(
                surveyed.distrusting(distrusted),
                request.clock,
                request.scheme,
                request.noise,
                request.paths,
                request.seed,
                n_jobs=request.n_jobs,
            )
            self._next_audit = len(self._history) + (1 if model.supplies_derivatives else _FIRST_AUDIT)
            outcome = self._run(Task(self._sample, guess, multiplier, self._publish, request.estimator))
            if self._latest is None:
                return outcome, None
            findings = audit(self._sample, self._latest.control)
            interrupted = isinstance(outcome, tuple) and outcome[0] in (Status.STOPPED, Status.MAX_ITERATIONS)
            diverged = isinstance(outcome, NumericalError)
            if interrupted or (diverged and findings.misscaled):  # after a runaway, rounding alone can fail a guess
                return outcome, findings
            earlier = surveyed.state_scale
            surveyed = survey(model, request.clock, self._latest.control) if findings.misscaled else surveyed
            if not findings.failed and (np.abs(np.log10(surveyed.state_scale / earlier)) < 2).all():
                return outcome, findings
            if len(self._history) >= self._limit:
                return (Status.MAX_ITERATIONS, _MESSAGES[Status.MAX_ITERATIONS]), findings
            distrusted |= findings.failed
            if not diverged:
                guess, multiplier = self._latest.control, self._latest.multiplier
        return NumericalError(
            "The sizes of the states would not settle. The problem seems unbounded: bound the control, or add a cost."
        ), findings

    def _run(self, task: Task) -> tuple[Status, str] | SolveError:
        try:
            reason = self._request.solver.run(task)
        except _Finished as finished:
            return finished.status, _MESSAGES[finished.status]
        except SolveError as error:
            return error
        if self._latest is None:
            raise OptionError(f"{type(self._request.solver).__name__}.run returned before it called task.report.")
        return Status.STALLED, reason if isinstance(reason, str) else _MESSAGES[Status.STALLED]

    def _publish(self, iterate: Iterate) -> None:
        if not np.isfinite(iterate.values).all():
            raise self._sample.failure(iterate.control)
        self._latest = iterate
        cost, residual = float(iterate.values[0]), max(iterate.residuals.values())
        self._history.append(Iteration(len(self._history) + 1, cost, iterate.values[1:], iterate.multiplier, residual))
        self._bar.set_postfix_str(f"cost {cost:.6g}, residual {residual:.1e}", refresh=False)
        self._bar.update()
        answer = self._callback and self._callback(self._solution(Status.RUNNING, _MESSAGES[Status.RUNNING]))
        if iterate.converged:
            raise _Finished(Status.CONVERGED)
        if answer is True or answer is np.True_:
            raise _Finished(Status.STOPPED)
        if len(self._history) >= self._limit:
            raise _Finished(Status.MAX_ITERATIONS)
        if len(self._history) >= self._next_audit:
            self._next_audit = max(2 * len(self._history), _FIRST_AUDIT)
            findings = audit(self._sample, iterate.control)
            if findings.failed and not findings.misscaled:
                raise _Finished(Status.RUNNING)

    def _solution(self, status: Status, message: str, findings: Findings | None = None) -> Solution:
        request, iterate, model = self._request, self._latest, self._sample.model
        assert iterate is not None
        estimator = request.estimator
        named = repr(estimator) if isinstance(estimator, ScikitLearn) else name_of("regressors", estimator)
        return Solution(
            cost=float(iterate.values[0]),
            constraint=iterate.values[1:],
            multiplier=iterate.multiplier,
            status=status,
            message=message + (iterate.remark if status is Status.CONVERGED else ""),
            history=tuple(self._history),
            residuals=dict(iterate.residuals),
            solver=name_of("solvers", request.solver),
            regressor=None if estimator is None else named,
            scheme=request.scheme,
            noise=request.noise if isinstance(request.noise, str) else "given",
            paths=self._sample.noise.paths,
            seed=request.seed,
            state_names=model.settings.state_names,
            controls=model.controls,
            constraints=model.constraints,
            rule=iterate.control,
            adjoint=iterate.adjoint() if iterate.adjoint else None,
            fan=findings.fan if findings is not None else None,
        )
