"""Small problems with no end on which policy iteration could go wrong. Each answer is by hand or by Riccati."""

import math

import numpy as np
import pytest
from scipy import linalg, stats

import socpkit
from socpkit import Choice, Discount, Integers, Interval, NumericalError, ProblemError, Samples
from socpkit.solvers._dynamic_programming.endless import chain
from tests.bellman.endless_models import endless

FACTOR = 0.95
DISCOUNTED = {"discount": Discount(factor=FACTOR), "initial_state": 1.0}
YES_OR_NO = {"initial_state": 0, "state_space": Integers(0, 1), "control_space": Choice([0, 1])}
CONSUMING = {**DISCOUNTED, "control_lower": 0.0, "control_upper": lambda self, t, y: y}


def saver(gross_return):
    """Its value is finite only while FACTOR**2 * E[sqrt(return)]**2 is below 1."""
    return endless(
        lambda y, u, w: (y - u) * gross_return * w, lambda y, u, w: -np.sqrt(u), shock=stats.lognorm(0.1), **CONSUMING
    )


KNOWN = {
    "a trap that can be avoided": (
        endless(
            lambda y, u, w: np.maximum(y, u == 0), lambda y, u, w: 1 + 2 * u, ends=lambda y, u, w: u > y, **YES_OR_NO
        ),
        3.0,
    ),
    "waiting costs nothing, but the gain must be taken": (
        endless(
            lambda y, u, w: w,
            lambda y, u, w: -u * y,
            ends=lambda y, u, w: u > 0,
            **YES_OR_NO | {"shock": Samples([0, 1, 3]), "state_space": Integers(0, 3)},
        ),
        -3.0,
    ),
    "never ending is free, and a bait leads to a larger cost": (
        endless(lambda y, u, w: u, lambda y, u, w: np.where(y == 1, 5, -u), ends=lambda y, u, w: y == 1, **YES_OR_NO),
        0.0,
    ),
    "the end is 300 stages away": (
        endless(
            lambda y, u, w: y + u,
            lambda y, u, w: 1 + 0 * u,
            ends=lambda y, u, w: y + u == 300,
            **YES_OR_NO | {"state_space": Integers(0, 300), "control_space": Choice([-1, 0, 1])},
        ),
        300.0,
    ),
    "the better of two loops is dear to reach": (
        endless(lambda y, u, w: u, lambda y, u, w: 1e4 * (u != y) + 1 - 1e-3 * y, **YES_OR_NO),
        0.999,
    ),
    "a cake, with a logarithm": (
        endless(lambda y, u, w: y - u, lambda y, u, w: -np.log(u), **CONSUMING),
        -(math.log(1 - FACTOR) + FACTOR / (1 - FACTOR) * math.log(FACTOR)) / (1 - FACTOR),
    ),
    "a cake in a box, with a root": (
        endless(
            lambda y, u, w: y - u,
            lambda y, u, w: -np.sqrt(u),
            state_space=Interval(0, 1),
            control_lower=0,
            **DISCOUNTED,
        ),
        -1 / math.sqrt(1 - FACTOR**2),
    ),
    "wealth that grows nearly too fast": (saver(1.08), -1 / math.sqrt(1 - FACTOR**2 * 1.08 * math.exp(0.01 / 4))),
    "a fishery that must not die out": (
        endless(
            lambda y, u, w: (y - u) * (1.5 - (y - u) / 2),
            lambda y, u, w: -u,
            **CONSUMING | {"discount": None, "state_space": Interval(0, 1)},
        ),
        -0.125,
    ),
    "a huge penalty that is never paid": (
        endless(
            lambda y, u, w: np.where(u == 1, 0, np.minimum(y + w, 30)),
            lambda y, u, w: np.where(u == 1, 20.0, y) + 1e15 * (y > 9),
            **YES_OR_NO | {"state_space": Integers(0, 30), "shock": Samples([0, 1], weights=[0.7, 0.3])},
        ),
        30 / 11,
    ),
    "a forest that is cut every 40 stages": (
        endless(
            lambda y, u, w: np.where(u == 1, 1, np.minimum(y + 1, 100)),
            lambda y, u, w: u * (1600 - 100 * y + y**2),
            **YES_OR_NO | {"state_space": Integers(0, 100)},
        ),
        -20.0,
    ),
    "a real control that ties": (
        endless(
            lambda y, u, w: y,
            lambda y, u, w: -u,
            stage_constraint=lambda y, u, w: u,
            constraint_upper=0.3,
            initial_state=0,
            state_space=Integers(0, 0),
            control_space=Interval(0, 1),
        ),
        -0.3,
    ),
}


