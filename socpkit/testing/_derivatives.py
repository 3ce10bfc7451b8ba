"""Compare the derivatives that a problem supplies with finite differences.

There are two kinds: methods such as `drift_dy`, and the slopes from the `weigh` of a user's measure. Both are compared
on two small simulations, and the larger error counts. The comparisons themselves belong to the engine and to the
measures, since every solve makes them too. This module gathers their errors in a report.
"""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from socpkit._core.registry import resolve
from socpkit._core.threads import reproducible
from socpkit._engines.sampled.outcomes import Outcomes
from socpkit._engines.sampled.problem import DERIVATIVE_MISFIT, SampledProblem
from socpkit._results.report import Report, Reported
from socpkit.measures._audit import MEASURE_DERIVATIVE_TOLERANCE, measure_derivative_error
from socpkit.measures._base import user_written_terms
from socpkit.problems._checked import Model
from socpkit.testing._trial_runs import TrialRun, read_first_guess, simulate_trial_runs

# The derivative of a measure is listed under the name of its class and this suffix.
_MEASURE_SUFFIX = ".weigh"


@attrs.frozen
class DerivativeCheck(Reported):
    """The result of `check_derivatives`. It is true if all the derivatives are right, and prints as a table.

    Attributes
    ----------
    errors : mapping of str to float
        The relative error of each supplied derivative, by its name. That of a measure of your own is listed as
        ``"Name.weigh"``.
    tolerance : float
        The largest error that counts as right, which is 1e-4. A measure may have kinks, and so is allowed 1e-3.
    """

    errors: Mapping[str, float]
    tolerance: float = DERIVATIVE_MISFIT

    @property
    def wrong(self) -> tuple[str, ...]:
        """The names of the derivatives whose errors are too large, or are NaN."""
        names = []
        for name, error in self.errors.items():
            tolerance = (
                max(self.tolerance, MEASURE_DERIVATIVE_TOLERANCE) if name.endswith(_MEASURE_SUFFIX) else self.tolerance
            )
            if not error <= tolerance:
                names.append(name)
        return tuple(names)

    @property
    def ok(self) -> bool:
        """Whether no derivative is wrong."""
        return not self.wrong

    def __bool__(self) -> bool:
        return self.ok

    def _report(self) -> Report:
        """Return the table of errors, with a line of advice below it."""
        if not self.errors:
            return Report(["The problem supplies no derivatives: all are found for it."], (), ())
        rows = [(name, f"{error:.1e}", "wrong" if name in self.wrong else "ok") for name, error in self.errors.items()]
        advice = f"Correct or remove {', '.join(self.wrong)}." if self.wrong else "All agree with differences."
        return Report([], ("derivative", "relative error", "verdict"), rows, [advice])


def check_derivatives(problem: Any, *, initial: Any = None) -> DerivativeCheck:
    """Compare the derivatives that a problem supplies, and those of its own measures, with finite differences.

    They are compared on paths under the control `initial`, and under another control near it.

    Parameters
    ----------
    problem : Problem, type or str
        The problem, its class, or its registered name.
    initial : optional
        A control that the problem can simulate, in any form that `socpkit.solve` takes. By default it is zero, or as
        near to that as the bounds allow.

    Returns
    -------
    DerivativeCheck
        The relative errors. Unlike the other checks, this one does not raise for a wrong derivative.

    Raises
    ------
    ProblemError
        If the problem is malformed.
    NumericalError
        If its simulation gives NaN or infinity.

    Examples
    --------
    >>> from socpkit.problems import LogCost
    >>> from socpkit.testing import check_derivatives
    >>> check_derivatives(LogCost).ok
    True
    >>> class Mistaken(LogCost):
    ...     def running_cost_du(self, t, y, u):
    ...         return u  # It should be 2 * u.
    >>> check_derivatives(Mistaken).wrong
    ('running_cost_du',)
    """
    with reproducible():
        model = Model.of(resolve("problems", problem))
        discretisation, guess = read_first_guess(model, initial)
        sample, runs = simulate_trial_runs(model, discretisation, guess)
        return compare_derivatives(sample, runs)


def compare_derivatives(sample: SampledProblem, runs: list[TrialRun]) -> DerivativeCheck:
    """Return the largest error of each derivative over the runs."""
    errors_by_run = [_measure_errors(run.reading) for run in runs]
    if sample.discretisation.derivatives:
        errors_by_run = [
            sample.derivative_errors(run.paths) | rest for run, rest in zip(runs, errors_by_run, strict=True)
        ]
    largest = {}
    for name in errors_by_run[0]:
        largest[name] = float(np.max([errors[name] for errors in errors_by_run]))  # Unlike max, np.max keeps a NaN.
    return DerivativeCheck(largest)


def _measure_errors(reading: Outcomes) -> dict[str, float]:
    """Return the largest error of each class of measure that the user wrote, over all the outputs that it measures."""
    errors: dict[str, float] = {}
    for output, measure in reading.risk_measures.items():
        for part in user_written_terms(measure):
            name = type(part).__name__ + _MEASURE_SUFFIX
            error = measure_derivative_error(part, reading.finite(output))
            errors[name] = max(errors.get(name, 0.0), error)
    return errors
