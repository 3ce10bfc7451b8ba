"""The names of path constraints and measures take effect only in full, since older programs may use them."""

import numpy as np
import pytest
from oracles import Steered
from risk_oracles import tracking

import socpkit
from socpkit.measures import CVaR, Mean, Probability, Variance


def evaluated(model):
    return socpkit.evaluate(model, lambda t, y: 1.0, steps=2, paths=2000)


@pytest.mark.parametrize(
    ("members", "warning"),
    [
        ({"path_constraint": lambda t, y, u: y}, "it has no bound"),
        ({"path_upper": 1.0}, "it bounds nothing"),
        ({"cost_measure": "euros"}, "is no Measure, so the mean"),
        ({"cost_measure": "varianse"}, "variance"),
    ],
)
def test_half_a_form_is_ignored_with_a_warning(members, warning):
    with pytest.warns(UserWarning, match=warning):
        found = evaluated(tracking(**members))
    assert (found.cost, found.path_names) == (evaluated(tracking()).cost, ())


def test_a_problem_that_uses_the_names_for_itself_is_left_alone():
    class Own(Steered):
        path_upper, cost_measure = 0.5, 2.0

        def path_constraint(self, y):
            return np.maximum(y[:, 0] - self.path_upper, 0)

        def terminal_cost(self, y):
            return self.cost_measure * self.path_constraint(y)

    assert evaluated(Own()).cost == pytest.approx(0.5 + 2 * 1.5, rel=1e-6)


@pytest.mark.parametrize("given", [Variance(), Variance, "variance", [Variance()], Mean() + Variance() - Mean()])
def test_a_measure_may_be_an_instance_a_class_a_name_or_a_sum(given):
    model = tracking(running_cost=None, terminal_cost=lambda y: y[:, 0], cost_measure=given)
    assert evaluated(model).cost == pytest.approx(0.25, rel=0.1)


@pytest.mark.parametrize(
    ("members", "error"),
    [
        ({"cost_measure": CVaR}, "tail"),
        ({"constraint_measure": CVaR(0.1)}, "nothing to measure"),
        ({"cost_measure": [Variance(), Variance()]}, "2 measures for 1 column"),
        ({"path_constraint": lambda t, y, u: y, "path_upper": [1.0, 2.0]}, "path_upper"),
        ({"path_constraint": lambda t, y, u: y, "path_lower": 2.0, "path_upper": 1.0}, "path_lower"),
        ({"path_constraint": lambda t, y, u: y[0], "path_upper": 1.0}, "path_constraint"),
        ({"path_constraint": lambda t, y, u: y > 0.3, "path_upper": 0.1}, "Probability"),
        ({"path_constraint": lambda t, y, u: y, "path_upper": 0.0, "path_measure": Probability()}, "on every path"),
        ({"path_constraint": lambda t, y, u: y, "path_upper": 5, "path_measure": Probability()}, "0.05 for 5%"),
    ],
)
def test_a_mistake_is_named(members, error):
    with pytest.raises(socpkit.ProblemError, match=error):
        socpkit.solve(tracking(**members), steps=4)


def test_a_clipped_outcome_under_a_chance_is_warned_of():
    members = {"terminal_constraint": lambda y: np.maximum(y - 0.3, 0), "constraint_measure": Probability()}
    with pytest.raises(UserWarning, match="exactly zero on many paths"):
        socpkit.solve(tracking(**members, constraint_upper=0.05), steps=4)
