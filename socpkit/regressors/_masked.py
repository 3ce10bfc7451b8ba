"""A function of the state that is not allowed to see some of the states.

When a problem has hidden states, a policy must not depend on them. Wrapping each step's function in this class makes
sure of that, whatever the solver has fitted.
"""

import attrs
import numpy as np

from socpkit._core.types import Array, StateFunction
from socpkit._storage.tags import saved


@saved("veiled")
@attrs.frozen(eq=False)
class Veiled:
    """A masked function: it calls `function` with fixed values in place of the hidden states.

    The class and its fields keep the names by which saved files know them.
    """

    function: StateFunction
    visible: Array  # (n,): whether the function may see each state
    usual: Array  # (n,): the values that stand in for the others

    @property
    def _consistent(self) -> bool:
        return self.visible.shape == self.usual.shape

    def __call__(self, states: Array) -> Array:
        return self.function(np.where(self.visible, states, self.usual))
