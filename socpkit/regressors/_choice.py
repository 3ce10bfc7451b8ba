"""Turn the `regressor` argument into an estimator."""

from typing import Any

from socpkit._core.registry import name_of, resolve
from socpkit.regressors._base import ConditionalExpectation
from socpkit.regressors._grid import Grid
from socpkit.regressors._polynomial import Polynomial
from socpkit.regressors._sklearn import ScikitLearn


def as_estimator(given: Any) -> ConditionalExpectation:
    """From a name, a class or an instance, of ours or of scikit-learn's."""
    cls = given if isinstance(given, type) else type(given)
    if hasattr(cls, "fit") and hasattr(cls, "predict") and not issubclass(cls, ConditionalExpectation):
        return ScikitLearn(given() if given is cls else given)
    return resolve("regressors", given)


def estimator_name(estimator: ConditionalExpectation) -> str:
    return repr(estimator) if isinstance(estimator, ScikitLearn) else name_of("regressors", estimator)


def default_estimator(state_dim: int, noise_dim: int, grid_suits: bool) -> ConditionalExpectation:
    """A grid, where one suits and is small: it has no sampling error. Else a polynomial that the paths size."""
    return Grid() if grid_suits and state_dim <= 2 and noise_dim <= 4 else Polynomial()
