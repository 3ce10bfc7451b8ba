"""A function that is kept from seeing some of the states."""

import attrs
import numpy as np

from socpkit._core.types import Array, StateFunction
from socpkit._storage.tags import saved


@saved("veiled")
@attrs.frozen(eq=False)
class Veiled:
    """It sees `usual` `(n,)` in place of the states that are not `visible` `(n,)`."""

    function: StateFunction
    visible: Array
    usual: Array

    @property
    def _consistent(self) -> bool:
        return self.visible.shape == self.usual.shape

    def __call__(self, states: Array) -> Array:
        return self.function(np.where(self.visible, states, self.usual))
