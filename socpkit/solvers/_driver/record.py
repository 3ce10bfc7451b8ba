"""What a solve was asked for, and the record of its iterates: history, callback, progress bar and `Solution`."""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from socpkit._controls.given import idle_schedule
from socpkit._core.progress import progress_bar
from socpkit._core.types import Array, Rule
from socpkit._engines.base.sample import Sample
from socpkit._engines.base.sampling import Sampling
from socpkit._results.solution import MET, Fan, Iteration, Solution, Status
from socpkit.problems._checked import Model
from socpkit.regressors import ConditionalExpectation
from socpkit.solvers._driver.restate import along_path, as_stated, tails
from socpkit.solvers._task.solver import Solver
from socpkit.solvers._task.task import Iterate

_MAX_ITERATIONS = 1000
MESSAGES = {
    Status.CONVERGED: MET,
    Status.MAX_ITERATIONS: "The solver ran out of iterations. Raise max_iterations, or resume with initial=solution.",
    Status.STALLED: "The solver could make no more progress. Try another initial control, or a looser tolerance.",
    Status.STOPPED: "The callback stopped the solve. Resume with initial=solution.",
    Status.RUNNING: "The solve had not finished. Resume with initial=solution.",
}


@attrs.frozen(eq=False, kw_only=True)
class Request:
    """All that a solve was asked for, checked. It names its parts, since a worker's registry may not."""

    model: Model
    sampling: Sampling
    solver: Solver
    estimator: ConditionalExpectation | None
    names: tuple[str, str | None]  # of those two
    most_steps: int | None  # up to which the steps may be split; None where the user chose them
    guess: Rule | None
    multiplier: Array  # (k + rows,)
    callback: Callable[[Solution], Any] | None
    progress: bool | None
    may_stiffen: bool  # whether the exponential scheme may take over
    search: "Request | None" = None  # for a policy with no solver named: the same, by policy search
    patience: int | None = None  # iterations with no progress, after which another solver should have a turn

    @property
    def start(self) -> Rule:
        return self.guess or idle_schedule(self.model, self.sampling.clock)


class Record:
    def __init__(self, request: Request) -> None:
        self.bar, self._callback = progress_bar(request.progress, request.names[0]), request.callback
        self.history: list[Iteration] = []
        self.latest: Iterate | None = None
        self._sample: Sample
        self.hand_to(request)

    def hand_to(self, request: Request) -> None:
        """The history goes on, and the new solver has its own limit."""
        self._request, self._limit = (
            request,
            len(self.history) + getattr(request.solver, "max_iterations", _MAX_ITERATIONS),
        )
        self.interruption: Status | None = None  # why no more iterations may follow
        self.bar.set_description_str(request.names[0], refresh=False)

    def add(self, sample: Sample, iterate: Iterate) -> None:
        self._sample, self.latest = sample, iterate
        cost, residual = float(iterate.values[0]), max(iterate.residuals.values())
        stated = as_stated(sample, iterate, path=False)
        self.history.append(Iteration(len(self.history) + 1, cost, stated.values[1:], stated.multiplier, residual))
        self.bar.set_postfix_str(f"cost {cost:.6g}, residual {residual:.1e}", refresh=False)
        self.bar.update()
        answer = self._callback and self._callback(self.solution(Status.RUNNING, MESSAGES[Status.RUNNING]))
        if answer is True or answer is np.True_:
            self.interruption = Status.STOPPED
        elif len(self.history) >= self._limit:
            self.interruption = Status.MAX_ITERATIONS

    def solution(self, status: Status, message: str, quantiles: tuple[Array, Array] | None = None) -> Solution:
        assert self.latest is not None
        request, sample, iterate = self._request, self._sample, as_stated(self._sample, self.latest)
        model, along = sample.model.stated or sample.model, along_path(sample, self.latest, iterate)
        return Solution(
            cost=float(iterate.values[0]),
            constraint=iterate.values[1:],
            multiplier=iterate.multiplier,
            status=status,
            message=message,
            history=tuple(self.history),
            residuals=dict(iterate.residuals),
            solver=request.names[0],
            regressor=request.names[1],
            scheme=self._sample.sampling.scheme,
            noise=request.sampling.source if isinstance(request.sampling.source, str) else "given",
            engine=self._sample.engine,
            paths=self._sample.noise.paths,
            seed=request.sampling.seed,
            state_names=model.settings.state_names,
            controls=model.controls,
            constraints=model.constraints,
            rule=iterate.control,
            adjoint=iterate.adjoint,
            fan=Fan(*quantiles) if quantiles else None,
            path=along,
            measures=tuple(map(repr, model.measures)),
            tails=tails(sample, iterate, along) if quantiles else (),
        )
