"""The built-in measures against formulas that share no code with them."""

import math
import statistics
from fractions import Fraction

import numpy as np
import pytest
from scipy import special, stats

import socpkit
from socpkit import OptionError
from socpkit.measures import CVaR, Entropic, Mean, Probability, Quantile, Variance

LAWS = [stats.norm(), stats.lognorm(0.8), stats.t(4), stats.uniform(-1, 3), stats.poisson(2, loc=-2)]
SEEDS = range(40)
SIX = [Mean(), Variance(), CVaR(0.1), Quantile(0.9), Probability(), Entropic(0.7)]


def family(seed, ties=True):
    """A generator, values of any number and in any unit, and that unit."""
    rng = np.random.default_rng(seed)
    law, unit = LAWS[seed % (len(LAWS) - (not ties))], 10 ** rng.uniform(-9, 9)
    return rng, unit * (law.rvs(int(rng.integers(5, 300)), random_state=rng) + rng.integers(-1, 2)), unit


def shortfall(values, tail):
    """Rockafellar and Uryasev's minimum, which is at one of the values."""
    return min(at + np.maximum(values - at, 0).mean() / tail for at in values)


def both(measure, values):
    return [measure(values), measure.weigh(values)[0]]


def test_the_moments_match_exact_arithmetic():
    for seed in SEEDS:
        _, values, unit = family(seed)
        exact = [*map(Fraction, values := values + 1e6 * unit * (seed % 2))]
        assert both(Mean(), values) == pytest.approx([float(statistics.mean(exact))] * 2, abs=1e-9 * unit)
        assert both(Variance(), values) == pytest.approx([float(statistics.pvariance(exact))] * 2, rel=1e-9, abs=0)


def test_cvar_is_the_minimum_over_thresholds():
    for seed in SEEDS:
        rng, values, unit = family(seed)
        for tail in (rng.uniform(), 1e-4, 1):
            assert both(CVaR(tail), values) == pytest.approx([shortfall(values, tail)] * 2, abs=1e-9 * unit)


def test_a_quantile_and_a_chance_count_the_paths():
    for seed in SEEDS:
        rng, values, unit = family(seed)
        percent = int(rng.integers(1, 100))
        expected = statistics.quantiles(values, n=100, method="inclusive")[percent - 1]
        assert Quantile(percent / 100)(values) == pytest.approx(expected, abs=1e-9 * unit)
        assert Probability()(values) == sum(value > 0 for value in values) / len(values)


def test_the_entropic_measure_neither_overflows_nor_loses_a_slight_aversion():
    for seed in SEEDS:
        rng, values, unit = family(seed)
        aversion = rng.choice([-1, 1]) * 10 ** rng.uniform(-2, 4) / unit
        expected = (special.logsumexp(aversion * values) - math.log(len(values))) / aversion
        assert both(Entropic(aversion), values) == pytest.approx([expected] * 2, abs=1e-9 * unit)
        premium = Entropic(1e-9 / unit)(values) - values.mean()
        assert premium == pytest.approx(1e-9 / unit * values.var() / 2, rel=1e-3, abs=0)


@pytest.mark.parametrize("law", LAWS[:4], ids=lambda law: law.dist.name)
@pytest.mark.parametrize("level", [0.02, 0.5, 0.95])
@pytest.mark.parametrize("count", [5000, 50_000])
def test_the_bias_of_smoothing_is_below_the_sampling_error(law, level, count):
    values, truth = law.ppf((np.arange(count) + 0.5) / count), law.ppf(level)
    error = math.sqrt(level * (1 - level) / count)
    assert Quantile(level).weigh(values)[0] == pytest.approx(truth, abs=error / law.pdf(truth) / 2)
    assert Probability().weigh(values - truth)[0] == pytest.approx(1 - level, abs=error / 2)


