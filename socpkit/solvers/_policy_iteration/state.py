"""What policy iteration carries from one sweep to the next, with a method for each of its steps.

The loop in `solver.py` calls them in order: sweep backward, simulate candidates, accept one if it is better, prepare
the next sweep, and report. The *incumbent* is the best policy so far. The *scale* is the size of the part of the
Lagrangian that a policy can change. The *regret* is how much a sweep predicts that it will save.

A problem with no noise has a shortcut. Its policy has one path, so exact gradients may prove that the first guess is
already the best. The sweeps then only add feedback around that path, and a few of them are enough.
"""

import attrs
import numpy as np

from socpkit.solvers._policy_iteration.candidates import Candidate, estimate_candidate
from socpkit.solvers._policy_iteration.damping import AdaptiveDamping
from socpkit.solvers._policy_iteration.incumbent import Incumbent
from socpkit.solvers._policy_iteration.multiplier_errors import MultiplierErrors
from socpkit.solvers._policy_iteration.multipliers import MultiplierTrustRegion, SweepCandidates, search_multiplier
from socpkit.solvers._policy_iteration.shares import ControlsAsShares
from socpkit.solvers._policy_iteration.sweep import BackwardSweep, PolicyFamily
from socpkit.solvers._policy_iteration.tuning import TUNING
from socpkit.solvers._task.task import Task
from socpkit.solvers.toolkit import EvaluatedSchedule, ScheduleScaling, rms

_NO_NOISE = "With no noise, the policy is the best along its own path. Off that path it may be poor."


