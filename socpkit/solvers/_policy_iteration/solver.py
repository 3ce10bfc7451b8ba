"""Policy iteration: simulate forward, sweep backward, and update the multipliers."""

import functools
from typing import ClassVar

import attrs
import numpy as np

from socpkit._controls.rules import Feedback, Schedule
from socpkit._core.arguments import is_count, is_positive
from socpkit._core.registry import register
from socpkit._core.types import Array, Rule, StateFunction
from socpkit._engines.base.sample import Sample
from socpkit.regressors._functions import TrendFit
from socpkit.solvers._policy_iteration.bellman import Family, Unbounded, sweep
from socpkit.solvers._policy_iteration.trials import Trial, TrustRegion, calibrate, measured
from socpkit.solvers._shared.feasible import infeasible
from socpkit.solvers._shared.metric import Metric, output_levels, rms
from socpkit.solvers._shared.projection import misses
from socpkit.solvers._shared.worth import stake
from socpkit.solvers._task.task import Iterate, Solver, Task

_NUDGE = 0.05
_LEAST_DAMPING, _MOST_DAMPING = 0.1, 1e4
_IDLE_SWEEPS = 3
_EXPLORATIONS = 3
_STRAYS = 8  # sweeps that may pass with no better feasible policy; after them, only feasible ones are taken
_STILL = 1e-6  # of a control's scale: all that a sweep can resolve, even where nothing else is at stake
_LARGEST_REGRET = 0.02
_PROHIBITIVE = 1e5  # a multiplier this many times its natural size says that its constraint is out of reach
_NO_NOISE = " With no noise, the policy is the best along its own path. Off that path it may be poor."


@register("policy_iteration")
@attrs.frozen
class PolicyIteration(Solver):
    """The default for feedback: dynamic programming on the states that the last policy visits, with any estimator.

    It has converged when the constraints hold, and a sweep lowers the Lagrangian by less than `tolerance`, relative
    to its scale.
    """

    tolerance: float = attrs.field(default=1e-4, validator=is_positive)
    max_iterations: int = attrs.field(default=60, validator=is_count(optional=False))

    finds_schedules: ClassVar[bool] = False
    finds_policies: ClassVar[bool] = True
    uses_regressor: ClassVar[bool] = True
    uses_workers: ClassVar[bool] = False
    starts_from_schedule: ClassVar[bool] = True

    def run(self, task: Task) -> str:
        search = _Search(task, self.tolerance)
        while not search.stuck:
            family = search.sweep()
            if family is None:
                search.retreat()
            else:
                search.choose(family)
            search.recall()
            search.publish()
        return search.obstacle()


def _as_policy(sample: Sample, guess: Rule) -> Feedback:
    if isinstance(guess, Feedback):
        return guess
    functions: list[StateFunction] = [functools.partial(guess, t) for t in sample.times[:-1]]
    if isinstance(guess, Schedule):
        constant = TrendFit(sample.model.settings.initial_state[None])
        functions = [constant(row[None]) for row in guess.values]
    return Feedback(sample.clock, tuple(functions), sample.model.controls)