def test_sums_and_multiples_follow_arithmetic():
    for seed in SEEDS:
        rng, values, unit = family(seed)
        a, b = rng.normal(size=2)
        mixed = sum([a * Mean(), Variance() / unit]) - (CVaR(0.2) + -Mean()) * b
        expected = (a + b) * values.mean() + values.var() / unit - b * shortfall(values, 0.2)
        assert both(mixed, values) == pytest.approx([expected] * 2, abs=1e-9 * unit)
    assert (100 * Probability())([-1, 0, 2, 3]) == 50  # a multiple is not smoothed either
    assert repr(Mean() - 2 * CVaR(0.1)) == "Mean() - 2 * CVaR(tail=0.1)"


@pytest.mark.parametrize(
    "make",
    [
        lambda unit: Mean(),
        lambda unit: Variance(),
        lambda unit: CVaR(0.137),
        lambda unit: Quantile(0.8),
        lambda unit: Probability(),
        lambda unit: Entropic(-1.5 / unit),
        lambda unit: 3 * CVaR(0.3) - Variance() / unit + unit * Probability(),
    ],
    ids=lambda make: repr(make(1)),
)
def test_derivatives_agree_with_differences(make):
    for seed in range(12):
        rng, values, unit = family(seed, ties=False)
        measure, step = make(unit), min(1e-6 * unit, np.diff(np.sort(values)).min() / 4)
        value, slopes = measure.weigh(values)
        for at in {np.abs(slopes).argmax(), *rng.integers(len(values), size=4)}:
            move = step * (np.arange(len(values)) == at)
            found = (measure.weigh(values + move)[0] - measure.weigh(values - move)[0]) / (2 * step)
            assert slopes[at] == pytest.approx(found, abs=1e-3 * np.abs(slopes).max() + 1e-14 * abs(value) / step)


@pytest.mark.parametrize("measure", [Mean(), CVaR(0.1), Quantile(0.9), Entropic(0.7)], ids=repr)
@pytest.mark.parametrize("count", [1, 7])
def test_paths_that_have_not_parted_pull_as_their_mean_does(measure, count):
    value, slopes = measure.weigh(np.full(count, -2.3))
    assert value == pytest.approx(-2.3)
    assert slopes == pytest.approx(np.full(count, 1 / count))


def test_a_sure_chance_still_points_the_way_back():
    value, slopes = Probability().weigh(np.linspace(5, 6, 100))
    assert 0.99 <= value <= 1 and slopes.sum() > 0


@pytest.mark.parametrize("bad", [0, -0.1, 5, math.nan, math.inf, True, "0.1", None, [0.1]], ids=repr)
def test_a_share_must_be_one(bad):
    for kind, example in ((CVaR, "tail must be .* 0.05"), (Quantile, "level must be .* 0.95")):
        with pytest.raises(OptionError, match=example):
            kind(bad)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Quantile(1), "between 0 and 1"),
        (lambda: Entropic(0), r"use Mean\(\)"),
        (lambda: Entropic(math.nan), "finite"),
        (lambda: Entropic("1"), "finite number"),
        (lambda: math.inf * Mean(), "finite number"),
        (lambda: socpkit.create("measures", "cvar", level=0.1), "no option 'level'"),
    ],
)
def test_other_bad_options_are_named(make, cause):
    with pytest.raises(OptionError, match=cause):
        make()


@pytest.mark.parametrize("measure", [*SIX, 2 * Mean()], ids=repr)
@pytest.mark.parametrize("values", [[], np.ones((1, 3)), np.ones((3, 1))], ids=["none", "row", "column"])
def test_values_must_be_one_for_each_path(measure, values):
    for use in (measure, measure.weigh):
        with pytest.raises(OptionError, match=r"\(paths,\)"):
            use(np.asarray(values))


@pytest.mark.parametrize("make", [lambda: Mean() + 1, lambda: Mean() * Variance(), lambda: 1 / Mean()])
def test_only_sums_and_multiples_are_measures(make):
    with pytest.raises(TypeError):
        make()
