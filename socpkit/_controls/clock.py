"""The time grid."""

import functools
import numbers
from typing import Any

import attrs
import numpy as np

from socpkit._core.errors import OptionError
from socpkit._core.types import Array
from socpkit._storage.tags import saved

_ROUNDING = 1e-9


@functools.lru_cache(maxsize=16)
def _times(horizon: float, steps: int) -> Array:
    return np.linspace(0, horizon, steps + 1)


@saved("clock")
@attrs.frozen(eq=False)
class Clock:
    """Equal steps over [0, horizon]."""

    horizon: float
    steps: int

    @property
    def dt(self) -> float:
        return self.horizon / self.steps

    @property
    def times(self) -> Array:
        return _times(self.horizon, self.steps).copy()

    def step_at(self, t: float) -> int:
        return min(int(t / self.horizon * self.steps + _ROUNDING), self.steps - 1)

    def check(self, t: Any) -> float:
        if isinstance(t, np.ndarray) and t.size == 1:
            t = t.item()
        if not isinstance(t, numbers.Real) or not -_ROUNDING <= float(t) / self.horizon <= 1 + _ROUNDING:
            raise OptionError(f"t must be one number in [0, {self.horizon:g}], not {t!r}.")
        return max(float(t), 0.0)
