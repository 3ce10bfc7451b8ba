"""Random problems with closed forms. The benchmarks solve a thousand; these are the first of them."""

import functools

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import socpkit
from benchmarks._families import FAMILIES, Units, allocation, case, restated
from benchmarks.reliability import attempt


@pytest.mark.parametrize("seed", range(20))  # each family twice, and two policies
def test_default_options_solve_a_random_problem_in_awkward_units(seed):
    assert attempt(seed).outcome == "solved"


def test_a_bang_bang_policy_reaches_a_bound_that_lies_between_its_steps():
    """Undamped sweeps repeat one policy, which misses the bound. Whether it is "taken" again is down to rounding."""
    family, problem = case(349)
    solution = socpkit.solve(problem)
    assert family == "purchase" and solution.feedback and solution.converged
    assert problem.error(solution) < 0.002


def invariant(**strategies):
    """For each family, as a schedule, and a few changes of the kinds given. Few seeds let tests share plain solves."""

    def decorate(test):
        test = given(seed=st.integers(0, 2), **strategies)(test)
        test = settings(max_examples=3, deadline=None, derandomize=True, database=None, phases=[Phase.generate])(test)
        return pytest.mark.parametrize("family", FAMILIES)(test)

    return decorate


@functools.cache
def solved(family, seed, units, feedback):
    draw = family(np.random.default_rng(seed), feedback)
    return socpkit.solve(restated(draw, units, feedback), steps=16, paths=128)


def assert_same_answer(family, seed, units, feedback=False, rel=1e-4):
    draw = family(np.random.default_rng(seed), feedback)
    plain, other = (solved(family, seed, each, feedback) for each in (Units(), units))
    assert plain.converged and other.converged
    assert other.cost / units.cost - units.constant * draw.size == pytest.approx(plain.cost, abs=rel * draw.size)
    assert other.multiplier * units.state / units.cost == pytest.approx(plain.multiplier, rel=0.05)


decades = st.floats(1, 6) | st.floats(-6, -1)


@invariant(powers=st.tuples(*[decades] * 4))
def test_units_change_no_answer(family, seed, powers):
    assert_same_answer(family, seed, Units(*10.0 ** np.array(powers)))


@invariant(power=st.floats(3, 9), sign=st.sampled_from([-1, 1]))
@pytest.mark.slow
def test_a_constant_in_the_cost_changes_no_answer(family, seed, power, sign):
    assert_same_answer(family, seed, Units(constant=sign * 10**power))


@pytest.mark.parametrize("constant", [309409091.6203866, -43689822.42680769, 35568731.201011196])
def test_a_large_constant_does_not_hide_the_singularity_of_a_small_control(constant):
    assert_same_answer(allocation, 2, Units(constant=constant))


@invariant(power=st.sampled_from([6, 12, 20, 100]))
def test_a_far_bound_changes_no_answer(family, seed, power):
    assert_same_answer(family, seed, Units(far=10.0**power))


@pytest.mark.parametrize("family", [FAMILIES[0], FAMILIES[5]])
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("units", [Units(1e6, 1e-5, 1e-6, 1e4), Units(constant=1e9), Units(far=1e20)], ids=str)
def test_nor_do_they_change_a_policy(family, seed, units):
    assert_same_answer(family, seed, units, feedback=True, rel=2e-3)