class PolicyIterationState:
    """One attempt at policy iteration, from the task's first guess and a first level of damping."""

    def __init__(self, task: Task, tolerance: float, damping: float) -> None:
        self._task = task
        self._constraints = task.constraints
        self._tolerance = tolerance
        self._negligible = TUNING.negligible_tolerances * tolerance  # as a share of the scale

        self.incumbent = Incumbent(task)
        self.damping = AdaptiveDamping(tolerance, damping)
        natural_multiplier = self.incumbent.scale / self.incumbent.constraint_sizes
        self._region = MultiplierTrustRegion(self._constraints, natural_multiplier)
        self._sweep_paths = self.incumbent.best.paths  # the next sweep covers their states
        self._shares = ControlsAsShares.for_paths(task, self._sweep_paths)
        self._last_family: PolicyFamily | None = None
        self._multiplier_errors = MultiplierErrors(task)
        self._violations: list[float] = []  # the constraints' relative violation at each report
        self._optimal_start = _start_if_optimal(task, self.incumbent.best, self._negligible)

    def sweep(self) -> PolicyFamily:
        """Solve Bellman's equation backward, for the multiplier and for a perturbation of each entry (step 1)."""
        task = self._task
        best = self.incumbent.best
        control_sizes = np.maximum(rms(best.paths.controls, axis=(0, 1)), task.sizes[1])
        damping_rates = self.damping.level * self.incumbent.scale / (task.times[-1] * control_sizes**2)
        sweep = BackwardSweep(
            task=task,
            shares=self._shares,
            old_policy=best.policy,
            old_paths=best.paths,
            multiplier=self._region.centre,
            perturbations=self._region.perturbations(best.values[1:]),
            damping_rates=damping_rates,
            last_family=self._last_family,
        )
        visited = self._sweep_paths
        self._sweep_paths = best.paths  # for the next sweep, in case this one fails
        return sweep.run(visited)

    def simulate_candidates(self, family: PolicyFamily) -> SweepCandidates:
        """Simulate the family's policies, in search of one that meets the constraints (step 2)."""
        if self._last_family is None:
            # The first guess had no control variates. It must be measured as its rivals are.
            start = self.incumbent.best
            self.incumbent.best = estimate_candidate(start.policy, start.paths, start.multiplier, family)
        self._last_family = family
        candidates = search_multiplier(family, self._region, self.incumbent.constraint_sizes)
        self._multiplier_errors.record(family, candidates)
        return candidates

    def accept_if_better(self, family: PolicyFamily, candidates: SweepCandidates) -> bool:
        """Let the candidates challenge the incumbent, and return whether one replaced it (step 3)."""
        incumbent = self.incumbent
        old = incumbent.best
        allowance = self._allowed_loss(family)
        accepted = incumbent.challenge(candidates.most_feasible, allowance)
        if not accepted:
            accepted = incumbent.challenge(candidates.central, allowance)
        incumbent.update_scales(family.control_value)

        new = incumbent.best
        gain = abs(old.lagrangian(new.multiplier) - new.lagrangian(new.multiplier))
        self.damping.record(gain / incumbent.scale, family.regret / incumbent.scale)
        return accepted

    def _allowed_loss(self, family: PolicyFamily) -> float:
        """Return by how much a candidate may seem worse than the incumbent, and still replace it.

        A gain that is too small for the sample to see is taken on the word of the sweep, whose fit covers the newer
        paths. Nor need a policy beat the schedule that it started from, since it also serves off the paths.
        """
        incumbent = self.incumbent
        min_gain = self._tolerance * incumbent.scale
        negligible = TUNING.negligible_tolerances * min_gain
        predicts_little = self.damping.is_minimal and family.regret <= negligible
        if incumbent.is_schedule and (predicts_little or self._optimal_start is not None):
            return negligible
        if predicts_little:
            return min(min_gain, incumbent.best.errors[0])
        return 0.0

    def prepare_next_sweep(self, candidates: SweepCandidates, accepted: bool) -> None:
        """Choose the states, the multiplier and the damping of the next sweep (step 4)."""
        incumbent = self.incumbent
        unexplored = None if accepted else incumbent.unexplored_paths(candidates.central)
        if unexplored is not None:
            # The states may be all that was wrong, so the same sweep is tried on the new ones.
            self._sweep_paths = unexplored
            self.damping.gain = 1.0
            return

        self._sweep_paths = incumbent.best.paths
        feasible = incumbent.is_feasible
        multiplier_moving = self._region.is_far(candidates.next_multiplier) and (accepted or not feasible)
        self.damping.update(accepted=accepted, multiplier_moving=multiplier_moving, feasible=feasible)
        self._region.move_to(candidates.next_multiplier)

    def break_cycle(self) -> None:
        """Go back to the cheapest feasible policy, if the accepted ones seem to go round in a cycle."""
        if self.incumbent.revert_if_cycling(self._tolerance):
            self._region.centre = self.incumbent.best.multiplier
            self._sweep_paths = self.incumbent.best.paths

    def report(self) -> None:
        """Report the incumbent (step 5). Raise `InfeasibleError` if the constraints seem to be out of reach."""
        incumbent = self.incumbent
        damping = self.damping
        converged = damping.has_converged and incumbent.is_feasible
        remark = ""
        if damping.regret > self._negligible:
            remark = f"A richer estimator might save another {damping.regret:.1%}."

        sweeps = len(self._violations) + 1
        if not converged and self._optimal_start is not None and sweeps >= TUNING.damping.idle_sweeps:
            self._settle_for(self._optimal_start)
            converged = True
            remark = _NO_NOISE

        best = incumbent.best
        feasibility = (incumbent.gaps(best.values, best.multiplier) / incumbent.constraint_sizes).max(initial=0)
        self._task.report(
            best.policy,
            best.multiplier,
            residual={"improvement": damping.gain, "regret": damping.regret, "feasibility": feasibility},
            converged=converged,
            values=best.values,
            check=self._negligible,
            remark=remark,
            multiplier_error=self._multiplier_errors.of(incumbent, converged),
        )
        self._raise_if_infeasible()

    def _settle_for(self, optimal_start: Candidate) -> None:
        """End with the first guess, which is known to be optimal, unless the incumbent is as good."""
        incumbent = self.incumbent
        multiplier = optimal_start.multiplier
        loss = incumbent.best.lagrangian(multiplier) - optimal_start.lagrangian(multiplier)
        is_as_good = incumbent.is_feasible and loss <= self._negligible * incumbent.scale
        if not is_as_good:
            incumbent.best = optimal_start
        self.damping.gain = 0.0
        self.damping.regret = 0.0

    def _raise_if_infeasible(self) -> None:
        """Record the constraints' violation, and give up if it stagnates although a multiplier is huge."""
        values = self.incumbent.best.values
        sizes = self.incumbent.constraint_sizes
        violation = float(np.linalg.norm(self._constraints.violation(values[1:]) / sizes))
        self._violations.append(violation)
        if len(self._violations) < 3:
            return
        expected = max(TUNING.stagnation * self._violations[-3], TUNING.incumbent.feasibility_tolerance)
        if violation > expected and self._region.is_prohibitive:
            raise self._task.infeasible(values, sizes)

    @property
    def is_unstable(self) -> bool:
        """Whether sweeps improved the policy at first, but have come to predict gains beyond the whole scale."""
        return not self.incumbent.is_schedule and self.incumbent.is_feasible and self.damping.regret >= 1

    def beats(self, other: "PolicyIterationState") -> bool:
        """Return whether this attempt, which must be feasible, has a better policy than another."""
        return not other.incumbent.is_feasible or self.incumbent.best.values[0] < other.incumbent.best.values[0]

    def explain_stall(self) -> str:
        """Return why the iteration is stuck, and what the user might try."""
        if self._last_family is None:
            return (
                "No sweep found a best control at every state. The model may be undefined next to its paths: guard it "
                "there, as in np.sqrt(np.maximum(y, 0)). Or a control is free to grow at some states: give it a cost."
            )
        if not self.incumbent.is_feasible:
            fault = "a constraint is not met"
        elif self.damping.regret < 1:
            fault = f"about {self.damping.regret:.0%} of the cost might still be saved"
        else:
            fault = "the sweeps are unstable, so the policy may not be the best"

        cures = ["another regressor", "another initial control"]
        if not np.isfinite(self._task.control_bounds).all():
            cures.insert(0, "bounds on the control")
        last_cure = 'solver="policy_search"' if self._task.can_draw else "more paths"
        return f"No sweep lowers the Lagrangian, but {fault}. Try {', '.join(cures)}, or {last_cure}."


def _start_if_optimal(task: Task, start: Candidate, tolerance: float) -> Candidate | None:
    """Return the first guess with its true multiplier, if there is no noise and its gradients show it to be optimal."""
    if task.path_count > 1:
        return None
    schedule = EvaluatedSchedule.at(task, start.paths.controls[:, 0])
    if not schedule.finite:
        return None
    optimality = ScheduleScaling.at(task, schedule, start.multiplier).optimality(schedule)
    if optimality.residual <= tolerance:
        return attrs.evolve(start, multiplier=optimality.multiplier)
    return None