@pytest.mark.parametrize(("problem", "optimum"), KNOWN.values(), ids=KNOWN)
def test_the_cost_is_the_optimum(problem, optimum):
    solution = socpkit.solve(problem)
    assert solution.converged
    assert solution.cost == pytest.approx(optimum, rel=1e-3, abs=1e-9)


def test_a_gain_that_could_wait_for_ever_is_taken():
    problem, _ = KNOWN["waiting costs nothing, but the gain must be taken"]
    assert socpkit.solve(problem).policy(0, [0, 1, 3])[:, 0].tolist() == [0, 0, 1]


def test_a_state_that_pays_for_ever_has_an_infinite_value():
    problem, _ = KNOWN["a trap that can be avoided"]
    assert socpkit.solve(problem).value(0, [0, 1]).tolist() == [pytest.approx(3), np.inf]


def squares(y, u, w):
    return y**2 + u**2


INFINITE = {
    "no policy ends": endless(lambda y, u, w: y, lambda y, u, w: 1 + u, ends=lambda y, u, w: y > 5, **YES_OR_NO),
    "never ending gains": endless(
        lambda y, u, w: y, lambda y, u, w: 0 * u - 1, ends=lambda y, u, w: u > 0, **YES_OR_NO
    ),
    "a state explodes": endless(lambda y, u, w: 1.2 * y, squares, control_space=Choice([0, 1]), **DISCOUNTED),
    "the control is too weak": endless(
        lambda y, u, w: 1.2 * y + u + w, squares, shock=stats.norm(), control_space=Interval(-0.1, 0.1), **DISCOUNTED
    ),
    "only rare paths explode": endless(
        lambda y, u, w: y * w, squares, shock=stats.lognorm(0.4, scale=0.95), control_space=Choice([0, 1]), **DISCOUNTED
    ),
    "no control tames the noise": endless(lambda y, u, w: y * w + u, squares, shock=stats.norm(0, 1.2), **DISCOUNTED),
    "wealth grows too fast": saver(1.15),
    "the mean grows": endless(
        lambda y, u, w: y + 1 + u, lambda y, u, w: y, initial_state=0.0, control_space=Choice([0, 1])
    ),
}


@pytest.mark.parametrize("problem", INFINITE.values(), ids=INFINITE)
def test_a_cost_with_no_finite_total_is_refused(problem):
    with pytest.raises(NumericalError, match=r"no finite total.*[Dd]iscount"):
        socpkit.solve(problem)


@pytest.mark.parametrize("difference", [1.0, 1e-4])
def test_a_mean_that_depends_on_the_start_is_refused_with_both_means(difference):
    problem = endless(lambda y, u, w: y, lambda y, u, w: 1 + difference * y + u, **YES_OR_NO)
    with pytest.raises(ProblemError, match=f"depends on the start: it is 1 .* y = 0, and {1 + difference:g} .* y = 1"):
        socpkit.solve(problem)


def test_a_random_walk_has_no_long_run_mean():
    problem = endless(
        lambda y, u, w: y + w, squares, shock=stats.norm(), initial_state=0.0, control_space=Choice([0, 1])
    )
    with pytest.raises(ProblemError, match="depends on the start, or is not finite"):
        socpkit.solve(problem)


