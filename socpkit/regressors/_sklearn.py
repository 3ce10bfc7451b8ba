"""Any scikit-learn regressor or pipeline as an estimator."""

from typing import Any

import attrs
import numpy as np

from socpkit._core.errors import OptionError
from socpkit._core.threads import reproducible
from socpkit._core.types import Array, StateFunction
from socpkit._storage.tags import saved
from socpkit.regressors._regression import Regression

_PREDICTORS = ("estimator", "base_estimator", "final_estimator", "regressor")  # what wrappers call the model inside


@attrs.frozen(repr=False)
class ScikitLearn(Regression):
    estimator: Any

    def __attrs_post_init__(self) -> None:
        from sklearn.base import BaseEstimator
        from sklearn.utils import get_tags

        cure = "Use a regressor, or subclass socpkit.Regression."
        if not (isinstance(self.estimator, BaseEstimator) and hasattr(self.estimator, "predict")):
            raise OptionError(f"{self!r} is not a scikit-learn regressor. {cure}")
        wrapped = [part for name, part in self.estimator.get_params().items() if name.split("__")[-1] in _PREDICTORS]
        for part in (self.estimator, *wrapped):
            # One that declares no kind may well be a regressor.
            if isinstance(part, BaseEstimator) and (kind := get_tags(part).estimator_type) not in (None, "regressor"):
                what = f"{type(part).__name__} is of the kind {kind!r}, and predicts labels"
                raise OptionError(f"{self!r} is not a scikit-learn regressor: {what}. {cure}")

    def __repr__(self) -> str:
        return " ".join(repr(self.estimator).split())

    def fit(self, states: Array, targets: Array) -> StateFunction:
        from sklearn.base import clone
        from sklearn.multioutput import MultiOutputRegressor
        from sklearn.utils import get_tags

        model, many = clone(self.estimator), targets.shape[1] > 1
        _seed(model)
        # The tags say which shape of targets to try first. They can be wrong: a pipeline's are those of its last step.
        whole, apart = (model, targets), (MultiOutputRegressor(model), targets) if many else (model, targets[:, 0])
        tags, errors = get_tags(model).target_tags, []
        for form, shaped in (
            (whole, apart) if (tags.multi_output if many else not tags.single_output) else (apart, whole)
        ):
            try:
                with reproducible():
                    return _Prediction(form.fit(states, shaped))
            except ValueError as error:
                errors.append(error)
        raise OptionError(
            f"{self!r} cannot be fitted to {states.shape} states and {targets.shape} targets: "
            f"{str(errors[0]).rstrip('.')}. Mend its options, or use another regressor."
        ) from errors[0]


def _seed(part: Any) -> None:
    """Set each unset seed, in estimators, their folds and their grids, or it would draw on NumPy's global state."""
    if isinstance(part, dict | list | tuple):
        inner = part.values() if isinstance(part, dict) else part
    elif isinstance(part, type):
        return
    else:
        options = part.get_params(deep=False) if hasattr(part, "get_params") else {}
        if options.get("random_state", 0) is None:
            part.set_params(random_state=0)
        elif hasattr(part, "split") and getattr(part, "random_state", 0) is None:
            part.random_state = 0
        inner = options.values()
    for each in inner:
        _seed(each)


@saved("prediction")
@attrs.frozen(eq=False)
class _Prediction:
    model: Any

    def __call__(self, states: Array) -> Array:
        return np.reshape(self.model.predict(states), (len(states), -1))
