"""scikit-learn's models differ in their kind, the shape of their targets, and where they keep a seed."""

import numpy as np
import pytest
from sklearn.cluster import KMeans
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import ExtraTreesRegressor, IsolationForest
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.linear_model import LinearRegression, MultiTaskLasso, Ridge
from sklearn.mixture import GaussianMixture
from sklearn.model_selection import GridSearchCV, KFold, ShuffleSplit
from sklearn.multioutput import MultiOutputRegressor, RegressorChain
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler

import socpkit
from socpkit.regressors._choice import as_estimator

STATES, NOISE = np.random.default_rng(0).normal(size=(2, 60, 2))


@pytest.mark.parametrize(
    "model",
    [
        KMeans(3),
        GaussianMixture(2),
        IsolationForest(),
        make_pipeline(StandardScaler(), KMeans(3)),
        make_pipeline(StandardScaler()),
        TransformedTargetRegressor(KMeans(3)),
    ],
    ids=lambda model: type(model).__name__,
)
def test_a_model_that_does_not_regress_is_refused(model):
    with pytest.raises(socpkit.OptionError, match="not a scikit-learn regressor"):
        socpkit.solve("wang_liu_3", regressor=model)


def test_a_clusterer_may_make_the_features():
    fitted = as_estimator(make_pipeline(KMeans(3), Ridge())).fit(STATES, np.full((60, 1), 2.0))
    assert fitted(STATES) == pytest.approx(2)


@pytest.mark.parametrize("outputs", [1, 3])
@pytest.mark.parametrize(
    "model",
    [
        MultiOutputRegressor(LinearRegression()),
        MultiTaskLasso(alpha=1e-6),
        RegressorChain(LinearRegression()),
        make_pipeline(StandardScaler(), MultiTaskLasso(alpha=1e-6)),
        make_pipeline(SelectKBest(f_regression, k=2), LinearRegression()),
    ],
    ids=lambda model: type(model).__name__,
)
def test_a_model_gets_the_shape_of_targets_that_it_takes(model, outputs):
    targets = STATES @ np.arange(1.0, 1 + 2 * outputs).reshape(2, outputs) + 1e-4 * NOISE[:, :1]
    assert as_estimator(model).fit(STATES, targets)(STATES) == pytest.approx(targets, abs=0.01)


def test_a_model_that_takes_no_shape_is_named():
    with pytest.raises(socpkit.OptionError, match=r"Ridge\(alpha=-1\) cannot be fitted.*alpha"):
        as_estimator(Ridge(alpha=-1)).fit(STATES, NOISE)


@pytest.mark.parametrize(
    "model",
    [
        GridSearchCV(KNeighborsRegressor(), {"n_neighbors": [3, 4]}, cv=KFold(2, shuffle=True)),
        make_pipeline(StandardScaler(), GridSearchCV(Ridge(), {"alpha": [1, 2]}, cv=ShuffleSplit(2))),
        GridSearchCV(Pipeline([("last", Ridge())]), [{"last": [ExtraTreesRegressor(2)]}], cv=2),
    ],
    ids=["folds", "folds in a pipeline", "a model in a grid"],
)
def test_no_part_of_a_model_draws_on_the_global_seed(model):
    before, text = np.random.get_state(), repr(model)  # noqa: NPY002
    as_estimator(model).fit(STATES, NOISE[:, :1])
    np.testing.assert_equal(np.random.get_state(), before)  # noqa: NPY002
    assert repr(model) == text
