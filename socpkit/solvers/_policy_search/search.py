"""The state of a search: its best network so far, and whether more work would pay."""

import itertools
from typing import Any

import numpy as np

from socpkit._core.types import Array
from socpkit.solvers._policy_search.finish import Final, Measured, corrected
from socpkit.solvers._policy_search.judge import Judge, Trial
from socpkit.solvers._policy_search.start import begin
from socpkit.solvers._task.task import Task

_STEPS = 20  # in an iteration
_FEWEST_ITERATIONS = 4  # since the last setback, before a small gain means that little is left
_FEWEST_PRICED = 6  # the same with a multiplier, whose early values may agree by chance
_CAUTION, _MOST_SETBACKS = 1 / 3, 7  # the rate's fall at each setback; after so many, the rate is not to blame
_DOUBT = 6  # tolerances: a larger standard error comes from a few wild paths, and excuses nothing
_MOST_LAYOUTS = 5  # each may shrink the inputs' units by decades
_PRICE_CHANGE = 0.02  # since half the work, which leaves a multiplier's error near 1%
_LONG = 8  # standard errors
_UNUSED = 2  # tolerances that the slack of priced rows may be worth
_BEHIND = 4  # tolerances by which the network may fall short of the initial policy, and still vouch for it
# Times its natural size, at which a multiplier says that its constraint is out of reach: less, once nothing helps.
_PROHIBITIVE = {False: 1e4, True: 1e2}
_GUARD = "Bound the control, or guard the model where it ends, as in np.maximum(y, 0.01)."


