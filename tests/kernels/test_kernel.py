"""A kernel reads and writes just the entries that it is given, however they lie in memory."""

import numpy as np
import pytest

from socpkit._kernels.formula import Formula
from socpkit._kernels.graph import Graph, Value
from socpkit._kernels.kernel import Kernel
from socpkit._kernels.stages import stages

each_way = pytest.mark.parametrize("native", [True, False], ids=["compiled", "interpreted"])

LAYOUTS = {
    "packed": lambda room, rows: room[1:3, 1 : 1 + rows],
    "backwards": lambda room, rows: room[2:0:-1, rows:0:-1],
    "every other": lambda room, rows: room[1:5:2, 1 : 1 + 2 * rows : 2],
    "transposed": lambda room, rows: room.reshape(-1, 6)[1 : 1 + rows, 1:3].T,
}


def turn(native):
    """From (a, b) and a number c, to (c a + b, a)."""
    graph = Graph()
    a, b = graph.inputs(2)
    return Kernel(graph.function([graph.leaf("number", 0) * a + b, a]), native)


@each_way
@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
def test_any_layout_and_number_of_rows_will_do(native, layout):
    kernel = turn(native)
    for rows in (0, 1, 3, 8, 1031, 1032, 1033, 2500):
        given, room = np.random.default_rng(rows).normal(size=(6, 2 * rows + 2)), np.zeros((6, 2 * rows + 2))
        (a, b), expected = layout(given, rows), room.copy()
        layout(expected, rows)[:] = 3 * a + b, a
        kernel(np.array([3.0]), [layout(given, rows)], [layout(room, rows)])
        np.testing.assert_array_equal(room, expected)


@each_way
def test_one_step_may_read_what_the_last_has_written(native):
    pairs = np.zeros((11, 2, 1500))
    pairs[0, 0] = np.arange(1500)
    turn(native)(np.ones((10, 1)), [pairs[:-1]], [pairs[1:]])
    np.testing.assert_array_equal(pairs[-1], np.outer([89, 55], np.arange(1500)))  # Fibonacci's numbers


@each_way
def test_a_look_up_stays_inside_the_table(native):
    graph = Graph()
    kernel = Kernel(graph.function([graph.inputs(1)[0].lookup(1)]), native)
    places = np.array([[0, 1.5, 2, 3, 1e300, np.inf, -1, -np.inf, np.nan]])
    assert kernel.map(np.arange(10.0)[3:7], places).tolist() == [[4, 5, 6, 6, 6, 6, 4, 4, 4]]


@pytest.mark.parametrize(
    ("table", "given", "room"),
    [
        (np.ones(1), np.ones((2, 4)), np.ones((2, 5))),
        (np.ones(1), np.ones((3, 5)), np.ones((2, 5))),
        (np.ones(1), np.ones((2, 5), dtype=np.float32), np.ones((2, 5))),
        (np.ones(0), np.ones((2, 5)), np.ones((2, 5))),
        (np.ones((3, 1)), np.ones((2, 2, 5)), np.ones((3, 2, 5))),
    ],
    ids=["rows", "entries", "type", "table", "steps"],
)
def test_arrays_that_do_not_fit_never_reach_machine_code(table, given, room):
    with pytest.raises(ValueError, match="suit a kernel"):
        turn(True)(table, [given], [room])


def test_a_branch_that_is_seldom_taken_is_taken_in_just_the_rows_that_ask():
    def write(y, form, sheet):
        return [(y[0] > sheet[0]).apply("rare_where", y[0].apply("exp"), -y[0]), y[0] + 1]

    y = np.random.default_rng(0).normal(size=(1001, 1))
    expected = np.hstack([np.where(y > 1.5, np.exp(y), -y), y + 1])
    assert Formula(write, 1, None, np.array([1.5]))(y) == pytest.approx(expected, rel=1e-15)


def test_a_long_function_runs_in_stages_and_gives_what_numpy_does():
    def mixed(values, where, rng):
        """Each value reads three earlier ones, near or far. Truths and outputs fall in every stage."""
        for _ in range(2000):
            a, b, c = (values[-1 - back % len(values)] for back in rng.zipf(1.3, 3))
            values.append(where(a < b, a * 0.25, c) + values[-1] * 0.5)
        return values[::97]

    graph, x = Graph(), np.random.default_rng(0).normal(size=(5, 203))
    function = graph.function(mixed(graph.inputs(5), Value.where, np.random.default_rng(1)))
    assert len(stages(function)) > 1
    expected = mixed(list(x), np.where, np.random.default_rng(1))
    np.testing.assert_array_equal(Kernel(function).map(np.zeros(1), x), expected)
