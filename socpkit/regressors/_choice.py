"""Turn the `regressor` argument of a solve into an estimator.

The argument may be a registered name, a class or an instance, and the last two may come from scikit-learn. If the
solver needs an estimator and the user gave none, `default_estimator` picks one.
"""

from typing import Any

from socpkit._core.registry import name_of, resolve
from socpkit.regressors._base import ConditionalExpectation
from socpkit.regressors._grid import Grid
from socpkit.regressors._polynomial import Polynomial
from socpkit.regressors._sklearn import ScikitLearn

# A grid's cost is exponential in both of these, so it is the default only up to here.
_MAX_GRID_STATES = 2
_MAX_GRID_BROWNIAN_MOTIONS = 4


def as_estimator(given: Any) -> ConditionalExpectation:
    """Return the estimator for a name, a class or an instance. A scikit-learn model is wrapped."""
    is_class = isinstance(given, type)
    cls = given if is_class else type(given)
    has_sklearn_interface = hasattr(cls, "fit") and hasattr(cls, "predict")
    if has_sklearn_interface and not issubclass(cls, ConditionalExpectation):
        return ScikitLearn(given() if is_class else given)
    return resolve("regressors", given)


def estimator_name(estimator: ConditionalExpectation) -> str:
    """Return the name by which a solution and its messages refer to the estimator."""
    if isinstance(estimator, ScikitLearn):
        return repr(estimator)
    return name_of("regressors", estimator)


def default_estimator(state_dim: int, noise_dim: int, grid_suits: bool) -> ConditionalExpectation:
    """Return a grid if the caller can use one and it is small, since it has no sampling error, or else a polynomial."""
    if grid_suits and state_dim <= _MAX_GRID_STATES and noise_dim <= _MAX_GRID_BROWNIAN_MOTIONS:
        return Grid()
    return Polynomial()
