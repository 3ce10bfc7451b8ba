"""scikit-learn's KMeans places the Voronoi cells, and is fitted rarely."""

import concurrent.futures
import warnings

import numpy as np
import pytest
from sklearn.cluster import KMeans

import socpkit
from socpkit.regressors import Voronoi

NORMALS = np.random.default_rng(0).normal(size=(3, 2000, 2))


@pytest.fixture
def fits(monkeypatch):
    """Each KMeans that has been fitted."""
    found, fit = [], KMeans.fit
    monkeypatch.setattr(KMeans, "fit", lambda self, points: found.append(self) or fit(self, points))
    return found


def prepared(states, previous=None):
    return Voronoi().prepare(states, np.zeros_like(states), 0.1, previous)


def test_the_cells_are_the_clusters_of_kmeans(fits):
    states = [5.0, -3.0] + [100.0, 0.01] * NORMALS[0]
    targets = NORMALS[1, :, :1]
    values = Voronoi(8).fit(states, targets)(states + 1e-12)
    (kmeans,) = fits
    means = np.array([targets[kmeans.labels_ == cell].mean(axis=0) for cell in range(8)])
    assert values == pytest.approx(means[kmeans.labels_])


def test_centres_are_reused_for_states_of_the_same_shape(fits):
    prepared(7 + 30 * NORMALS[1], prepared(NORMALS[0]))
    assert len(fits) == 1


@pytest.mark.parametrize("first", [NORMALS[0] * [1, 0], NORMALS[0, :, :1] + 0.01 * NORMALS[2], NORMALS[0, :100]])
def test_centres_are_fitted_again_for_states_of_another_shape(fits, first):
    prepared(3 + NORMALS[1], prepared(first))
    assert len(fits) == 2


@pytest.mark.parametrize(("problem", "most"), [("wang_liu_3", 2), ("wang_liu_4", 25)])
def test_a_solve_fits_rarely(fits, problem, most):
    """The paths of example 4 coincide under the first guess, so each of its steps then needs a first fit."""
    solution = socpkit.solve(problem, "gradient_projection", "voronoi", steps=20, paths=1000)
    assert solution.iterations > 3
    assert 1 <= len(fits) <= most


def test_few_distinct_states_get_a_cell_each_and_no_warning():
    states = np.repeat([[0.0], [1.0], [5.0]], [300, 99, 1], axis=0)
    assert Voronoi().fit(states, states**2)([[0.0], [1.0], [5.0]])[:, 0] == pytest.approx([0, 1, 25])


def test_a_shared_estimator_gives_the_same_bits_whatever_else_it_solves():
    estimator = Voronoi()

    def control(seed):
        return socpkit.solve("wang_liu_3", None, estimator, steps=5, paths=256, seed=seed).control.tobytes()

    alone = [control(seed) for seed in (0, 1, 2)]
    with warnings.catch_warnings(), concurrent.futures.ThreadPoolExecutor(3) as pool:
        assert list(pool.map(control, (2, 1, 0))) == alone[::-1]
