"""What policy search needs to run its network inside the engine's compiled passes.

These names are private. A plug-in's `Tape` gives the same results, and is called from Python at each step.
"""

from socpkit._controls.compiled import CompiledTape, Pull
from socpkit.regressors._network_stack import NetworkPass, NetworkStack, OutputForm, head_matrices, products_of

__all__ = [
    "CompiledTape",
    "NetworkPass",
    "NetworkStack",
    "OutputForm",
    "Pull",
    "head_matrices",
    "products_of",
]