def test_two_sets_of_states_may_have_the_same_mean():
    assert socpkit.solve(endless(lambda y, u, w: y, lambda y, u, w: 2 + u * y, **YES_OR_NO)).cost == pytest.approx(2)


@pytest.mark.parametrize("factor", [0.9, 1.0])
def test_a_bound_on_the_effort_has_the_multiplier_of_riccatis_weight(factor):
    """Under the multiplier 2, the Lagrangian is a regulator whose control weighs 2."""
    root = math.sqrt(factor)
    curvature = linalg.solve_discrete_are([[0.9 * root]], [[root]], [[1]], [[2]])[0, 0]
    gain = 0.9 * factor * curvature / (2 + factor * curvature)
    squares_of_state = (1 if factor == 1 else 1 / (1 - factor)) / (1 - factor * (0.9 - gain) ** 2)
    problem = endless(
        lambda y, u, w: 0.9 * y + u + w,
        lambda y, u, w: y**2,
        stage_constraint=lambda y, u, w: u**2,
        constraint_upper=gain**2 * squares_of_state,
        shock=stats.norm(),
        initial_state=1.0,
        discount=Discount(factor=factor),
    )
    solution = socpkit.solve(problem)
    assert solution.cost == pytest.approx(squares_of_state, rel=1e-3)
    assert solution.multiplier[0] == pytest.approx(2, rel=0.01)
    assert solution.policy(0, [-40, 3])[:, 0] == pytest.approx([40 * gain, -3 * gain], rel=0.01)


def test_a_limit_that_cannot_be_kept_for_ever_narrows_the_states():
    """Beyond 2, the strongest control cannot stop the state from growing."""
    limits = {"state_space": Interval(0, 10), "control_space": Interval(-1, 1)}
    problem = endless(lambda y, u, w: 1.5 * y + u, squares, **limits, **DISCOUNTED | {"initial_state": 2.0})
    solution = socpkit.solve(problem)
    assert solution.cost == pytest.approx(5 / (1 - FACTOR), rel=1e-3)
    assert np.isinf(solution.value(0, [1.9, 2.1])).tolist() == [False, True]

    problem.initial_state = 2.1
    with pytest.raises(socpkit.InfeasibleError, match=r"must lie in \[0, 2\]"):
        socpkit.solve(problem)


def test_a_dead_end_many_stages_ahead_is_named():
    problem = endless(lambda y, u, w: y + 1 + u, squares, **YES_OR_NO | {"state_space": Integers(0, 60)})
    with pytest.raises(socpkit.InfeasibleError, match=r"cannot be kept|No control is allowed"):
        socpkit.solve(problem)


def test_a_bound_that_no_policy_meets_is_infeasible():
    problem = endless(lambda y, u, w: u, squares, stage_constraint=lambda y, u, w: y, constraint_lower=1.5, **YES_OR_NO)
    with pytest.raises(socpkit.InfeasibleError):
        socpkit.solve(problem)


@pytest.mark.parametrize("restarts", [4, 1], ids=["by GMRES", "by factors"])
def test_each_linear_solver_gives_the_mean_of_a_slow_walk(restarts, monkeypatch):
    """The walk reflects at both ends, so it is spread evenly."""
    tuning = chain.TUNING._replace(most_direct_unknowns=0, restart=60 if restarts > 1 else 3, most_restarts=restarts)
    monkeypatch.setattr(chain, "TUNING", tuning._replace(most_factor_entries=1500))
    members = YES_OR_NO | {"state_space": Integers(0, 50), "shock": Samples([-1, 1])}
    solution = socpkit.solve(endless(lambda y, u, w: np.clip(y + w, 0, 50), lambda y, u, w: y + u, **members))
    assert solution.cost == pytest.approx(25, rel=1e-8)


