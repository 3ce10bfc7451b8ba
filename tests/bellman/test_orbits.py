"""The means over a shock that the control variate and the penalty use have no bias."""

import numpy as np
import pytest
from scipy import stats

from socpkit import Samples
from socpkit._bellman.orbits import OrbitRule, OrbitSize
from socpkit.problems._shocks import Shock

COIN = Samples([0, 1], weights=[3, 1])


@pytest.mark.parametrize(
    "parts",
    [[stats.norm()], [stats.expon(), COIN], [stats.norm()] * 5, [stats.expon(), COIN, stats.uniform(), stats.norm()]],
    ids=["lattice", "product", "net", "mixed net"],
)
def test_a_few_points_give_the_chance_of_a_corner_without_bias_and_with_less_noise(parts):
    shock = Shock.of(parts)
    rule = OrbitRule(shock, OrbitSize(lattice=6, product=12, net=8))
    normals = np.random.default_rng(0).standard_normal((shock.dim, 50_000))
    shocks, probabilities = rule(normals)

    means = (probabilities * (shocks < 0.7).all(axis=1)).sum(axis=0)
    chance = np.prod([0.75 if part is COIN else part.cdf(0.7) for part in parts])
    assert means.mean() == pytest.approx(chance, abs=4 * stats.sem(means))
    assert means.var() < 0.3 * chance * (1 - chance)
    assert np.isclose(shocks, shock.from_normals(normals), atol=1e-6).all(axis=1).any(axis=0).all()
