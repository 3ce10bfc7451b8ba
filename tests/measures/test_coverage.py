"""How often the intervals of `evaluate` cover a measure's true value.

Each state is a Brownian motion of its own, so that each column of one evaluation is an independent trial.
"""

import numpy as np
import pytest
from oracles import problem
from scipy import stats

import socpkit
from socpkit._engines.noise import source
from socpkit._engines.sampled import tally
from socpkit.measures import CVaR, Entropic, Mean, Probability, Quantile, Variance

SPREAD, COLUMNS, PATHS = 0.4, 20, 4000
Z = stats.norm.ppf(0.9)


class MeanSquare(socpkit.Measure):
    """It knows nothing of standard errors."""

    def weigh(self, values):
        return np.mean(values**2), 2 * values / len(values)


def variance(s):
    return np.exp(s**2) * np.expm1(s**2)


def shortfall(s):
    return np.exp(s**2 / 2) * stats.norm.cdf(s - Z) / 0.1


# A measure, the outcome as a function of a normal y, and the true value where y has the deviation s.
# The outcomes are skewed, or mirrored paths would leave a mean with no error.
CASES = {
    "mean": (Mean(), np.exp, lambda s: np.exp(s**2 / 2)),
    "variance": (Variance(), np.exp, variance),
    "cvar": (CVaR(0.1), np.exp, shortfall),
    "quantile": (Quantile(0.9), np.exp, lambda s: np.exp(s * Z)),
    "probability": (Probability(), lambda y: y - 0.45, lambda s: stats.norm.sf(0.45 / s)),
    "entropic": (Entropic(1.5), np.positive, lambda s: 1.5 * s**2 / 2),
    "sum": (CVaR(0.1) - 2 * Variance(), np.exp, lambda s: shortfall(s) - 2 * variance(s)),
    "own": (MeanSquare(), np.exp, lambda s: np.exp(2 * s**2)),
}


def motions(measure, outcome, columns=COLUMNS):
    """The first state gives the cost too."""
    made = problem(
        initial_state=np.zeros(columns),
        drift=lambda t, y, u: 0 * y + u,
        diffusion=lambda t, y, u: SPREAD,
        terminal_cost=lambda y: outcome(y[:, 0]),
        terminal_constraint=lambda y: outcome(y),
        path_constraint=lambda t, y, u: outcome(y),
        constraint_upper=0.9,
        path_upper=0.9,
    )
    made.cost_measure = made.constraint_measure = made.path_measure = measure
    return made


def evaluated(name, columns=COLUMNS, **options):
    options = {"steps": 2, "paths": PATHS, "engine": "numpy", "scheme": "euler"} | options
    return socpkit.evaluate(motions(*CASES[name][:2], columns), lambda t, y: np.zeros((len(y), 1)), **options)


def covered(name, seeds):
    """`(2, trials)`: at the end, and for the path constraint at half time."""
    truth, hits = CASES[name][2], []
    for seed in range(seeds):
        found = evaluated(name, seed=seed)
        assert (found.cost, found.cost_error) == pytest.approx((found.constraint[0], found.constraint_error[0]))
        gaps = found.constraint - truth(SPREAD), found.path_constraint[1] - truth(SPREAD * 0.5**0.5)
        hits.append(np.abs(gaps) <= 1.96 * np.array([found.constraint_error, found.path_constraint_error[1]]))
    return np.hstack(hits)


def assert_95_in_100(hits):
    low, high = stats.binom.interval(1 - 1e-4, hits.shape[1], 0.95)
    assert all(low <= count <= high for count in hits.sum(axis=1)), hits.mean(axis=1)


@pytest.mark.parametrize("seeds", [15, pytest.param(100, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", CASES)
def test_intervals_cover_the_true_value_95_times_in_100(name, seeds):
    assert_95_in_100(covered(name, seeds))


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_they_do_so_over_several_blocks_and_sections(name, monkeypatch):
    monkeypatch.setattr(source, "TUNING", source.NoiseTuning(largest_block=PATHS // 4))
    monkeypatch.setattr(tally, "_SECTION_FLOATS", 45 * PATHS)  # of the 81 outputs on each path
    assert_95_in_100(covered(name, 50))


@pytest.mark.parametrize("name", CASES)
def test_a_measure_is_that_of_all_the_blocks_together(name):
    measure, outcome, _ = CASES[name]
    increments = np.random.default_rng(0).normal(size=(2, 20_000, 1)) * 0.5**0.5
    increments = increments[:, increments.sum(axis=0)[:, 0].argsort()]  # so that no block is like the whole
    found, states = evaluated(name, 1, paths=None, noise=increments), SPREAD * increments.cumsum(axis=0)[..., 0]
    expected = [measure(outcome(y)) for y in states]
    assert [*found.path_constraint[1:, 0], found.cost] == pytest.approx([*expected, expected[-1]], rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_workers_give_the_same_numbers(name):
    alone, together = (evaluated(name, 2, paths=30_000, n_jobs=jobs) for jobs in (1, 2))
    for quantity in ("cost", "constraint", "path_constraint"):
        for field in (quantity, f"{quantity}_error"):
            assert np.array_equal(getattr(alone, field), getattr(together, field))