def test_a_position_at_rest_is_not_taken_for_a_state_that_keeps_its_sign():
    moves = np.array([[1.0, 1.0], [0.0, 1.0]])
    push = np.array([[0.0], [1.0]])
    curvature = linalg.solve_discrete_are(0.9**0.5 * moves, 0.9**0.5 * push, np.eye(2), [[1]])
    problem = endless(
        lambda y, u, w: y @ moves.T + (u + w) @ push.T,
        lambda y, u, w: (y**2).sum(axis=1) + u[:, 0] ** 2,
        shock=stats.norm(0, 0.3),
        initial_state=(1.0, 0.0),
        discount=Discount(factor=0.9),
    )
    assert socpkit.solve(problem).cost == pytest.approx(curvature[0, 0] + 9 * 0.09 * curvature[1, 1], rel=1e-3)


def test_a_saver_consumes_the_same_share_far_from_the_start():
    share = 1 - FACTOR**2 * 1.02 * math.exp(0.01 / 4)
    wealth = np.array([1e-2, 1.0, 1e2])
    assert socpkit.solve(saver(1.02)).policy(0, wealth)[:, 0] == pytest.approx(share * wealth, rel=0.01)


def test_a_season_without_a_period_is_refused():
    problem = endless(lambda y, u, w: u, squares, **YES_OR_NO)
    type(problem).stage_cost = lambda self, t, y, u, shock: y + (151 <= t % 365 < 181)
    with pytest.raises(ProblemError, match=r"differs between t = 0 and t = 151.*Set period"):
        socpkit.solve(problem)


def test_a_constraint_with_no_finite_total_is_refused():
    problem = endless(
        lambda y, u, w: y,
        lambda y, u, w: u,
        ends=lambda y, u, w: u > 0,
        stage_constraint=lambda y, u, w: 1 + 0 * u,
        constraint_lower=3,
        **YES_OR_NO,
    )
    with pytest.raises(NumericalError, match=r"constraint.*no finite total"):
        socpkit.solve(problem)


def test_a_mean_that_is_still_drifting_gets_a_warning_and_a_wide_error():
    problem = endless(
        lambda y, u, w: 0.999 * y + 0.001 + w, lambda y, u, w: y + u, shock=stats.norm(0, 0.1), initial_state=0.0
    )
    with pytest.warns(socpkit.ConvergenceWarning, match="neither ended nor settled"):
        result = socpkit.evaluate(problem, lambda t, y: 0 * y, paths=200)
    assert abs(result.cost - 1) <= 4 * result.cost_error


@pytest.mark.parametrize("age", [40, 63, 97])
def test_the_mean_of_a_cycle_is_evaluated_whatever_its_length(age):
    problem, _ = KNOWN["a forest that is cut every 40 stages"]
    result = socpkit.evaluate(problem, lambda t, y: y >= age)
    assert result.cost == pytest.approx((1600 - 100 * age + age**2) / age, rel=5e-3)


class Particle(socpkit.Problem):
    horizon = math.inf
    discount = Discount(rate=0.05)
    initial_state = 0.0

    def drift(self, t, y, u):
        return u

    def diffusion(self, t, y, u):
        return 1.0

    def running_cost(self, t, y, u):
        return y**2


def test_a_strong_feedback_is_evaluated_on_steps_that_are_short_enough():
    """Under u = -30 y, the variance is (1 - exp(-60 t)) / 60."""
    result = socpkit.evaluate(Particle(), lambda t, y: -30 * y, paths=200)
    assert result.cost == pytest.approx(1 / (0.05 * 60.05), rel=0.05)


@pytest.mark.slow
def test_steps_that_are_too_long_for_any_move_to_pay_are_not_accepted():
    class Steered(Particle):
        discount = Discount(rate=0.01)
        initial_state = 1.0
        control_space = Choice([-1, 0, 1])

        def diffusion(self, t, y, u):
            return 0.0

    assert socpkit.solve(Steered()).cost == pytest.approx(1 / 3, rel=0.01)
