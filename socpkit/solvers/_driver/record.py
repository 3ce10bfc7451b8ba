"""The record of a solve's iterates: its history, its progress bar, the user's callback, and the final `Solution`.

One record lasts through all the runs of a solve, and through a change of solver. Solvers report iterates of the
rewritten problem. The record restores them through the request's reformulations, so users see only their own terms.
"""

import numpy as np

from socpkit._core.progress import progress_bar
from socpkit._core.types import Array
from socpkit._engines.sampled.problem import SampledProblem
from socpkit._results.solution import Fan, Iteration, Solution, Status
from socpkit.solvers._driver.multiplier_errors import with_multiplier_errors
from socpkit.solvers._driver.summaries import cost_error, path_summary, tail_summaries, trained_region
from socpkit.solvers._driver.tuning import TUNING
from socpkit.solvers._runs.outcome import Outcome, RunEnd
from socpkit.solvers._runs.request import Request
from socpkit.solvers._task.iterate import Iterate


class Record:
    """Keeps the `history` and the `latest` iterate, and knows when the callback or the limit ends the solve."""

    def __init__(self, request: Request) -> None:
        self.bar = progress_bar(request.progress, request.solver_name)
        self.history: list[Iteration] = []
        self.latest: Iterate | None = None
        self._sample: SampledProblem  # that of the latest iterate
        self.hand_to(request)

    def hand_to(self, request: Request) -> None:
        """Go on with another solver, which has its own limit on iterations."""
        self._request = request
        self._limit = len(self.history) + getattr(request.solver, "max_iterations", TUNING.default_max_iterations)
        self._was_stopped = False
        self.bar.set_description_str(request.solver_name, refresh=False)

    def add(self, sample: SampledProblem, iterate: Iterate) -> None:
        """Record an iterate, and show it to the callback."""
        self._sample = sample
        self.latest = iterate
        cost = float(iterate.values[0])
        residual = max(iterate.residuals.values())
        restored = self._restored(iterate.without_rows())
        # The copies keep the history from holding on to the rows of a path constraint.
        constraints = restored.values[1:].copy()
        self.history.append(Iteration(len(self.history) + 1, cost, constraints, restored.multiplier.copy(), residual))
        self.bar.set_postfix_str(f"cost {cost:.6g}, residual {residual:.1e}", refresh=False)
        self.bar.update()

        if self._request.callback is not None:
            reply = self._request.callback(self.solution(Status.RUNNING, RunEnd.UNFINISHED.found().message))
            if reply is True or reply is np.True_:  # a callback may return anything by accident, as a plot does
                self._was_stopped = True

    def interruption(self, answer: Iterate | None) -> Outcome | None:
        """Return the outcome with this answer if no more iterations may follow, and otherwise `None`."""
        if self._was_stopped:
            return Outcome(Status.STOPPED, RunEnd.STOPPED_BY_CALLBACK.found(), answer)
        if len(self.history) >= self._limit:
            return Outcome(Status.MAX_ITERATIONS, RunEnd.OUT_OF_ITERATIONS.found(), answer)
        return None

    def solution(self, status: Status, message: str, quantiles: tuple[Array, Array] | None = None) -> Solution:
        """Return the latest iterate as a solution. Only a final one has the `quantiles` of its paths, and its tails."""
        assert self.latest is not None
        request = self._request
        sample = self._sample
        model = sample.model.as_stated
        answer = self._restored(with_multiplier_errors(request, sample, self.latest, status))
        path = path_summary(sample, self.latest, answer)
        source = request.discretisation.source if request.discretisation.histories is None else "given"
        solution = Solution(
            cost=float(answer.values[0]),
            constraint=answer.values[1:].copy(),
            multiplier=answer.multiplier.copy(),
            status=status,
            message=message,
            history=tuple(self.history),
            residuals=dict(answer.residuals),
            solver=request.solver_name,
            regressor=request.estimator_name,
            scheme=sample.discretisation.scheme,
            noise=source if isinstance(source, str) else "given",
            engine=sample.engine,
            paths=answer.simulated_paths or sample.noise.paths,
            seed=request.discretisation.seed,
            state_names=model.settings.state_names,
            controls=model.controls,
            constraints=model.constraints,
            rule=answer.control,
            adjoint=answer.adjoint,
            fan=Fan(*quantiles) if quantiles else None,
            region=trained_region(sample, answer) if quantiles else None,
            path=path,
            values=answer.values_behind,
            measures=tuple(map(repr, model.measures)),
            tails=tail_summaries(sample, answer, path) if quantiles and answer.simulation is None else (),
            cost_error=cost_error(sample, answer, is_final=quantiles is not None),
            multiplier_error=None if answer.multiplier_errors is None else answer.multiplier_errors[: model.k].copy(),
        )
        for reformulation in reversed(request.reformulations):
            solution = reformulation.restore_solution(sample, solution)
        return solution

    def _restored(self, iterate: Iterate) -> Iterate:
        for reformulation in reversed(self._request.reformulations):
            iterate = reformulation.restore(self._sample, iterate)
        return iterate
