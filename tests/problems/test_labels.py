"""Labelled input is read by its labels, or refused, and never silently by position in another order."""

import collections

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import socpkit
from socpkit import OptionError, ProblemError, Samples

ROWS = np.array([[-1.0, 1.0], [0.5, 2.0]])
FRAME = pd.DataFrame(ROWS, columns=["level", "price"])
SWAPPED = FRAME[["price", "level"]]
State = collections.namedtuple("State", ["price", "level"])


class Store(socpkit.Problem):
    horizon = 1.0
    initial_state = (0.0, 0.0)
    control_dim = 2
    feedback = True
    state_names = ("level", "price")
    control_names = ("buy", "sell")

    def __init__(self, **settings):
        vars(self).update(settings)

    def drift(self, t, y, u):
        return u

    def diffusion(self, t, y, u):
        return [0.1, 1.0]

    def running_cost(self, t, y, u):
        return (u**2).sum(axis=1) + y[:, 0] ** 2 + 3 * y[:, 1] ** 2


def solved(**settings):
    return socpkit.solve(Store(**settings), "gradient_projection", "polynomial", steps=3, paths=200)


@pytest.fixture(scope="module")
def solution():
    return solved()


def run(policy=lambda t, y: 0.0, **settings):
    return socpkit.simulate(Store(**settings), policy, steps=1, paths=8, engine="numpy")


@pytest.mark.parametrize(
    "given",
    [
        SWAPPED,
        SWAPPED.assign(day="Monday"),
        SWAPPED.to_dict("list"),
        SWAPPED.to_dict("records"),
        SWAPPED.to_records(index=False),
        [row for _, row in SWAPPED.iterrows()],
        pd.DataFrame(ROWS),
        pd.DataFrame(ROWS, columns=["a", "b"]),
        pd.DataFrame(ROWS, columns=["Level", "Price"]),
    ],
)
def test_a_table_of_states_is_read_by_name_or_else_by_position(solution, given):
    assert np.array_equal(solution.policy(0.5, given), solution.policy(0.5, ROWS))
    assert np.array_equal(solution.adjoint(0.5, given)[0], solution.adjoint(0.5, ROWS)[0])


@pytest.mark.parametrize("given", [SWAPPED.iloc[0], {"price": 1.0, "level": -1}, State(1.0, -1.0), pd.Series(ROWS[0])])
def test_one_labelled_state_is_read_by_name(solution, given):
    assert np.array_equal(solution.policy(0.5, given), solution.policy(0.5, ROWS[0]))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (pd.DataFrame(ROWS, columns=["price", "stock"]), "'level' is missing"),
        (FRAME[["level", "price", "price"]], "'price' is ambiguous"),
        (pd.DataFrame(ROWS, columns=["Price ", "Level"]), "another order"),
        (pd.DataFrame(ROWS, columns=[("now", "price"), ("now", "level")]), "another order"),
        (FRAME.T, r"Add \.T"),
        ({"a": 1.0, "b": 2.0}, "Use those as its keys"),
        ({"level": [1, 2], "price": [1, 2, 3]}, "one length"),
    ],
)
def test_labels_that_leave_a_doubt_are_refused(solution, given, message):
    with pytest.raises(OptionError, match=message):
        solution.policy(0.5, given)


@pytest.mark.parametrize(("names", "given"), [(None, FRAME), ((1, 2), pd.DataFrame(ROWS))])
def test_labels_that_are_not_the_problems_names_go_by_position(solution, names, given):
    assert np.array_equal(solved(state_names=names).policy(0.5, given), solution.policy(0.5, ROWS))


@pytest.mark.parametrize("index", [pd.date_range("2020", periods=3), ["a", "b", "c"]])
def test_a_series_is_a_column_where_there_is_one_state(index):
    policy = socpkit.solve("wang_liu_4", steps=2, paths=100).policy
    assert np.array_equal(policy(0.5, pd.Series([1.0, 2.0, 3.0], index)), policy(0.5, [1.0, 2.0, 3.0]))


@pytest.mark.parametrize(
    ("given", "plain"),
    [
        (SWAPPED.iloc[0], ROWS[0]),
        ({"price": stats.norm(), "level": 3.0}, [3.0, stats.norm()]),
        (Samples(SWAPPED), Samples(ROWS)),
        (Samples(SWAPPED.assign(other=0.0).to_dict("list")), Samples(ROWS)),
        ([Samples(SWAPPED)], Samples(ROWS)),
        ([2.0, Samples(FRAME["price"])], [2.0, Samples(ROWS[:, 1])]),
    ],
)
def test_a_labelled_start_is_read_by_name(given, plain):
    assert np.array_equal(run(initial_state=given).states, run(initial_state=plain).states)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ([Samples(FRAME["price"]), 2.0], "order of state_names"),
        (Samples(FRAME.rename(columns={"level": "stock"})), "'level' is missing"),
        (FRAME, "use socpkit.Samples"),
    ],
)
def test_a_start_whose_labels_do_not_fit_is_refused(given, message):
    with pytest.raises(ProblemError, match=message):
        run(initial_state=given)


def test_labelled_controls_and_bounds_are_read_by_name():
    assert run(lambda t, y: pd.DataFrame({"sell": y[:, 0] + 2, "buy": 1.0})).controls[0, 0].tolist() == [1, 2]
    assert run(control_lower=pd.Series({"sell": 2.0, "buy": 1.0})).controls[0, 0].tolist() == [1, 2]
    assert run(control_lower={"sell": 2.0, "buy": None}).controls[0, 0].tolist() == [0, 2]


@pytest.mark.parametrize(
    "initial",
    [
        pd.DataFrame({"t_start": [0.0, 0.5], "sell": 2.0, "buy": 1.0}),
        {"sell": 2.0, "buy": 1.0},
        [{"sell": 2.0, "buy": 1.0}] * 2,
        lambda t: pd.Series({"sell": 2.0, "buy": 1.0}),
    ],
)
def test_a_labelled_first_guess_is_read_by_name(initial):
    class Idle(socpkit.Solver):
        def run(self, task):
            guesses.append(task.initial.tolist())
            raise LookupError

    guesses = []
    with pytest.raises(LookupError):
        socpkit.solve(Store(feedback=False), Idle, steps=2, paths=8, initial=initial)
    assert guesses == [[[1, 2], [1, 2]]]
