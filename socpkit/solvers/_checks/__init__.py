"""The checks that an answer must pass before it is called converged.

A solver's own test says only that it has stopped moving on its own paths and steps. After each run, the driver puts the
answer to each check in `CHECKS`. A check simulates the answer itself, and trusts none of the solver's residuals. Most
run only for a solver that asks for them with `Task.report(check=...)`, as the built-in ones do. To add one, subclass
`Check` in a new file of this folder, and list it below. `base.py` states what it must do.
"""

from socpkit.solvers._checks.base import Check
from socpkit.solvers._checks.chance_multiplier import ChanceMultiplierCheck
from socpkit.solvers._checks.engine import DerivativesCheck, ScalesCheck
from socpkit.solvers._checks.feasible_schedule import FeasibleScheduleCheck
from socpkit.solvers._checks.fresh_paths import FreshPathsCheck
from socpkit.solvers._checks.local_optimum import LocalOptimumCheck
from socpkit.solvers._checks.riskless_start import RisklessStartCheck
from socpkit.solvers._checks.tails import TailsCheck
from socpkit.solvers._checks.time_steps import TimeStepsCheck
from socpkit.solvers._checks.value_steps import EndlessStepsCheck, ValueStepsCheck

# The checks share no state. The first that asks for a restart gets it, so the most basic remedies come first.
CHECKS: list[type[Check]] = [
    DerivativesCheck,
    LocalOptimumCheck,
    ScalesCheck,
    FeasibleScheduleCheck,
    FreshPathsCheck,
    TimeStepsCheck,
    ValueStepsCheck,
    EndlessStepsCheck,
    TailsCheck,
    ChanceMultiplierCheck,
    RisklessStartCheck,
]
