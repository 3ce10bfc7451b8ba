"""A fitted policy that keeps a problem's hard limits.

Policy iteration and policy search fit a *wanted* control, and the policy takes the allowed one that is nearest to it.
Which controls are allowed depends on the problem's methods. A file does not hold those, so `load` must be given the
problem again. There are n states and m controls.
"""

import functools

import attrs
import numpy as np

from socpkit._controls.rules import Feedback
from socpkit._core.errors import OptionError
from socpkit._core.types import Array
from socpkit._engines import feasible_set
from socpkit._engines.stages.feasible import FeasibleSet
from socpkit._storage.tags import saved
from socpkit.problems._checked import Model

_NEEDS_PROBLEM = (
    "The policy keeps hard limits, so it needs the problem's own methods, which a file does not hold. "
    "Pass problem= to socpkit.load."
)


@attrs.define(eq=False, slots=False, getstate_setstate=False)
class _LazyLimits:
    """The limits of a model on the steps of one policy. They are worked out when they are first needed."""

    model: Model
    policy: Feedback
    scheme: str

    @functools.cached_property
    def feasible(self) -> FeasibleSet:
        return feasible_set(self.model, self.policy.clock, self.scheme, self.policy)

    def __getstate__(self) -> dict[str, object]:
        return attrs.asdict(self, recurse=False)


@saved("limited_feedback")
@attrs.frozen(eq=False)
class LimitedFeedback(Feedback):
    """A `Feedback` whose controls are then narrowed, so that a step by the `scheme` keeps the limits."""

    scheme: str
    _limits: _LazyLimits | None = attrs.field(init=False, default=None)

    def with_model(self, model: Model) -> "LimitedFeedback":
        if self._limits is not None:
            return self
        policy = attrs.evolve(self)
        wanted = Feedback(self.clock, self.functions, self.bounds)
        object.__setattr__(policy, "_limits", _LazyLimits(model, wanted, self.scheme))  # The class is frozen.
        return policy

    def __call__(self, t: float, y: Array) -> Array:
        """Return the controls `(rows, m)`. Raise an `InfeasibleError` at a state where none is allowed."""
        index = self.clock.step_at(t)
        states = self._feasible.admitted(index, y.T)
        return self._feasible.project(index, states, self._wanted(t, states.T)).T

    def nearest(self, t: float, y: Array) -> Array:
        """Return the same controls, but raise no error. A simulation tests its own paths, and its trial runs stray."""
        return self._feasible.nearest_real(self.clock.step_at(t), y.T, self._wanted(t, y)).T

    @property
    def _feasible(self) -> FeasibleSet:
        if self._limits is None:
            raise OptionError(_NEEDS_PROBLEM)
        return self._limits.feasible

    def _wanted(self, t: float, y: Array) -> Array:
        """Return the fitted controls as `(m, rows)`."""
        return np.broadcast_to(self.bounds.clip(self.unclipped(t, y)), (len(y), len(self.bounds))).T
