"""What a solve was asked for, and the record of its iterates: history, callback, progress bar and `Solution`."""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from socpkit._controls.rules import Clock
from socpkit._core.progress import progress_bar
from socpkit._core.registry import name_of
from socpkit._core.types import Array
from socpkit._engines.base.sample import Sample
from socpkit._results.solution import Fan, Iteration, Solution, Status
from socpkit.regressors import ConditionalExpectation
from socpkit.regressors._sklearn import ScikitLearn
from socpkit.solvers._task.task import Iterate, Solver

_MAX_ITERATIONS = 1000
MESSAGES = {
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
    most_steps: int | None  # up to which the steps may be split; None where the user chose them
    scheme: str
    noise: str | Array
    paths: int
    seed: int
    n_jobs: int


class Record:
    def __init__(self, request: Request, callback: Callable[[Solution], Any] | None, progress: bool | None) -> None:
        self._request, self._callback = request, callback
        self._limit = getattr(request.solver, "max_iterations", _MAX_ITERATIONS)
        self.bar = progress_bar(progress, name_of("solvers", request.solver))
        self.history: list[Iteration] = []
        self.latest: Iterate | None = None
        self.interruption: Status | None = None  # why no more iterations may follow
        self._sample: Sample

    def add(self, sample: Sample, iterate: Iterate) -> None:
        self._sample, self.latest = sample, iterate
        cost, residual = float(iterate.values[0]), max(iterate.residuals.values())
        self.history.append(Iteration(len(self.history) + 1, cost, iterate.values[1:], iterate.multiplier, residual))
        self.bar.set_postfix_str(f"cost {cost:.6g}, residual {residual:.1e}", refresh=False)
        self.bar.update()
        answer = self._callback and self._callback(self.solution(Status.RUNNING, MESSAGES[Status.RUNNING]))
        if answer is True or answer is np.True_:
            self.interruption = Status.STOPPED
        elif len(self.history) >= self._limit:
            self.interruption = Status.MAX_ITERATIONS

    def solution(self, status: Status, message: str, fan: Fan | None = None) -> Solution:
        request, iterate, model = self._request, self.latest, self._sample.model
        assert iterate is not None
        estimator = request.estimator
        named = repr(estimator) if isinstance(estimator, ScikitLearn) else name_of("regressors", estimator)
        return Solution(
            cost=float(iterate.values[0]),
            constraint=iterate.values[1:],
            multiplier=iterate.multiplier,
            status=status,
            message=message,
            history=tuple(self.history),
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
            fan=fan,
        )
