"""Any scikit-learn regressor or pipeline as an estimator."""

from typing import Any

import attrs
import numpy as np

from socpkit._core.errors import OptionError
from socpkit._core.threads import reproducible
from socpkit._core.types import Array, StateFunction
from socpkit._storage.tags import saved
from socpkit.regressors._regression import Regression


@attrs.frozen(repr=False)
class ScikitLearn(Regression):
    estimator: Any

    def __attrs_post_init__(self) -> None:
        from sklearn.base import BaseEstimator, is_classifier

        if not isinstance(self.estimator, BaseEstimator) or is_classifier(self.estimator):
            raise OptionError(
                f"{self.estimator!r} is not a scikit-learn regressor. Use one, or subclass socpkit.Regression."
            )

    def __repr__(self) -> str:
        return " ".join(repr(self.estimator).split())

    def fit(self, states: Array, targets: Array) -> StateFunction:
        from sklearn.base import clone
        from sklearn.multioutput import MultiOutputRegressor

        model = clone(self.estimator)
        # An unset seed would draw on NumPy's global state, and give another answer each time.
        unset = [name for name, value in model.get_params().items() if name.endswith("random_state") and value is None]
        model.set_params(**dict.fromkeys(unset, 0))
        if targets.shape[1] > 1 and not _fits_many_outputs(model):
            model = MultiOutputRegressor(model)
        with reproducible():
            return _Prediction(model.fit(states, targets if targets.shape[1] > 1 else targets[:, 0]))


def _fits_many_outputs(model: Any) -> bool:
    from sklearn.utils import get_tags

    return get_tags(model).target_tags.multi_output


@saved("prediction")
@attrs.frozen(eq=False)
class _Prediction:
    model: Any

    def __call__(self, states: Array) -> Array:
        return np.reshape(self.model.predict(states), (len(states), -1))
