"""An adapter that makes any scikit-learn regressor or pipeline an estimator.

It refuses models that do not regress, fits a seeded clone so that solves repeat exactly, and gives each model the shape
of targets that it takes. scikit-learn is imported inside the functions, since it takes longer to import than socpkit.
"""

from collections.abc import Iterable
from typing import Any

import attrs
import numpy as np

from socpkit._core.errors import OptionError
from socpkit._core.threads import reproducible
from socpkit._core.types import Array, StateFunction
from socpkit._storage.tags import saved
from socpkit.regressors._regression import Regression

# scikit-learn's wrappers hold the model that makes their predictions in a parameter with one of these names.
_INNER_MODEL_PARAMETERS = ("estimator", "base_estimator", "final_estimator", "regressor")


@attrs.frozen(repr=False)
class ScikitLearn(Regression):
    """A regression by the scikit-learn model `estimator`, which is cloned for each fit and never changed."""

    estimator: Any

    def __attrs_post_init__(self) -> None:
        """Refuse a classifier or a clusterer, even inside a wrapper: it too has `fit` and `predict`."""
        from sklearn.base import BaseEstimator
        from sklearn.utils import get_tags

        cure = "Use a regressor, or subclass socpkit.Regression."
        if not (isinstance(self.estimator, BaseEstimator) and hasattr(self.estimator, "predict")):
            raise OptionError(f"{self!r} is not a scikit-learn regressor. {cure}")

        models = [self.estimator]
        for name, parameter in self.estimator.get_params().items():
            if name.split("__")[-1] in _INNER_MODEL_PARAMETERS and isinstance(parameter, BaseEstimator):
                models.append(parameter)
        for model in models:
            kind = get_tags(model).estimator_type
            # A model that declares no kind may well be a regressor.
            if kind not in (None, "regressor"):
                cause = f"{type(model).__name__} is of the kind {kind!r}, and predicts labels"
                raise OptionError(f"{self!r} is not a scikit-learn regressor: {cause}. {cure}")

    def __repr__(self) -> str:
        """Return the model's own `repr`, on one line."""
        return " ".join(repr(self.estimator).split())

    def fit(self, states: Array, targets: Array) -> StateFunction:
        """Fit a seeded clone of the model, with the first shape of targets that it accepts."""
        from sklearn.base import clone

        model = clone(self.estimator)
        _set_unset_seeds(model)
        errors = []
        for candidate, shaped_targets in _ways_to_fit(model, targets):
            try:
                with reproducible():
                    return _Prediction(candidate.fit(states, shaped_targets))
            except ValueError as error:
                errors.append(error)
        raise OptionError(
            f"{self!r} cannot be fitted to {states.shape} states and {targets.shape} targets: "
            f"{str(errors[0]).rstrip('.')}. Mend its options, or use another regressor."
        ) from errors[0]


def _ways_to_fit(model: Any, targets: Array) -> list[tuple[Any, Array]]:
    """Return two pairs of a model and its targets: all the outputs as one matrix, and each output as a vector.

    The model's tags say which to try first. They can be wrong, since a pipeline has the tags of its last step.
    """
    from sklearn.multioutput import MultiOutputRegressor
    from sklearn.utils import get_tags

    tags = get_tags(model).target_tags
    as_matrix = (model, targets)
    if targets.shape[1] > 1:
        as_vectors = (MultiOutputRegressor(model), targets)
        prefers_matrix = tags.multi_output
    else:
        as_vectors = (model, targets[:, 0])
        prefers_matrix = not tags.single_output
    return [as_matrix, as_vectors] if prefers_matrix else [as_vectors, as_matrix]


def _set_unset_seeds(part: Any) -> None:
    """Set each `random_state` that is `None` to 0, or it would draw on NumPy's global generator.

    The search covers nested models, cross-validation splitters, and the models inside parameter grids.
    """
    children: Iterable[Any]
    if isinstance(part, type):
        return
    if isinstance(part, dict):
        children = part.values()
    elif isinstance(part, list | tuple):
        children = part
    else:
        parameters = part.get_params(deep=False) if hasattr(part, "get_params") else {}
        if parameters.get("random_state", 0) is None:
            part.set_params(random_state=0)
        elif hasattr(part, "split") and getattr(part, "random_state", 0) is None:
            part.random_state = 0  # A splitter has no `set_params`.
        children = parameters.values()
    for child in children:
        _set_unset_seeds(child)


@saved("prediction")
@attrs.frozen(eq=False)
class _Prediction:
    """A fitted scikit-learn model, as a function from states `(rows, n)` to `(rows, outputs)`."""

    model: Any

    def __call__(self, states: Array) -> Array:
        return np.reshape(self.model.predict(states), (len(states), -1))
