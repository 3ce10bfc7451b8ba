"""How strongly the next sweep of policy iteration is damped, and whether the sweeps have converged.

Damping is a penalty on moving away from the old policy. As in Levenberg and Marquardt's method, it falls after a sweep
that gains and rises after one that does not.

Convergence rests on two numbers, both as shares of the Lagrangian's scale. The *gain* is what a sweep's policy saved in
simulation, and the *regret* is what the sweep predicted that it would save. A sweep is *idle* if its gain is within the
tolerance and the multiplier has settled. One idle sweep with a negligible regret is enough. A larger regret may be more
than the estimator can represent, and several idle sweeps in a row, each more damped, must confirm that.
"""

import attrs

from socpkit.solvers._policy_iteration.tuning import TUNING


@attrs.define
class AdaptiveDamping:
    """The level of damping, and the record of progress that steers it.

    Attributes
    ----------
    tolerance : float
        The largest gain of an idle sweep.
    level : float
        Twice the cost of moving a control by its own size over the whole horizon, as a share of the scale.
    gain : float
        That of the last sweep, or 1 if it is unknown.
    regret : float
        That of the last sweep with minimal damping, or 1 if it is unknown.
    """

    tolerance: float
    level: float
    gain: float = 1.0
    regret: float = 1.0
    _min_level: float = 0.0  # above zero if the Hamiltonian is so flat at the optimum that undamped sweeps fail
    _gain_since_regret: float = 0.0
    _idle_sweeps: int = 0  # in a row

    @property
    def is_minimal(self) -> bool:
        """Whether the damping is as light as the problem allows."""
        return self.level <= self._min_level

    @property
    def is_stuck(self) -> bool:
        """Whether more damping, or more sweeps, would be of no use."""
        return self.level > TUNING.damping.highest or self._idle_sweeps > 2 * TUNING.damping.idle_sweeps

    @property
    def has_converged(self) -> bool:
        """Whether enough sweeps were idle, for the size of the regret."""
        if self._idle_sweeps >= TUNING.damping.idle_sweeps:
            return self.regret <= TUNING.damping.max_regret
        return self._idle_sweeps > 0 and self.regret <= TUNING.negligible_tolerances * self.tolerance

    def record(self, gain: float, regret: float) -> None:
        """Note a sweep's gain. Note its regret only if the damping was minimal, since damping shrinks the regret."""
        self.gain = gain
        self._gain_since_regret += gain
        if self.is_minimal:
            self.regret = max(self.level, 1) * regret
            self._gain_since_regret = 0.0

    def update(self, *, accepted: bool, multiplier_moving: bool, feasible: bool) -> None:
        """Lower the damping after a gain. Otherwise raise it, unless only the multiplier has yet to settle."""
        idle = self.gain <= self.tolerance and not multiplier_moving
        self._idle_sweeps = self._idle_sweeps + 1 if idle else 0
        if accepted and not idle:
            self._lower()
        elif feasible or not multiplier_moving:
            self._raise()

    def update_after_failed_sweep(self) -> None:
        """Raise the damping after a sweep that found no minimum."""
        self.gain = 1.0
        self.regret = 1.0
        self._raise()
        # If damped sweeps have gained, a poor start is not to blame, so the problem always needs this much.
        if self._gain_since_regret:
            self._min_level = self.level

    def _lower(self) -> None:
        lowered = self.level / TUNING.damping.decay if self.level > TUNING.damping.lowest else 0.0
        self.level = max(lowered, self._min_level)

    def _raise(self) -> None:
        self.level = max(TUNING.damping.growth * self.level, TUNING.damping.lowest)
