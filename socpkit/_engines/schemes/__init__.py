"""The schemes that turn a controlled SDE into time steps, under the names that `solve` takes.

To add one, subclass `Scheme` in a new file of this folder, and list it in `SCHEMES`. Both engines, the command line and
the solvers that take any scheme then offer it. `base.py` states what a scheme must do.
"""

from socpkit._engines.schemes.base import Scheme
from socpkit._engines.schemes.euler import Euler
from socpkit._engines.schemes.exponential import Exponential
from socpkit._engines.schemes.platen import Platen

# The first is the default.
SCHEMES: dict[str, type[Scheme]] = {
    "platen": Platen,
    "euler": Euler,
    "exponential": Exponential,
}
