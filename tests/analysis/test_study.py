import numpy as np
import pytest

import socpkit
from socpkit.solvers import QuasiNewton


class Pull(socpkit.Problem):
    """The best schedule is -sinh(1 - t) / cosh 1. The noise adds σ² / 4 to the cost of tanh(1) / 2."""

    horizon = 1.0
    initial_state = 1.0

    def drift(self, t, y, u):
        return u

    def diffusion(self, t, y, u):
        return 0.2

    def running_cost(self, t, y, u):
        return (y**2 + u**2) / 2


def best_control(t):
    return -np.sinh(1 - t) / np.cosh(1)


BEST_COST = np.tanh(1) / 2 + 0.01


class Known(Pull):
    def exact_solution(self):
        return socpkit.ExactSolution(cost=BEST_COST, control=best_control)


class Steered(Pull):
    feedback = True

    def exact_solution(self):
        cost = np.tanh(1) / 2 + 0.02 * np.log(np.cosh(1))
        return socpkit.ExactSolution(cost=cost, policy=lambda t, y: -np.tanh(1 - t) * y)


@pytest.mark.parametrize(("scheme", "order", "place"), [("platen", 2, 0.5), ("euler", 1, 0.0)])
def test_errors_and_orders_against_the_exact_solution(scheme, order, place):
    study = socpkit.study(Known, steps=[32, 8, 16], paths=200, scheme=scheme)
    assert (list(study.steps), study.reference_steps, study.multiplier) == ([8, 16, 32], (), None)
    assert study.converged and study.control.reference == "exact"
    for at, (steps, solution) in enumerate(zip(study.steps, study.solutions, strict=True)):
        gaps = solution.control[:, 0] - best_control((np.arange(steps) + place) / steps)
        assert study.control.error[at] == pytest.approx(np.sqrt(np.mean(gaps**2)))
        assert study.cost.error[at] == pytest.approx(abs(solution.cost - BEST_COST))
    assert study.control.orders == pytest.approx([order, order], abs=0.15)
    assert study.control.order == pytest.approx(-np.polyfit(np.log(study.steps), np.log(study.control.error), 1)[0])


@pytest.mark.parametrize("scheme", ["platen", "euler"])
def test_finer_solves_stand_in_for_the_exact_solution(scheme):
    known, unknown = (socpkit.study(each, steps=[4, 8], paths=200, scheme=scheme) for each in (Known, Pull))
    assert (unknown.control.reference, unknown.reference_steps) == ("extrapolated", (8, 16, 32))
    assert unknown.control.error == pytest.approx(known.control.error, rel=0.05)
    assert unknown.cost.error == pytest.approx(known.cost.error, rel=0.05)


def test_each_quantity_uses_the_best_reference_that_there_is():
    class Half(Pull):
        def exact_solution(self):
            return socpkit.ExactSolution(cost=BEST_COST)

    text = str(socpkit.study(Half, steps=[4, 8], paths=100))
    assert "Errors of cost: against the exact solution" in text
    assert "Errors of control: against an extrapolation from 8, 16, 32 steps" in text


def test_every_component_has_its_order():
    study = socpkit.study(socpkit.create("problems", "wang_liu_1", dim=3), steps=[5, 10, 20], paths=100)
    for each in (study.control, study.multiplier):
        assert each.component_order == pytest.approx([2, 2, 2], abs=0.1)
        assert each.component_orders == pytest.approx(np.full((2, 3), 2), abs=0.1)
        # Component j is the first one, scaled by 1 / j.
        assert each.component_error[0] / each.component_error[0, 0] == pytest.approx([1, 1 / 2, 1 / 3], rel=0.01)


def test_the_papers_method_is_first_order():
    study = socpkit.study("wang_liu_2", "gradient_projection", "hypercube", steps=[8, 16], paths=400)
    assert (study.control.order, study.multiplier.order) == pytest.approx((1, 1), abs=0.2)
    assert "gradient_projection with hypercube" in str(study)


def test_a_policy_is_first_order_against_either_reference():
    class Unknown(Pull):
        feedback = True

    known, unknown = (socpkit.study(each, steps=[4, 8], paths=200).control for each in (Steered, Unknown))
    assert known.order == pytest.approx(1, abs=0.2)
    assert unknown.error == pytest.approx(known.error, rel=0.15)


def test_an_error_of_zero_has_no_order():
    class Idle(Known):
        initial_state = 0.0

        def diffusion(self, t, y, u):
            return 0.0

        def exact_solution(self):
            return socpkit.ExactSolution(cost=0.0, control=lambda t: 0.0)

    study = socpkit.study(Idle, steps=[2, 4])
    assert np.isnan(study.cost.order)
    assert str(study).splitlines()[-1].split() == ["fitted", "-", "-"]


def test_solves_that_do_not_converge_are_named():
    with pytest.warns(socpkit.ConvergenceWarning, match="The solve on [48] steps did not converge"):
        study = socpkit.study("wang_liu_3", QuasiNewton(max_iterations=1), steps=[4, 8], paths=40)
    assert not study.converged
    assert "The solve on 8 steps did not converge" in str(study)


def test_a_failed_solve_is_raised_with_its_step_count():
    problem = socpkit.create("problems", "double_integrator", limit=1.0)
    with pytest.raises(socpkit.InfeasibleError, match="The solve on 2 steps failed"):
        socpkit.study(problem, steps=[2, 4])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps": 10}, "two different step counts"),
        ({"steps": [10, 10]}, "two different step counts"),
        ({"steps": [0, 10]}, "at least 1"),
        ({"shceme": "euler"}, "Did you mean 'scheme'"),
    ],
)
def test_wrong_arguments(options, message):
    with pytest.raises(socpkit.OptionError, match=message):
        socpkit.study(Known, **options)


@pytest.mark.parametrize(
    ("exact", "message"),
    [(0.39, "must return a socpkit.ExactSolution"), (socpkit.ExactSolution(multiplier=[1, 2]), "has 2 entries")],
)
def test_a_malformed_exact_solution(exact, message):
    class Wrong(Pull):
        def exact_solution(self):
            return exact

    with pytest.raises(socpkit.ProblemError, match=message):
        socpkit.study(Wrong, steps=[1, 2], paths=20)
