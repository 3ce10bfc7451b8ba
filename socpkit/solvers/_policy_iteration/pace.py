"""How bold the next sweep may be, and whether the sweeps have come to rest."""

import attrs

IDLE_SWEEPS = 3  # in a row, each more damped than the last, to confirm that the sample has no more to give
_LEAST_DAMPING, _MOST_DAMPING = 0.1, 1e4
_LARGEST_REGRET = 0.02


@attrs.define
class Pace:
    """All are shares of the Lagrangian's scale, `damping` too: it is the cost of moving by a control's size."""

    tolerance: float
    damping: float = 0.0
    gain: float = 1.0  # of the last sweep
    regret: float = 1.0  # what the last undamped sweep still expected to save
    _lightest: float = 0.0  # the damping that counts as none: some, if the Hamiltonian is flat at the optimum
    _gained: float = 0.0  # since the regret was measured
    _idle: int = 0

    @property
    def undamped(self) -> bool:
        return self.damping <= self._lightest

    @property
    def stuck(self) -> bool:
        return self.damping > _MOST_DAMPING or self._idle > 2 * IDLE_SWEEPS

    @property
    def at_rest(self) -> bool:
        """What a sweep still expects to save may lie beyond the estimator. Damped sweeps must confirm that."""
        return self._idle > 0 and self.regret <= (_LARGEST_REGRET if self._idle >= IDLE_SWEEPS else 10 * self.tolerance)

    def note(self, gain: float, regret: float) -> None:
        self.gain, self._gained = gain, self._gained + gain
        if self.undamped:
            self.regret, self._gained = max(self.damping, 1) * regret, 0.0

    def adjust(self, taken: bool, repricing: bool, feasible: bool) -> None:
        """Grow bolder after a gain, and else more cautious, unless only the multipliers have yet to settle."""
        idle = self.gain <= self.tolerance and not repricing
        self._idle = self._idle + 1 if idle else 0
        if taken and not idle:
            self.damping = max(self.damping / 5 if self.damping > _LEAST_DAMPING else 0.0, self._lightest)
        elif feasible or not repricing:
            self._damp()

    def retreat(self) -> None:
        """After a sweep that found no minimum."""
        self.gain = self.regret = 1.0
        self._damp()
        if self._gained:  # damped sweeps have got somewhere, so the fault is not that of a poor start
            self._lightest = self.damping

    def _damp(self) -> None:
        self.damping = max(10 * self.damping, _LEAST_DAMPING)
