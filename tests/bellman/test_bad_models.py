"""A model that cannot be solved gets an error with its cause and its cure."""

import numpy as np
import pytest
from scipy import stats

import socpkit
from benchmarks._decisions import MaxCall
from socpkit import Choice, Discount, InfeasibleError, Integers, Interval, OptionError, ProblemError, Samples
from socpkit.measures import CVaR, Probability


class Store(socpkit.DiscreteTimeProblem):
    horizon = 4
    state_names = ("level",)
    initial_state = 1.0
    state_space = Interval(0, 8)
    control_lower, control_upper = -1.0, 1.0

    def transition(self, t, y, u, shock):
        return y + u + shock

    def stage_cost(self, t, y, u, shock):
        return (t - 1.5) * u


def store(**members):
    return type("Store", (Store,), members)()


def total_control(self, t, y, u, shock):
    return u


WHOLE = {"state_space": Integers(0, 8), "control_space": Choice([-1, 0, 1])}


@pytest.mark.parametrize("engine", ["auto", "numpy"])
@pytest.mark.parametrize(
    ("members", "error", "message"),
    [
        ({"shock": stats.norm(0, 3)}, ProblemError, r"leaves its limits at t = 1, with level = .*as a spill does"),
        ({"terminal_space": Interval(7, 8)}, InfeasibleError, r"t = 0, with level = 1.*\[3, 8\].*widen"),
        ({**WHOLE, "terminal_space": Choice([7])}, InfeasibleError, r"t = 0, with level = 1.*terminal_space"),
        ({**WHOLE, "shock": Samples([-3, 0])}, InfeasibleError, r"t = 0, with level = 1.*can lead to t = 1"),
        ({**WHOLE, "shock": Samples([0.5])}, InfeasibleError, r"can lead to t = 1, with level = 1\.5"),
        ({"control_lower": lambda self, t, y: 2.0 * (t == 2)}, InfeasibleError, r"t = 2, with level.*control_lower"),
        ({"stage_cost": lambda self, t, y, u, w: u + (np.inf if t == 3 else 0)}, InfeasibleError, "t = 3, with level"),
        ({"terminal_cost": lambda self, y: np.where(y < 7, np.inf, 0)}, InfeasibleError, "t = 4, with level"),
        (
            {"stage_cost": lambda self, t, y, u, w: np.sqrt(2.5 - y)},
            socpkit.NumericalError,
            "stage_cost returned nan at t =",
        ),
        (
            {"stage_cost": lambda self, t, y, u, w: np.where(u > 0, -np.inf, 0)},
            socpkit.NumericalError,
            "no lower bound",
        ),
        ({"state_space": None, "control_upper": None}, socpkit.NumericalError, "grows without limit"),
        ({"stage_constraint": total_control, "constraint_lower": 5.0}, InfeasibleError, "nearest value reached is 4"),
    ],
)
def test_a_model_with_no_answer_names_the_time_the_state_and_the_cure(members, error, message, engine):
    with pytest.raises(error, match=message):
        socpkit.solve(store(**members), engine=engine)


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"discount": 0.95}, r"Discount\(factor=0.95\) or Discount\(rate=0.05\)"),
        ({"state_space": (0, 8)}, r"Interval\(lower, upper\)"),
        ({"state_space": (Interval(0, 8), None)}, "2 entries, but the problem has 1 state"),
        ({"initial_state": 9.0}, "outside its state_space"),
        ({"terminal_space": Interval(9, 10)}, "leave no value for 'level'"),
        ({"horizon": 2.5}, "whole number"),
        ({"constraint": lambda self, t, y, u: u}, "Did you mean 'stage_constraint'"),
        ({"running_cost": lambda self, t, y, u: u}, "Did you mean 'stage_cost'"),
        ({"shock": [0.0, 1.0, 2.0]}, r"Samples\(values\)"),
        ({**WHOLE, "stage_cost": lambda self, t, y, u, w: np.arange(9)[y]}, r"astype\(int\)"),
        ({"state_spaces": Interval(0, 1)}, "Did you mean 'state_space'"),
        ({"transition": lambda self, t, y, u: y}, r"def transition\(self, t, y, u, shock\)"),
        ({"control_upper": lambda self, t, y: np.ones((len(y), 3))}, "control_upper returned shape"),
        ({"shock": stats.norm(), "shock_probabilities": lambda self, t, y, u: y}, "one socpkit.Samples"),
        ({"shock": Samples([0, 1]), "shock_probabilities": lambda self, t, y, u: [0.5, 0.6]}, "sum to 1"),
    ],
)
def test_a_malformed_statement_is_refused(members, message):
    with pytest.raises(ProblemError, match=message):
        socpkit.solve(store(**members))