class _Search:
    """The best policy so far, and the multiplier and the damping of the next sweep."""

    def __init__(self, task: Task, tolerance: float) -> None:
        self._task, self._sample, self._model, self._tolerance = task, task._sample, task._sample.model, tolerance
        guess, paths = task._guess, self._sample.sound_paths(task._guess)
        self._multiplier = task._multiplier
        self._best = measured(None, _as_policy(self._sample, guess), paths, self._multiplier)
        level, self._levels = np.split(output_levels(self._model, paths.witness.T, self._best.values), [1])
        self._scale = np.array([stake(self._sample, paths, np.r_[1.0, self._multiplier]) or level[0]])
        self._natural = self._scale / self._levels
        self._region = TrustRegion(self._multiplier, self._natural)
        self._family: Family | None = None
        self._visited, self._explorations = paths.states, 0
        self._damping, self._idle = 0.0, 0
        self._lightest = 0.0  # the damping that counts as none: some, if the Hamiltonian is flat at the optimum
        self._blind = isinstance(guess, Schedule)  # whether the best policy still ignores the state
        self._gain = self._regret = 1.0
        self._gained = 0.0  # since the regret was measured, which takes a sweep with no damping
        self._violations: list[float] = []
        self._incumbent: Trial | None = None  # the cheapest policy so far that meets the constraints
        self._strayed = 0  # sweeps since that was last improved on
        self._proven = self._proven_start()

    @property
    def stuck(self) -> bool:
        return self._damping > _MOST_DAMPING or self._idle > 2 * _IDLE_SWEEPS

    @property
    def _signs(self) -> Array:
        """The side that each multiplier is on, or would go to."""
        bounds = self._model.constraints
        below = np.isinf(bounds.upper) | (self._best.values[1:] < bounds.lower)
        return np.where(self._multiplier != 0, np.sign(self._multiplier), np.where(below, -1, 1))

    def sweep(self) -> Family | None:
        assert self._task.regressor is not None
        model, best = self._model, self._best
        size = np.maximum(rms(rms(best.paths.controls, axis=2)), model.control_scale)
        damping = self._damping * self._scale / (model.settings.horizon * size**2)
        nudges = _NUDGE * self._region.reach * self._signs
        try:
            return sweep(
                self._sample,
                self._task.regressor,
                best.policy,
                best.paths,
                self._visited,
                self._multiplier,
                nudges,
                damping,
                self._family,
            )
        except Unbounded:
            return None

    def retreat(self) -> None:
        """After a sweep with no minimum, put a price on idle constraints. If there are none, damp the next sweep."""
        self._gain = self._regret = 1.0
        self._visited = self._best.paths.states
        if (self._multiplier == 0).any():
            self._region.reach[self._multiplier == 0] /= 3 if self._family else 1
            self._multiplier = self._region.reach * self._signs
        else:
            self._damping = max(10 * self._damping, _LEAST_DAMPING)
            if self._gained:  # damped sweeps have got somewhere, so the fault is not that of a poor start
                self._lightest = self._damping

    def choose(self, family: Family) -> None:
        """Take a policy of the family if it is better, and set the next sweep's multiplier and damping."""
        old = self._best if self._family else measured(family, *self._best[:3])
        own, nearest, multiplier = calibrate(family, self._levels, self._region)
        # A gain too small for the sample to see is taken on the word of the sweep, whose fit covers the newer paths.
        # Nor need a policy beat the schedule that it started from, since it also serves off the paths.
        undamped, small = self._damping <= self._lightest, 10 * self._tolerance * self._scale[0]
        unseen = small if self._blind else min(self._tolerance * self._scale[0], old.errors[0])
        credit = unseen if (undamped and family.regret <= small) or (self._proven and self._blind) else 0.0
        taken = next((trial for trial in (nearest, own) if self._improves(trial, old, credit)), None)
        self._family, self._best = family, taken or old
        self._blind &= taken is None
        # A sweep that went wrong says nothing about the scale or the multiplier.
        allowance = 0.01 * self._scale[0] + 1e-3 * np.abs(own.multiplier) @ self._levels
        sound = taken or own.lagrangian(own.multiplier) <= old.lagrangian(own.multiplier) + allowance
        if sound:
            self._rescale(family)
        drift = np.abs((multiplier - self._multiplier) / self._region.reach).max(initial=0)
        gain = old.lagrangian(self._best.multiplier) - self._best.lagrangian(self._best.multiplier)
        self._gain = abs(gain) / float(self._scale[0])
        self._gained += self._gain
        if undamped:
            still = (
                np.abs(own.paths.controls - old.paths.controls).max(axis=(0, 2)) <= _STILL * self._model.control_scale
            ).all()
            self._regret, self._gained = (
                0.0 if still else max(self._damping, 1) * family.regret / float(self._scale[0]),
                0.0,
            )
            self._gain *= not still
        self._visited = self._best.paths.states
        if not taken and self._explore(own):
            return
        repricing = sound and drift > _NUDGE and (taken or not self._feasible)
        settled = self._gain <= self._tolerance and not repricing
        self._idle = self._idle + 1 if settled else 0
        if settled and self._gained > 10 * self._tolerance:
            self._damping, self._idle = self._lightest, 0
        elif taken and not settled:
            self._damping = max(self._damping / 5 if self._damping > _LEAST_DAMPING else 0.0, self._lightest)
        elif self._feasible or not (taken or repricing):
            self._damping = max(10 * self._damping, _LEAST_DAMPING)
        if sound:
            self._region.note(self._multiplier, multiplier)
            self._multiplier = multiplier

    def _explore(self, failed: Trial) -> bool:
        """A policy may fail just because it went where the sweep had not looked. Then the next sweep looks there."""
        totals, old = failed.paths.totals, self._best.paths
        weights = np.r_[1.0, failed.multiplier]
        sane = weights @ totals <= (weights @ old.totals).max() + 3 * self._scale
        states = failed.paths.states[..., sane]
        low, high = old.states.min(axis=2, keepdims=True), old.states.max(axis=2, keepdims=True)
        novel = sane.any() and ((states < low) | (states > high)).any(axis=1).mean() > 0.1
        if not novel or self._explorations >= _EXPLORATIONS:
            return False
        self._explorations += 1
        self._visited = np.concatenate(
            [states[..., : 1 + 3 * len(sane) // 4], old.states[..., : 1 + len(sane) // 4]], axis=2
        )
        self._gain = 1.0
        return True

    def _improves(self, trial: Trial, old: Trial, credit: float) -> bool:
        """Whether it lowers the Lagrangian; with a broken constraint charged for twice, if that is what it mends."""
        if self._strayed >= _STRAYS and not self._meets(trial):
            return False
        gain = old.lagrangian(trial.multiplier) - trial.lagrangian(trial.multiplier) + credit
        mended = np.abs(self._misses(old._replace(multiplier=trial.multiplier))) - np.abs(self._misses(trial))
        freakish = trial.errors[0] > max(self._scale[0], old.errors[0], gain / 3)  # a few paths make all of the gain
        return bool(
            np.isfinite(trial.values).all() and not freakish and gain + max(np.abs(trial.multiplier) @ mended, 0) > 0
        )

    def _misses(self, trial: Trial) -> Array:
        return misses(trial.values[1:], trial.multiplier, self._model.constraints.lower, self._model.constraints.upper)

    def recall(self) -> None:
        """Every policy may beat the last at its own multiplier, in a cycle. Then go back to the best feasible one."""
        best, kept = self._best, self._incumbent
        if self._feasible and (kept is None or best.values[0] < kept.values[0] - self._tolerance * self._scale[0]):
            self._incumbent, self._strayed = best, self._strayed * (self._strayed >= _STRAYS)
        elif kept is not None and self._model.k:
            self._strayed += 1
            if self._strayed == _STRAYS:
                self._best, self._multiplier, self._visited = kept, kept.multiplier, kept.paths.states

    @property
    def _feasible(self) -> bool:
        return self._meets(self._best)

    def _meets(self, trial: Trial) -> bool:
        """A policy that jumps between cells moves the constraints in jumps, so a part of their noise is allowed."""
        return bool((np.abs(self._misses(trial)) <= np.maximum(1e-6 * self._levels, 0.2 * trial.errors[1:])).all())

    def _rescale(self, family: Family) -> None:
        """What is at stake, which no constant in the cost changes, capped by the size of the cost itself."""
        totals, weights = self._best.paths.totals, np.r_[1.0, self._best.multiplier]
        staked = family.stake + (weights @ totals).std()
        size = np.abs(totals[0]).mean() + np.abs(weights[1:]) @ totals[1:].std(axis=1)
        self._scale = np.array([np.clip(size, 1e-4 * staked, staked) or self._scale[0]])
        self._levels = output_levels(self._model, self._best.paths.witness.T, self._best.values)[1:]

    def publish(self) -> None:
        # What the sweep still expects to save may lie beyond the estimator. Damped sweeps must confirm that.
        limit = _LARGEST_REGRET if self._idle >= _IDLE_SWEEPS else 10 * self._tolerance
        converged = self._idle > 0 and self._regret <= limit and self._feasible
        remark = f" A richer estimator might save another {self._regret:.1%}." * (self._regret > 10 * self._tolerance)
        if not converged and self._proven and len(self._violations) + 1 >= _IDLE_SWEEPS:
            loss = self._best.lagrangian(self._proven.multiplier) - self._proven.lagrangian(self._proven.multiplier)
            self._best = (
                self._best if self._feasible and loss <= 10 * self._tolerance * self._scale[0] else self._proven
            )
            converged, remark, self._gain, self._regret = True, _NO_NOISE, 0.0, 0.0
        best, bounds = self._best, self._model.constraints
        residuals = {
            "improvement": self._gain,
            "regret": self._regret,
            "feasibility": float(np.abs(self._misses(best) / self._levels).max(initial=0)),
        }
        self._task._publish(
            Iterate(
                best.policy,
                best.values,
                best.multiplier,
                residuals,
                converged,
                remark=remark,
                check=10 * self._tolerance,
            )
        )
        self._violations.append(float(np.linalg.norm(bounds.excess(best.values[1:]) / self._levels)))
        stagnant = len(self._violations) > 2 and self._violations[-1] > max(0.9 * self._violations[-3], 1e-6)
        if stagnant and (np.abs(self._multiplier) > _PROHIBITIVE * self._natural).any():
            raise infeasible(self._model, best.values[1:], self._levels)

    def _proven_start(self) -> Trial | None:
        """With no noise a policy has one path, and exact gradients may show that the first one is already the best."""
        if not self._model.noiseless or not (point := self._sample.point(self._best.paths.controls[..., 0])).finite:
            return None
        optimality = Metric.at(self._sample, point, self._multiplier).optimality(point)
        return (
            self._best._replace(multiplier=optimality.multiplier)
            if optimality.residual <= 10 * self._tolerance
            else None
        )

    def obstacle(self) -> str:
        if self._family is None:
            return (
                "No sweep found a best control at every state. The model may be undefined next to its paths: guard it "
                "there, as in np.sqrt(np.maximum(y, 0)). Or a control is free to grow at some states: give it a cost."
            )
        if not self._feasible:
            fault = "a constraint is not met"
        elif self._regret < 1:
            fault = f"about {self._regret:.0%} of the cost might still be saved"
        else:
            fault = "the sweeps are unstable, so the policy may not be the best"
        free = not np.isfinite(self._model.controls.upper - self._model.controls.lower).all()
        cures = "bounds on the control, " * free + "another regressor, or another initial control"
        return f"No sweep lowers the Lagrangian, but {fault}. Try {cures}."
