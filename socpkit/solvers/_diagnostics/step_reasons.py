"""The reasons for which an answer's time steps are too long, with their sentences.

The diagnostics of the time step return these. They form one enumeration, so that the driver can tell that the steps are
to blame, and that another solver would do no better.
"""

from socpkit._engines.steps import STEPS_TOO_LONG
from socpkit.solvers._runs.outcome import Reason


class LongSteps(Reason):
    """What shows that the steps are too long. `cure` is a sentence that depends on who chose them."""

    UNSTABLE = STEPS_TOO_LONG + ": each is {rate:.2g} times the time in which the drift's fastest mode acts. {cure}"
    MISS_DATA = STEPS_TOO_LONG + ": the data change much within them. {cure}"
    MISALIGNED_WITH_DATA = (
        STEPS_TOO_LONG + ": the data change much within them. {cure} "
        "The data jump at multiples of 1/{rows} of the horizon, so a multiple of {rows} suits them."
    )
    MODEL_FAILS = STEPS_TOO_LONG + ": on {steps:,} of them, the same control makes the model fail. {cure}"
    VALUE_MOVES = (
        STEPS_TOO_LONG + ": on shorter ones, the same control takes {name} from {old:.4g} to {new:.4g}. {cure}"
    )
    BOUND_PASSED = STEPS_TOO_LONG + ": on shorter ones, {name!r} passes its bound, by {excess:.1%} of its swing. {cure}"
    FAST_NOISE = (
        STEPS_TOO_LONG + ": {name!r} reads a fast state's noise other than linearly, and they shake it too much. {cure}"
    )
    FAST_STATE_MISJUDGED = STEPS_TOO_LONG + ": they misjudge {name} by about {size:.2g}, {cause}. {cure}"
    SPURIOUS_SAVING = (
        STEPS_TOO_LONG + ": the control seems to save {apparent:.3g} over none at all, but {spurious:.3g} "
        "of that vanishes on shorter ones. Use more steps."
    )
    TRAPEZOID_BIAS = "{explanation}"  # `evaluate` warns of it too, so its sentence is made in the engines' layer