@pytest.mark.parametrize(
    "make",
    [
        lambda: Interval(2, 1),
        lambda: Interval("a", 1),
        lambda: Integers(0, 2.5),
        lambda: Integers(0, None),
        lambda: Choice([]),
        lambda: Choice(["off", "on"]),
        lambda: Discount(),
        lambda: Discount(factor=0.9, rate=0.1),
        lambda: Discount(factor=95),
        lambda: Samples([1, 2], weights=[1]),
        lambda: Samples([1, 2], weights=[1, -1]),
    ],
)
def test_a_bad_space_discount_or_weight_is_refused_at_once(make):
    with pytest.raises(ProblemError):
        make()


@pytest.mark.parametrize(
    ("members", "options", "message"),
    [
        (WHOLE, {"solver": "policy_search"}, 'Use solver="dynamic_programming"'),
        ({"cost_measure": CVaR(tail=0.1)}, {"solver": "dynamic_programming"}, 'Use solver="policy_search"'),
        ({**WHOLE, "cost_measure": CVaR(tail=0.1)}, {}, "No built-in solver"),
        ({**WHOLE, "feedback": False, "shock": Samples([0, 1])}, {}, "feedback = True"),
        (
            {"stage_constraint": total_control, "constraint_upper": 0.1, "constraint_measure": Probability()},
            {},
            "running part",
        ),
        ({}, {"steps": 9}, "Leave steps, times and scheme out"),
    ],
)
def test_a_solver_that_does_not_suit_says_so(members, options, message):
    with pytest.raises(OptionError, match=message):
        socpkit.solve(store(**members), **options)


def test_a_grid_that_cannot_fit_is_refused_with_the_alternative():
    basket = MaxCall()
    basket.initial_state = [100.0] * 12
    basket.shock = [stats.norm(0, 0.1)] * 12
    with pytest.raises(OptionError, match=r'GiB of memory.*regressor="active_subspace"'):
        socpkit.solve(basket, regressor="grid")


def test_prices_that_the_control_clears_are_refused_with_the_advice_to_use_ends():
    class Cleared(MaxCall):
        def transition(self, t, y, u, shock):
            return (1 - u) * y * np.exp(shock)

    with pytest.raises(OptionError, match=r"reaches 8 real states.*define `ends`"):
        socpkit.solve(Cleared(assets=8))


def test_an_equality_that_only_a_mixture_meets_ends_as_stalled():
    problem = store(**WHOLE, stage_constraint=total_control, constraint_lower=0.5, constraint_upper=0.5)
    with pytest.warns(socpkit.ConvergenceWarning, match="random mixture"):
        assert socpkit.solve(problem).status == "stalled"


def test_a_released_problem_may_use_the_new_names_for_its_own_ends():
    class Own(socpkit.Problem):
        horizon = 1.0
        initial_state = 1.0
        discount = 0.5
        state_space = (0.0, 0.1)

        def drift(self, t, y, u):
            return u * self.state_space[1]

        def diffusion(self, t, y, u):
            return 0.0

        def running_cost(self, t, y, u):
            return self.discount * (u - 1) ** 2 + 1

    assert socpkit.solve(Own(), steps=4, engine="numpy").cost == pytest.approx(1)
    assert not hasattr(socpkit.Problem, "discount")