class Search:
    def __init__(self, task: Task, widths: tuple[int, ...] | None, tolerance: float) -> None:
        self._task, self._widths, self._tolerance, self._keys = task, widths, tolerance, itertools.count()
        self._judge = Judge(task, next(self._keys))
        self._limits, self._multiplier = self._judge.limits, np.r_[task.initial_multiplier, task.path.multiplier]
        self._gain, self._setbacks, self._layouts, self._faulted = 1.0, 0, 0, False
        self._given: Trial | None = None  # a policy to beat, which is not the network
        self._begin(task.initial)

    def _begin(self, control: Any) -> None:
        task, judge, self._layouts = self._task, self._judge, self._layouts + 1
        self._layout, self._trainer, self._best = begin(
            task, judge, self._widths, control, self._multiplier, self._keys
        )
        self._trials = [self._best]  # since the last setback
        if not isinstance(control, np.ndarray):
            given = judge.trial(control)
            if self._lead(self._given or given, given)[0] >= 0:
                self._given = given

    @property
    def stuck(self) -> bool:
        return self._setbacks >= _MOST_SETBACKS

    @property
    def _least(self) -> float:
        """The gain that counts."""
        return self._tolerance * self._judge.scale

    def _lead(self, old: Trial, new: Trial) -> tuple[float, float]:
        return self._judge.gain(old, new, self._multiplier)

    def train(self) -> None:
        """Take some steps, and keep their mean if it is better. If it is clearly worse, go back, with more caution."""
        trainer, judge = self._trainer, self._judge
        for _ in range(_STEPS):
            trainer.step()
        trial = judge.tried(self._layout, trainer.progress, trainer.work)
        self._multiplier = trainer.progress.multiplier * ((trainer.progress.binding > 0.5) | judge.broken(trial))
        gain, error = self._lead(self._best, trial)
        # More work is better until shown otherwise, or a trial that was lucky on the judge's paths would stay for good.
        gain += 2 * min(error, _DOUBT * self._least)
        if gain > 0:
            self._best = trial
            judge.rescale(paths := judge.glimpse(trial), self._multiplier, trial.values)
            if self._layouts < _MOST_LAYOUTS and not self._layout.suits(paths.likely()):
                return self._begin(self._layout.policy(trainer.progress.parameters))
        if gain < -self._least and self._lead(self._trials[-1], trial)[0] < self._least:
            self._set_back()
        else:
            self._trials.append(trial)

    def _set_back(self) -> None:
        assert self._best.progress is not None
        if self._best.sound:
            self._trainer.resume(self._best.progress, _CAUTION)
            self._multiplier = self._best.progress.multiplier
        self._trials, self._setbacks = [self._best._replace(work=self._trainer.work)], self._setbacks + 1

    @property
    def _half(self) -> Trial:
        """The trial that had about half of the latest one's work."""
        middle = (self._trials[0].work + self._trials[-1].work) / 2
        return min(self._trials[:-1], key=lambda trial: abs(trial.work - middle))

    def at_rest(self) -> bool:
        if len(self._trials) <= 2 or not self._half.sound:
            return False
        half, last, multiplier = self._half, self._trials[-1], self._multiplier
        assert half.progress is not None
        assert last.progress is not None
        gain, error = self._lead(half, last)
        sure = abs(gain) - min(error, _DOUBT * self._least)  # the final paths decide on the rest
        behind = self._lead(last, self._best)[0]
        self._gain = max(abs(gain), behind) / self._judge.scale
        mass = self._limits.by_column(np.abs(multiplier))
        change = np.abs(self._limits.by_column(np.abs(last.progress.multiplier) - np.abs(half.progress.multiplier)))
        priced = (change <= _PRICE_CHANGE * mass) | (change * self._judge.levels <= self._least) | (mass == 0)
        settled = max(sure, behind) <= self._least
        near = not self._judge.charge(last, multiplier)
        enough = len(self._trials) > (_FEWEST_PRICED if multiplier.any() else _FEWEST_ITERATIONS)
        return enough and settled and priced.all() and near

    def finish(self) -> str | None:
        """Report convergence, if many new paths bear it out. Or give the reason why more work would not help."""
        gain, error = self._lead(self._half, self._best)
        priced = self._limits.by_column(np.abs(self._multiplier) * self._best.errors[1:])
        final = Final(self._task, self._judge, max([3 * error, *priced]) / self._least, self._keys)
        network = final.measured(self._best)
        if abs(gain) + error > self._least:  # the judge's own paths cannot tell
            gain = np.r_[1.0, self._multiplier] @ (final.measured(self._half).values - network.values)
            self._gain = max(gain, 0) / self._judge.scale
        if gain > self._least or (found := self._on_constraints(final, network)) is None:
            return None
        found, fault = self._against_given(final, found)
        if found.lost:
            fault = f"The policy makes the model fail on {found.lost:,} of {final.path_count:,} new paths. {_GUARD}"
        if fault and not self._faulted:  # more training may yet mend it
            self._faulted = True
            return None
        self._publish(found.trial, found.values, converged=not fault)
        return fault

    def _on_constraints(self, final: Final, network: Measured) -> Measured | None:
        """`None` if it takes more than a slight correction."""
        assert network.trial.progress is not None
        if not len(self._multiplier):
            return network
        levers = self._trainer.levers(network.trial.progress)
        found = corrected(self._judge, self._layout, network, levers, self._multiplier)
        moves = np.abs((found or network).values - network.values)[1:] * (self._multiplier != 0)
        # A smoothed tail shows a long move only roughly, where the policy heaps paths up at its threshold.
        if found and self._task.tail < 1 and (moves > _LONG * network.errors[1:]).any():
            found = corrected(self._judge, self._layout, final.measured(found.trial), levers, self._multiplier)
        if found is None or self._lead(found.trial, network.trial)[0] > self._least:
            return None
        return found if np.abs(self._multiplier) @ np.abs(self._misses(found.values)) <= _UNUSED * self._least else None

    def _against_given(self, final: Final, network: Measured) -> tuple[Measured, str]:
        """The initial policy, if it is better and meets the constraints; and a fault, if the network is far behind."""
        if self._given is None or (lead := self._lead(network.trial, self._given)[0]) <= 0:
            return network, ""
        given, judge = final.measured(self._given), self._judge
        allowed = self._given.errors[1:] / 2 + self._tolerance**2 * judge.levels
        if given.lost or (np.abs(self._breaches(given.values)) > allowed).any():
            return network, ""
        fault = "The initial policy is kept, since the network does not match it. Use a larger network."
        return given, fault * (lead > _BEHIND * self._least)

    def report(self) -> None:
        best = self._given if self._given and self._lead(self._best, self._given)[0] > 0 else self._best
        if best.sound:
            self._publish(best, best.values, converged=False)
        if (
            self._trainer.prices.inflation > _PROHIBITIVE[self.stuck]
            and self._judge.broken(last := self._trials[-1]).any()
        ):
            raise self._task.infeasible(last.values, self._judge.levels)

    def _misses(self, values: Array) -> Array:
        return self._limits.misses(values[1:], self._multiplier)

    def _breaches(self, values: Array) -> Array:
        """A policy cannot put every priced row on its bound, so those count only where they are beyond it."""
        return self._limits.misses(values[1:], self._multiplier * self._limits.whole)

    def _publish(self, trial: Trial, values: Array, converged: bool) -> None:
        policy = trial.policy if trial.progress is None else self._layout.policy(trial.progress.parameters)
        feasibility = (np.abs(self._breaches(values)) / self._judge.levels).max(initial=0)
        residuals = {"improvement": self._gain, "feasibility": feasibility}
        self._task.report(
            policy, self._multiplier, residual=residuals, converged=converged, values=values, check=self._tolerance
        )

    def obstacle(self) -> str:
        if not (self._best.sound or self._given):
            raise self._judge.task.failure(self._best.policy)
        return (
            "Training keeps making the policy worse, so its gradients must mislead: the dynamics may be chaotic, or "
            f"the steps unstable, or some paths ruined. Use more steps, or another initial control. {_GUARD}"
        )
